"""Recognising a USB serial adapter under a new name, from the system's list. No port is opened."""

import os
from dataclasses import dataclass

from serial.tools import list_ports

# FTDI, CH340 and CP210x bridges, and the Uno's own: they pass data whatever DTR is.
_BRIDGE_VENDORS = {0x0403, 0x1A86, 0x10C4}
_UNO_PRODUCTS = {(0x2341, 0x0001), (0x2341, 0x0043), (0x2A03, 0x0043)}


@dataclass(frozen=True)
class UsbPort:
    device: str
    vendor: int
    product: int
    serial_number: str | None
    location: str | None  # the socket and, after a colon, the channel of the adapter

    @property
    def ignores_dtr(self) -> bool:
        return self.vendor in _BRIDGE_VENDORS or (self.vendor, self.product) in _UNO_PRODUCTS

    def could_be(self, other: "UsbPort") -> bool:
        """Return whether the two agree in all that an adapter keeps when it is moved to another socket."""
        return self._marks() == other._marks()

    def _marks(self) -> tuple[int, int, str | None, str]:
        return self.vendor, self.product, self.serial_number, (self.location or "").partition(":")[2]


def usb_ports() -> list[UsbPort]:
    try:
        listed = list_ports.comports()
    except (OSError, TypeError, ValueError):  # pyserial trips over an adapter that vanishes meanwhile
        return []
    return [
        UsbPort(port.device, port.vid, port.pid, port.serial_number or None, port.location)
        for port in listed
        if port.vid is not None
    ]


def named(name: str, ports: list[UsbPort]) -> UsbPort | None:
    """Return the one of `ports` that `name`, which may be a symbolic link, stands for."""
    names = {name.casefold(), os.path.realpath(name).casefold()}
    return next((port for port in ports if port.device.casefold() in names), None)


def find_again(known: UsbPort, name: str, ports: list[UsbPort], others: list[UsbPort]) -> str | None:
    """Return the present name of the adapter that was `known` as `name`, or None while it is away.

    `others` were plugged in beside it, so they are not it, however alike: cheap adapters have no
    serial number, or all the same one.
    """
    taken = {port.location for port in others if port.location and port.could_be(known)}
    alike = [port for port in ports if port.could_be(known) and port.location not in taken]
    for port in alike:
        if port.location and port.location == known.location:
            return port.device
    if known.serial_number and len(alike) == 1:
        return alike[0].device
    return name if named(name, alike) else None
