"""Emulated surface boards, at the level of the bytes on the serial line.

`on_latch` gets the (elements,) states in the order of the wire at each latch, before the
acknowledgement, and zeros at each reboot. A board starts with zeros, already booted.
`line` holds the keywords of `SerialBoardEmulator`.
"""

import re
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from irsctl_drivers.emulators.faults import Faults
from irsctl_drivers.emulators.serial_board import SerialBoardEmulator
from irsctl_firmware_proto import messages
from irsctl_firmware_proto.framing import DELIMITER, Splitter, decode
from irsctl_firmware_proto.messages import Command, Hello
from irsctl_firmware_proto.model import BoardModel

OnLatch = Callable[[NDArray[np.uint8]], None]


class IrsctlBoardEmulator(SerialBoardEmulator):
    _DELIMITER = DELIMITER

    def __init__(
        self,
        rows: int,
        columns: int,
        bits: int,
        on_latch: OnLatch,
        faults: Faults | None = None,
        *,
        slots: int = 32,
        serial_number: int = 1,
        **line: Any,
    ) -> None:
        model = BoardModel(
            Hello(rows, columns, bits, slots, serial_number),
            lambda packed: on_latch(messages.unpack(packed, rows * columns, bits)),
        )
        super().__init__(model, faults, **line)

    def _sets_pattern(self, command: bytes) -> bool:
        frame = decode(command)
        return frame is not None and frame.kind in (Command.SET, Command.RECALL)


class OpenSourceRisEmulator(SerialBoardEmulator):
    FAULTS: ClassVar[dict[str, str]] = SerialBoardEmulator.FAULTS | {
        "board-wrong-digit": "a hex digit becomes another, so a wrong pattern is acknowledged",
    }
    _DELIMITER = b"\n"

    def __init__(
        self,
        rows: int,
        columns: int,
        on_latch: OnLatch,
        faults: Faults | None = None,
        *,
        serial_number: int = 12,
        **line: Any,
    ) -> None:
        super().__init__(_OpenSourceRisFirmware(rows, columns, serial_number, on_latch), faults, **line)

    def _sets_pattern(self, command: bytes) -> bool:
        return command.upper().startswith(b"!0X")

    def _take(self, command: bytes) -> None:
        if command.upper() == b"!RESET":
            self._reboot(self._reboot_s)
        else:
            super()._take(command)

    def _damage(self, message: bytes, direction: str, fired: set[str]) -> bytes:
        digits = message[3:-1]
        if direction == "command" and "board-wrong-digit" in fired and digits:
            at = self._random.randrange(len(digits))
            other = self._random.choice(b"0123456789ABCDEF".replace(digits[at : at + 1].upper(), b""))
            message = message[: 3 + at] + bytes([other]) + message[4 + at :]
        return super()._damage(message, direction, fired)


class _OpenSourceRisFirmware:
    """Firmware 1.1: either case is accepted, and a malformed command gets no reply."""

    def __init__(self, rows: int, columns: int, serial_number: int, on_latch: OnLatch) -> None:
        messages.check_shape(rows, columns, 1)
        self._rows, self._columns, self._serial_number = rows, columns, serial_number
        self._on_latch = on_latch
        self._packed = bytes(messages.pattern_bytes(rows * columns, 1))
        self._set_pattern = re.compile(rb"!0X([0-9A-F]{%d})" % (2 * len(self._packed)))
        self._lines = Splitter(b"\n", 4 * len(self._packed) + 128)

    def reset(self) -> bytes:
        self._lines.pending = b""
        self._latch(bytes(len(self._packed)))
        return (
            f"\nOpen Source RIS\nFirmware version: 1.1\nSerial no.: {self._serial_number:3d}\n"
            f"Row count: {self._rows}\nColumn count: {self._columns}\n\n#READY!\n"
        ).encode()

    def feed(self, data: bytes) -> bytes:
        return "".join(self._answer(line.upper()) for line in self._lines.feed(data)).encode()

    def _answer(self, line: bytes) -> str:
        if match := self._set_pattern.fullmatch(line):
            self._latch(bytes.fromhex(match[1].decode()))
            return "#OK\n"
        return {
            b"?PATTERN": f"#0X{self._packed.hex().upper()}\n",
            b"?VEXT": "#09.14 V\n",
            b"?SERIALNO": f"#SerNo: {self._serial_number:3d}\n",
        }.get(line, "")

    def _latch(self, packed: bytes) -> None:
        self._packed = packed
        self._on_latch(messages.unpack(packed, self._rows * self._columns, 1))
