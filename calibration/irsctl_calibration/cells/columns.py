"""Finding frequencies and complex reflections among the columns of a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from irsctl_calibration.cells.cell import reflection_from_impedance
from irsctl_calibration.cells.traces import NO_LOSS_GIVEN, FileOptions, Variation, choose_trace
from irsctl_calibration.io.headings import Heading, is_number, unit_of
from irsctl_calibration.io.settings import listed
from irsctl_calibration.io.tables import Table, read_table
from irsctl_units.arrays import Complexes, Reals
from irsctl_units.decibels import db_to_amplitude
from irsctl_units.frequency import HERTZ

_PART_WORDS = {
    "magnitude": ("magnitude", "mag", "amplitude", "amp", "abs", "logmag", "linmag"),
    "phase": ("phase", "angle", "ang", "arg"),
    "real": ("real", "re"),
    "imaginary": ("imaginary", "imag", "im"),
    "resistance": ("resistance", "r"),
    "reactance": ("reactance", "x"),
}
_PART_OF_WORD = {word: part for part, words in _PART_WORDS.items() for word in words}
_PART_OF_UNIT = {"db": "magnitude", "linear": "magnitude", "deg": "phase", "rad": "phase"}
_FILLERS = ("log", "linear", "db", "reflection", "gamma", "of", "part", "unwrapped")
_PAIRS = (("magnitude", "phase"), ("real", "imaginary"), ("resistance", "reactance"))
_SETTLE = 'Add the unit to the heading, or give --unit {0} (in a bench file: units = ["{0}"]).'
_LARGEST_VALUE = 1e30  # instruments write 9.91E37 for "no value"


def _is_frequency(heading: Heading) -> bool:
    named = bool({"f", "freq", "frequency", "stimulus"} & {*heading.words})
    return named or heading.unit in HERTZ


def _is_state(heading: Heading) -> bool:
    return heading.words in (("state",), ("states",), ("code",), ("state", "number"))


def complex_columns(headings: Sequence[Heading]) -> dict[str, dict[str, int]]:
    """Return columns by trace and part: `S11(DB)` is the magnitude of the trace `s11`."""
    traces: dict[str, dict[str, int]] = {}
    for column, heading in enumerate(headings):
        named = [_PART_OF_WORD[word] for word in (*heading.words, heading.unit) if word in _PART_OF_WORD]
        part = named[0] if named else _PART_OF_UNIT.get(heading.unit)
        label = " ".join(word for word in heading.words if word not in _PART_OF_WORD and word not in _FILLERS)
        if part:
            traces.setdefault(label, {}).setdefault(part, column)
    return {label: parts for label, parts in traces.items() if any({*pair} <= {*parts} for pair in _PAIRS)}


def _reflection_columns(headings: Sequence[Heading]) -> dict[str, dict[str, int]]:
    """Return the complex traces or, in a table that has none, those that give only a phase."""
    phases = [(n, heading.words) for n, heading in enumerate(headings) if "phase" in heading.words]
    return complex_columns(headings) or {
        " ".join(word for word in words if word not in ("phase", *_FILLERS)): {"phase": n}
        for n, words in phases
    }


@dataclass(frozen=True, eq=False)
class CellColumns:
    """A table of reflections, with what the user said about columns that name no unit."""

    table: Table
    options: FileOptions

    @classmethod
    def read(cls, path: Path, options: FileOptions) -> "CellColumns":
        table = read_table(path, lambda headings: bool(_reflection_columns(headings)))
        parts = _reflection_columns(table.headings)
        if not parts:
            raise table.error(
                table.header_line,
                "no header names a reflection. Write one such as 'frequency_ghz, magnitude_db, phase_deg', "
                "or with 'real, imag' or 'resistance_ohm, reactance_ohm'.",
            )
        for row, line in zip(table.rows, table.lines, strict=True):
            if row[0].upper().startswith("BEGIN "):
                raise table.error(line, "a second channel begins here. Save one channel in each file.")
        # A row with no number under any of these headings is a footer, such as a PNA's END.
        columns = [column for trace in parts.values() for column in trace.values()]
        span = slice(min(columns), max(columns) + 1)
        data = table.only([any(map(is_number, row[span])) for row in table.rows])
        if not data.rows:
            raise table.error(table.header_line, "no numbers follow this header. Check the file.")
        return cls(data, options)

    @property
    def labels(self) -> list[str]:
        """The names of the traces, in the file's order."""
        return list(_reflection_columns(self.table.headings))

    def chosen_label(self) -> str:
        return self.labels[choose_trace(self.table.path, self.labels, self.options.parameter)]

    def states(self) -> list[str] | None:
        """Return each row's state, if a column gives it."""
        column = next((n for n, heading in enumerate(self.table.headings) if _is_state(heading)), None)
        if column is None:
            return None
        states = [cell.lower() for cell in self.table.cells(column)]
        if "" in states:
            raise self.table.error(
                self.table.lines[states.index("")], "the state is missing. Fill it in on every row."
            )
        return states

    def variations(self) -> list[tuple[Variation, list[int]]]:
        """Return the rows of each sweep, with its state and the values of its swept columns."""
        headings, states = self.table.headings, self.states()
        columns = {
            "_".join(headings[n].words) or str(n + 1): self.table.cells(n) for n in self._swept_columns
        }
        columns = ({"state": states} if states else {}) | columns
        rows: dict[tuple[str, ...], list[int]] = {}
        for row in range(len(self.table.rows)):
            rows.setdefault(tuple(cells[row] for cells in columns.values()), []).append(row)
        return [(dict(zip(columns, values, strict=True)), own) for values, own in rows.items()]

    def notes(self, labels: Sequence[str]) -> tuple[str, ...]:
        """Return what to tell the user once the traces `labels` are read."""
        traces = _reflection_columns(self.table.headings)
        used = {*self._swept_columns, *(column for label in labels for column in traces[label].values())}
        unused = [self.table.name(column) for column in self._other_columns() if column not in used]
        notes = [NO_LOSS_GIVEN] * any(len(traces[label]) == 1 for label in labels)
        return (*notes, *[f"Not used in {self.table.path.name}: {listed(unused)}."] * bool(unused))

    def _other_columns(self) -> list[int]:
        return [n for n, h in enumerate(self.table.headings) if not (_is_frequency(h) or _is_state(h))]

    @cached_property
    def _swept_columns(self) -> list[int]:
        """The columns that tell apart rows of one frequency and state, as a swept variable does."""
        frequency_hz, count = self.frequency_hz(), len(self.table.rows)
        if frequency_hz is None:
            return []
        points = set(zip(frequency_hz, self.states() or [""] * count, strict=True))
        in_traces = {n for trace in _reflection_columns(self.table.headings).values() for n in trace.values()}
        distinct = {n: len(set(self.table.cells(n))) for n in self._other_columns() if n not in in_traces}
        return [n for n, values in distinct.items() if 1 < values <= 1.2 * count / len(points)]

    def frequency_hz(self) -> Reals | None:
        """Return each row's frequency, if a column gives it."""
        column = next((n for n, heading in enumerate(self.table.headings) if _is_frequency(heading)), None)
        if column is None:
            return None
        values, unit = self._numbers(column, tuple(HERTZ))
        if not unit and values.max() < 1e6:
            raise self._unclear(column, "GHz")
        return values * HERTZ[unit or "hz"]

    def reflection(self, label: str) -> Complexes:
        """Return the (rows,) complex values of one trace."""
        parts = _reflection_columns(self.table.headings)[label]
        if len(parts) == 1:
            return np.exp(1j * self._phase_rad(parts["phase"]))
        pair = next(pair for pair in _PAIRS if {*pair} <= {*parts})
        first, second = parts[pair[0]], parts[pair[1]]
        if pair[0] == "magnitude":
            return self._magnitude(first) * np.exp(1j * self._phase_rad(second))
        values = self._numbers(first, ("ohm",))[0] + 1j * self._numbers(second, ("ohm",))[0]
        is_impedance = pair[0] == "resistance" or label == "z" or self.table.headings[first].unit == "ohm"
        return reflection_from_impedance(values, self.options.z0_ohm) if is_impedance else values

    def _magnitude(self, column: int) -> Reals:
        values, unit = self._numbers(column, ("db", "linear"))
        words = {*self.table.headings[column].words}
        if unit == "db" or (not unit and (words & {"db", "log", "logmag"} or values.min() < 0)):
            return db_to_amplitude(np.minimum(values, 300))
        if not unit and (values.max() > 1.5 or not values.any()):
            raise self._unclear(column, "dB")
        return values

    def _phase_rad(self, column: int) -> Reals:
        values, unit = self._numbers(column, ("deg", "rad"))
        if not unit and np.abs(values).max() < 4 * np.pi:
            raise self._unclear(column, "rad")
        return values if unit == "rad" else np.radians(values)

    def _numbers(self, column: int, allowed: tuple[str, ...]) -> tuple[Reals, str]:
        table = self.table
        values, units = table.quantities(column)
        name = table.headings[column].text
        for row in np.flatnonzero(~(np.abs(values) < _LARGEST_VALUE))[:1]:
            cell = table.cells(column)[row][:40]
            raise table.error(
                table.lines[row], f"'{name}' is {cell!r}, not a value. Correct or delete the row."
            )
        for line, unit in zip(table.lines, units, strict=True):
            if unit != units[0]:
                raise table.error(line, f"the unit of '{name}' changes here. Use one unit for the column.")
        if units[0] in allowed:
            return values, units[0]
        given = next((unit for unit in map(unit_of, self.options.units) if unit and unit in allowed), "")
        if not given and units[0] not in ("", "u", *_PART_OF_WORD) and allowed != ("ohm",):
            raise self._unclear(column, allowed[0])
        return values, given

    def _unclear(self, column: int, example: str) -> ValueError:
        message = f"the unit of '{self.table.headings[column].text}' is unclear. {_SETTLE.format(example)}"
        return self.table.error(self.table.header_line, message)
