"""The one reader for users' tables: it finds the separator and the header, and keeps line numbers."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress, islice, takewhile
from pathlib import Path

import numpy as np

from irsctl_calibration.io.csv_writer import unguarded
from irsctl_calibration.io.headings import Heading, is_number, quantity, unit_of
from irsctl_calibration.io.settings import unknown
from irsctl_calibration.io.text import read_text
from irsctl_units.arrays import Flags, Reals

TABLE_LIMIT_BYTES = 256 * 2**20
MAX_ROWS = 1_000_000
MAX_LINE_LENGTH = 2**20

SEPARATORS = ("\t", ";", ",", "|", " ")
_LINES_ABOVE_HEADER = 500  # covers an instrument's settings; more slow down a file with no header
_LINES_IN_A_CELL = 20  # with more, a stray quote could join distant rows
_ROWS_TRIED = 50  # with each separator; fewer could be all comments or damaged rows
_COMMENT = re.compile(r'\s*"?(?:%|//|```|[#!](?!0[xX]|[0-9a-fA-F]{16}))')
_SPACED_CELL = re.compile(r'"[^"]*"|\S+(?: [\[(][^\])]*[\])])?')
_BRACKETED = re.compile(r"\[[^\[\]]*\]|\([^()]*\)")
_PATTERN = re.compile(r"[!#]?0[xX][0-9a-fA-F]+|[0-9a-fA-F]{8,}|\[[\d\s,;.\[\]]+\]")

Recogniser = Callable[[Sequence[Heading]], bool]


@dataclass(frozen=True, eq=False)
class Table:
    path: Path
    headings: tuple[Heading, ...]  # empty if the file has no header
    header_line: int  # or else the line of the first row
    rows: list[list[str]]  # without empty cells at the end
    lines: list[int]  # of each row, counted from 1
    separator: str
    counted_in: str = "line"  # what `lines` count

    @property
    def width(self) -> int:
        return max(len(self.headings), max(map(len, self.rows), default=0))

    def error(self, line: int, message: str) -> ValueError:
        return ValueError(f"{self.path}, {self.counted_in} {line}: {message}")

    def name(self, column: int) -> str:
        """Return what a user may type for a column: its heading, or else its number counted from 1."""
        text = self.headings[column].text if column < len(self.headings) else ""
        is_unique = [heading.text for heading in self.headings].count(text) == 1
        return text if text and is_unique else str(column + 1)

    def find(self, name: str) -> int:
        """Return the index of the column that a user gave by its heading, or by its number counted from 1."""
        found = [index for index, heading in enumerate(self.headings) if heading.text == name] or [
            index for index, heading in enumerate(self.headings) if heading.matches(name)
        ]
        if len(found) == 1:
            return found[0]
        width = self.width
        if name.isdecimal() and 1 <= int(name) <= width:
            return int(name) - 1
        if found or name.isdecimal() or not self.headings:
            raise self.error(self.header_line, f"'{name}' is not one column. Give a number, 1 to {width}.")
        names = [heading.text for heading in self.headings[:20]]
        raise self.error(self.header_line, str(unknown("column", name, names)))

    def only(self, kept: Sequence[bool] | Flags) -> "Table":
        return replace(self, rows=list(compress(self.rows, kept)), lines=list(compress(self.lines, kept)))

    def cells(self, column: int) -> list[str]:
        return [row[column] if column < len(row) else "" for row in self.rows]

    def quantities(self, column: int) -> tuple[Reals, list[str]]:
        """Return (rows,) numbers, NaN where there is none, and each one's unit, or else the heading's."""
        self._check_not_split(column)
        unit = self.headings[column].unit if column < len(self.headings) else ""
        parsed = [quantity(cell) for cell in self.cells(column)]
        return np.array([value for value, _ in parsed]), [own or unit for _, own in parsed]

    def _check_not_split(self, column: int) -> None:
        """Refuse unquoted decimal commas between commas, since -47,89 would be read as -47."""
        if self.separator != "," or not self.headings:
            return
        for line, row in zip(self.lines, self.rows, strict=True):
            if len(row) > max(len(self.headings), column + 1) and not any("." in cell for cell in row):
                raise self.error(
                    line,
                    f"{len(row)} cells stand under {len(self.headings)} headings, as if commas marked "
                    "decimals too. Save the file with semicolons or decimal points, or name every column.",
                )


def _unwrapped(cell: str) -> str:
    cell = cell.strip()
    if cell.startswith('="') and cell.endswith('"'):  # the usual way to keep Excel off long digits
        return cell[2:-1]
    return unguarded(cell)


def split_cells(line: str, separator: str) -> list[str]:
    """Return a line's cells, without empty ones at the end. Quotes and brackets keep a cell together."""
    if separator == " ":
        cells = [cell.strip('"') for cell in _SPACED_CELL.findall(line)]
    elif '"' not in line and ("[" in line or "(" in line):
        masked = _BRACKETED.sub(lambda match: match[0].replace(separator, "\0"), line)
        cells = [_unwrapped(cell.replace("\0", separator)) for cell in masked.split(separator)]
    elif '"' not in line and "'" not in line:
        cells = [cell.strip() for cell in line.split(separator)]
    else:
        try:
            quoted = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            quoted = line.split(separator)
        cells = [_unwrapped(cell) for cell in quoted]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_datum(cell: str) -> bool:
    return is_number(cell) or _PATTERN.fullmatch(cell) is not None


