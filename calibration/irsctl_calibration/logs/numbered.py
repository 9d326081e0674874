"""Logs that give each pattern by its number or label, with a table of patterns beside them."""

from collections.abc import Mapping, Sequence

import numpy as np

from irsctl_calibration.io.headings import Heading
from irsctl_calibration.io.settings import listed
from irsctl_calibration.logs.codebooks import Codebook, label_key
from irsctl_calibration.logs.log import LogOptions
from irsctl_calibration.logs.patterns import PATTERN_WORDS, Decoded

_FEWEST_NUMBERS = 4  # a column with fewer different values numbers no patterns worth a fit


def _rows_by_key(book: Codebook, keys: set[str], first: int | None) -> dict[str, int]:
    """Return the table's row for each number or label, from whichever of its columns knows most `keys`."""
    columns = [[*map(label_key, cells)] for cells in book.columns.values()]
    if book.number_column is not None:
        columns.insert(0, [*map(label_key, book.numbers())])
    else:
        start = (0 if "0" in keys else 1) if first is None else first
        columns.insert(0, [str(row + start) for row in range(len(book))])
    rows: dict[str, int] = {}
    for row, key in enumerate(max(columns, key=lambda cells: len(keys.intersection(cells)))):
        if key in keys and np.any(book.states[rows.setdefault(key, row)] != book.states[row]):
            rows[key] = -1
    return rows


def _number_column(book: Codebook, columns: Mapping[str, Sequence[str]]) -> str | None:
    fitting = {}
    for name, cells in columns.items():
        keys = {label_key(cell) for cell in set(cells)}
        if len(keys) >= min(_FEWEST_NUMBERS, len(book)) and 2 * len(_rows_by_key(book, keys, None)) > len(
            keys
        ):
            fitting[name] = tuple(cells)
    named = [name for name in fitting if {*Heading.parse(name).words} & PATTERN_WORDS]
    found = named or list(fitting)
    if len({fitting[name] for name in found}) > 1:
        raise ValueError(
            f"the columns {listed(found)} may each number the patterns. "
            f'Choose one, as in --pattern-column "{found[-1]}".'
        )
    return next(iter(found), None)


def look_up(
    book: Codebook, columns: Mapping[str, Sequence[str]], count: int, options: LogOptions
) -> tuple[Decoded, str | None]:
    """Return the patterns of `count` rows from `book`, and the column that named them.

    With no such column, a table of as many patterns as there are rows is taken in order.
    """
    name = next(iter(columns)) if options.pattern_column else _number_column(book, columns)
    if name is None:
        if count != len(book):
            raise ValueError(
                f"no column holds the numbers or labels of the {len(book):,} patterns in {book.source}. "
                "Name it with --pattern-column."
            )
        return Decoded(
            book.states, {}, (f"The rows were paired in order with {book.source}.", *book.notes)
        ), None
    keys = {cell: label_key(cell) for cell in set(columns[name])}
    used = set(keys.values())
    by_key = _rows_by_key(book, used, options.first_number)
    by_place = book.number_column is None and all(map(str.isdecimal, by_key))
    if by_place and options.first_number is None and not used & {"0", str(len(book))}:
        raise ValueError(
            f"{book.source} does not number its patterns. Give --first-number 0 or --first-number 1."
        )
    rows = np.array([by_key.get(keys[cell], -1) for cell in columns[name]])
    faults = {
        row: f"{columns[name][row][:40]!r} is not the number or label of one pattern in {book.source}."
        for row in np.flatnonzero(rows < 0).tolist()
    }
    note = f"The patterns were looked up in {book.source} by column {name}."
    return Decoded(book.states[rows], faults, (note, *book.notes)), name
