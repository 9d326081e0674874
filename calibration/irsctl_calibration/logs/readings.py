"""Finding the readings among a log's columns: powers, or complex values such as S21."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from irsctl_calibration.cells.columns import complex_columns
from irsctl_calibration.io.headings import Heading, complex_number, is_complex, quantity
from irsctl_calibration.io.tables import Table
from irsctl_calibration.logs.log import (
    AMPLITUDE,
    REFLECTIONS,
    LogOptions,
    choose_user,
    names_phase,
    phases_in_radians,
    power_candidates,
    stored_unit,
)
from irsctl_calibration.logs.patterns import NUMBERS_HINT, holds_numbers_only
from irsctl_units.arrays import Complexes, Reals
from irsctl_units.frequency import HERTZ

EXPORTED_POWER = re.compile(r"power (.*) \[[^\]]*\]", re.IGNORECASE)

_USER_WORDS = {"user", "receiver"}
_PAIR = re.compile(r"\[[^,]+,[^,]+\]")  # as JSON must write a complex number
_COMPLEX_NAMES = ("s21", "s12", "iq", "field")
_SAMPLE_ROWS = 200  # that decide what a column holds; more are slower, fewer trust a damaged start


@dataclass(frozen=True, eq=False)
class Readings:
    values: Reals  # (rows,) as written; NaN where there is none
    units: Sequence[str]  # of each row, or one for all
    phase_rad: Reals | None
    columns: Sequence[int]  # that were used


def user_column(table: Table) -> int | None:
    """Return the column that names each row's receiver, if there is one."""
    return next((n for n, h in enumerate(table.headings) if h.words and {*h.words} <= _USER_WORDS), None)


def cartesian_columns(headings: Sequence[Heading]) -> dict[int, int]:
    """Return the column of the imaginary part for each column of a real part; of S11 only if it is alone."""
    traces = complex_columns(headings)
    traces = {name: parts for name, parts in traces.items() if name not in REFLECTIONS} or traces
    pairs = [parts for parts in traces.values() if {"real", "imaginary"} <= {*parts}]
    words = [heading.words for heading in headings]
    in_phase = {words.index(("i",)): words.index(("q",))} if {("i",), ("q",)} <= {*words} else {}
    return {parts["real"]: parts["imaginary"] for parts in pairs} or in_phase


def frequency_headings(headings: Sequence[Heading]) -> list[int]:
    """Return the columns that are headed by a frequency, as when each row holds a trace."""
    return [n for n, heading in enumerate(headings) if quantity(heading.text)[1] in HERTZ]


def _no_header(table: Table, options: LogOptions) -> ValueError:
    """Return an error that offers the likeliest column: one of negative numbers, with many values."""
    sample = table.only([True] * _SAMPLE_ROWS)

    def likelihood(column: int) -> tuple[bool, bool, int]:
        values = np.array([quantity(cell)[0] if len(cell) < 32 else np.nan for cell in sample.cells(column)])
        varied = len(np.unique(values[np.isfinite(values)]))
        return bool(np.mean(values < 0) > 0.5) and varied > 1, bool(np.any(values % 1 > 0)), varied

    best = max(range(min(sample.width, 64)), key=likelihood)
    cure = f"Add one, or give the columns, as in --power-column {best + 1} --unit dBm."
    hint = f" {NUMBERS_HINT}" if options.patterns is None and holds_numbers_only(sample) else ""
    return table.error(table.header_line, f"there is no header. {cure}{hint}")


def _power_column(table: Table, options: LogOptions, is_export: bool) -> int:
    if not table.headings:
        raise _no_header(table, options)
    exported = {n: m[1] for n, h in enumerate(table.headings) if (m := EXPORTED_POWER.fullmatch(h.text))}
    pairs = cartesian_columns(table.headings)
    powers = [n for n in power_candidates(table.headings) if n not in (*pairs, *pairs.values())]
    powers = [n for n in powers if not (pairs and {*table.headings[n].words} & REFLECTIONS)]
    columns = list(exported) if is_export else powers or list(pairs) or frequency_headings(table.headings)
    if not columns:
        names = ", ".join(heading.text for heading in table.headings[:12])
        raise table.error(
            table.header_line, f"none of {names} is clearly a power. Name it with --power-column."
        )
    user = options.user if user_column(table) is None else None
    users = [exported.get(column, table.headings[column].text) for column in columns]
    if user is not None and user not in users:
        wanted = {*Heading.parse(user).words}
        matching = [column for column in columns if wanted <= {*table.headings[column].words}]
        if len(matching) == 1:
            return matching[0]
    try:
        return columns[choose_user(users, user, "--user" if is_export else "--power-column or --user")]
    except ValueError as error:
        raise table.error(table.header_line, str(error)) from None


def _cartesian(table: Table, real: int, imaginary: int) -> Complexes:
    return table.quantities(real)[0] + 1j * table.quantities(imaginary)[0]


def _phase_beside(table: Table, power: int) -> tuple[Reals | None, list[int]]:
    """Return the phase that belongs to a column of powers, and its columns; None if that is not clear."""
    headings = table.headings
    found = [[n] for n, heading in enumerate(headings) if names_phase(heading) and n != power]
    found += [
        [*pair] for pair in cartesian_columns(headings).items() if "precoder" not in headings[pair[0]].words
    ]
    if power < len(headings) and (len(found) > 1 or len(power_candidates(headings)) > 1):
        own = {*headings[power].words} - {"power", "mag", "magnitude", "abs"}
        found = [columns for columns in found if own and own <= {*headings[columns[0]].words}]
    if len(found) != 1:
        return None, []
    if len(found[0]) == 2:
        return np.angle(_cartesian(table, *found[0])), found[0]
    return phases_in_radians(table.quantities(found[0][0])[0], headings[found[0][0]].unit), found[0]


def read_readings(table: Table, options: LogOptions, is_export: bool) -> Readings:
    """Return the readings of the column that the user chose, or else of the one that holds powers."""
    given = options.power_column
    if given is not None and (pair := re.fullmatch(r"(\d+),(\d+)", given)):
        columns = [table.find(number) for number in pair.groups()]
    else:
        column = _power_column(table, options, is_export) if given is None else table.find(given)
        columns = next(([*p] for p in cartesian_columns(table.headings).items() if column in p), [column])
    cells = table.cells(columns[0])
    if table.name(columns[0]).lower() in _COMPLEX_NAMES:
        cells = [f"{cell[1:-1].replace(',', '+')}j" if _PAIR.fullmatch(cell) else cell for cell in cells]
    if len(columns) == 2 or any(map(is_complex, cells[:_SAMPLE_ROWS])):
        fields = _cartesian(table, *columns) if len(columns) == 2 else np.array([*map(complex_number, cells)])
        return Readings(np.abs(fields), [AMPLITUDE], np.angle(fields), columns)
    values, units = table.quantities(columns[0])
    if columns[0] < len(table.headings):
        spelled = {unit: stored_unit(table.headings[columns[0]], unit, options.unit) for unit in set(units)}
        units = [spelled[unit] for unit in units]
        units = [""] if columns[0] in frequency_headings(table.headings) else units
    phase_rad, used = _phase_beside(table, columns[0])
    return Readings(values, units, phase_rad, columns + used)