def _is_blank(line: str) -> bool:
    return not line.strip(' \t,;|"\u00a0')


def _content(lines: list[str], start: int) -> Iterator[int]:
    """Yield the indices of the lines from `start` on that are neither empty nor comments."""
    return (n for n in range(start, len(lines)) if not _is_blank(lines[n]) and not _COMMENT.match(lines[n]))


def split_headings(line: str, separator: str) -> tuple[Heading, ...]:
    # numpy.savetxt writes the header as a comment, while "#" alone heads a column of row numbers.
    uncommented = re.sub(r"^\s*(?:[#%!]+|//) *(?=[\w\"])", "", line)
    return tuple(Heading.parse(cell) for cell in split_cells(uncommented, separator))


def _likeliest_first(separators: Sequence[str], lines: Sequence[str]) -> list[str]:
    """Order separators by how few cells they leave with another one inside, then by the data they find.

    Spaces come last, since they also stand inside cells.
    """

    def misfit(separator: str) -> tuple[bool, int, int]:
        cells = [cell for line in lines[:_ROWS_TRIED] for cell in split_cells(line, separator)]
        text = [cell for cell in cells if not _is_datum(cell)]
        unsplit = sum(any(mark in cell for mark in SEPARATORS[:-1]) for cell in text)
        return separator == " ", unsplit, len(text) - len(cells)

    return sorted(separators, key=misfit) if len(separators) > 1 else list(separators)


def _named_header(lines: list[str], recognises: Recogniser) -> tuple[int, str] | None:
    """Return the first line that names the wanted columns and has data below it, and its separator."""

    def separators(index: int) -> list[str]:
        line = lines[index]
        found = [mark for mark in SEPARATORS if mark in line and recognises(split_headings(line, mark))]
        return _likeliest_first(found, [lines[n] for n in islice(_content(lines, index + 1), _ROWS_TRIED)])

    loose = None
    for index in range(min(len(lines), _LINES_ABOVE_HEADER)):
        for separator in separators(index):
            width = len(split_headings(lines[index], separator))
            # A title may use the same words, but the real header then follows before any row of its width.
            below = takewhile(lambda n: not separators(n), islice(_content(lines, index + 1), _ROWS_TRIED))
            rows = (split_cells(lines[n], separator) for n in below)
            widths = [len(row) for row in rows if len(row) > 1 and any(map(_is_datum, row))]
            if width in widths:
                return index, separator
            if widths and loose is None:
                loose = index, separator
    return loose


