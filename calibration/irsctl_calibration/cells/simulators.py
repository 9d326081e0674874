"""The plot exports of Ansys HFSS and CST Studio, as they come."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from pathlib import Path

import numpy as np

from irsctl_calibration.cells.cell import Trace
from irsctl_calibration.cells.traces import NO_LOSS_GIVEN, FileOptions, Variation, checked_trace, choose_trace
from irsctl_calibration.io.headings import Heading, complex_number, is_number, unit_of
from irsctl_calibration.io.patterns import numbers_in
from irsctl_calibration.io.settings import listed
from irsctl_calibration.io.tables import read_lines, read_table
from irsctl_units.arrays import Reals
from irsctl_units.decibels import db_to_amplitude
from irsctl_units.frequency import HERTZ, parse_frequency

MAX_CURVES = 20_000

_LARGEST_VALUE = 1e30  # of a frequency or a part of a reflection; larger ones overflow
# dB(S(FloquetPort1:1,FloquetPort1:1)) [] - C='0.3pF'
_HFSS = re.compile(r"(\w+)\((St?\([^()]{1,200}\)|S\d\d)\)(?:_\d+)?\s*(?:\[([^\]]*)\])?(?:\s*-\s(.*))?", re.I)
_HFSS_COMPLEX = re.compile(r"St?\([^()]{1,200}\)(?=\s*\[\])")  # a table's column of values such as 0.3 - 0.1i
_HFSS_HINT = re.compile(
    r"\w\(St?\([^()]{1,200}\)\)|St?\([^()]{1,200}\) \[\]|^\W*Freq \[\w+\]\W+\w+\(S\d\d\) \[", re.I | re.M
)
_HFSS_VARIABLE = re.compile(r"(\$?\w+)='([^']*)'")
# S1,1 (c=1)/arg,degrees, or since CST 2019: S1,1 (3) [Phase]
_CST = re.compile(r"(.+?)\s*(?:/\s*([a-z]+(?:, ?[a-z]+)?)|\[([^\[\]]+)\])", re.I)
_CST_HINT = re.compile(r'^[ \t"]*#?[ \t"]*Frequency ?/ ?[kMGT]?Hz\b', re.I | re.M)
_CST_PARAMETER = re.compile(r"S\d+(?:\(\d+\))?,\d+(?:\(\d+\))?|SZm[a-z]{2}\(\d+\),Zm[a-z]{2}\(\d+\)", re.I)
_CST_RULE = re.compile(r"^#?-{5}", re.M)
_CST_VARIABLE = re.compile(r"(\w+)\s*=\s*([^;,(){}]+)")
_VARIABLE = re.compile(r"([^\[/]*?)\s*(?:[\[/]\s*([^\]]*)\]?)?")  # a name, and maybe a unit
_FREQUENCY_NAMES = ("freq", "frequency", "f")
_PARTS = {
    "db": {"db", "db20"},
    "rad": {"rad"},
    "deg": {"deg", "arg", "ang", "cang", "phase"},
    "real": {"re", "real"},
    "imaginary": {"im", "imag", "imaginary"},
    "linear": {"mag", "abs", "magnitude", "linear"},
}
_FIRST_PARTS, _SECOND_PARTS = ("db", "linear", "real"), ("deg", "rad", "imaginary")


@dataclass(frozen=True)
class _Column:
    """What a heading says of a column that holds part of an S-parameter."""

    parameter: str
    part: str  # a key of _PARTS
    variation: Variation


@dataclass
class Sweep:
    """One S-parameter in one variation. Each part has its own (frequencies, values)."""

    variation: Variation
    notes: tuple[str, ...] = ()
    parts: dict[str, tuple[list[float], list[float]]] = field(default_factory=dict)

    @property
    def has_first_part(self) -> bool:
        return any(part in self.parts for part in _FIRST_PARTS)

    @property
    def has_second_part(self) -> bool:
        return any(part in self.parts for part in _SECOND_PARTS)

    def trace(self, path: Path) -> Trace:
        """Return the complex values, at the frequencies of the phase or the imaginary part."""
        if not all(np.all(np.abs(part) < _LARGEST_VALUE) for part in self.parts.values()):
            raise ValueError(
                f"{path} holds a value that is infinite, or nearly so. Correct or delete its row."
            )
        is_cartesian = {"real", "imaginary"} <= {*self.parts}
        second = "imaginary" if is_cartesian else next((p for p in ("deg", "rad") if p in self.parts), None)
        if second is None:
            raise ValueError(
                f"{path} holds no phase. Export the phase too, and give that file after this one."
            )
        frequency_hz, values = map(np.array, self.parts[second])
        if is_cartesian:
            return checked_trace(
                path, frequency_hz, self._at(path, "real", frequency_hz) + 1j * values, self.notes
            )
        values = np.exp(1j * (np.radians(values) if second == "deg" else values))
        first = next((part for part in ("db", "linear") if part in self.parts), None)
        if first is None:
            return checked_trace(path, frequency_hz, values, (*self.notes, NO_LOSS_GIVEN))
        size = self._at(path, first, frequency_hz)
        # CST heads a curve [Magnitude] whether or not the plot is in dB.
        size = db_to_amplitude(np.minimum(size, 300)) if first == "db" or size.min() < 0 else size
        return checked_trace(path, frequency_hz, size * values, self.notes)

    def _at(self, path: Path, part: str, frequency_hz: Reals) -> Reals:
        own_hz, values = map(np.array, self.parts[part])
        if own_hz.shape != frequency_hz.shape or not np.allclose(own_hz, frequency_hz, rtol=1e-6, atol=0):
            raise ValueError(f"{path}: magnitude and phase are at different frequencies. Export them alike.")
        return values


def _part(text: str) -> str | None:
    heading = Heading.parse(text.replace("_", " "))
    return next((part for part, words in _PARTS.items() if words & {*heading.words, heading.unit}), None)


def _hfss_column(heading: str) -> _Column | None:
    match = _HFSS.fullmatch(heading)
    if not match or not (part := _part(match[1])):
        return None
    if part in ("deg", "rad"):  # the plot's unit holds, whatever the function is called
        part = unit_of(match[3] or "") or ("rad" if match[1].lower() in ("arg", "cang") else part)
    return _Column(match[2], part, dict(_HFSS_VARIABLE.findall(match[4] or "")))


def _cst_column(heading: str, parameters: Variation, units: Sequence[str]) -> _Column | None:
    match = _CST.fullmatch(heading)
    if not match or not (part := _part(match[2] or match[3])) or re.search(r"ref\W*imp|zref", heading, re.I):
        return None
    if part == "deg" and "deg" not in heading.lower() and "rad" in map(unit_of, units):
        part = "rad"
    parameter = _CST_PARAMETER.match(match[1])
    rest = match[1][parameter.end() if parameter else 0 :].strip(" _()")
    variation = {name: value.strip() for name, value in _CST_VARIABLE.findall(rest)} | dict(parameters)
    if rest and "=" not in rest and not (parameters and rest.isdecimal()):  # a run's number or a copy's name
        variation["curve"] = rest
    return _Column(parameter[0] if parameter else "", part, variation)


@dataclass(frozen=True)
class _Block:
    """A header and its rows. A column that is no S-parameter is a frequency, a variable or unused."""

    headings: Sequence[str]
    columns: Sequence[_Column | None]
    rows: list[list[float]]  # NaN for an empty cell

    @cached_property
    def first_curve(self) -> int:
        """The first column after the frequency and the swept variables."""
        return next(
            (n for n, column in enumerate(self.columns) if column or _HFSS.fullmatch(self.headings[n])), 1
        )


def _hfss_blocks(path: Path) -> Iterator[_Block]:
    table = read_table(
        path, lambda found: any(_hfss_column(h.text) or _HFSS_COMPLEX.match(h.text) for h in found)
    )
    axis = next((n for n, heading in enumerate(table.headings) if heading.words == ("freq",)), None)
    if axis is not None:  # values at 0 Hz are extrapolated, and may be NaN
        table = table.only(table.quantities(axis)[0] != 0)
    remarks = [
        n
        for n, heading in enumerate(table.headings)
        if n != axis and "(" not in heading.text and not any(map(is_number, table.cells(n)))
    ]
    headings, columns = [], []
    for column in sorted(range(len(table.headings)), key=lambda n: (n != axis, n in remarks)):
        heading = table.headings[column]
        if _HFSS_COMPLEX.match(heading.text):
            values = np.array([*map(complex_number, table.cells(column))], complex)
            headings += [_HFSS_COMPLEX.sub(rf"{part}(\g<0>)", heading.text, 1) for part in ("re", "im")]
            columns += [values.real, values.imag]
        else:
            headings.append(heading.text)
            columns.append(values := table.quantities(column)[0])
        for row in np.flatnonzero(np.isnan(values) & (column not in remarks)):
            if cell := "".join(table.rows[row][column : column + 1]):
                raise table.error(
                    table.lines[row], f"{cell[:40]!r} is not a number. Correct or delete the row."
                )
    yield _Block(headings, [*map(_hfss_column, headings)], np.transpose(columns).tolist())


def _cst_blocks(path: Path, units: Sequence[str]) -> Iterator[_Block]:
    block, parameters = None, {}
    for number, line in enumerate(read_lines(path), 1):
        text = line.strip().lstrip("#").strip()
        if re.match(r'["#]*Parameters\s*=', text):
            parameters = {
                name: value.strip() for name, value in _CST_VARIABLE.findall(text.partition("{")[2])
            }
        elif _CST_HINT.match(line):
            headings = re.findall(r'"([^"]+)"', text) or re.split(r"\s*[\t;]\s*|\s{2,}|(?<=Hz)[ ,]+", text)
            headings = [heading.strip() for heading in headings if heading.strip()]
            block = _Block(headings, [None, *(_cst_column(h, parameters, units) for h in headings[1:])], [])
            yield block
        elif block and re.search(r"\d", text) and not line.lstrip().startswith("#"):
            cells = text.split() if re.search(r"\d\s+[-+\d]", text) else [text]
            values = numbers_in(";".join(cells))
            if values is None or len(values) != len(block.headings):
                raise ValueError(
                    f"{path}, line {number}: {text[:40]!r} is no row of data. Correct or delete it."
                )
            block.rows.extend([values] * bool(values[0]))  # a value at 0 Hz is extrapolated


def _curves(path: Path, block: _Block, units: Sequence[str]) -> Iterator[tuple[_Column, Reals, Reals]]:
    """Yield each curve's column with its whole variation, its frequencies and its values."""
    if not block.rows:
        return
    rows, leading = np.array(block.rows), block.headings[: block.first_curve]
    variables = {n: match for n, text in enumerate(leading) if (match := _VARIABLE.fullmatch(text))}
    axis = next((n for n, match in variables.items() if match[1].lower() in _FREQUENCY_NAMES), None)
    unit = variables.pop(axis)[2] if axis is not None else ""
    unit = next((each for each in map(unit_of, (unit or "", *units)) if each in HERTZ), "hz")
    groups: dict[tuple[str, ...], list[int]] = {}
    for index, row in enumerate(block.rows):
        groups.setdefault(tuple(f"{row[n]:.12g}{m[2] or ''}" for n, m in variables.items()), []).append(index)
    for (values, own), (n, column) in product(groups.items(), enumerate(block.columns)):
        if column is None or not len(filled := rows[own][~np.isnan(rows[own, n])]):
            continue
        variation = dict(zip((m[1] for m in variables.values()), values, strict=True)) | dict(
            column.variation
        )
        if axis is not None:
            frequency_hz = np.clip(filled[:, axis], -_LARGEST_VALUE, _LARGEST_VALUE) * HERTZ[unit or "hz"]
        elif "Freq" in variation:
            frequency_hz = np.full(len(filled), parse_frequency(variation.pop("Freq")))
        else:
            raise ValueError(f"{path} gives no frequency. Export the plot with Freq as a column.")
        yield replace(column, variation=variation), frequency_hz, filled[:, n]


