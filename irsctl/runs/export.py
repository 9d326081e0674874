"""A run as CSV, .npz or .mat, for other tools and for `irsctl fit`.

The record is read in blocks, so a CSV or .npz of any length is written in constant memory.
"""

import math
import shutil
import tempfile
import zipfile
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from irsctl.runs.entries import REFERENCE, Measured
from irsctl.runs.reader import Run, Tail, grids, read_outline
from irsctl_calibration.io.array_files import save_arrays
from irsctl_calibration.io.atomic import replacing
from irsctl_calibration.io.csv_writer import write_csv
from irsctl_calibration.io.patterns import bytes_from_hex, states_from_bytes
from irsctl_calibration.logs.log import EXPORT_FORMAT, EXPORT_VERSION
from irsctl_calibration.model.link import from_pairs

Arrays = dict[str, NDArray[Any]]

_BLOCK_ROWS = 2048  # more are faster, and take more memory
_MAT_LIMIT_BYTES = 2**31  # of one variable in MATLAB's v7 format
_COUNTED_PRECODERS = 1000  # a program that uses more has no usual one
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
            reading, patterns=patterns, power_db=[each[slot] if each else math.nan for each in burst.power_db]
        )
        for slot, patterns in enumerate(burst.patterns or ())
    ]


def _pairs(reading: Measured, column: str) -> Sequence[list[float] | None] | None:
    """Return what a reading has for one of the complex columns."""
    if column == "precoder":
        return reading.precoder
    return reading.field if reading.relative_phase == (column == "relative_field") else None


