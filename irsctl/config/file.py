"""Finding and loading the bench file."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib.resources import files
from pathlib import Path
from typing import Any

from irsctl.config.layout import Layout, Mounted, wavelength_m
from irsctl.config.lenient_toml import parse_toml
from irsctl.config.room import RoomTable
from irsctl.config.schema import MAX_ELEMENTS, DeviceTable, PositionerTable, SurfaceTable, TopTable, UserTable
from irsctl.config.validation import DeviceSpec, device_spec, validated
from irsctl.config.wiring import Wiring
from irsctl.runs.entries import Start
from irsctl_calibration.cells.source import cell_table
from irsctl_calibration.io.settings import unknown
from irsctl_calibration.io.text import read_text

BenchPath = str | os.PathLike[str] | None

_MAX_BYTES = 2**20


@dataclass(frozen=True, eq=False)
class BenchFile:
    path: Path | None  # None for the built-in bench
    text: str
    frequency_hz: float
    patience_s: float
    layout: Layout
    surfaces: tuple[DeviceSpec[SurfaceTable], ...]
    users: tuple[DeviceSpec[UserTable], ...]
    transmitter: DeviceSpec[DeviceTable] | None
    room: RoomTable
    emulated: bool
    bursts: bool = True
    burst_slot_s: float | None = None
    positioner: DeviceSpec[PositionerTable] | None = None

    @property
    def folder(self) -> Path:
        return self.path.parent if self.path else Path.cwd()

    @property
    def devices(self) -> list[DeviceSpec[Any]]:
        specs: list[DeviceSpec[Any] | None] = [*self.surfaces, *self.users, self.transmitter, self.positioner]
        return [spec for spec in specs if spec]

    @property
    def simulated(self) -> bool:
        """Whether any device is simulated or emulated."""
        return self.emulated or any(spec.simulated for spec in self.devices)

    @property
    def user_names(self) -> list[str]:
        return [user.name for user in self.users]

    def layout_at(self, frequency_hz: float) -> Layout:
        """Return the same surfaces at another frequency: the pitch stays, and the cells' tables follow."""
        surfaces = (
            replace(mounted, cell=cell_table(spec.table.cell, mounted.bits, frequency_hz, self.folder))
            for spec, mounted in zip(self.surfaces, self.layout.surfaces, strict=True)
        )
        return Layout(tuple(surfaces), frequency_hz)

    def named_users(self, names: Sequence[str]) -> list[DeviceSpec[UserTable]]:
        by_name = {user.name: user for user in self.users}
        for name in names:
            if name not in by_name:
                raise unknown("user", name, by_name)
            if names.count(name) > 1:
                raise ValueError(f"user '{name}' is named twice. Give each user once.")
        return [by_name[name] for name in names]


def builtin_text() -> str:
    return files("irsctl.config").joinpath("builtin.toml").read_text(encoding="utf-8")


@contextmanager
def _errors_begin(prefix: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{prefix} {error}") from error


def _device(kind: str, place: str, model: Any, keys: dict[str, Any]) -> DeviceSpec[Any]:
    with _errors_begin(f"[{place}]"):
        return device_spec(kind, place, place.partition(".")[2] or place, model, keys)


def _mount(spec: DeviceSpec[SurfaceTable], frequency_hz: float, folder: Path) -> Mounted:
    table, wavelength = spec.table, wavelength_m(frequency_hz)
    with _errors_begin(f"[{spec.place}]"):
        pitch_m = table.pitch_m or (wavelength / 2, wavelength / 2)
        if max(pitch_m) > 20 * wavelength:
            raise ValueError(f"pitch_m = {list(pitch_m)} is over 20 wavelengths. Give it in metres.")
        return Mounted(
            name=spec.name,
            shape=(table.rows, table.columns),
            bits=table.bits,
            pitch_m=pitch_m,
            cell=cell_table(table.cell, table.bits, frequency_hz, folder),
            wiring=Wiring.build(table.rows, table.columns, table.bits, table.wiring, table.gang, folder),
        )


def parse_bench(text: str, path: Path | None) -> BenchFile:
    """Validate a bench file's text. No device is touched."""
    with _errors_begin(f"{path.name if path else 'built-in bench'}:"):
        top = validated(TopTable, parse_toml(text))
        surfaces = [
            _device("surface", f"surfaces.{name}", SurfaceTable, keys) for name, keys in top.surfaces.items()
        ]
        users = [_device("receiver", f"users.{name}", UserTable, keys) for name, keys in top.users.items()]
        transmitter = positioner = None
        if top.transmitter is not None:
            transmitter = _device("transmitter", "transmitter", DeviceTable, top.transmitter)
        if top.positioner is not None:
            positioner = _device("positioner", "positioner", PositionerTable, top.positioner)
        with _errors_begin("[room]"):
            room = validated(RoomTable, top.room)
        elements = sum(spec.table.rows * spec.table.columns for spec in surfaces)
        if elements > MAX_ELEMENTS:
            raise ValueError(
                f"{elements:,} elements is over the limit of {MAX_ELEMENTS:,}. Check rows and columns."
            )
        folder = path.parent if path else Path.cwd()
        layout = Layout(tuple(_mount(spec, top.frequency_hz, folder) for spec in surfaces), top.frequency_hz)
    devices = tuple(surfaces), tuple(users), transmitter
    return BenchFile(
        path,
        text,
        top.frequency_hz,
        top.patience_s,
        layout,
        *devices,
        room,
        top.emulated,
        top.bursts,
        top.burst_slot_s,
        positioner,
    )


def bench_of_run(start: Start) -> BenchFile:
    """Return a run's bench file as it is now, since a port may have been corrected; else the run's copy."""
    path = Path(start.bench_path) if start.bench_path else None
    return load_bench(path) if path and path.is_file() else parse_bench(start.bench_text, path)


def load_bench(path: BenchPath = None, turntable: bool = False) -> BenchFile:
    """Return the bench in `path`, else in ./bench.toml, else the built-in simulated one.

    With `turntable`, the built-in bench stands on a simulated one.
    """
    file = Path("bench.toml" if path is None else path).resolve()
    if file.is_file():
        return parse_bench(read_text(file, limit_bytes=_MAX_BYTES), file)
    if path is not None:
        raise ValueError(f"there is no bench file {path}. Check the path, or write one with `irsctl init`.")
    return parse_bench(builtin_text() + '\n[positioner]\ndriver = "sim"\n' * turntable, None)
