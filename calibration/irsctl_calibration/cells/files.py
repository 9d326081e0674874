"""Cells from files: one trace for each state (Touchstone or a network analyser's CSV), or one table."""

import io
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from irsctl_calibration.cells.cell import FREE_SPACE_OHM, Cell, Trace, shared_frequencies
from irsctl_calibration.cells.columns import CellColumns
from irsctl_calibration.io.headings import is_number, quantity
from irsctl_calibration.io.settings import unknown
from irsctl_calibration.io.text import read_text
from irsctl_units.arrays import Complexes, Reals
from irsctl_units.frequency import HERTZ, format_frequency

TRACE_LIMIT_BYTES = 64 * 2**20

_TOUCHSTONE_SUFFIX = re.compile(r"\.(s[1-9]p|ts)", re.IGNORECASE)
_OPTION_LINE = re.compile(r"^\s*#\s*[kmg]?hz\s+[syz]\s+(?:db|ma|ri)\b", re.IGNORECASE | re.MULTILINE)
_CHOSEN_TRACE = re.compile(r"(.+\.\w+):([^/\\]+)")
_STATE_WORDS = {"off": 0, "on": 1}


@dataclass(frozen=True)
class FileOptions:
    """What the user said about the files."""

    parameter: str | None = None  # which trace, where a file holds several
    units: tuple[str, ...] = ()  # of columns whose headings name none
    z0_ohm: float = FREE_SPACE_OHM


def is_touchstone(path: Path) -> bool:
    return _TOUCHSTONE_SUFFIX.fullmatch(path.suffix) is not None


def _trace(path: Path, frequency_hz: Reals, values: Complexes) -> Trace:
    if not (len(values) and np.isfinite(frequency_hz).all() and np.all(np.abs(values) < 1e6)):
        raise ValueError(f"{path} has no data, or values that are no reflections. Export it again.")
    # Segmented sweeps repeat the point where two segments meet.
    unique, first, counts = np.unique(frequency_hz, return_index=True, return_counts=True)
    if 2 * np.count_nonzero(counts > 1) > len(unique):
        raise ValueError(
            f"{path} has several values at {format_frequency(unique[counts > 1][0])}. "
            "Keep one sweep, or add a 'state' column."
        )
    return Trace(unique, values[first])


def _choose(path: Path, names: Sequence[str], parameter: str | None) -> int:
    shown = [name.upper() for name in names]
    if parameter is not None and parameter.upper() in shown:
        return shown.index(parameter.upper())
    if shown == [""] or (parameter is None and len(names) == 1):
        return 0
    if parameter is None:
        raise ValueError(
            f"{path} holds the traces {', '.join(shown)}. Choose one with --parameter {shown[0]} "
            f'(in a bench file: parameter = "{shown[0]}").'
        )
    raise ValueError(f"{path}: {unknown('trace', parameter, shown)}")


def _option_line(line: str, where: str) -> str:
    """The line in the order that scikit-rf expects; the standard allows any order, and omissions."""
    words = line[1:].lower().split()
    at = words.index("r") if "r" in words else len(words)
    resistance = "".join(words[at + 1 : at + 2]) or "50"
    rest = {*words[:at], *words[at + 2 :]}
    fields = {"ghz": {*HERTZ}, "s": {*"syzgh"}, "ma": {"ma", "db", "ri"}}
    if rest.difference(*fields.values()):
        raise ValueError(f"{where}: this is no Touchstone option line. Write it like '# GHz S DB R 50'.")
    return " ".join(
        ["#", *(min(rest & known, default=usual) for usual, known in fields.items()), "r", resistance]
    )


def _plain_touchstone(text: str, path: Path) -> str:
    """Only options and numbers, with decimal points, each line checked so that an error can name it."""
    options = _OPTION_LINE.search(text)
    start = 0 if options is None or "[version]" in text.lower() else text.count("\n", 0, options.end())
    has_points = any("." in line and line.lstrip()[:1].isdigit() for line in text.split("\n")[start:])
    plain = []
    for number, written in enumerate(text.split("\n")[start:], start=start + 1):
        where = f"{path}, line {number}"
        line = re.sub(
            r'[;"]', " ", written.partition("!")[0].replace(",", " " if has_points else ".")
        ).strip()
        if line.startswith("#"):
            line = _option_line(line, where)
        elif line and not line.startswith("["):
            words = line.split()
            if not all(map(is_number, words)) or (path.suffix.lower() == ".s1p" and len(words) != 3):
                raise ValueError(
                    f"{where}: {written[:40]!r} is no row of Touchstone data. Correct or delete it."
                )
            line = " ".join(repr(quantity(word)[0]) for word in words)
        plain.append(line)
    return "\n".join(line for line in plain if line) + "\n"


