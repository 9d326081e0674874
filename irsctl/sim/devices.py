"""The "sim" drivers: devices that stand in the simulated room, in this process."""

import hashlib
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field

from irsctl.bench.devices import BENCH_FILE, ON_TURNED
from irsctl.runs.store import store_folder
from irsctl.sim.burst_signal import Impairments, received
from irsctl.sim.room import Room, room_of
from irsctl_calibration.io.atomic import save_text
from irsctl_calibration.io.patterns import pattern_from_hex, pattern_to_hex
from irsctl_drivers.interfaces import Capture, Identity, Reading, Shared
from irsctl_firmware_proto.cycle import burst_cycle
from irsctl_units.arrays import Complexes, States
from irsctl_units.decibels import amplitude_to_db

_SHORTEST_SLOT_S, _SLOT_S = 20e-6, 100e-6
_SAMPLES_PER_SLOT = 10  # all that the decoder keeps, so more would only cost time
_CLOCK_ERROR = 0.005  # of a board with a ceramic resonator
_LATEST_START_S = 0.05  # a capture begins at most so long after the burst
_ROOM = "simulated room"  # its key in `shared`: all sim devices of a bench stand in one room


class _Simulated:
    def __init__(self, *, shared: Shared, name: str) -> None:
        # One run at a time, as with real devices: a program that works here must work on those.
        self.address = f"the simulated bench of {shared[BENCH_FILE].path or store_folder()}"
        if _ROOM not in shared:
            shared[_ROOM] = room_of(shared[BENCH_FILE])
            shared[ON_TURNED] = shared[_ROOM].turn  # so that the room follows a real turntable too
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
        self._written = self._playing = False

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

    def confirm(self) -> None:
        """End any burst, as every request to a real board does."""
        if self._playing:
            self._playing = False
            self._room.latch(self._name, self._states)

    def shortest_slot_s(self) -> float:
        return _SHORTEST_SLOT_S

    def start_burst(self, slot_s: float, duration_s: float) -> None:
        self._playing = True
        clock = 1 + self._room.rng.uniform(-_CLOCK_ERROR, _CLOCK_ERROR)
        cycle = burst_cycle(len(self._states), self._bits).states()
        self._room.play(self._name, cycle, slot_s / clock, duration_s / clock)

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
        self.coherent = coherent

    def read(self) -> Reading:
        field = self._room.noisy_field(self._name)
        return Reading(float(amplitude_to_db(max(abs(field), 1e-15))), field if self.coherent else None)

    def capture(self, duration_s: float) -> Capture:
        """Record at once, by a free-running oscillator. A slot of 100 us has the SNR of one read."""
        room, rate_hz = self._room, _SAMPLES_PER_SLOT / min(self._room.burst_slot_s or _SLOT_S, _SLOT_S)
        errors = Impairments.drawn(room.rng)
        errors = replace(errors, carrier_hz=errors.carrier_hz * rate_hz / 1e6, settling_s=0.0)
        times_s = np.arange(round(duration_s * rate_hz)) / rate_hz
        tone = room.fields(self._name, times_s, into_burst_s=room.rng.uniform(0, _LATEST_START_S))
        samples = received(tone, rate_hz, errors, room.noise_mw(self._name) * rate_hz * _SLOT_S, room.rng)
        return Capture(samples, rate_hz, room.frequency_hz - errors.carrier_hz)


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