def _is_reflection(parameter: str) -> bool:
    to, _, source = re.sub(r"^St?\((.*)\)$|^S", r"\1", parameter, flags=re.I).partition(",")
    return to == source or (not source and len({*to}) == 1)


def _gathered(path: Path, blocks: Sequence[_Block], units: Sequence[str]) -> Mapping[str, Sequence[Sweep]]:
    sweeps: dict[str, dict[tuple[tuple[str, str], ...], Sweep]] = {}
    curves = (curve for block in blocks for curve in _curves(path, block, units))
    for count, (column, frequency_hz, values) in enumerate(curves):
        if count == MAX_CURVES:
            raise ValueError(f"{path} has more than the limit of {MAX_CURVES:,} curves. Export fewer.")
        own = sweeps.setdefault(column.parameter, {})
        sweep = own.setdefault(tuple(column.variation.items()), Sweep(column.variation))
        frequencies, earlier = sweep.parts.setdefault(column.part, ([], []))
        frequencies += frequency_hz.tolist()
        earlier += values.tolist()
    return {parameter: list(own.values()) for parameter, own in sweeps.items()}


def read_sweeps(path: Path, text: str, options: FileOptions) -> Sequence[Sweep] | None:
    """Return each variation of the chosen S-parameter, or None if `text` is not a simulator's export.

    If the file has one reflection among its S-parameters, that one is the default.
    """
    blocks = []
    if _HFSS_HINT.search(text):
        blocks = list(_hfss_blocks(path))
    elif _CST_HINT.search(text) and (_CST_PARAMETER.search(text) or _CST_RULE.search(text)):
        blocks = list(_cst_blocks(path, options.units))
    found = _gathered(path, blocks, options.units)
    if not found:
        return None
    names = list(found)
    reflections = [name for name in names if _is_reflection(name)]
    wanted = options.parameter or (reflections[0] if len(reflections) == 1 else None)
    chosen = names.pop(choose_trace(path, names, wanted))
    for block in blocks:
        names += [h for n, h in enumerate(block.headings) if n >= block.first_curve and not block.columns[n]]
    for sweep in found[chosen]:
        sweep.notes = (f"Not used in {path.name}: {listed([*dict.fromkeys(names)])}.",) * bool(names)
    return found[chosen]