def _layout(lines: list[str], path: Path) -> tuple[int | None, int, str]:
    """Return the header (if any), first row and separator of a table with no known headings."""
    sample = list(islice(_content(lines, 0), _LINES_ABOVE_HEADER))
    for separator in _likeliest_first(SEPARATORS, [lines[index] for index in sample[-_ROWS_TRIED:]]):
        rows = {index: split_cells(lines[index], separator) for index in sample}
        data = {index: len(row) for index, row in rows.items() if len(row) > 1 and any(map(is_number, row))}
        if 2 * len(data) >= len(sample) > 0:
            width = Counter(data.values()).most_common(1)[0][0]
            first = next(index for index, cells in data.items() if cells == width)
            # Rows with empty cells at the end may stand between the header and the first whole row.
            short = {n for n, row in rows.items() if len(row) < width and any(map(is_number, row))}
            above = next(
                (n for n in reversed(range(first)) if not _is_blank(lines[n]) and n not in short), None
            )
            if above is not None and len(split_headings(lines[above], separator)) == width:
                return above, above + 1, separator
            return None, first, separator
    raise ValueError(
        f"{path} holds no table of numbers. Give a header and rows, separated by , or ; or tabs."
    )


def _rows(lines: list[str], start: int, separator: str, width: int) -> Iterator[tuple[int, list[str]]]:
    taken = 0
    for index in _content(lines, start):
        if index < taken:
            continue
        row = split_cells(lines[index], separator)
        if lines[index].count('"') % 2:
            # A quoted note may run over lines. A stray quote must not swallow the rows after it.
            ends = range(index + 1, min(index + _LINES_IN_A_CELL, len(lines)))
            end = next((n for n in ends if '"' in lines[n]), index)
            joined = split_cells(" ".join(lines[index : end + 1]), separator)
            if len(joined) == width and len(split_cells(lines[end].replace('"', ""), separator)) < width:
                row, taken = joined, end + 1
        yield index + 1, row


def read_lines(path: Path) -> list[str]:
    text = read_text(path, TABLE_LIMIT_BYTES)
    if text.count("\n") > MAX_ROWS + _LINES_ABOVE_HEADER:
        raise ValueError(f"{path} has more than the limit of {MAX_ROWS:,} rows. Split it.")
    lines = text.split("\n")
    if max(map(len, lines)) > MAX_LINE_LENGTH:
        raise ValueError(
            f"{path} has a line past the limit of {MAX_LINE_LENGTH:,} characters. Check the file."
        )
    return lines


def read_table(path: Path, recognises: Recogniser) -> Table:
    """Read a table. `recognises` says whether a line's headings are those of the header."""
    lines = read_lines(path)
    named = _named_header(lines, recognises)
    header, first, separator = (named[0], named[0] + 1, named[1]) if named else _layout(lines, path)
    headings = () if header is None else split_headings(lines[header], separator)
    names = [heading.text for heading in headings]
    wordy = {name for name in names if len(name) > 2 and not is_number(name)}
    numbers, rows = [], []
    for number, row in _rows(lines, first, separator, len(headings)):
        if row == names:  # files joined end to end
            continue
        if (
            not wordy.isdisjoint(row)
            and not any(map(is_number, row))
            and recognises([*map(Heading.parse, row)])
        ):
            raise ValueError(
                f"{path}, line {number}: a different header begins here. Keep one table in a file."
            )
        numbers.append(number)
        rows.append(row)
    if headings and len(rows) > 1 and any(map(unit_of, rows[0])) and not any(map(is_number, rows[0])):
        units = dict(enumerate(map(unit_of, rows.pop(0))))
        headings = tuple(Heading(h.text, h.words, units.get(n) or h.unit) for n, h in enumerate(headings))
        del numbers[0]
    return Table(path, headings, (first if header is None else header) + 1, rows, numbers, separator)
