"""A VISA connection on which a reply can belong only to the query just sent."""

import contextlib
import re
import time
from collections.abc import Callable, Iterator
from importlib import import_module
from typing import Any, TypeVar

from irsctl_drivers.interfaces import DeviceError, Identity, SetupError
from irsctl_drivers.visa.replies import MAX_REPLY_BYTES, parse_identity

_RESOURCE = re.compile(r"[A-Za-z][\w/.-]*(::[\w .,%/\[\]:@#-]+)", re.ASCII)
_CHUNK_BYTES = 512
_MAX_LATE_REPLIES = 8

_Value = TypeVar("_Value")


class Connection:
    """Any failure in an exchange closes it, since the reply might still come."""

    def __init__(self, resource: str, timeout_s: float, library: str) -> None:
        if not _RESOURCE.fullmatch(resource):
            raise ValueError(
                f"resource = {resource[:80]!r} does not name one instrument. "
                'Give its VISA address, such as "TCPIP::192.168.1.20::5025::SOCKET".'
            )
        if not 0.01 <= timeout_s <= 600:
            raise ValueError(f"timeout_s = {timeout_s} is out of range. Give 0.01 to 600 seconds.")
        self.resource = resource
        self.timeout_s = timeout_s
        self._library = library
        self._is_socket = resource.upper().endswith("::SOCKET")
        self._handle: Any = None

    @property
    def is_open(self) -> bool:
        return self._handle is not None

    def open(self) -> Identity:
        self.close()
        self._handle = self._open_resource()
        with self._exchange("*IDN?"):  # opening succeeds on a closed port; only a reply proves anything
            if not self._is_socket:
                with contextlib.suppress(Exception):  # serial ports and some back ends have no device clear
                    self._handle.clear()
            self._write("*CLS", "*IDN?")
            # Behind a serial line or a bridge, a late reply survives reconnecting.
            for _ in range(_MAX_LATE_REPLIES):
                with contextlib.suppress(ValueError):
                    return parse_identity(self._read_line())
            raise OSError("no reply names an instrument")

    def close(self) -> None:
        handle, self._handle = self._handle, None
        if handle is not None:
            with contextlib.suppress(Exception):
                handle.close()

    def send(self, command: str) -> None:
        with self._exchange(command):
            self._write(command)

    def ask(self, query: str, parse: Callable[[str], _Value], after: str = "") -> _Value:
        """Send `after`, if any, and `query`; return the parsed reply."""
        commands = [after, query] if after else [query]
        with self._exchange(", then ".join(commands)):
            self._write(*commands)
            reply = self._read_line()
        try:
            return parse(reply)
        except ValueError as error:
            self.close()  # it may be the reply to something else
            raise DeviceError(f"{self.resource} answered {query} with {reply[:60]!r}: {error}.") from error

    def _open_resource(self) -> Any:
        try:
            pyvisa = import_module("pyvisa")
            manager = pyvisa.ResourceManager(self._library)
        except (ImportError, ValueError, OSError) as error:
            raise ImportError(
                f"VISA instruments need pyvisa and a VISA library ({_first_line(error)}). "
                'Run: pip install "irsctl[visa]"'
            ) from error
        timeout_ms = round(self.timeout_s * 1000)
        try:
            handle = manager.open_resource(
                self.resource, open_timeout=timeout_ms, resource_pyclass=pyvisa.resources.MessageBasedResource
            )
            handle.timeout, handle.read_termination = timeout_ms, "\n"
        except Exception as error:  # pyvisa-py raises the base class too
            unusable = isinstance(error, ValueError) or "VI_ERROR_INV_RSRC_NAME" in str(error)
            raise (SetupError if unusable else DeviceError)(
                f"{self.resource} cannot be opened ({_first_line(error)}). Check the address and the cable; "
                "USB and GPIB need the maker's VISA library, or what `pyvisa-info` says is missing."
            ) from error
        return handle

    @contextlib.contextmanager
    def _exchange(self, commands: str) -> Iterator[None]:
        if self._handle is None:
            raise DeviceError(f"{self.resource} is not open. Open it before sending {commands}.")
        try:
            yield
        except Exception as error:  # each back end has errors of its own
            self.close()
            raise DeviceError(
                f"{self.resource} failed on {commands} ({_first_line(error)}). "
                f"Check the address and the cable; if it is slow, raise timeout_s from {self.timeout_s:g}."
            ) from error
        except BaseException:  # Ctrl-C
            self.close()
            raise

    def _write(self, *commands: str) -> None:
        # Separate messages, as an instrument may drop what follows a refused command after a ";".
        # On a socket they share a packet, or the second would wait 40 ms for the first's ACK.
        for message in ["\n".join(commands)] if self._is_socket else commands:
            self._handle.write_raw(message.encode("ascii") + b"\n")

    def _read_line(self) -> str:
        """In chunks, so that a reply without end fills neither the memory nor the day."""
        deadline, line = time.monotonic() + self.timeout_s, b""
        while True:
            chunk = self._handle.read_bytes(_CHUNK_BYTES, break_on_termchar=True)
            line += chunk
            if chunk.endswith(b"\n") or len(chunk) < _CHUNK_BYTES:
                return line.decode("ascii", "replace").strip()
            if len(line) >= MAX_REPLY_BYTES or time.monotonic() > deadline:
                raise OSError(f"the reply had not ended after {len(line)} bytes")


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__
