"""Lists of patterns, with whatever labels them: lines of text, tables, JSON and array files."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from irsctl_calibration.io.array_files import describe_arrays, is_array_file, load_arrays
from irsctl_calibration.io.headings import Heading, quantity
from irsctl_calibration.io.json_tables import is_json_file, read_json_table
from irsctl_calibration.io.patterns import (
    content_lines,
    hex_digits,
    hex_length,
    numbers_in,
    read_pattern,
    text_grid,
)
from irsctl_calibration.io.settings import listed
from irsctl_calibration.io.tables import SEPARATORS, Table, read_lines, split_cells, split_headings
from irsctl_calibration.logs.log import LoggedSurface, check_log_size
from irsctl_calibration.logs.patterns import (
    INDEX_WORDS,
    decode_patterns,
    names_pattern,
    pattern_axis,
    pattern_candidates,
    stacked_states,
    texts,
)
from irsctl_units.arrays import States

_MARKED_HEX = re.compile(r"(?<![\w.])[!#]?0[xX]\w*")
_AROUND_LABEL = " \t[](){}:=\"'#%"
_LABEL = "label"


def label_key(text: str) -> str:
    """Return a label in a form that is the same for `007`, `7.0` and `[7]`, and in any letter case."""
    plain = text.strip(_AROUND_LABEL)
    number, unit = quantity(plain)
    return f"{number + 0:.12g}" if np.isfinite(number) and not unit else plain.casefold()


@dataclass(frozen=True, eq=False)
class Codebook:
    """M patterns, and columns of M labels each."""

    source: str
    states: States  # (M, N)
    columns: Mapping[str, Sequence[str]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.states)

    @property
    def number_column(self) -> str | None:
        """The column that numbers the patterns, if the file has one."""
        for name, cells in self.columns.items():
            words = {*Heading.parse(name).words}
            if not words or words & INDEX_WORDS or (name == _LABEL and all(map(str.isdecimal, cells))):
                return name
        return None

    def numbers(self) -> Sequence[str]:
        """Return the file's own number for each pattern, or else its place counted from 1."""
        column = self.number_column
        return [str(n + 1) for n in range(len(self))] if column is None else self.columns[column]

    def labels(self) -> list[str]:
        """Return a short text for each pattern, such as `3: azimuth_deg=30`."""
        shown = [name for name in self.columns if name != self.number_column][:2]
        cells = [[c if n == _LABEL or not c else f"{n}={c}" for c in self.columns[n]] for n in shown]
        described = (", ".join(filter(None, row)) for row in zip(*cells, [""] * len(self), strict=True))
        return [f"{n}: {text}" if text else n for n, text in zip(self.numbers(), described, strict=True)]

    def pick(self, wanted: str) -> int:
        """Return the row of a number, a label, or conditions such as `azimuth_deg=30,elevation_deg=0`."""
        key = label_key(wanted)
        rows: list[int] = []
        for cells in (self.numbers(), *self.columns.values()):
            rows = rows or [row for row, cell in enumerate(cells) if label_key(cell) == key]
            if key.lstrip("-").isdecimal():  # a number never stands for an angle that happens to equal it
                break
        if not rows and "=" in wanted:
            rows = sorted(set.intersection(*map(self._rows_where, wanted.split(","))))
        if not rows or np.any(self.states[rows] != self.states[rows[0]]):
            labels = self.labels()
            choices = listed([f"'{labels[row]}'" for row in rows or range(len(self))], 6)
            raise ValueError(
                f"{self.source} has {len(rows) or 'no'} patterns '{wanted}'. "
                f"Choose from {choices}, as in --pick {self.numbers()[min(rows, default=0)]}."
            )
        return rows[0]

    def _rows_where(self, condition: str) -> set[int]:
        name, _, value = condition.partition("=")
        key = label_key(value)
        columns = [cells for text, cells in self.columns.items() if Heading.parse(text).matches(name)]
        return {row for cells in columns[:1] for row, cell in enumerate(cells) if label_key(cell) == key}


def read_codebook(path: Path, surface: LoggedSurface) -> Codebook:
    """Return every pattern in a file. A file of one pattern gives a codebook of one."""
    if is_json_file(path):
        return _from_json(path, surface)
    book = _from_arrays(path, surface) if is_array_file(path) else _from_text(path, surface)
    if book is not None:
        return book
    return Codebook(str(path), read_pattern(str(path), surface.shape, surface.bits).reshape(1, -1))


def _from_json(path: Path, surface: LoggedSurface) -> Codebook:
    table = read_json_table(path, names_pattern)
    if table.width == 1 and len(table.rows) in (surface.shape[0], surface.size):
        grid = decode_patterns([f"[{' '.join(table.cells(0))}]"], surface)
        if not grid.faults:  # the list holds the rows or the states of one pattern
            return Codebook(str(path), grid.states)
    return _from_table(table, surface)


def _from_table(table: Table, surface: LoggedSurface) -> Codebook:
    check_log_size(table.path, len(table.rows), surface.size)
    columns = pattern_candidates(table, surface) or [table.width - 1]
    if len({tuple(table.cells(column)) for column in columns}) > 1:
        names = listed([table.name(column) for column in columns])
        raise table.error(table.header_line, f"{names} all hold patterns. Keep one such column.")
    try:
        decoded = decode_patterns(table.cells(columns[0]), surface)
    except ValueError as error:
        raise table.error(table.lines[0], str(error).partition(". ")[0] + ". Check the surface.") from None
    for row, fault in decoded.faults.items():
        raise table.error(table.lines[row], fault)
    labels = {table.name(n): table.cells(n) for n in range(table.width) if n not in columns}
    return Codebook(str(table.path), decoded.states, labels, decoded.notes)