class Export:
    """The rows of a run: one for each reading, and for each pattern of a burst's cycle."""

    def __init__(self, folder: Path) -> None:
        self.rows = 0
        self._references: list[Measured] = []
        self._widths = {"field": 0, "relative_field": 0, "precoder": 0}
        self._purpose_length, self._moved = 1, False
        self.run = read_outline(folder, self._count)
        self._moved |= self.run.start.command == "scan"
        self._usual_precoder = self._commonest_precoder() if self._widths["precoder"] else str(None)

    def save(self, path: Path) -> None:
        """Save in the format that the suffix of `path` names."""
        check_export_path(path)
        if not self.rows:
            raise ValueError(
                f"the run {self.run.folder.name} has no readings. `irsctl runs` lists the others."
            )
        if path.suffix.lower() == ".csv":
            self._save_csv(path)
        elif path.suffix.lower() == ".npz":
            self._save_npz(path)
        elif (
            self.rows * sum(each.rows * each.columns for each in self.run.start.surfaces) >= _MAT_LIMIT_BYTES
        ):
            raise ValueError(
                "the run's patterns take over 2 GiB, which a .mat file cannot hold. Use .npz or .csv."
            )
        else:
            save_arrays(path, self.arrays())

    def arrays(self) -> Arrays:
        """Return every array of an exported .npz or .mat file."""
        columns: Arrays = {}
        first = 0
        for block in self._blocks():
            for name, values in self._columns(*block, with_states=True).items():
                if name not in columns:
                    columns[name] = np.empty((self.rows, *values.shape[1:]), values.dtype)
                columns[name][first : first + len(values)] = values
            first += len(block[0])
        return self._constants() | columns

    def _count(self, reading: Measured) -> None:
        if reading.purpose == REFERENCE:
            self._references.append(reading)
            return
        self.rows += len(reading.burst.patterns or ()) if reading.burst else 1
        self._purpose_length = max(self._purpose_length, len(reading.purpose))
        self._moved |= reading.azimuth_deg is not None or reading.tuned_hz is not None
        for name in self._widths:
            if values := _pairs(reading, name):
                self._widths[name] = len(values)

    def _readings(self) -> Iterator[Measured]:
        """Yield the readings that were counted; the run may have gone on since."""
        entries = Tail(self.run.folder).new_entries()
        readings = (each for each in entries if isinstance(each, Measured) and each.purpose != REFERENCE)
        return islice(readings, self.run.readings)

    def _commonest_precoder(self) -> str:
        counts: Counter[str] = Counter()
        for reading in islice(self._readings(), self.run.first_valid, None):
            key = str(reading.precoder)
            if reading.purpose != "noise" and (key in counts or len(counts) < _COUNTED_PRECODERS):
                counts[key] += 1
        return max(counts, key=counts.__getitem__, default="")

    def _blocks(self) -> Iterator[tuple[tuple[Measured, ...], tuple[bool, ...]]]:
        """Yield rows, and which of them are comparable: carrier on, usual precoder, the room's last state."""
        rows = (
            (
                row,
                index >= self.run.first_valid
                and row.purpose != "noise"
                and str(row.precoder) == self._usual_precoder,
            )
            for index, reading in enumerate(self._readings())
            for row in _rows(reading)
        )
        while block := list(islice(rows, _BLOCK_ROWS)):
            readings, comparable = zip(*block, strict=True)
            yield readings, comparable

    def _columns(self, rows: tuple[Measured, ...], comparable: tuple[bool, ...], with_states: bool) -> Arrays:
        start = self.run.start
        columns: Arrays = {
            "time_s": np.array([row.time_s for row in rows], dtype=float),
            "purpose": np.array([row.purpose for row in rows], dtype=f"U{self._purpose_length}"),
            "comparable": np.array(comparable),
            "power_db": np.array([row.power_db for row in rows], dtype=float),
        }
        if self._moved:
            columns["azimuth_deg"] = np.array([row.azimuth_deg for row in rows], dtype=float)  # None is NaN
            columns["tuned_hz"] = np.array([row.tuned_hz or start.frequency_hz for row in rows], dtype=float)
        for name, width in self._widths.items():
            if width:
                given = (_pairs(row, name) or [None] * width for row in rows)
                columns[name] = from_pairs([[pair or _MISSING for pair in each] for each in given])
        if with_states:
            parts = []
            for index, surface in enumerate(start.surfaces):
                size, bits = surface.rows * surface.columns, surface.bits
                packed = b"".join(bytes_from_hex(row.patterns[index], size, bits) for row in rows)
                parts.append(states_from_bytes(packed, size, bits))
            columns["states"] = np.hstack(parts)
        return columns

    def _constants(self) -> Arrays:
        """Return the arrays that do not have one entry for each row."""
        run, start = self.run, self.run.start
        values: dict[str, Any] = {
            "format": EXPORT_FORMAT,
            "format_version": EXPORT_VERSION,
            "run": run.folder.name,
            "status": run.status,
            "simulated": start.simulated,
            "frequency_hz": start.frequency_hz,
            "surfaces": [surface.name for surface in start.surfaces],
            "shapes": [[surface.rows, surface.columns] for surface in start.surfaces],
            "bits": [surface.bits for surface in start.surfaces],
            "pitch_m": [surface.pitch_m for surface in start.surfaces],
            "users": start.users,
            "units": start.units,
        }
        if any(surface.block != [1, 1] for surface in start.surfaces):
            values["gangs"] = [surface.block for surface in start.surfaces]
        patterns = run.result.summary.get("patterns") if run.result else None
        if isinstance(patterns, dict) and len(patterns) == len(start.surfaces):
            best = grids(start, list(patterns.values()))
            values["best_states"] = (
                best[0] if len(best) == 1 else np.concatenate([grid.ravel() for grid in best])
            )
        if self._references:
            values["reference_time_s"] = [each.time_s for each in self._references]
            values["reference_power_db"] = [each.power_db for each in self._references]
        return {name: np.asarray(value) for name, value in values.items()}

    def _save_npz(self, path: Path) -> None:
        """Gather each column in a file of its own, since an archive takes one member at a time."""
        with replacing(path) as stream, ExitStack() as stack:
            files: dict[str, IO[bytes]] = defaultdict(
                lambda: stack.enter_context(tempfile.TemporaryFile(dir=path.parent))
            )
            for block in self._blocks():
                for name, values in self._columns(*block, with_states=True).items():
                    if name not in files:
                        shape = (self.rows, *values.shape[1:])
                        header = {
                            "descr": npy.dtype_to_descr(values.dtype),
                            "fortran_order": False,
                            "shape": shape,
                        }
                        npy.write_array_header_1_0(files[name], header)
                    files[name].write(values.tobytes())
            for name, values in self._constants().items():
                npy.write_array(files[name], values, allow_pickle=False)
            with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                for name, file in files.items():
                    file.seek(0)
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        shutil.copyfileobj(file, member)

    def _save_csv(self, path: Path) -> None:
        tables = (self._csv_columns(*block) for block in self._blocks())
        first = next(tables)
        rows = chain.from_iterable(zip(*table.values(), strict=True) for table in chain([first], tables))
        write_csv(path, ["reading", *first], ((number, *row) for number, row in enumerate(rows, start=1)))

    def _csv_columns(self, rows: tuple[Measured, ...], comparable: tuple[bool, ...]) -> dict[str, list[Any]]:
        """Settings repeat on every row: a comment above the header would trip plain CSV readers."""
        start, arrays = self.run.start, self._columns(rows, comparable, with_states=False)
        names = [f" {surface.name}" if len(start.surfaces) > 1 else "" for surface in start.surfaces]
        leading = ("time_s", "purpose", "azimuth_deg", "tuned_hz")
        columns = {name: arrays[name].tolist() for name in leading if name in arrays}
        for index, name in enumerate(names):
            columns[f"pattern{name}"] = [row.patterns[index] for row in rows]
        for user, unit, powers in zip(start.users, start.units, arrays["power_db"].T, strict=True):
            columns[f"power {user} [{unit}]"] = powers.tolist()
        for kind, width in self._widths.items():
            for index in range(width):
                label = index if kind == "precoder" else start.users[index]
                columns[f"{kind} {label} real"] = arrays[kind][:, index].real.tolist()
                columns[f"{kind} {label} imag"] = arrays[kind][:, index].imag.tolist()
        columns["comparable"] = arrays["comparable"].astype(int).tolist()
        settings: dict[str, Any] = {}
        for name, surface in zip(names, start.surfaces, strict=True):
            settings |= {f"shape{name}": f"{surface.rows}x{surface.columns}", f"bits{name}": surface.bits}
            if surface.block != [1, 1]:
                settings[f"gang{name}"] = f"{surface.block[0]}x{surface.block[1]}"
        settings |= {
            "frequency_hz": start.frequency_hz,
            "simulated": int(start.simulated),
            "format": f"{EXPORT_FORMAT} {EXPORT_VERSION}",
        }
        return columns | {name: [value] * len(rows) for name, value in settings.items()}


def run_arrays(run: Run) -> Arrays:
    """Return the run as the arrays of an exported .npz or .mat file."""
    return Export(run.folder).arrays()
