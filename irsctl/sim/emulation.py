"""A bench's devices as wire-level emulators, all in its simulated room."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import tomli_w

from irsctl.config.file import BenchFile
from irsctl.config.lenient_toml import parse_toml
from irsctl.config.validation import DeviceSpec
from irsctl.sim.room import Room, room_of
from irsctl_calibration.io.settings import unknown
from irsctl_calibration.io.text import user_path
from irsctl_drivers.catalog import KINDS, emulators_of
from irsctl_drivers.emulators.faults import Faults
from irsctl_drivers.emulators.site import Carrier, Site

HEADER = "# Written by `irsctl emulate`: every device here is emulated, and is there only while that runs.\n"


@dataclass(frozen=True)
class Choices:
    """The drivers to emulate. None keeps the bench file's, or chooses one where that has no emulator."""

    board: str | None = None
    receiver: str | None = None
    transmitter: str | None = None
    outage_s: float | None = None  # how long a device stays away; None for as long as real ones do
    positioner: str | None = None
    real_time: bool = False  # wires, captures and the turntable take as long as real ones

    def __post_init__(self) -> None:
        for kind in KINDS:
            if (driver := self.driver(kind)) and driver not in emulators_of(kind):
                raise unknown(_option(kind), driver, emulators_of(kind))

    def driver(self, kind: str) -> str | None:
        return getattr(self, _option(kind))


def _option(kind: str) -> str:
    return "board" if kind == "surface" else kind


def known_faults() -> dict[str, str]:
    """Return what each fault of each emulator does, by name."""
    emulators = [emulator for kind in KINDS for emulator in emulators_of(kind).values()]
    return {name: effect for emulator in emulators for name, effect in emulator.FAULTS.items()}


def fault_rates(mixed: float, named: Mapping[str, float]) -> dict[str, float]:
    """Return the rate of every fault: `mixed` is shared evenly among them, and `named` adds to that."""
    faults = known_faults()
    for name, rate in {"--faults": mixed, **named}.items():
        if name in named and name not in faults:
            raise unknown("fault", name, faults)
        if not 0 <= rate <= 1:
            raise ValueError(f"the rate of {name} is {rate:g}. Give a probability from 0 to 1.")
    return {name: mixed / len(faults) + named.get(name, 0.0) for name in faults}


@dataclass(eq=False)
class Emulation:
    bench: BenchFile
    room: Room
    faults: Faults
    choices: Choices
    tables: dict[str, Any]  # of the bench file that reaches the emulators
    emulators: dict[str, Any] = field(default_factory=dict)  # by place in the bench file

    @property
    def text(self) -> str:
        return HEADER + tomli_w.dumps(self.tables)

    def serve(self, stack: ExitStack) -> None:
        """Start an emulator for each device, and point its table at it."""
        choices, carrier = self.choices, Carrier(self.room, self.bench.frequency_hz)
        shared: dict[str, Any] = {}
        for seed, (kind, spec, keys) in enumerate(self._devices()):
            emulators, own = emulators_of(kind), keys.get("driver")
            keys["driver"] = choices.driver(kind) or (own if own in emulators else self._stand_in(kind, spec))
            for key in spec.options if spec and keys["driver"] != own else ():
                del keys[key]
            name = spec.name if spec else kind
            timing = choices.outage_s, choices.real_time, lambda: self.room.changes
            site = Site(kind, name, keys, self.room, carrier, self.faults, stack, shared, seed, *timing)
            self.emulators[spec.place if spec else kind] = emulators[keys["driver"]].serve_at(site)

    def _devices(self) -> Iterator[tuple[str, DeviceSpec[Any] | None, dict[str, Any]]]:
        """Yield the kind, description and table of each device, and of each that the choices add."""
        bench, tables = self.bench, self.tables
        yield from (("surface", spec, tables["surfaces"][spec.name]) for spec in bench.surfaces)
        yield from (("receiver", spec, tables["users"][spec.name]) for spec in bench.users)
        for kind, spec in (("transmitter", bench.transmitter), ("positioner", bench.positioner)):
            if spec or self.choices.driver(kind):
                yield kind, spec, tables.setdefault(kind, {})

    def _stand_in(self, kind: str, spec: DeviceSpec[Any] | None) -> str:
        """Return the driver that replaces one without an emulator: what a typical lab would have."""
        users = self.bench.users
        if spec and kind == "surface":
            shape = spec.table.rows, spec.table.columns, spec.table.bits
            return "opensourceris" if shape == (16, 16, 1) else "irsctl"
        if kind == "positioner":
            return "rotctld"
        return "visa" if spec is users[-1] and len(users) > 2 else "pluto"


def _with_whole_paths(value: Any, bench: BenchFile) -> Any:
    """Make the paths in `value` absolute, since the new bench file may lie in another folder."""
    if isinstance(value, dict):
        return {key: _with_whole_paths(item, bench) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_whole_paths(item, bench) for item in value]
    if isinstance(value, str) and "." in value and (path := user_path(value, bench.folder)).is_file():
        return str(path)
    return value


@contextmanager
def emulating(
    bench: BenchFile, faults: Faults | None = None, choices: Choices | None = None
) -> Iterator[Emulation]:
    """Serve `bench` on ptys and on 127.0.0.1. Its own ports and addresses are never opened."""
    choices, tables = choices or Choices(), parse_toml(bench.text)
    tables["emulated"] = True
    for table in (*tables["surfaces"].values(), tables.get("room", {})):
        table |= {key: _with_whole_paths(table[key], bench) for key in ("cell", "wiring") if key in table}
    emulation = Emulation(bench, room_of(bench), faults or Faults(), choices, tables)
    emulation.room.draw_apart()
    if choices.transmitter:
        emulation.room.radiate(0 * emulation.room.amplitudes)
    with ExitStack() as stack:
        emulation.serve(stack)
        yield emulation
