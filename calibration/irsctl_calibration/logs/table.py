"""A measurement log from a text table."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from irsctl_calibration.io.headings import Heading, is_number, quantity
from irsctl_calibration.io.patterns import parse_shape
from irsctl_calibration.io.tables import Table, read_table
from irsctl_calibration.logs.log import (
    EXPORT_FORMAT,
    Log,
    LoggedSurface,
    LogOptions,
    check_log_size,
    check_version,
    choose_user,
    dropped_note,
    power_candidates,
    powers_in_db,
)
from irsctl_calibration.logs.patterns import (
    Decoded,
    decode_elements,
    decode_patterns,
    element_columns,
    names_pattern,
    pattern_candidates,
)
from irsctl_units.arrays import Flags

_EXPORTED_POWER = re.compile(r"power (.*) \[[^\]]*\]", re.IGNORECASE)
_USER_WORDS = {"user", "receiver"}
_SETTING_WORDS = {"angle", "azimuth", "elevation", "freq", "frequency", "position", "distance", *_USER_WORDS}


@contextmanager
def _at_line(table: Table, line: int) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise table.error(line, str(error)) from None


def _is_header(headings: Sequence[Heading]) -> bool:
    has_pattern = any(map(names_pattern, headings)) or bool(element_columns(headings))
    has_power = any(heading.words[:1] == ("power",) for heading in headings) or power_candidates(headings)
    return has_pattern and bool(has_power)


def _column(table: Table, text: str) -> list[str]:
    """The cells under a heading of our own export, or none."""
    found = [n for n, heading in enumerate(table.headings) if heading.text.lower() == text.lower()]
    return table.cells(found[0]) if found else []


def _exported_surfaces(table: Table) -> dict[int, LoggedSurface]:
    """The surfaces that one of our own exports declares, by their pattern's column."""
    marks = _column(table, "format")
    if not marks or not marks[0].startswith(EXPORT_FORMAT):
        return {}
    check_version(table.path, quantity(marks[0].removeprefix(EXPORT_FORMAT).strip())[0])
    surfaces = {}
    for column, heading in enumerate(table.headings):
        word, _, name = heading.text.partition(" ")
        shapes, bits = (_column(table, f"{key} {name}".strip()) for key in ("shape", "bits"))
        if word.lower() == "pattern" and shapes and bits and quantity(bits[0])[0].is_integer():
            with _at_line(table, table.lines[0]):
                surfaces[column] = LoggedSurface(
                    name or "surface", parse_shape(shapes[0]), int(quantity(bits[0])[0])
                )
    return surfaces


def _user_column(table: Table) -> int | None:
    found = (
        n for n, heading in enumerate(table.headings) if heading.words and {*heading.words} <= _USER_WORDS
    )
    return next(found, None)


def _selected(table: Table, options: LogOptions) -> Table:
    """The rows that `--where` asks for, and `--user` where a column names each row's user."""
    conditions = []
    for condition in options.where:
        name, equals, wanted = condition.partition("=")
        if not equals:
            raise ValueError(f"--where {condition} has no '='. Write it like --where 'Rx Angle=30'.")
        conditions.append((table.find(name.strip()), wanted.strip()))
    if options.user is not None and (column := _user_column(table)) is not None:
        conditions.append((column, options.user))
    for column, wanted in conditions:
        cells, number = table.cells(column), quantity(wanted)[0]
        matching = {cell for cell in set(cells) if cell == wanted or quantity(cell)[0] == number}
        if not matching:
            found = ", ".join(list(dict.fromkeys(cells))[:8])
            raise table.error(
                table.header_line, f"no row has '{wanted}' in that column. Choose from: {found}."
            )
        table = table.only([cell in matching for cell in cells])
    return table


def _no_header(table: Table) -> ValueError:
    numeric = [n for n, cell in enumerate(table.rows[0], start=1) if len(cell) < 32 and is_number(cell)]
    negative = [n for n in numeric if quantity(table.rows[0][n - 1])[0] < 0]
    flags = f"--power-column {(negative or numeric[::-1] or [2])[0]} --unit dBm"
    return table.error(table.header_line, f"there is no header. Add one, or give the columns, as in {flags}.")