def _pattern_token(lines: Sequence[str], surface: LoggedSurface) -> re.Pattern[str] | None:
    """Return what finds the pattern in each line of a list; None if the lines are not such a list."""
    (rows, columns), size = surface.shape, surface.size
    length = hex_length(size, surface.bits)
    if marked := [hex_digits(token) or "" for line in lines for token in _MARKED_HEX.findall(line)]:
        is_one_in_parts = len(marked) > 1 and sum(map(len, marked)) == length
        return None if is_one_in_parts else _MARKED_HEX
    grid_row = re.compile(rf"\s*[0-{min(2**surface.bits - 1, 9)}]{{{columns}}}\s*")
    if length < 2 or (len(lines) == rows and all(map(grid_row.fullmatch, lines))):
        return None
    digits = rf"(?<![\w.-])(?:[0-9a-fA-F]{{{length}}}|\d{{{size}}})(?![\w.])"
    bare = re.compile(rf"{digits}|\[[\d\s,;.]{{{2 * size - 1},}}\]")
    return bare if lines and bare.search(lines[-1]) and bare.search(lines[len(lines) // 2]) else None


def _from_text(path: Path, surface: LoggedSurface) -> Codebook | None:
    """Return the patterns that stand one on a line or in grids; None if there may be just one."""
    written = read_lines(path)
    lines = content_lines(written)
    token = _pattern_token([line for _, line in lines], surface)
    if token is None:
        return _from_grids(path, lines, surface)
    lines = lines[next(n for n, (_, line) in enumerate(lines) if token.search(line)) :]
    above = next((line for line in reversed(written[: lines[0][0] - 1]) if line.strip(' \t,;"')), "")
    for separator in SEPARATORS:
        headings = split_headings(above, separator)
        if len(headings) >= len(split_cells(lines[0][1], separator)) > 1 and (
            separator != " " or any(map(names_pattern, headings))
        ):
            body = [(number, line) for number, line in lines if line != above]
            cells = [split_cells(line, separator) for _, line in body]
            return _from_table(
                Table(path, headings, body[0][0], cells, [n for n, _ in body], separator), surface
            )
    return _from_table(_labelled_lines(path, lines, token), surface)


def _labelled_lines(path: Path, lines: Sequence[tuple[int, str]], token: re.Pattern[str]) -> Table:
    """Return a table of the patterns in lines with no header, each with the rest of its line as its label."""
    rows, numbers = [], []
    for number, line in lines:
        found, rest = token.findall(line), token.sub(",", line)
        fields = [text for part in re.split(r"[,;\t|]", rest) if (text := part.strip(_AROUND_LABEL))]
        if not found or (len(found) > 1 and fields):
            raise ValueError(f"{path}, line {number}: {line[:40]!r} does not hold one pattern. Correct it.")
        rows += [[pattern, *fields[:1], *[", ".join(fields[1:])] * (len(fields) > 1)] for pattern in found]
        numbers += [number] * len(found)
    headings = tuple(map(Heading.parse, ("pattern", _LABEL, "note")))[: max(map(len, rows))]
    return Table(path, headings, numbers[0], rows, numbers, "")


def _from_grids(path: Path, lines: Sequence[tuple[int, str]], surface: LoggedSurface) -> Codebook | None:
    if sum(len(line) for _, line in lines) < 2 * surface.size or numbers_in(lines[-1][1]) is None:
        return None
    grid, columns = text_grid(path, lines, surface.shape[1]), {}
    if grid.shape[1] == surface.size + 1:
        grid, columns = grid[:, 1:], {"number": [f"{number:.12g}" for number in grid[:, 0]]}
    elif grid.shape[1] == surface.shape[1] and len(grid) % surface.shape[0] == 0:
        grid = grid.reshape(-1, surface.size)
    if pattern_axis(grid, [surface]) is None:
        return None
    try:
        return Codebook(str(path), stacked_states(grid, [surface]), columns)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _from_arrays(path: Path, surface: LoggedSurface) -> Codebook | None:
    arrays = load_arrays(path)
    named = [name for name in arrays if names_pattern(Heading.parse(name))]
    stacks = [n for n in named or arrays if pattern_axis(arrays[n], [surface]) is not None]
    found = (
        ["states"]
        if "states" in stacks
        else stacks or [n for n in named or arrays if arrays[n].dtype.kind == "U"]
    )
    if not found:
        return None
    if len(found) > 1:
        raise ValueError(f"{path} holds {describe_arrays(arrays)}. Name the one to use 'states'.")
    try:
        states = stacked_states(arrays.pop(found[0]), [surface])
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    # Our own codebooks count from 0 in every format.
    columns = {"index": [str(n) for n in range(len(states))]} if "format_version" in arrays else {}
    for name in sorted(arrays.keys() - {"format_version", "bits"}, key=list(arrays).index):
        if arrays[name].size == len(states) and arrays[name].dtype.kind in "biufU":
            columns[name] = texts(arrays[name])
    unused = {name: arrays[name] for name in arrays if name not in (*columns, "format_version", "bits")}
    return Codebook(str(path), states, columns, (f"Not used: {describe_arrays(unused)}.",) * bool(unused))
