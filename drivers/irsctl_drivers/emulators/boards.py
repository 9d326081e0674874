"""Emulated surface boards, at the level of the bytes on the serial line.

`on_latch` gets the (elements,) states in the order of the wire at each latch, before the
acknowledgement, and zeros at each reboot. A board starts with zeros, already booted.
`line` holds the keywords of `SerialBoardEmulator`.
"""

import math
import random
import re
from collections.abc import Callable
from functools import lru_cache, partial
from typing import ClassVar, Self, Unpack

import numpy as np
from numpy.typing import NDArray

from irsctl_drivers.emulators.faults import Faults
from irsctl_drivers.emulators.serial_board import LineOptions, SerialBoardEmulator
from irsctl_drivers.emulators.site import Site
from irsctl_firmware_proto import messages
from irsctl_firmware_proto.cycle import burst_cycle
from irsctl_firmware_proto.framing import DELIMITER, Splitter, decode
from irsctl_firmware_proto.messages import Burst, Command, Hello
from irsctl_firmware_proto.model import BoardModel

OnLatch = Callable[[NDArray[np.uint8]], None]
OnBurst = Callable[[NDArray[np.uint8], float, float], None]

_CLOCK_TOLERANCE = 0.005  # of the ceramic resonator on an Arduino Uno


class IrsctlBoardEmulator(SerialBoardEmulator):
    """A board with the irsctl protocol. It plays bursts if it has `on_burst` and `bursts` is true.

    `on_burst` gets the cycle's (slots, elements) patterns, the slot and the duration, both in true seconds:
    the board's clock makes them longer by the fraction `clock_error`. The next request calls `on_latch`
    with the held pattern.
    """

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
        on_burst: OnBurst | None = None,
        bursts: bool = True,
        clock_error: float = 0.0,
        **line: Unpack[LineOptions],
    ) -> None:
        def play(burst: Burst) -> None:
            slot_s = burst.slot_us / 1e6 * (1 + clock_error)
            if on_burst is not None:
                on_burst(_cycle_states(rows * columns, bits), slot_s, burst.slots * slot_s)

        model = BoardModel(
            Hello(rows, columns, bits, slots, serial_number),
            lambda packed: on_latch(messages.unpack(packed, rows * columns, bits)),
            _shortest_slot_us(rows * columns, bits) if bursts and on_burst is not None else None,
            play,
        )
        super().__init__(model, faults, **line)

    @classmethod
    def serve_at(cls, site: Site) -> Self:
        """Start a board whose clock is a little off, in the room of an emulated bench."""
        return cls(
            site.keys["rows"],
            site.keys["columns"],
            site.keys.get("bits", 1),
            partial(site.room.latch, site.name),
            site.faults,
            on_burst=partial(site.room.play, site.name),
            clock_error=random.Random(f"{site.seed} {site.name}").uniform(-1, 1) * _CLOCK_TOLERANCE,
            **_line_options(site),
        )._plugged_in_at(site)

    def _sets_pattern(self, command: bytes) -> bool:
        frame = decode(command)
        return frame is not None and frame.kind in (Command.SET, Command.RECALL, Command.BURST)


def _shortest_slot_us(elements: int, bits: int) -> int:
    """Return what the Verilog core states at 12 MHz, where a byte takes 17 clocks and the rest 18."""
    return max(20, math.ceil((17 * messages.pattern_bytes(elements, bits) + 18) / 12))


def _line_options(site: Site) -> LineOptions:
    options = LineOptions(real_time=site.real_time, baud_rate=site.keys.get("baud_rate", 115200))
    if site.outage_s is not None:
        options["deaf_s"] = options["reboot_s"] = options["unplugged_s"] = site.outage_s
    return options


@lru_cache(maxsize=4)
def _cycle_states(elements: int, bits: int) -> NDArray[np.uint8]:
    states = burst_cycle(elements, bits).states()
    states.setflags(write=False)
    return states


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
        **line: Unpack[LineOptions],
    ) -> None:
        super().__init__(_OpenSourceRisFirmware(rows, columns, serial_number, on_latch), faults, **line)

    @classmethod
    def serve_at(cls, site: Site) -> Self:
        """Start a board in the room of an emulated bench."""
        if (bits := site.keys.get("bits", 1)) != 1:
            raise ValueError(f"an OpenSourceRIS has 1 bit, and '{site.name}' has {bits}. Use --board irsctl.")
        on_latch = partial(site.room.latch, site.name)
        board = cls(site.keys["rows"], site.keys["columns"], on_latch, site.faults, **_line_options(site))
        return board._plugged_in_at(site)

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