def _power_column(table: Table, options: LogOptions, is_export: bool) -> int:
    if options.power_column is not None:
        return table.find(options.power_column)
    if not table.headings:
        raise _no_header(table)
    exported = {
        n: match[1] for n, h in enumerate(table.headings) if (match := _EXPORTED_POWER.fullmatch(h.text))
    }
    columns = list(exported) if is_export else power_candidates(table.headings)
    if not columns:
        names = ", ".join(heading.text for heading in table.headings[:12])
        raise table.error(
            table.header_line, f"none of {names} is clearly a power. Name it with --power-column."
        )
    user = options.user if _user_column(table) is None else None
    users = [exported.get(column, table.headings[column].text) for column in columns]
    if user is not None and user not in users:
        wanted = {*Heading.parse(user).words}
        matching = [column for column in columns if wanted <= {*table.headings[column].words}]
        if len(matching) == 1:
            return matching[0]
    with _at_line(table, table.header_line):
        return columns[choose_user(users, user, "--user" if is_export else "--power-column or --user")]


def _decode(table: Table, options: LogOptions, surface: LoggedSurface, column: int | None) -> Decoded:
    if column is None and options.pattern_column is not None:
        column = table.find(options.pattern_column)
    if column is None:
        columns = pattern_candidates(table, surface)
        if len(columns) != 1 and (elements := element_columns(table.headings, surface.size)):
            return decode_elements(table.rows, elements, surface.bits)
        if len(columns) != 1:
            cause = "several columns hold patterns" if columns else f"no column holds patterns of {surface}"
            raise table.error(
                table.header_line, f"{cause}. Name one with --pattern-column, or check --shape."
            )
        column = columns[0]
    with _at_line(table, table.lines[0]):
        return decode_patterns(table.cells(column), surface)


def _whole_rows(table: Table, parts: Sequence[Decoded], skip_bad_rows: bool) -> Flags:
    """Which rows have whole patterns. Only a log that was cut off, or a row without one, is no error."""
    faults = {row: fault for part in parts for row, fault in part.faults.items()}
    for row, fault in sorted(faults.items()):
        is_cut_off = row == len(table.rows) - 1 > 0 and "spreadsheet" not in fault
        if not (skip_bad_rows or is_cut_off or fault.startswith("''")) or len(faults) == len(table.rows):
            cure = f"--skip-bad-rows drops such rows ({len(faults):,} of {len(table.rows):,})."
            raise table.error(table.lines[row], f"{fault} {cure}")
    return ~np.isin(np.arange(len(table.rows)), list(faults))


def _changing_settings(table: Table) -> Iterator[str]:
    for column, heading in enumerate(table.headings):
        if {*heading.words} & _SETTING_WORDS and not _EXPORTED_POWER.fullmatch(heading.text):
            values = list(dict.fromkeys(filter(None, table.cells(column))))
            if 1 < len(values) <= len(table.rows) / 4:
                yield (
                    f"'{heading.text}' takes {len(values):,} values, but a fit describes one set-up. "
                    f'Choose one, as in --where "{heading.text}={values[0]}".'
                )


def read_log_table(path: Path, options: LogOptions) -> Log:
    """Read a log from any rig, or one of our CSV exports."""
    table = read_table(path, _is_header)
    declared = _exported_surfaces(table)
    surfaces = options.surfaces(path, list(declared.values()))
    check_log_size(path, len(table.rows), sum(surface.size for surface in surfaces))
    table = _selected(table, options)
    values, units = table.quantities(_power_column(table, options, bool(declared)))
    with _at_line(table, table.header_line):
        power_db, has_reading, unit = powers_in_db(values, units, options.unit)
    notes, rows = [], len(table.rows)

    def keep(kept: Flags, reason: str) -> None:
        nonlocal table, power_db
        if not kept.any():
            raise table.error(
                table.lines[0], f"there are only rows {reason}. Check --power-column and --unit."
            )
        if not kept.all():
            notes.append(dropped_note(reason, np.compress(~kept, table.lines).tolist()))
            table, power_db = table.only(kept), power_db[kept]

    keep(has_reading, "with no usable power")
    if declared and (comparable := _column(table, "comparable")):
        keep(np.array([quantity(cell)[0] != 0 for cell in comparable]), "from another room or precoder")
    parts = [
        _decode(table, options, each, column)
        for column, each in zip(declared or [None], surfaces, strict=True)
    ]
    whole = _whole_rows(table, parts, options.skip_bad_rows)
    keep(whole, "with a missing or damaged pattern")
    notes += [*(note for part in parts for note in part.notes), *_changing_settings(table)]
    states = parts[0].states if len(parts) == 1 else np.hstack([part.states for part in parts])
    simulated = bool(declared) and "1" in _column(table, "simulated")[:1]
    return Log(surfaces, states[whole], power_db, unit, rows - len(power_db), tuple(notes), simulated)
