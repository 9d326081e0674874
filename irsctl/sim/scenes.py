"""Random abstract rooms with a known optimum, for judging searches.

Lengths are in wavelengths and amplitudes in units of one element's RMS contribution.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from irsctl.channel.fading import complex_normal
from irsctl.search.protocol import Observation, Panel, Probe, Rig
from irsctl.solvers.alphabet import ideal_states
from irsctl.solvers.discrete import best_pattern
from irsctl_units.arrays import Complexes, Reals, States

_ECHOES = 2
_ECHO_DB = -12.0
_DIFFUSE_DB = -16.0


def uneven_cell(bits: int) -> Complexes:
    """A lossy cell with states far from their nominal phases: 109 degrees apart at 1 bit."""
    magnitudes, degrees = {1: ([0.85, 0.6], [0, 109]), 2: ([0.9, 0.55, 0.7, 0.85], [0, 65, 160, 235])}[bits]
    return np.array(magnitudes) * np.exp(1j * np.radians(degrees))


@dataclass(frozen=True, eq=False)
class Conditions:
    """What a random scene is drawn from."""

    kind: Literal["line-of-sight", "rich"] = "line-of-sight"
    shape: tuple[int, int] = (16, 16)
    bits: int = 1
    pitch: tuple[float, float] = (0.5, 0.5)  # across and down
    declared_pitch: tuple[float, float] | None = None  # what the search is told; None: the truth
    cell: Complexes | None = None  # the true cell; the search is always told that it is ideal
    users: int = 1
    direct: float = 3.0  # amplitude of the direct path
    snr_db: float = 20.0  # the surface's mean power under random patterns, over the noise
    jitter_db: float = 0.05
    dead: float = 0.0  # share of the elements that reflect nothing
    stuck: float = 0.0  # share that stay in one state
    coupling: float = 0.0  # how much the mean of its four neighbours changes an element's reflection
    drift_db: float = 0.0  # change of receiver gain per `drift_readings`, rising or falling
    drift_readings: int = 512
    outliers: float = 0.0  # share of the readings that are off by 5 to 15 dB
    coherent: bool = False
    source_distance: tuple[float, float] = (20.0, 40.0)
    user_distance: tuple[float, float] = (40.0, 100.0)
    max_angle_deg: float = 50.0  # from broadside


class Scene:
    """One room. A search gets `rig` and `observe`; everything else is the truth, for scoring it."""

    def __init__(self, conditions: Conditions, seed: int) -> None:
        rng, self._noise_rng = np.random.default_rng(seed).spawn(2)
        self.conditions = conditions
        declared = ideal_states(conditions.bits)
        panel = Panel(*conditions.shape, declared, conditions.declared_pitch or conditions.pitch)
        self.rig = Rig((panel,), users=conditions.users)
        self.cell = declared if conditions.cell is None else np.asarray(conditions.cell, dtype=complex)
        self.direct = conditions.direct * np.exp(2j * np.pi * rng.random(conditions.users))  # (users,)
        self.gains = _draw_gains(conditions, rng)  # (users, N)
        self.noise_power = panel.size * np.mean(np.abs(self.cell) ** 2) * 10 ** (-conditions.snr_db / 10)
        faulty = rng.permutation(panel.size)
        dead, stuck = round(conditions.dead * panel.size), round(conditions.stuck * panel.size)
        self.dead, self.stuck = faulty[:dead], faulty[dead : dead + stuck]  # element numbers
        self.reflection = np.tile(self.cell, (panel.size, 1))  # (N, S), faults included
        self.reflection[self.dead] = 0
        self.reflection[self.stuck] = rng.choice(self.cell, len(self.stuck))[:, None]
        self._coupling = conditions.coupling * np.exp(2j * np.pi * rng.random())
        self._drift_db = rng.choice([-1, 1]) * conditions.drift_db / conditions.drift_readings
        self.readings = 0

    def field(self, states: States) -> Complexes:
        """(..., users) noise-free amplitude for (..., N) patterns."""
        reflection = self.reflection[np.arange(self.rig.size), states]
        if self._coupling:
            # Neighbours leak into an element and also detune it; no per-element gain mimics the product.
            neighbours = _neighbour_mean(reflection, self.conditions.shape)
            reflection = reflection + self._coupling * neighbours * (1 + reflection)
        return self.direct + reflection @ self.gains.T

    def power_db(self, states: States) -> Reals:
        """(..., users) power without noise or drift."""
        return 20 * np.log10(np.abs(self.field(states)) + 1e-150)

    def observe(self, probe: Probe) -> Observation:
        rng, conditions = self._noise_rng, self.conditions
        users = conditions.users
        field = self.field(probe.states) + np.sqrt(self.noise_power) * complex_normal(rng, (users,))
        error_db = conditions.jitter_db * rng.normal(size=users) + self._drift_db * self.readings
        if conditions.outliers:
            wild = rng.random(users) < conditions.outliers
            error_db += wild * rng.choice([-1, 1], users) * rng.uniform(5, 15, users)
        field = field * 10 ** (error_db / 20)
        self.readings += 1
        power_db = 20 * np.log10(np.abs(field) + 1e-150)
        return Observation(probe, power_db, field if conditions.coherent else None)

    def best_states(self, user: int = 0) -> States:
        """The true optimum; with coupling, the best that single changes reach from the uncoupled one."""
        states = best_pattern(self.direct[user], self.gains[user, :, None] * self.reflection)
        while self._coupling:
            trials = _single_changes(states, len(self.cell))
            power_db = self.power_db(trials)[:, user]
            if power_db.max() <= self.power_db(states)[user] + 1e-9:
                break
            states = trials[power_db.argmax()]
        return states

    def optimum_db(self, user: int = 0) -> float:
        return float(self.power_db(self.best_states(user))[user])

    def shortfall_db(self, states: States, user: int = 0) -> float:
        """How far a pattern is below the true optimum."""
        return self.optimum_db(user) - float(self.power_db(states)[user])

    def random_mean_db(self) -> Reals:
        """(users,) mean noise-free power of uniformly random patterns, coupling aside."""
        mean = self.direct + self.gains @ self.reflection.mean(axis=1)
        return 10 * np.log10(np.abs(mean) ** 2 + np.abs(self.gains) ** 2 @ self.reflection.var(axis=1))


def _draw_gains(conditions: Conditions, rng: np.random.Generator) -> Complexes:
    rows, columns = conditions.shape
    if conditions.kind == "rich":
        return complex_normal(rng, (conditions.users, rows * columns))
    down, across = np.indices(conditions.shape).reshape(2, -1) - np.array([[rows - 1], [columns - 1]]) / 2
    places = np.column_stack([across * conditions.pitch[0], -down * conditions.pitch[1], 0 * down])

    def wave(distances: tuple[float, float]) -> Complexes:
        off_axis, azimuth = (
            np.radians(conditions.max_angle_deg) * np.sqrt(rng.random()),
            rng.uniform(0, 2 * np.pi),
        )
        direction = [np.sin(off_axis) * np.cos(azimuth), np.sin(off_axis) * np.sin(azimuth), np.cos(off_axis)]
        distance = rng.uniform(*distances)
        paths = np.linalg.norm(places - distance * np.array(direction), axis=1)
        return distance / paths * np.exp(-2j * np.pi * paths)

    incident = wave(conditions.source_distance)
    gains = []
    for _ in range(conditions.users):
        onward = wave(conditions.user_distance)
        onward += 10 ** (_ECHO_DB / 20) * sum(wave(conditions.user_distance) for _ in range(_ECHOES))
        cascade = incident * onward + 10 ** (_DIFFUSE_DB / 20) * complex_normal(rng, (rows * columns,))
        gains.append(cascade / np.sqrt(np.mean(np.abs(cascade) ** 2)))
    return np.array(gains)


def _neighbour_mean(values: Complexes, shape: tuple[int, int]) -> Complexes:
    grid = np.pad(values.reshape(-1, *shape), ((0, 0), (1, 1), (1, 1)))
    total = grid[:, :-2, 1:-1] + grid[:, 2:, 1:-1] + grid[:, 1:-1, :-2] + grid[:, 1:-1, 2:]
    return total.reshape(values.shape) / 4


def _single_changes(states: States, levels: int) -> States:
    steps = np.concatenate([step * np.eye(len(states), dtype=int) for step in range(1, levels)])
    return ((states + steps) % levels).astype(np.uint8)
