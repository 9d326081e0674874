"""A bench's devices as wire-level emulators, all in its simulated room."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from irsctl.config.file import BenchFile
from irsctl.config.toml_text import format_toml, parse_toml
from irsctl.config.validation import DeviceSpec
from irsctl.sim.room import Room, room_of
from irsctl_calibration.io.settings import unknown
from irsctl_calibration.io.text import user_path
from irsctl_drivers.emulators.boards import IrsctlBoardEmulator, OpenSourceRisEmulator
from irsctl_drivers.emulators.faults import Faults
from irsctl_drivers.emulators.iiod import PlutoEmulator
from irsctl_drivers.emulators.scpi import ScpiEmulator

FAULTS = OpenSourceRisEmulator.FAULTS | PlutoEmulator.FAULTS | ScpiEmulator.FAULTS

_BOARDS = ("opensourceris", "irsctl")
_INSTRUMENTS = ("pluto", "visa")
HEADER = "# Written by `irsctl emulate`: every device here is emulated, and is there only while that runs.\n"


@dataclass(frozen=True)
class Choices:
    """The drivers to emulate. None keeps the bench file's, or chooses where that has a simulated one."""

    board: str | None = None
    receiver: str | None = None
    transmitter: str | None = None
    outage_s: float | None = None  # how long a device stays away; None for as long as real ones do

    def __post_init__(self) -> None:
        for kind, known in (("board", _BOARDS), ("receiver", _INSTRUMENTS), ("transmitter", _INSTRUMENTS)):
            if getattr(self, kind) not in (None, *known):
                raise unknown(kind, getattr(self, kind), known)


def fault_rates(mixed: float, named: Mapping[str, float]) -> dict[str, float]:
    """`mixed` is shared evenly among all kinds, and `named` adds to that."""
    for name, rate in {"--faults": mixed, **named}.items():
        if name in named and name not in FAULTS:
            raise unknown("fault", name, FAULTS)
        if not 0 <= rate <= 1:
            raise ValueError(f"the rate of {name} is {rate:g}. Give a probability from 0 to 1.")
    return {name: mixed / len(FAULTS) + named.get(name, 0.0) for name in FAULTS}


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
        return HEADER + format_toml(self.tables)

    def serve(self, stack: ExitStack) -> None:
        bench, tables = self.bench, self.tables
        for surface in bench.surfaces:
            self._serve_board(stack, surface, tables["surfaces"][surface.name])
        sender = self._transmitter_driver()
        sharing = self._sharing_user() if sender == "pluto" else None
        for user in bench.users:
            self._serve_instrument(stack, user, tables["users"][user.name], user is sharing)
        if sender:
            keys = tables.setdefault("transmitter", {})
            _use_driver(keys, bench.transmitter, sender)
            if sharing:
                self.emulators["transmitter"] = self.emulators[sharing.place]
                keys["uri"] = tables["users"][sharing.name]["uri"]
            else:
                self._start(stack, "transmitter", keys, None, transmits=True)
            if sender == "pluto":
                keys["antennas"] = self.room.antennas
                keys.setdefault("gain_db", 0)

    def _outages(self, *names: str) -> dict[str, Any]:
        return {} if self.choices.outage_s is None else dict.fromkeys(names, self.choices.outage_s)

    def _serve_board(self, stack: ExitStack, spec: DeviceSpec[Any], keys: dict[str, Any]) -> None:
        rows, columns, bits = spec.table.rows, spec.table.columns, spec.table.bits
        fitting = "opensourceris" if (rows, columns, bits) == (16, 16, 1) else "irsctl"
        driver = self.choices.board or (spec.table.driver if spec.table.driver in _BOARDS else fitting)
        if driver == "opensourceris" and bits != 1:
            raise ValueError(f"an OpenSourceRIS has 1 bit, and '{spec.name}' has {bits}. Use --board irsctl.")
        kind = partial(IrsctlBoardEmulator, bits=bits) if driver == "irsctl" else OpenSourceRisEmulator
        outages = self._outages("deaf_s", "reboot_s", "unplugged_s")
        board = kind(
            rows, columns, on_latch=partial(self.room.latch, spec.name), faults=self.faults, **outages
        )
        self.emulators[spec.place] = stack.enter_context(board)
        _use_driver(keys, spec, driver)
        keys.pop("serial_number", None)
        keys["port"] = board.port

    def _receiver_driver(self, spec: DeviceSpec[Any]) -> str:
        fitting = "visa" if spec is self.bench.users[-1] and len(self.bench.users) > 2 else "pluto"
        return self.choices.receiver or (spec.table.driver if spec.table.driver in _INSTRUMENTS else fitting)

    def _transmitter_driver(self) -> str | None:
        spec, driver = self.bench.transmitter, self.choices.transmitter
        if spec and not driver:
            driver = "visa" if spec.table.driver == "visa" else "pluto"
        if self.room.antennas > (2 if driver == "pluto" else 1):
            raise ValueError(
                f"a {driver} transmitter cannot have {self.room.antennas} antennas. Give it fewer."
            )
        return driver

    def _sharing_user(self) -> DeviceSpec[Any] | None:
        """The user whose Pluto also transmits: as the bench file has it, or else the first."""
        uri = self.bench.transmitter.options.get("uri") if self.bench.transmitter else None
        plutos = (user for user in self.bench.users if self._receiver_driver(user) == "pluto")
        return next((user for user in plutos if uri in (None, user.options.get("uri"))), None)

    def _serve_instrument(
        self, stack: ExitStack, spec: DeviceSpec[Any], keys: dict[str, Any], transmits: bool
    ) -> None:
        _use_driver(keys, spec, self._receiver_driver(spec))
        self._start(stack, spec.place, keys, spec.name, transmits)

    def _start(
        self, stack: ExitStack, place: str, keys: dict[str, Any], user: str | None, transmits: bool
    ) -> None:
        room, seed = self.room, len(self.emulators)
        wiring: dict[str, Any] = {
            "field": (lambda _hz: room.noisy_field(user) if room.amplitudes.any() else 0j) if user else None,
            "on_transmit": (lambda _hz, amplitudes: room.radiate(amplitudes)) if transmits else None,
            "faults": self.faults,
            "carrier_hz": self.bench.frequency_hz,
            "seed": seed,
        }
        if keys["driver"] == "pluto":
            antennas = room.antennas if transmits else 1
            pluto = PlutoEmulator(**wiring, antennas=antennas, **self._outages("restart_s"))
            self.emulators[place] = stack.enter_context(pluto)
            keys["uri"] = pluto.uri
        else:
            keys.setdefault("profile", "rs-fsv" if user else "scpi-generator")
            if transmits:
                keys.setdefault("power_dbm", 0)
            scpi = ScpiEmulator(**wiring, profile=keys["profile"], **self._outages("closed_s"))
            self.emulators[place] = stack.enter_context(scpi)
            keys["resource"] = scpi.resource


def _use_driver(keys: dict[str, Any], spec: DeviceSpec[Any] | None, driver: str) -> None:
    if spec and spec.table.driver != driver:
        for key in spec.options:
            del keys[key]
    keys["driver"] = driver


def _with_whole_paths(value: Any, bench: BenchFile) -> Any:
    """The new bench file may lie in another folder than the files that the old one names."""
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
    if choices.transmitter:
        emulation.room.radiate(0 * emulation.room.amplitudes)
    with ExitStack() as stack:
        emulation.serve(stack)
        yield emulation
