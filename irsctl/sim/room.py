"""The simulated room behind every simulated and emulated device: its state, and how it changes in time."""

import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from irsctl.channel.fading import JakesFading, complex_normal
from irsctl.config.file import BenchFile
from irsctl.sim.placement import place
from irsctl.sim.propagation import turned
from irsctl.sim.truth import TrueChannel, break_elements, scattering_matrix
from irsctl_calibration.cells.source import cell_table
from irsctl_calibration.model.link import reflection_table
from irsctl_units.arrays import Complexes, Reals, States
from irsctl_units.decibels import amplitude_to_db, db_to_amplitude, db_to_power

_WALK_RAD = 0.35  # a moving user paces this far to either side, on an arc about the first surface


@dataclass(frozen=True, eq=False)
class _Burst:
    patterns: States  # (slots, elements of the surface), as seen from the front
    started: float
    slot_s: float
    duration_s: float


class Room:
    """Amplitudes are in sqrt(mW). Safe to call from the emulators' threads.

    On a bench with no transmitter, a 0 dBm carrier from one antenna is always on.
    """

    def __init__(self, bench: BenchFile, clock: Callable[[], float] = time.perf_counter) -> None:
        table, layout = bench.room, bench.layout
        self.table, self.layout, self.users, self._bench = table, layout, bench.user_names, bench
        self.antennas: int = bench.transmitter.options.get("antennas", 1) if bench.transmitter else 1
        self.amplitudes = np.full(self.antennas, 0j if bench.transmitter else 1 + 0j)
        self.frequency_hz, self.azimuth_deg = layout.frequency_hz, 0.0
        self.patterns = [np.zeros(surface.shape, dtype=np.uint8) for surface in layout.surfaces]
        self._paths = paths = place(table, layout, self.users, self.antennas)
        self.rng, self._lock = np.random.default_rng([table.seed, 1]), threading.RLock()
        self._clock, self._opened = clock, clock()
        self._reads = [0] * len(self.users)
        self.changes = 0  # of a pattern or of the carrier
        self._own_rngs: dict[int, tuple[int, np.random.Generator]] | None = None  # by user, with `changes`
        self._bursts: dict[int, _Burst] = {}
        self._latches: list[tuple[float, States]] = [(-np.inf, _flat(self.patterns))]
        self._speeds = [table.speeds_m_s.get(name, 0.0) / layout.wavelength_m for name in self.users]
        gains = np.abs([paths.outgoing(user) for user in range(len(self.users))] * paths.incoming()[:, 0])
        self._direct = table.direct * gains.mean(axis=1)
        self._noise_mw = (self._direct**2 + np.sum(gains**2, axis=1)) / db_to_power(table.snr_db)
        self._build()
        paths_per_user = self.antennas + len(paths.elements)
        fading = table.doppler_hz if table.fading else None
        self._fades = [
            None if fading is None else JakesFading((paths_per_user,), fading, self.rng) for _ in self.users
        ]

    def latch(self, surface: str, wire_states: States) -> None:
        """Put a pattern on a surface, and end any burst that it plays."""
        index = self._surface(surface)
        with self._lock:
            now, pattern = self._clock(), self.layout.surfaces[index].wiring.from_wire(wire_states)
            self.changes += not np.array_equal(pattern, self.patterns[index])
            self.patterns[index] = pattern
            self._bursts.pop(index, None)
            # A pattern that was replaced 20 time constants ago has died away.
            while len(self._latches) > 1 and now - self._latches[1][0] > 20 * self.table.settle_s:
                del self._latches[0]
            self._latches.append((now, _flat(self.patterns)))

    def play(self, surface: str, wire_patterns: States, slot_s: float, duration_s: float) -> None:
        """Let a surface step through (slots, elements) patterns from now on, round and round."""
        index, started = self._surface(surface), self._clock()
        from_wire = self.layout.surfaces[index].wiring.from_wire
        patterns = np.array([from_wire(states.ravel()).ravel() for states in wire_patterns])
        with self._lock:
            self._bursts[index] = _Burst(patterns, started, slot_s, duration_s)

    @property
    def burst_slot_s(self) -> float | None:
        """The shortest slot of the bursts being played, if there are any."""
        return min((burst.slot_s for burst in self._bursts.values()), default=None)

    def radiate(self, amplitudes: Complexes) -> None:
        """Set the (antennas,) amplitudes that the transmitter sends."""
        with self._lock:
            self.changes += not np.array_equal(amplitudes, self.amplitudes)
            self.amplitudes = np.array(amplitudes, dtype=complex)

    def tune(self, frequency_hz: float) -> None:
        """Move the carrier. Path lengths in wavelengths and the cells' reflections follow."""
        with self._lock:
            if frequency_hz != self.frequency_hz:
                self.frequency_hz = frequency_hz
                self._build()

    def turn(self, azimuth_deg: float) -> None:
        """Turn the table, so that the surfaces see every user at an azimuth greater by so much."""
        with self._lock:
            if azimuth_deg != self.azimuth_deg:
                self.azimuth_deg = azimuth_deg
                self._build()

    def draw_apart(self) -> None:
        """Give each user random numbers of its own, which begin anew at each of the `changes`.

        A read then depends neither on the order of threads nor on how often earlier patterns were read.
        """
        self._own_rngs = {}

    def field(self, user: str) -> complex:
        """Return the tone at a user's antenna now, before the receiver's own noise."""
        with self._lock:
            link, level = self._read(self.users.index(user))
            return complex(level * self._held(link))

    def fields(self, user: str, times_s: Reals, into_burst_s: float | None = None) -> Complexes:
        """Return the tone at times counted from now, or from `into_burst_s` after the burst began.

        The room itself keeps still for that time.
        """
        with self._lock:
            (link, level), now = self._read(self.users.index(user)), self._clock()
            held, bursts = _flat(self.patterns), dict(self._bursts)
        steady = link.channel(held)[0, 0]
        fields = np.full(len(times_s), steady)
        firsts = np.cumsum([0, *(pattern.size for pattern in self.patterns)])
        for index, burst in bursts.items():
            patterns = np.tile(held, (len(burst.patterns), 1))
            patterns[:, firsts[index] : firsts[index + 1]] = burst.patterns
            since_s = times_s + (now - burst.started if into_burst_s is None else into_burst_s)
            played = _stepped(
                link.channel(patterns)[:, 0, 0] - steady, since_s, burst.slot_s, self.table.settle_s
            )
            fields += np.where((since_s >= 0) & (since_s < burst.duration_s), played, 0)
        return level * fields

    def noisy_field(self, user: str) -> complex:
        """Return one read of the tone, with the receiver's noise."""
        noise = np.sqrt(self.noise_mw(user)) * complex_normal(self.rng, (1,))[0]
        return self.field(user) + complex(noise)

    def noise_mw(self, user: str) -> float:
        """Return the noise at which a random pattern has the stated SNR, with 0 dBm sent."""
        return float(self._noise_mw[self.users.index(user)])

    def true_channel(self, user: str, time_s: float | None = None) -> TrueChannel:
        """Return a user's channel with its fading, now or at a time. For judging a result only."""
        index = self.users.index(user)
        return self._faded(index, self._time_s(index) if time_s is None else time_s, self.rng)

    def true_gain_db(self, user: str, patterns: Sequence[States] | None = None) -> float:
        """Return the channel's gain for `patterns`, or for what the boards hold. For judging only."""
        return float(amplitude_to_db(self._judged(user).channel(_flat(patterns or self.patterns))[0, 0]))

    def true_best(self, user: str) -> list[States]:
        """Return the best patterns that the wiring allows. For judging a result only."""
        controls, first = [], 0
        for surface in self.layout.surfaces:
            (rows, columns), block = surface.wiring.control_shape, surface.wiring.block
            numbers = first + np.arange(rows * columns).reshape(rows, columns)
            controls.append(np.kron(numbers, np.ones(block, int)))
            first += numbers.size
        best = self._judged(user).best_states(_flat(controls))
        parts = np.split(best, np.cumsum([each.size for each in controls])[:-1])
        return [
            part.reshape(surface.shape) % 2**surface.bits
            for part, surface in zip(parts, self.layout.surfaces, strict=True)
        ]

    def true_shortfall_db(self, user: str) -> float:
        """Return how far what the boards hold is below the best. For judging a result only."""
        return self.true_gain_db(user, self.true_best(user)) - self.true_gain_db(user)

    def _surface(self, name: str) -> int:
        return [surface.name for surface in self.layout.surfaces].index(name)

    def _build(self) -> None:
        """Work out each user's channel at the present frequency and angle."""
        table, bench, scale = self.table, self._bench, self.frequency_hz / self.layout.frequency_hz
        cells = tuple(
            cell_table(table.cell or spec.table.cell, spec.table.bits, self.frequency_hz, bench.folder)
            for spec in bench.surfaces
        )
        reflection = reflection_table(cells, tuple(pattern.size for pattern in self.patterns))
        faults = break_elements(reflection, table.dead, table.stuck, np.random.default_rng([table.seed, 1]))
        self.broken = np.isin(np.arange(len(reflection)), np.concatenate(faults))
        scattering = scattering_matrix(scale * self._paths.elements, table.coupling)
        empty = np.zeros((0, 0), complex)
        shared = TrueChannel(empty, empty, self._paths.incoming(scale), reflection, scattering)
        self._still = [self._moved(shared, user, None) for user in range(len(self.users))]

    def _moved(self, link: TrueChannel, user: int, position: Reals | None) -> TrueChannel:
        scale = self.frequency_hz / self.layout.frequency_hz
        return replace(
            link,
            direct=self._direct[user] * self._paths.direct(user, None, scale)[None],
            outgoing=self._paths.outgoing(user, position, scale, np.radians(self.azimuth_deg))[None],
        )

    def _unfaded(self, user: int, time_s: float) -> TrueChannel:
        if not self._speeds[user]:
            return self._still[user]
        home = self._paths.users[user]
        angle = _WALK_RAD * np.sin(self._speeds[user] * time_s / (_WALK_RAD * np.hypot(home[0], home[2])))
        return self._moved(self._still[user], user, turned(home, angle))

    def _faded(self, user: int, time_s: float, rng: np.random.Generator) -> TrueChannel:
        link = self._unfaded(user, time_s)
        if not self.table.fading:
            return link
        jakes = self._fades[user]
        fades = jakes.at(time_s) if jakes else complex_normal(rng, (self.antennas + len(link.incoming),))
        return link.faded(self.table.fading, fades[: self.antennas], fades[self.antennas :])

    def _judged(self, user: str) -> TrueChannel:
        index = self.users.index(user)
        equal_weights = np.full(self.antennas, self.antennas**-0.5, dtype=complex)
        return self._unfaded(index, self._time_s(index)).of(0, equal_weights)

    def _time_s(self, user: int) -> float:
        read_s = self.table.read_s
        return self._reads[user] * read_s if read_s else self._clock() - self._opened

    def _read_rng(self, user: int) -> np.random.Generator:
        if self._own_rngs is None:
            return self.rng
        if user not in self._own_rngs or self._own_rngs[user][0] != self.changes:
            seed = [self.table.seed, 2, user, self.changes]
            self._own_rngs[user] = self.changes, np.random.default_rng(seed)
        return self._own_rngs[user][1]

    def _read(self, user: int) -> tuple[TrueChannel, float]:
        """Return the channel that one read meets, and the receiver's gain error as a factor."""
        table, time_s, rng = self.table, self._time_s(user), self._read_rng(user)
        self._reads[user] += 1
        error_db = table.drift_db_per_min * time_s / 60 + table.jitter_db * rng.standard_normal()
        return self._faded(user, time_s, rng).of(0, self.amplitudes), db_to_amplitude(error_db)

    def _held(self, link: TrueChannel) -> complex:
        """Return the field now: each change of pattern takes effect with the elements' time constant."""
        if not self.table.settle_s:
            return complex(link.channel(self._latches[-1][1])[0, 0])
        times, patterns = zip(*self._latches, strict=True)
        fields = link.channel(np.array(patterns))[:, 0, 0]
        pending = np.exp((np.array(times[1:]) - self._clock()) / self.table.settle_s)
        return complex(fields[-1] - np.diff(fields) @ pending)


def _flat(patterns: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([pattern.ravel() for pattern in patterns])


def _stepped(values: Complexes, times_s: Reals, slot_s: float, settle_s: float) -> Complexes:
    """Return a cycle of `values`, one a slot, at `times_s`, after a first-order lag of `settle_s`."""
    slots, into_s = np.divmod(times_s, slot_s)
    index = slots.astype(np.intp) % len(values)
    if not settle_s:
        return values[index]
    # The value at each slot's start, in the periodic steady state of the lag.
    kept, delay = np.exp(-slot_s / settle_s), np.exp(-2j * np.pi * np.arange(len(values)) / len(values))
    starts = np.fft.ifft(np.fft.fft(values) * (1 - kept) * delay / (1 - kept * delay))
    return values[index] + (starts - values)[index] * np.exp(-into_s / settle_s)


def room_of(bench: BenchFile) -> Room:
    """Build the room that a bench file describes."""
    return Room(bench)
