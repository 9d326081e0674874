"""Cells from files: one trace for each state, or one table or simulator's export that holds them all."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from irsctl_calibration.cells.cell import Cell, Trace, shared_frequencies
from irsctl_calibration.cells.columns import CellColumns
from irsctl_calibration.cells.simulators import Sweep, read_sweeps
from irsctl_calibration.cells.touchstone import is_touchstone, read_touchstone
from irsctl_calibration.cells.traces import (
    FileOptions,
    Variation,
    checked_trace,
    one_variation,
    state_order,
    state_variations,
)
from irsctl_calibration.io.text import read_text
from irsctl_units.decibels import amplitude_to_db

TRACE_LIMIT_BYTES = 64 * 2**20

_CHOSEN_TRACE = re.compile(r"(.+\.\w+):([^/\\]+)")
# Horns and cables vary by less than this over their band, and fall by far more outside it.
_PASSBAND_DB = 25.0

_Traces = list[tuple[Variation, Trace]]


def split_trace_name(path: Path) -> tuple[Path, str | None]:
    """Return the file and the trace in a name such as `sweep.csv:S33`."""
    chosen = _CHOSEN_TRACE.fullmatch(path.name)
    return (path.with_name(chosen[1]), chosen[2]) if chosen else (path, None)


def _read(name: Path, options: FileOptions) -> Trace | CellColumns | Sequence[Sweep]:
    path, parameter = split_trace_name(name)
    options = replace(options, parameter=parameter or options.parameter)
    text = read_text(path, TRACE_LIMIT_BYTES)
    if is_touchstone(path, text):
        return read_touchstone(text, path, options.parameter)
    return read_sweeps(path, text, options) or CellColumns.read(path, options)


def _traces(path: Path, content: Trace | CellColumns | Sequence[Sweep]) -> _Traces:
    """Return the file's trace for each of its variations."""
    if isinstance(content, Trace):
        return [({}, content)]
    if not isinstance(content, CellColumns):
        return [(sweep.variation, sweep.trace(path)) for sweep in content]
    frequency_hz, label = content.frequency_hz(), content.chosen_label()
    if frequency_hz is None:
        raise content.table.error(content.table.header_line, "no column is a frequency. Head it 'Freq(Hz)'.")
    values, notes = content.reflection(label), content.notes([label])
    return [
        (variation, checked_trace(path, frequency_hz[rows], values[rows], notes))
        for variation, rows in content.variations()
    ]


def read_trace(path: Path, options: FileOptions) -> Trace:
    """Return the one trace of a Touchstone, CSV or simulator's file."""
    return one_variation(path, _traces(path, _read(path, options)), options)


def _with_phases_joined(paths: Sequence[Path], options: FileOptions) -> list[tuple[Path, _Traces]]:
    """Read the files, and pair exports of magnitudes alone with exports of phases alone, in order."""
    contents = [(path, _read(path, options)) for path in paths]
    sweeps = [(n, own) for n, (_, own) in enumerate(contents) if isinstance(own, Sequence)]
    magnitudes = [(n, own) for n, own in sweeps if not own[0].has_second_part]
    phases = dict([(n, own) for n, own in sweeps if not own[0].has_first_part][: len(magnitudes)])
    for (first, own), (second, other) in zip(magnitudes, phases.items(), strict=False):
        if [sweep.variation for sweep in own] != [sweep.variation for sweep in other]:
            raise ValueError(
                f"{paths[first]} and {paths[second]} hold different variations. Export them alike."
            )
        for sweep, partner in zip(own, other, strict=True):
            sweep.parts |= partner.parts
    return [(path, _traces(path, own)) for n, (path, own) in enumerate(contents) if n not in phases]


def cell_from_traces(paths: Sequence[Path], reference: Path | None, options: FileOptions) -> Cell:
    """Return the cell of one file for each state.

    `reference` is the same measurement of a metal plate, which reflects -1.
    """
    name, files = ", ".join(path.name for path in paths), _with_phases_joined(paths, options)
    if len(files) == 1:
        traces = state_variations(*files[0], options)
    elif options.variations:
        raise ValueError("--state chooses the states in one file. With a file for each state, use --where.")
    else:
        traces = [one_variation(path, own, options) for path, own in files]
    if reference is None:
        return Cell.measured(name, traces, options.z0_ohm)
    plate = read_trace(reference, options)
    grid = shared_frequencies(f"{name} and {reference.name}", [*traces, plate])
    if not plate.values.all():
        raise ValueError(f"the metal plate in {reference} reflects nothing at some point. Measure it again.")
    traces = [Trace(grid, -trace.at(grid) / plate.at(grid), trace.notes) for trace in traces]
    plate_db = amplitude_to_db(plate.at(grid))
    return replace(Cell.measured(name, traces, options.z0_ohm), weak=plate_db < plate_db.max() - _PASSBAND_DB)


def cell_from_table(path: Path, options: FileOptions) -> Cell:
    """Return the cell of a file that holds every state: in rows, in pairs of columns, or as variations."""
    content = _read(path, options)
    if isinstance(content, Trace):
        raise ValueError(f"{path.name} holds one state. Give one Touchstone file for each state.")
    if isinstance(content, CellColumns):
        frequency_hz, labels = content.frequency_hz(), content.labels
        if frequency_hz is None:
            return _constant_cell(content)
        if np.ptp(frequency_hz) == 0 and len(content.variations()) == 1 < len(frequency_hz):
            values, notes = content.reflection(label := content.chosen_label()), content.notes([label])
            traces = [checked_trace(path, frequency_hz[:1], value[None], notes) for value in values]
            return Cell.measured(path.name, traces, options.z0_ohm)
        is_wide = len(labels) > 1 and not all(re.fullmatch(r"s\d\d", label) for label in labels)
        if is_wide and len(content.variations()) == 1:
            notes = content.notes(labels)
            traces = [
                checked_trace(path, frequency_hz, content.reflection(n), notes) for n in state_order(labels)
            ]
            return Cell.measured(path.name, traces, options.z0_ohm)
    return Cell.measured(path.name, state_variations(path, _traces(path, content), options), options.z0_ohm)


def _constant_cell(columns: CellColumns) -> Cell:
    """Return the cell of a table with one row for each state and no frequencies."""
    table, label = columns.table, columns.chosen_label()
    states = columns.states() or [str(row) for row in range(len(table.rows))]
    rows: dict[str, int] = {}
    for row, state in enumerate(states):
        if rows.setdefault(state, row) != row:
            raise table.error(table.lines[row], f"state {state} comes twice. Add a frequency column.")
    values = columns.reflection(label)[[rows[state] for state in state_order(states)]]
    cell = Cell.constant(table.path.name, values, columns.options.z0_ohm)
    return replace(cell, notes=columns.notes([label]))
