"""Driver for the OpenSourceRIS board (github.com/mheinri/OpenSourceRIS).

Its protocol has no checksum and no sequence numbers. So the pattern is read back to confirm it,
whatever is reported is asked for twice, and any line but the one expected is a fault.
"""

import re
from dataclasses import dataclass
from typing import Literal

from irsctl_drivers.boards.serial_board import SerialBoard
from irsctl_drivers.boards.serial_port import SerialPort
from irsctl_drivers.interfaces import DeviceError, Identity, SetupError
from irsctl_firmware_proto.framing import Splitter
from irsctl_firmware_proto.messages import MAX_PATTERN_BYTES

MAX_LINE_BYTES = 2 * MAX_PATTERN_BYTES + 8
_BANNER_BYTES = 120  # that a board may print on starting, before it answers
_PUBLISHED_SIDE = 16  # elements along an edge of the published board

Kind = Literal["ok", "pattern", "serial number", "rows", "columns", "banner", "blank", "damaged"]

_LINES: dict[Kind, re.Pattern[bytes]] = {
    "ok": re.compile(rb"#OK()"),
    "pattern": re.compile(rb"#0[Xx]((?:[0-9A-Fa-f]{2})+)"),
    "serial number": re.compile(rb"#SerNo: *(\d{1,10})"),
    "rows": re.compile(rb"Row count: *(\d{1,5})"),
    "columns": re.compile(rb"Column count: *(\d{1,5})"),
    "banner": re.compile(rb"(Open Source RIS|Firmware version:.*|Serial no\.:.*|#READY!)"),
    "blank": re.compile(rb"()"),
}


@dataclass(frozen=True)
class Reply:
    kind: Kind
    value: str = ""


def parse_reply(line: bytes) -> Reply:
    if len(line) <= MAX_LINE_BYTES:
        text = line.strip(b"\r\0 ")
        for kind, form in _LINES.items():
            if match := form.fullmatch(text):
                return Reply(kind, match[1].decode("ascii", "replace"))
    return Reply("damaged")


class OpenSourceRis(SerialBoard):
    """A Surface that speaks the OpenSourceRIS's text commands."""

    emulator = "irsctl_drivers.emulators.boards:OpenSourceRisEmulator"

    def __init__(
        self,
        *,
        rows: int,
        columns: int,
        bits: int,
        port: str,
        baud_rate: int = 115200,
        timeout_s: float | None = None,
        serial_number: int | None = None,
    ) -> None:
        link = SerialPort(port, baud_rate, timeout_s)
        super().__init__(rows, columns, bits, link, Splitter(b"\n", MAX_LINE_BYTES), serial_number)
        self._pattern_line_bytes = 2 * self._pattern_bytes + 4
        self._expected: bytes | None = None

    def _identify(self) -> Identity:
        banner = self._wake()
        serial_number = self._agreed_serial_number()
        packed = self._agreed_pattern()
        self._check_size(len(packed), banner)
        if serial_number is not None:
            self._check_serial_number(serial_number)
        elif self._serial_number is not None:
            raise self._silence("?SerialNo")
        if self._expected is None:
            self._expected = packed
        return {
            "model": "OpenSourceRIS",
            "serial_number": "unknown" if serial_number is None else str(serial_number),
        }

    def _check_size(self, pattern_bytes: int, banner: dict[Kind, str]) -> None:
        """Check the shape against the boot banner, or against the pattern's length if none was seen.

        Asking for a banner would reset the board and wipe its pattern.
        """
        rows, columns = int(banner.get("rows", 0)), int(banner.get("columns", 0))
        if (rows * columns + 7) // 8 == pattern_bytes:
            self._check_shape(rows, columns, 1)
        elif 8 * pattern_bytes == _PUBLISHED_SIDE**2:
            self._check_shape(_PUBLISHED_SIDE, _PUBLISHED_SIDE, 1)
        elif self._bits != 1 or pattern_bytes != self._pattern_bytes:
            raise SetupError(
                f"The board on {self.address} has {8 * pattern_bytes} elements of 1 bit, but the bench file "
                f"says {self._rows} x {self._columns} with {self._bits}. Correct rows, columns and bits."
            )

    def _synchronise(self) -> None:
        self._wake()
        self._ask_serial_number()  # a different question, whose answer follows all those to ?Pattern

    def _wake(self) -> dict[Kind, str]:
        """Ask for the pattern until the board answers. Returns its other lines, such as a banner.

        A half-received command swallows the first request, and is ended by it as malformed.
        """
        heard: dict[Kind, str] = {}
        for line in self._keep_calling(b"?Pattern\n", self._pattern_line_bytes + _BANNER_BYTES):
            reply = parse_reply(line)
            if reply.kind == "pattern":
                return heard
            heard[reply.kind] = reply.value
        raise self._silence("?Pattern")

    def _ask_serial_number(self) -> int | None:
        """Return the serial number, or None from firmware 1.0, which does not answer the question."""
        with self._exchange(b"?SerialNo\n", self._pattern_line_bytes) as lines:
            for reply in map(parse_reply, lines):
                if reply.kind == "serial number":
                    return int(reply.value)
        return None

    def _agreed_serial_number(self) -> int | None:
        answers: list[int | None] = []
        for _ in range(5):
            answer = self._ask_serial_number()
            if answer in answers:
                return answer
            answers.append(answer)
        raise DeviceError(f"The answers to ?SerialNo from {self.address} differ. Check the cable.")

    def _latch(self, packed: bytes) -> None:
        self._ask(f"!0x{packed.hex().upper()}", "ok", "the pattern")
        self._expected = packed

    def _check_held(self) -> None:
        held = self._ask_pattern()
        if held == self._expected:
            return
        if len(held) == self._pattern_bytes and not any(held):
            raise self._restart()
        raise DeviceError(f"{self.address} reads back another pattern than was written. Check the cable.")

    def _read_outputs(self) -> bytes:
        packed = self._agreed_pattern()
        if len(packed) != self._pattern_bytes:
            raise DeviceError(
                f"The answer to ?Pattern from {self.address} has the wrong size. Check the cable."
            )
        return packed

    def _agreed_pattern(self) -> bytes:
        packed = self._ask_pattern()
        if self._ask_pattern() != packed:
            raise DeviceError(f"Two answers to ?Pattern from {self.address} differ. Check the cable.")
        return packed

    def _ask_pattern(self) -> bytes:
        return bytes.fromhex(self._ask("?Pattern", "pattern", "?Pattern"))

    def _ask(self, command: str, expected: Kind, description: str) -> str:
        with self._exchange(command.encode("ascii") + b"\n", self._pattern_line_bytes) as lines:
            for line in lines:
                reply = parse_reply(line)
                if reply.kind == expected:
                    return reply.value
                if reply.kind in ("banner", "rows", "columns"):
                    raise self._restart()
                if reply.kind != "blank":
                    raise DeviceError(
                        f"{self.address} answered {description} with {line[:24]!r}. Check the cable."
                    )
        raise self._silence(description)
