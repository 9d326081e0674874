"""A run as CSV, .npz or .mat, for other tools and for `irsctl fit`."""

import math
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from irsctl.runs.entries import Measured
from irsctl.runs.reader import Run, grids
from irsctl_calibration.io.array_files import save_arrays
from irsctl_calibration.io.csv_writer import write_csv
from irsctl_calibration.logs.log import EXPORT_FORMAT, EXPORT_VERSION
from irsctl_calibration.model.link import from_pairs
from irsctl_units.arrays import Complexes, Flags

_MISSING = [math.nan, math.nan]


def check_export_path(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".npz", ".mat"):
        raise ValueError(f"cannot export a run as {path.name}. End the name in .csv, .npz or .mat.")


def _rows(reading: Measured) -> list[Measured]:
    """Return the reading itself, or for a burst one reading for each pattern of its cycle."""
    burst = reading.burst
    if burst is None:
        return [reading]
    return [
        replace(
            reading,
            patterns=patterns,
            power_db=[powers[slot] if powers else math.nan for powers in burst.power_db],
            burst=None,
        )
        for slot, patterns in enumerate(burst.patterns or ())
    ]


def _with_cycles(run: Run) -> Run:
    rows = [_rows(reading) for reading in run.readings]
    before = np.cumsum([0, *map(len, rows)])
    events = [(int(before[count]), event) for count, event in run.events]
    return replace(run, readings=[row for each in rows for row in each], events=events)


def _comparable(run: Run) -> Flags:
    """(readings,) which readings one link model describes: the room's last state, the usual precoder."""
    precoders = [str((each.precoder, each.azimuth_deg, each.tuned_hz)) for each in run.readings]
    counts = Counter(precoders[run.first_valid :])
    usual = max(counts, key=counts.__getitem__, default=None)
    kept = [n >= run.first_valid and each == usual for n, each in enumerate(precoders)]
    return np.array(kept, dtype=bool) & [reading.purpose != "noise" for reading in run.readings]


def _complex_arrays(run: Run) -> dict[str, Complexes]:
    """`field` (readings, users) and `precoder` (readings, antennas), where the run has them; else NaN."""
    arrays = {}
    for name in ("field", "precoder"):
        rows = [getattr(reading, name) for reading in run.readings]
        if width := max((len(row or ()) for row in rows), default=0):
            arrays[name] = from_pairs([[pair or _MISSING for pair in row or [None] * width] for row in rows])
    return arrays


def _best_states(run: Run) -> dict[str, NDArray[Any]]:
    patterns = run.result.summary.get("patterns") if run.result else None
    if not isinstance(patterns, dict) or len(patterns) != len(run.start.surfaces):
        return {}
    best = grids(run.start, list(patterns.values()))
    return {"best_states": best[0] if len(best) == 1 else np.concatenate([grid.ravel() for grid in best])}


def run_arrays(run: Run) -> dict[str, NDArray[Any]]:
    """The run as the arrays of an exported .npz or .mat file."""
    start, run = run.start, _with_cycles(run)
    values = {
        "format": EXPORT_FORMAT,
        "format_version": EXPORT_VERSION,
        "run": run.name,
        "status": run.status,
        "simulated": start.simulated,
        "frequency_hz": start.frequency_hz,
        "surfaces": [surface.name for surface in start.surfaces],
        "shapes": [[surface.rows, surface.columns] for surface in start.surfaces],
        "bits": [surface.bits for surface in start.surfaces],
        "pitch_m": [surface.pitch_m for surface in start.surfaces],
        "users": start.users,
        "units": start.units,
        "time_s": [reading.time_s for reading in run.readings],
        "purpose": [reading.purpose for reading in run.readings],
        "comparable": _comparable(run),
        "states": run.states,
        "power_db": run.power_db,
    }
    return (
        {name: np.asarray(value) for name, value in values.items()} | _complex_arrays(run) | _best_states(run)
    )


def _csv_columns(run: Run) -> dict[str, list[Any]]:
    """Settings repeat on every row: a comment above the header would trip plain CSV readers."""
    start, count = run.start, len(run.readings)
    names = [f" {surface.name}" if len(start.surfaces) > 1 else "" for surface in start.surfaces]
    columns: dict[str, list[Any]] = {
        "reading": list(range(1, count + 1)),
        "time_s": [reading.time_s for reading in run.readings],
        "purpose": [reading.purpose for reading in run.readings],
    }
    for index, name in enumerate(names):
        columns[f"pattern{name}"] = [reading.patterns[index] for reading in run.readings]
    for user, unit, powers in zip(start.users, start.units, run.power_db.T, strict=True):
        columns[f"power {user} [{unit}]"] = powers.tolist()
    for kind, values in _complex_arrays(run).items():
        for label, column in zip(
            start.users if kind == "field" else range(values.shape[1]), values.T, strict=True
        ):
            columns[f"{kind} {label} real"] = column.real.tolist()
            columns[f"{kind} {label} imag"] = column.imag.tolist()
    columns["comparable"] = _comparable(run).astype(int).tolist()
    settings: dict[str, Any] = {}
    for name, surface in zip(names, start.surfaces, strict=True):
        settings |= {f"shape{name}": f"{surface.rows}x{surface.columns}", f"bits{name}": surface.bits}
    settings |= {
        "frequency_hz": start.frequency_hz,
        "simulated": int(start.simulated),
        "format": f"{EXPORT_FORMAT} {EXPORT_VERSION}",
    }
    return columns | {name: [value] * count for name, value in settings.items()}


def export_run(run: Run, path: Path) -> None:
    """Save every reading of `run` in the format that the suffix of `path` names."""
    check_export_path(path)
    if not run.readings:
        raise ValueError(f"the run {run.name} has no readings. `irsctl runs` lists the others.")
    if path.suffix.lower() == ".csv":
        columns = _csv_columns(_with_cycles(run))
        write_csv(path, list(columns), zip(*columns.values(), strict=True))
    else:
        save_arrays(path, run_arrays(run))