def _read_touchstone(text: str, path: Path, parameter: str | None) -> Trace:
    # skrf.Network would first try to unpickle the file.
    from skrf.io.touchstone import Touchstone

    plain = _plain_touchstone(text, path)
    if "#" not in plain:  # the standard's default, GHz and MA, would misread most files that lost the line
        raise ValueError(f"{path} has no option line. Add one above the data, like '# GHz S DB R 50'.")
    stream = io.StringIO(plain)
    stream.name = path.name if is_touchstone(path) else "trace.s1p"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            frequency_hz, scattering = Touchstone(stream).get_sparameter_arrays()
    except Exception as error:  # the parser raises many types on damaged input
        raise ValueError(f"{path} is not a whole Touchstone file ({error}). Export it again.") from error
    ports = range(1, scattering.shape[-1] + 1)
    names = [f"S{to}{source}" for to in ports for source in ports]
    chosen = _choose(path, names, parameter) if len(names) > 1 else 0
    return _trace(path, frequency_hz, scattering.reshape(-1, len(names))[:, chosen])


def read_trace(path: Path, options: FileOptions) -> Trace:
    """One trace of a Touchstone or CSV file. A name such as `sweep.csv:S33` chooses the trace."""
    parameter = options.parameter
    if chosen := _CHOSEN_TRACE.fullmatch(path.name):
        path, parameter = path.with_name(chosen[1]), chosen[2]
    text = read_text(path, TRACE_LIMIT_BYTES)
    if is_touchstone(path) or _OPTION_LINE.search(text):
        return _read_touchstone(text, path, parameter)
    columns = CellColumns.read(path, options.units, options.z0_ohm)
    frequency_hz = columns.frequency_hz()
    if frequency_hz is None:
        raise columns.table.error(columns.table.header_line, "no column is a frequency. Head it 'Freq(Hz)'.")
    label = columns.labels[_choose(path, columns.labels, parameter)]
    return _trace(path, frequency_hz, columns.reflection(label))


def cell_from_traces(paths: Sequence[Path], reference: Path | None, options: FileOptions) -> Cell:
    """One file for each state. `reference` is the same measurement of a metal plate, which reflects -1."""
    name = ", ".join(path.name for path in paths)
    traces = [read_trace(path, options) for path in paths]
    if reference is not None:
        plate = read_trace(reference, options)
        grid = shared_frequencies(f"{name} and {reference.name}", [*traces, plate])
        if not plate.values.all():
            raise ValueError(
                f"the metal plate in {reference} reflects nothing at some point. Measure it again."
            )
        traces = [Trace(grid, -trace.at(grid) / plate.at(grid)) for trace in traces]
    return Cell.measured(name, traces, options.z0_ohm)


def _state_order(labels: Sequence[str]) -> list[str]:
    """Numbered states, and off and on, in their order; other names as they first appear."""
    names = list(dict.fromkeys(labels))
    numbers = {
        name: _STATE_WORDS.get(name, quantity(name.removeprefix("state").strip())[0]) for name in names
    }
    return names if np.isnan(list(numbers.values())).any() else sorted(names, key=numbers.__getitem__)


def cell_from_table(path: Path, options: FileOptions) -> Cell:
    """A table with a row for each state (and frequency), or with a pair of columns for each state."""
    columns = CellColumns.read(path, options.units, options.z0_ohm)
    table, frequency_hz, states = columns.table, columns.frequency_hz(), columns.states()
    if states is None and frequency_hz is not None and len(np.unique(frequency_hz)) > 1:
        if len(columns.labels) < 2 or all(re.fullmatch(r"s\d\d", label) for label in columns.labels):
            raise ValueError(
                f"{path} holds one state's sweep. Give a file for each state, or a 'state' column."
            )
        traces = [_trace(path, frequency_hz, columns.reflection(n)) for n in _state_order(columns.labels)]
        return Cell.measured(path.name, traces, options.z0_ohm)
    values = columns.reflection(columns.labels[_choose(path, columns.labels, options.parameter)])
    labels = [state.lower() for state in states or map(str, range(len(values)))]
    if "" in labels:
        raise table.error(table.lines[labels.index("")], "the state is missing. Fill it in on every row.")
    rows: dict[str, list[int]] = {label: [] for label in _state_order(labels)}
    for row, label in enumerate(labels):
        rows[label].append(row)
    if frequency_hz is not None:
        traces = [_trace(path, frequency_hz[own], values[own]) for own in rows.values()]
        return Cell.measured(path.name, traces, options.z0_ohm)
    for label, own in rows.items():
        if len(own) > 1:
            raise table.error(table.lines[own[1]], f"state {label} comes twice. Add a frequency column.")
    return Cell.constant(path.name, [values[own[0]] for own in rows.values()], options.z0_ohm)
