"""A measurement log from a text table."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from irsctl_calibration.io.headings import Heading, quantity
from irsctl_calibration.io.json_tables import is_json_file, read_json_table
from irsctl_calibration.io.patterns import parse_shape
from irsctl_calibration.io.settings import listed
from irsctl_calibration.io.tables import Table, read_table
from irsctl_calibration.logs.codebooks import read_codebook
from irsctl_calibration.logs.log import (
    EXPORT_FORMAT,
    EXPORTED_SETTINGS,
    NOT_COMPARABLE,
    Log,
    LoggedSurface,
    LogOptions,
    burst_note,
    check_log_size,
    check_version,
    dropped_note,
    power_candidates,
    powers_in_db,
)
from irsctl_calibration.logs.numbered import look_up
from irsctl_calibration.logs.outliers import without_gross_errors
from irsctl_calibration.logs.patterns import (
    NUMBERS_HINT,
    Decoded,
    decode_elements,
    decode_patterns,
    element_columns,
    holds_numbers_only,
    names_pattern,
    pattern_candidates,
    state_columns,
)
from irsctl_calibration.logs.readings import cartesian_columns, frequency_headings, read_readings, user_column
from irsctl_calibration.logs.setups import Setting, check_one_setup, conditions, kept_note
from irsctl_units.arrays import Flags

_MOST_SETTINGS = 64  # columns examined as settings; a log with more holds a trace in each row


@contextmanager
def _at_line(table: Table, line: int) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise table.error(line, str(error)) from None


def _names_data(heading: Heading) -> bool:
    return names_pattern(heading) or bool(power_candidates([heading]))


def _is_header(headings: Sequence[Heading]) -> bool:
    patterns = [n for n, heading in enumerate(headings) if names_pattern(heading)] or element_columns(
        headings
    )
    if not patterns:
        return False
    named = [n for n, heading in enumerate(headings) if heading.words[:1] == ("power",)]
    readings = {
        *named,
        *power_candidates(headings),
        *cartesian_columns(headings),
        *frequency_headings(headings),
    }
    return bool(readings) and len(readings.union(patterns)) > 1


def _column(table: Table, text: str) -> list[str]:
    """Return the cells under a heading of our own export, or none."""
    found = [n for n, heading in enumerate(table.headings) if heading.text.lower() == text.lower()]
    return table.cells(found[0]) if found else []


def _exported_surfaces(table: Table) -> dict[int, LoggedSurface]:
    """Return the surfaces that one of our own exports declares, by their pattern's column."""
    marks = _column(table, "format")
    if not marks or not marks[0].startswith(EXPORT_FORMAT):
        return {}
    check_version(table.path, quantity(marks[0].removeprefix(EXPORT_FORMAT).strip())[0])
    surfaces = {}
    for column, heading in enumerate(table.headings):
        word, _, name = heading.text.partition(" ")
        shapes, bits, gangs = (_column(table, f"{key} {name}".strip()) for key in ("shape", "bits", "gang"))
        if word.lower() == "pattern" and shapes and bits and quantity(bits[0])[0].is_integer():
            with _at_line(table, table.lines[0]):
                shape, block = parse_shape(shapes[0]), parse_shape(gangs[0]) if gangs else (1, 1)
                surfaces[column] = LoggedSurface(name or "surface", shape, int(quantity(bits[0])[0]), block)
    return surfaces


def _setting(table: Table, column: int) -> Setting:
    heading = table.headings[column] if column < len(table.headings) else Heading.parse("")
    return Setting.of(table.name(column), heading, table.cells(column))


def _selected(table: Table, options: LogOptions) -> tuple[Table, set[int], list[str]]:
    """Return the rows that `--where` and `--user` ask for, the columns that chose them, and a note."""
    wanted = [(table.find(name), value) for name, value in conditions(options.where)]
    if options.user is not None and (column := user_column(table)) is not None:
        wanted.append((column, options.user))
    kept = np.ones(len(table.rows), bool)
    with _at_line(table, table.header_line):
        for column, value in wanted:
            kept &= _setting(table, column).rows(value)
        if not kept.any():
            raise ValueError("no row meets all the conditions. Leave out a --where.")
    note = kept_note(kept, [f"{table.name(column)}={value}" for column, value in wanted])
    return table.only(kept), {column for column, _ in wanted}, note


def _looked_up(
    table: Table, options: LogOptions, surface: LoggedSurface, used: set[int]
) -> tuple[Decoded, list[int]]:
    free = [n for n in range(min(table.width, _MOST_SETTINGS)) if n not in used]
    columns = {
        table.name(n): n for n in ([table.find(options.pattern_column)] if options.pattern_column else free)
    }
    book = read_codebook(Path(options.patterns or ""), surface)
    decoded, name = look_up(
        book, {text: table.cells(n) for text, n in columns.items()}, len(table.rows), options
    )
    return decoded, [] if name is None else [columns[name]]


