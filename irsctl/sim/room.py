"""The one simulated room behind every simulated and emulated device."""

import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from irsctl.channel.fading import aged, complex_normal, jakes_correlation
from irsctl.config.file import BenchFile
from irsctl.config.layout import Layout
from irsctl.config.room import RoomTable
from irsctl.sim.propagation import Propagation
from irsctl.solvers.discrete import best_pattern
from irsctl_calibration.cells.source import cell_table
from irsctl_calibration.model.link import reflection_table
from irsctl_units.arrays import Complexes, States


class Room:
    """Amplitudes are in sqrt(mW). Safe to call from the emulators' threads.

    With `antennas` None, a 0 dBm carrier from one antenna is always on.
    """

    def __init__(
        self,
        table: RoomTable,
        layout: Layout,
        users: list[str],
        antennas: int | None = None,
        folder: Path = Path(),
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.table, self.layout, self.users, self.antennas = table, layout, users, antennas or 1
        self._paths = Propagation(table, layout, users, self.antennas)
        self._outgoing = [self._paths.outgoing(user) for user in range(len(users))]
        self._rng = np.random.default_rng([table.seed, 1])
        self._sizes = tuple(surface.shape[0] * surface.shape[1] for surface in layout.surfaces)
        self._reflections = self._real_elements(folder)
        self._lock = threading.Lock()
        self._clock, self._opened = clock, clock()
        self.patterns = [np.zeros(surface.shape, dtype=np.uint8) for surface in layout.surfaces]
        self._settled = self._before = self._reflection(self.patterns)
        self._latched = self._opened
        self.amplitudes = np.ones(1, dtype=complex) if antennas is None else np.zeros(antennas, dtype=complex)
        self._fades = complex_normal(self._rng, (len(users), sum(self._sizes) + 1))
        self._faded = [self._opened] * len(users)

    def latch(self, surface: str, wire_states: States) -> None:
        index = [each.name for each in self.layout.surfaces].index(surface)
        with self._lock:
            now = self._clock()
            self.patterns[index] = self.layout.surfaces[index].wiring.from_wire(wire_states)
            self._before, self._latched = self._settling(now), now
            self._settled = self._reflection(self.patterns)

    def radiate(self, amplitudes: Complexes) -> None:
        self.amplitudes = np.array(amplitudes, dtype=complex)

    def field(self, user: str) -> complex:
        """The tone at a user's antenna now, before the receiver's own noise."""
        with self._lock:
            now, index = self._clock(), self.users.index(user)
            direct, gains = self._link(index, self.amplitudes, now)
            if self.table.fading:
                direct, gains = self._fade(index, direct, gains, now)
            drift_db = self.table.drift_db_per_min * (now - self._opened) / 60
            level = 10 ** ((drift_db + self.table.jitter_db * self._rng.standard_normal()) / 20)
            return complex(level * (direct + gains @ self._settling(now)))

    def noisy_field(self, user: str) -> complex:
        noise = np.sqrt(self.noise_mw(user)) * complex_normal(self._rng, (1,))[0]
        return self.field(user) + complex(noise)

    def noise_mw(self, user: str) -> float:
        """The noise at which a random pattern has the stated SNR, with 0 dBm sent."""
        index = self.users.index(user)
        gains = self._outgoing[index] * self._paths.incoming[:, 0]
        mean = np.abs(self._paths.direct[index, 0]) ** 2 + np.sum(np.abs(gains) ** 2)
        return float(mean * 10 ** (-self.table.snr_db / 10))

    def true_gain_db(self, user: str, patterns: Sequence[States] | None = None) -> float:
        """The channel's gain for `patterns`, or for what the boards hold. For judging a result only."""
        direct, gains = self._link(self.users.index(user), self._equal_weights, self._clock())
        return float(20 * np.log10(np.abs(direct + gains @ self._reflection(patterns or self.patterns))))

    def true_best(self, user: str) -> list[States]:
        """The best patterns that the wiring allows. For judging a result only."""
        direct, gains = self._link(self.users.index(user), self._equal_weights, self._clock())
        terms = np.split(gains[:, None] * self._reflections, np.cumsum(self._sizes)[:-1])
        ganged = []
        for surface, part in zip(self.layout.surfaces, terms, strict=True):
            (rows, columns), (down, across) = surface.wiring.control_shape, surface.wiring.block
            ganged.append(
                part.reshape(rows, down, columns, across, -1).sum(axis=(1, 3)).reshape(rows * columns, -1)
            )
        levels = np.repeat(
            [2**surface.bits for surface in self.layout.surfaces], [len(part) for part in ganged]
        )
        return self.layout.expand((best_pattern(direct, np.concatenate(ganged)) % levels).astype(np.uint8))

    def true_shortfall_db(self, user: str) -> float:
        """How far what the boards hold is below the best. For judging a result only."""
        return self.true_gain_db(user, self.true_best(user)) - self.true_gain_db(user)

    @property
    def _equal_weights(self) -> Complexes:
        return np.full(self.antennas, self.antennas**-0.5, dtype=complex)

    def _real_elements(self, folder: Path) -> Complexes:
        """(N, S) what each element really reflects in each state; `broken` marks the dead and stuck."""
        spec, frequency_hz = self.table.cell, self.layout.frequency_hz
        cells = tuple(
            surface.cell if spec is None else cell_table(spec, surface.bits, frequency_hz, folder)
            for surface in self.layout.surfaces
        )
        table = reflection_table(cells, self._sizes)
        size, states = table.shape
        order, dead = self._rng.permutation(size), round(self.table.dead * size)
        stuck = order[dead : dead + round(self.table.stuck * size)]
        table[order[:dead]] = 0
        table[stuck] = table[stuck, self._rng.integers(states, size=len(stuck))][:, None]
        self.broken = np.isin(np.arange(size), order[: dead + len(stuck)])
        return table

    def _reflection(self, patterns: Sequence[States]) -> Complexes:
        states = np.concatenate([pattern.ravel() for pattern in patterns])
        return self._reflections[np.arange(len(states)), states]

    def _settling(self, now: float) -> Complexes:
        if not self.table.settle_s:
            return self._settled
        return self._settled + (self._before - self._settled) * np.exp(
            (self._latched - now) / self.table.settle_s
        )

    def _link(self, user: int, amplitudes: Complexes, now: float) -> tuple[complex, Complexes]:
        moving = self._paths.speeds[user]
        outgoing = self._paths.outgoing(user, now - self._opened) if moving else self._outgoing[user]
        return complex(self._paths.direct[user] @ amplitudes), outgoing * (self._paths.incoming @ amplitudes)

    def _fade(self, user: int, direct: complex, gains: Complexes, now: float) -> tuple[complex, Complexes]:
        doppler_hz, share = self.table.doppler_hz, self.table.fading
        kept = 0.0 if doppler_hz is None else jakes_correlation(doppler_hz, now - self._faded[user])
        self._fades[user] = aged(self._fades[user], kept, self._rng)
        self._faded[user] = now
        factors = np.sqrt(1 - share) + np.sqrt(share) * self._fades[user]
        return direct * factors[0], gains * factors[1:]


def room_of(bench: BenchFile) -> Room:
    """Build the room that a bench file describes."""
    antennas = bench.transmitter.options.get("antennas", 1) if bench.transmitter else None
    return Room(bench.room, bench.layout, bench.user_names, antennas, bench.folder)
