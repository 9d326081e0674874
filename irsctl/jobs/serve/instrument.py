"""The commands of `irsctl serve`: one line in, and for its queries one line out."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from irsctl._version import __version__
from irsctl.config.layout import Layout
from irsctl.jobs.open_bench import Bench
from irsctl.jobs.serve.status import ScpiError, Status, quoted
from irsctl_drivers.interfaces import DeviceError, SetupError
from irsctl_units.ranges import parse_number

NOT_A_NUMBER = "9.91E37"  # as SCPI writes it
_SWITCH = {"ON": True, "1": True, "OFF": False, "0": False}
_ATTENDED = ("MEAS", "AZIM", "OUTP")  # these transmit or turn, so they need a client that is still there
_HEADER = re.compile(r"[\s;]*([^\s;]*)\s*")
_STRING = re.compile(r"""("(?:[^"]|"")*"|'(?:[^']|'')*')(?=\s*(?:;|$))""")
_NOTE = "SYSTem:NOTE"


@dataclass(frozen=True)
class _Command:
    spelling: str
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


def _unquoted(text: str) -> str:
    if _STRING.fullmatch(text):
        return text[1:-1].replace(2 * text[0], text[0])
    return text.strip("\"'")


class Instrument:
    """Answers lines. As in SCPI, one that fails gets no reply, and its error waits for `SYST:ERR?`."""

    def __init__(self, bench: Bench, layout: Layout) -> None:
        self.errors = 0
        self._bench, self._layout = bench, layout
        self._status = status = Status()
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
            ("SYSTem:ERRor[:NEXT]?", status.next_error, none),
            (
                "SYSTem:SHAPe?",
                lambda: ",".join(f"{rows},{columns}" for rows, columns in bench.surfaces.values()),
                none,
            ),
            ("SYSTem:BITS?", lambda: ",".join(str(surface.bits) for surface in layout.surfaces), none),
            ("SYSTem:USERs?", lambda: ",".join(map(quoted, bench.users)), none),
            ("SYSTem:UNITs?", lambda: ",".join(map(quoted, bench.units.values())), none),
            ("SYSTem:ANTennas?", lambda: str(bench.antennas), none),
            ("SYSTem:RUN?", lambda: quoted(bench.run.name), none),
            (_NOTE, lambda text: bench.note(_unquoted(text)), one),
            (
                "*IDN?",
                lambda: f"irsctl,{'simulated ' * bench.simulated}bench,{bench.run.name},{__version__}",
                none,
            ),
            ("*OPT?", lambda: "0", none),
            # Each command is done before the next begins, so these three have nothing to wait for.
            ("*OPC?", lambda: "1", none),
            ("*OPC", status.complete, none),
            ("*WAI", lambda: None, none),
            ("*ESR?", status.take_events, none),
            ("*ESE", partial(status.set_mask, "*ESE"), one),
            ("*ESE?", lambda: str(status.masks["*ESE"]), none),
            ("*STB?", status.byte, none),
            ("*SRE", partial(status.set_mask, "*SRE"), one),
            ("*SRE?", lambda: str(status.masks["*SRE"]), none),
            ("*CLS", status.clear, none),
            ("*RST", bench.reset, none),
        ]
        self._commands = [_Command(name, _header(name), action, count) for name, action, count in table]

    def answer(self, line: bytes, before: Callable[[bool], None] = lambda _attended: None) -> str | None:
        """Carry out one line, given without its line feed, and return the reply if it has one.

        Its first failing command ends it. `before` is told of each whether it may transmit or turn.
        """
        try:
            replies = []
            for command, arguments in list(self._parsed(line.decode("utf-8-sig", errors="replace"))):
                before(command.spelling.startswith(_ATTENDED))
                if (reply := command.action(*arguments)) is not None:
                    replies.append(reply)
            return ";".join(replies) if replies else None
        except ScpiError as error:
            self.refuse(error)
        except (ValueError, SetupError) as error:
            self.refuse(ScpiError(-224, "Illegal parameter value", str(error)))
        except DeviceError as error:
            self.refuse(ScpiError(-240, "Hardware error", str(error)))
        return None

    def refuse(self, error: ScpiError) -> None:
        self.errors += 1
        self._status.add_error(error)

    def end_session(self) -> None:
        """Leave the bench safe, and as the next client expects it."""
        self._status.clear()
        self._status.masks = dict.fromkeys(self._status.masks, 0)
        self._bench.reset()

    def _parsed(self, text: str) -> Iterator[tuple[_Command, list[str]]]:
        """Yield the commands of a line, which semicolons part, each with its value if it has one."""
        branch, text = "", text.strip().removesuffix(";")
        while (found := _HEADER.match(text)) and (header := found[1]):
            # After `SYST:SHAP?;` SCPI reads `BITS?` as `SYST:BITS?`. Many clients write it whole instead.
            command = self._command(branch + header) or self._command(header)
            if command is None:
                cause = f"{header[:40]!r}. `irsctl serve --help` lists the commands."
                raise ScpiError(-113, "Undefined header", cause)
            text = text[found.end() :]
            if string := _STRING.match(text):
                value = string[0]
            else:  # a note with no quotes runs to the end of its line
                value = text if command.spelling == _NOTE else text.partition(";")[0]
            text, arguments = text[len(value) :], [value.strip()] if value else []
            if len(arguments) < command.arguments.start:
                raise ScpiError(-109, "Missing parameter", f"{header} takes a value.")
            if len(arguments) not in command.arguments:
                raise ScpiError(-108, "Parameter not allowed", f"{header} takes no value.")
            if not header.startswith("*"):
                branch = "".join(command.spelling.replace("[", "").partition(":")[:2])
            yield command, arguments

    def _command(self, header: str) -> _Command | None:
        return next((each for each in self._commands if each.header.fullmatch(header)), None)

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
