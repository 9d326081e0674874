"""The guard between a bench file and libiio, which searches the network when given no usable address."""

import re
import socket

from irsctl_drivers.interfaces import SetupError

_NETWORK = re.compile(r"ip:(?P<host>[A-Za-z0-9][\w.-]{0,252}|\[[\w:.%]+\])(?P<port>:\d{1,5})?", re.ASCII)
_ATTACHED = re.compile(r"usb:\d+\.\d+(\.\d+)?|serial:[\w/.:-]+(,\w+){0,2}|local:", re.ASCII)


def check_uri(uri: str) -> None:
    """Raise ValueError unless `uri` names one device."""
    network = _NETWORK.fullmatch(uri)
    if _ATTACHED.fullmatch(uri) or (network and 0 < int((network["port"] or ":1")[1:]) < 65536):
        return
    raise ValueError(
        f"uri = {uri!r} does not name one Pluto, and irsctl never searches for one. "
        'Give its address, such as "ip:192.168.2.1" or "usb:1.2.5" (`iio_info -S usb` lists those).'
    )


def resolve_uri(uri: str) -> str:
    """Return `uri` with any host name replaced by its number, so that libiio has nothing to look up."""
    check_uri(uri)
    network = _NETWORK.fullmatch(uri)
    if network is None:
        return uri
    host, port = network["host"].strip("[]"), network["port"] or ""
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise SetupError(
            f"The host name in uri = {uri!r} does not resolve ({error}). "
            'Correct it, or give the number, such as "ip:192.168.2.1".'
        ) from error
    family, _, _, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    if family == socket.AF_INET:
        return f"ip:{address[0]}{port}"
    number = host if ":" in host else address[0]  # a literal keeps its %interface
    return f"ip:[{number}]{port}" if port else f"ip:{number}"
