"""The "sim" drivers: devices that stand in the simulated room, in this process."""

import hashlib
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field

from irsctl.bench.devices import BENCH_FILE
from irsctl.runs.store import store_folder
from irsctl.sim.room import Room, room_of
from irsctl_calibration.io.atomic import save_text
from irsctl_calibration.io.patterns import pattern_from_hex, pattern_to_hex
from irsctl_drivers.interfaces import Identity, Reading, Shared
from irsctl_units.arrays import Complexes, States
from irsctl_units.decibels import amplitude_to_db

_ROOM = "simulated room"  # its key in `shared`: all sim devices of a bench stand in one room


class _Simulated:
    address = ""  # each process has a room of its own, so there is nothing to lock

    def __init__(self, *, shared: Shared, name: str) -> None:
        if _ROOM not in shared:
            shared[_ROOM] = room_of(shared[BENCH_FILE])
        self._room: Room = shared[_ROOM]
        self._name = name

    def open(self) -> Identity:
        return {"model": "simulated"}

    def confirm(self) -> None:
        """Nothing simulated in this process can fail."""

    def close(self) -> None:
        """Nothing is held."""


class SimSurface(_Simulated):
    """Like a real board, it keeps its pattern from one command to the next."""

    def __init__(self, *, shared: Shared, name: str, rows: int, columns: int, bits: int) -> None:
        super().__init__(shared=shared, name=name)
        self._bits = bits
        self._states = np.zeros(rows * columns, dtype=np.uint8)
        self._written = False

    @property
    def _memory(self) -> Path:
        key = hashlib.sha256(f"{self._name} {len(self._states)} {self._bits}".encode()).hexdigest()[:12]
        return store_folder() / f"simulated-board-{key}.hex"

    def open(self) -> Identity:
        with suppress(OSError, ValueError):
            self._states = pattern_from_hex(self._memory.read_text("ascii"), len(self._states), self._bits)
        self._room.latch(self._name, self._states)
        return super().open()

    def write(self, states: States) -> None:
        self._states, self._written = states.copy(), True
        self._room.latch(self._name, states)

    def read_back(self) -> States:
        return self._states.copy()

    def close(self) -> None:
        if self._written:
            with suppress(OSError):
                self._memory.parent.mkdir(parents=True, exist_ok=True)
                save_text(self._memory, pattern_to_hex(self._states, self._bits))


class _Tuned(_Simulated):
    def retune(self, frequency_hz: float) -> float:
        self._room.tune(frequency_hz)
        return self._room.frequency_hz


class SimReceiver(_Tuned):
    unit = "dBm"

    def __init__(self, *, shared: Shared, name: str, coherent: bool = False) -> None:
        super().__init__(shared=shared, name=name)
        self._coherent = coherent

    def read(self) -> Reading:
        field = self._room.noisy_field(self._name)
        return Reading(float(amplitude_to_db(max(abs(field), 1e-15))), field if self._coherent else None)


class SimTransmitter(_Tuned):
    """Sends 0 dBm."""

    def __init__(
        self, *, shared: Shared, name: str, antennas: Annotated[int, Field(ge=1, le=64)] = 1
    ) -> None:
        super().__init__(shared=shared, name=name)
        self.antennas = antennas

    def start(self, precoder: Complexes | None = None) -> None:
        self._room.radiate(np.full(self.antennas, self.antennas**-0.5) if precoder is None else precoder)

    def stop(self) -> None:
        self._room.radiate(np.zeros(self.antennas, dtype=complex))

    close = stop


class SimPositioner(_Simulated):
    """A turntable that carries the surfaces and the transmitter, and arrives at once."""

    def move(self, azimuth_deg: float) -> None:
        self._room.turn(azimuth_deg)

    def azimuth(self) -> float:
        return self._room.azimuth_deg

    def stop(self) -> None:
        """It never is between two angles."""