def _decode(
    table: Table, options: LogOptions, surface: LoggedSurface, column: int | None
) -> tuple[Decoded, list[int]]:
    """Return one surface's patterns, and the columns that hold them."""
    if column is None and options.pattern_column is not None:
        column = table.find(options.pattern_column)
    hint = f" {NUMBERS_HINT}" * holds_numbers_only(table)
    if column is None:
        columns = pattern_candidates(table, surface)
        if len(columns) != 1 and (
            elements := element_columns(table.headings, surface.size) or state_columns(table, surface)
        ):
            return decode_elements(table.rows, elements, surface.bits), elements
        if len(columns) != 1:
            cause = "several columns hold patterns" if columns else f"no column holds patterns of {surface}"
            raise table.error(
                table.header_line, f"{cause}. Name one with --pattern-column, or check --shape.{hint}"
            )
        column = columns[0]
    try:
        return decode_patterns(table.cells(column), surface), [column]
    except ValueError as error:
        raise table.error(table.lines[0], f"{error}{hint}") from None


def _whole_rows(table: Table, parts: Sequence[Decoded], skip_bad_rows: bool) -> Flags:
    """Return which rows have whole patterns. A damaged one is an error, unless it is empty or the last."""
    faults = {row: fault for part in parts for row, fault in part.faults.items()}
    for row, fault in sorted(faults.items()):
        is_cut_off = row == len(table.rows) - 1 > 0 and "spreadsheet" not in fault
        if not (skip_bad_rows or is_cut_off or fault.startswith("''")) or len(faults) == len(table.rows):
            cure = f"--skip-bad-rows drops such rows ({len(faults):,} of {len(table.rows):,})."
            raise table.error(table.lines[row], f"{fault} {cure}")
    return ~np.isin(np.arange(len(table.rows)), list(faults))


def _other_columns(table: Table, used: set[int], is_export: bool) -> tuple[list[int], list[str]]:
    """Return the columns that may describe a set-up, and notes on those not used."""
    others = [n for n in range(table.width) if n not in used]
    if is_export:
        return [n for n in others if table.name(n).lower() in EXPORTED_SETTINGS], burst_note(
            _column(table, "purpose")
        )
    note = f"Column{'s' * (len(others) > 1)} not used: {listed([table.name(n) for n in others])}."
    powers = power_candidates(table.headings)
    return [n for n in others[:_MOST_SETTINGS] if n not in powers], [note] * bool(others)


def read_log_table(path: Path, options: LogOptions) -> Log:
    """Read a log from any rig, as CSV or JSON, or one of our CSV exports."""
    table = read_json_table(path, _names_data) if is_json_file(path) else read_table(path, _is_header)
    declared = _exported_surfaces(table)
    surfaces = options.surfaces(path, list(declared.values()))
    check_log_size(path, len(table.rows), sum(surface.size for surface in surfaces))
    table, used, notes = _selected(table, options)
    readings = read_readings(table, options, bool(declared))
    with _at_line(table, table.header_line):
        heading = None if declared else Heading.parse(table.name(readings.columns[0]))
        power_db, has_reading, unit, read_as = powers_in_db(
            readings.values, readings.units, options.unit, heading
        )
    used, rows = used | {*readings.columns}, np.arange(len(table.rows))

    def keep(kept: Flags, reason: str) -> None:
        nonlocal table, rows
        if not kept.any():
            raise table.error(table.lines[0], f"there are only rows {reason}. Choose another log.")
        if not kept.all():
            notes.append(dropped_note(reason, np.compress(~kept, table.lines).tolist(), table.counted_in))
            table, rows = table.only(kept), rows[kept]

    looked_up = (
        options.patterns is not None and not declared and _looked_up(table, options, surfaces[0], used)
    )
    if not has_reading.any():
        cell = table.cells(readings.columns[0])[0][:40]
        raise table.error(
            table.lines[0],
            f"no row has a usable power; this one has {cell!r}. Check --power-column and --unit.",
        )
    keep(has_reading, "with no usable power")
    if declared and (comparable := _column(table, "comparable")):
        keep(np.array([quantity(cell)[0] != 0 for cell in comparable]), NOT_COMPARABLE)
    if looked_up:  # before any row was dropped, since rows and patterns may be paired in order
        found = [(looked_up[0].only(rows), looked_up[1])]
    else:
        found = [
            _decode(table, options, each, n) for n, each in zip(declared or [None], surfaces, strict=True)
        ]
    parts = [part for part, _ in found]
    whole = _whole_rows(table, parts, options.skip_bad_rows)
    keep(whole, "with a missing or damaged pattern")
    states = (parts[0].states if len(parts) == 1 else np.hstack([part.states for part in parts]))[whole]
    others, unused = _other_columns(table, used.union(*(columns for _, columns in found)), bool(declared))
    with _at_line(table, table.header_line):
        varying = check_one_setup(
            (_setting(table, n) for n in others), states, power_db[rows], bool(declared)
        )
    sound, gross = without_gross_errors(states, power_db[rows], table.lines, table.counted_in)
    rows = rows[sound]
    return Log(
        surfaces,
        states if sound.all() else states[sound],
        power_db[rows],
        unit,
        len(power_db) - len(rows),
        (*read_as, *notes, *gross, *(note for part in parts for note in part.notes), *unused, *varying),
        bool(declared) and "1" in _column(table, "simulated")[:1],
        None if readings.phase_rad is None else readings.phase_rad[rows],
    )
