"""The commands of `irsctl serve`: one line in, and for a query one line out."""

import re
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from irsctl._version import __version__
from irsctl.config.layout import Layout
from irsctl.jobs.open_bench import Bench
from irsctl_drivers.interfaces import DeviceError, SetupError
from irsctl_units.ranges import parse_number

NOT_A_NUMBER = "9.91E37"  # as SCPI writes it
_QUEUE_LENGTH = 32
_MESSAGE_LENGTH = 255  # SCPI's limit
_SWITCH = {"ON": True, "1": True, "OFF": False, "0": False}


class ScpiError(Exception):
    """An entry for the error queue: SCPI's number and name for it, and then the cause."""

    def __init__(self, code: int, name: str, cause: str) -> None:
        super().__init__(f"{name}; {cause}")
        self.code = code


@dataclass(frozen=True)
class _Command:
    header: re.Pattern[str]
    action: Callable[..., str | None]
    arguments: range  # how many it takes: 0, 1 or either; commas do not part them


def _header(spelling: str) -> re.Pattern[str]:
    """Return what matches a header such as "SYSTem:ERRor[:NEXT]?": each word whole, or its capitals alone."""
    escaped = spelling.replace("*", r"\*").replace("?", r"\?").replace("[", "(").replace("]", ")?")
    return re.compile(":?" + re.sub(r"[a-z]+", r"(\g<0>)?", escaped), re.IGNORECASE)


def _numbers(values: Iterable[float | None]) -> str:
    return ",".join(NOT_A_NUMBER if value is None else repr(float(value)) for value in values)


def _complex_numbers(values: Iterable[complex | None]) -> str:
    return _numbers(part for z in values for part in ((None, None) if z is None else (z.real, z.imag)))


def _quoted(text: str) -> str:
    """Return a SCPI string of printable ASCII. Any other character is escaped, so it cannot end the line."""
    printable = re.sub(r"[^ -~]", lambda match: match[0].encode("unicode_escape").decode(), text)
    return '"' + printable.replace('"', '""') + '"'


class Instrument:
    """Answers lines. As in SCPI, one that fails gets no reply, and its error waits for `SYST:ERR?`."""

    def __init__(self, bench: Bench, layout: Layout) -> None:
        self.errors = 0
        self._bench, self._layout = bench, layout
        self._queue: deque[str] = deque()
        none, one, either = range(1), range(1, 2), range(2)
        table: list[tuple[str, Callable[..., str | None], range]] = [
            ("MEASure[:POWer]?", lambda *text: _numbers(bench.measure(*text).power_db), either),
            ("MEASure:FIELd?", self._measure_field, either),
            ("PATTern", bench.apply, one),
            ("PATTern?", self._pattern, none),
            ("FREQuency", bench.tune, one),
            ("FREQuency?", lambda: _numbers([bench.frequency_hz]), none),
            ("AZIMuth", lambda text: bench.turn(parse_number(text)), one),
            ("AZIMuth?", lambda: _numbers([bench.azimuth_deg]), none),
            ("OUTPut[:STATe]", self._set_carrier, one),
            (
                "OUTPut[:STATe]?",
                lambda: _numbers([None]) if bench.carrier is None else f"{bench.carrier:d}",
                none,
            ),
            ("PRECoder", self._set_precoder, one),
            (
                "PRECoder?",
                lambda: "DEF" if bench.precoder is None else _complex_numbers(bench.precoder),
                none,
            ),
            ("SYSTem:ERRor[:NEXT]?", lambda: self._queue.popleft() if self._queue else '0,"No error"', none),
            (
                "SYSTem:SHAPe?",
                lambda: ",".join(f"{rows},{columns}" for rows, columns in bench.surfaces.values()),
                none,
            ),
            ("SYSTem:BITS?", lambda: ",".join(str(surface.bits) for surface in layout.surfaces), none),
            ("SYSTem:USERs?", lambda: ",".join(map(_quoted, bench.users)), none),
            ("SYSTem:UNITs?", lambda: ",".join(map(_quoted, bench.units.values())), none),
            ("SYSTem:ANTennas?", lambda: str(bench.antennas), none),
            ("SYSTem:RUN?", lambda: _quoted(bench.run.name), none),
            ("SYSTem:NOTE", lambda text: bench.note(text.strip("\"'")), one),
            (
                "*IDN?",
                lambda: f"irsctl,{'simulated ' * bench.simulated}bench,{bench.run.name},{__version__}",
                none,
            ),
            ("*OPC?", lambda: "1", none),  # lines are carried out in order, so all before it are done
            ("*CLS", self._queue.clear, none),
            ("*RST", bench.reset, none),
        ]
        self._commands = [_Command(_header(spelling), action, count) for spelling, action, count in table]

    def answer(self, line: bytes) -> str | None:
        """Carry out one line, given without its line feed, and return the reply if it has one."""
        try:
            return self._carry_out(line)
        except ScpiError as error:
            self.refuse(error)
        except (ValueError, SetupError) as error:
            self.refuse(ScpiError(-224, "Illegal parameter value", str(error)))
        except DeviceError as error:
            self.refuse(ScpiError(-240, "Hardware error", str(error)))
        return None

    def refuse(self, error: ScpiError) -> None:
        """Queue an error. A full queue keeps its oldest entries, and says in its last that it overflowed."""
        self.errors += 1
        if len(self._queue) < _QUEUE_LENGTH:
            self._queue.append(f"{error.code},{_quoted(str(error)[:_MESSAGE_LENGTH])}")
        else:
            self._queue[-1] = '-350,"Queue overflow"'

    def end_session(self) -> None:
        """Leave the bench safe, and as the next client expects it."""
        self._queue.clear()
        self._bench.reset()

    def _carry_out(self, line: bytes) -> str | None:
        text = line.decode("utf-8-sig", errors="replace").strip().removesuffix(";")
        if not text:
            return None
        header, *arguments = text.split(maxsplit=1)
        command = next((each for each in self._commands if each.header.fullmatch(header)), None)
        if ";" in text and not (command and header.upper().endswith("NOTE")):
            raise ScpiError(-102, "Syntax error", "send one command on each line.")
        if command is None:
            raise ScpiError(
                -113, "Undefined header", f"{header[:40]!r}. `irsctl serve --help` lists the commands."
            )
        if len(arguments) < command.arguments.start:
            raise ScpiError(-109, "Missing parameter", f"{header} takes a value.")
        if len(arguments) not in command.arguments:
            raise ScpiError(-108, "Parameter not allowed", f"{header} takes no value.")
        return command.action(*arguments)

    def _measure_field(self, *pattern: str) -> str:
        fields = self._bench.measure(*pattern).field
        return _complex_numbers(fields.get(user) for user in self._bench.users)

    def _pattern(self) -> str:
        sizes = [rows * columns for rows, columns in self._bench.surfaces.values()]
        return ",".join(self._layout.to_hex(np.split(self._bench.pattern().ravel(), np.cumsum(sizes)[:-1])))

    def _set_carrier(self, text: str) -> None:
        if text.upper() not in _SWITCH:
            raise ValueError(f"{text[:40]!r} is no state of the carrier. Give ON or OFF.")
        self._bench.set_carrier(_SWITCH[text.upper()])

    def _set_precoder(self, text: str) -> None:
        if text.upper() in ("DEF", "DEFAULT"):
            return self._bench.set_precoder(None)
        parts = np.array([parse_number(part) for part in text.split(",")])
        if len(parts) % 2:
            raise ValueError("a weight lacks a part. Give the real and the imaginary part of each.")
        return self._bench.set_precoder(parts.view(complex))
