"""Random rooms with a known optimum, which answer a strategy's probes directly, for judging searches.

They have the waves and the channel of a bench's room, without its devices. Lengths are in wavelengths, time
is in readings, and amplitudes are in units of one element's RMS contribution.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from irsctl.channel.fading import aged, complex_normal
from irsctl.channel.geometry import element_positions
from irsctl.search.protocol import Observation, Panel, Probe, Rig
from irsctl.sim.propagation import Propagation, wall_centres
from irsctl.sim.truth import TrueChannel, break_elements, scattering_matrix
from irsctl.solvers.alphabet import ideal_states
from irsctl_calibration.model.cascaded import CascadedModel
from irsctl_calibration.model.link import reflection_table
from irsctl_units.arrays import Complexes, Reals, States
from irsctl_units.decibels import amplitude_to_db, db_to_amplitude, db_to_power, power_to_db

_NOISE_READS = 64  # averaged in one reading of the noise, as on a bench
_WANDER_READINGS = 100  # the correlation of a wandering direct path falls to 1/e in so many


def uneven_cell(bits: int) -> Complexes:
    """Return a lossy cell with states far from their nominal phases: 109 degrees apart at 1 bit."""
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
    more_bits: tuple[int, ...] = ()  # further surfaces of the same shape, by their bits
    users: int = 1
    antennas: int = 1
    direct: float = 3.0  # amplitude of the direct path
    wander: float = 0.0  # RMS amplitude of a slowly changing part of it, as when people move
    echoes: int = 2
    echo_db: float = -12.0  # each against the line of sight
    diffuse_db: float = -16.0
    source_distance: tuple[float, float] = (20.0, 40.0)
    user_distance: tuple[float, float] = (40.0, 100.0)
    max_angle_deg: float = 50.0  # from broadside
    dead: float = 0.0  # share of the elements that reflect nothing
    stuck: float = 0.0  # share that stay in one state
    coupling: float = 0.0  # mutual coupling, summed over the four nearest neighbours
    snr_db: float = 20.0  # the surface's mean power under random patterns, over the noise
    jitter_db: float = 0.05
    drift_db: float = 0.0  # change of receiver gain per `drift_readings`, rising or falling
    drift_readings: int = 512
    outliers: float = 0.0  # share of the readings that are off by 5 to 15 dB
    floor_db: float | None = None  # lower readings are raised to this level over the random patterns' mean
    saturation_db: float | None = None  # the receiver compresses towards this level over that mean
    step_db: float = 0.0  # readings are rounded to multiples of this, as RSSI is
    coherent: bool = False
    controls_carrier: bool = False


class Scene:
    """One room. A search gets `rig` and `observe`; everything else is the truth, for scoring it."""

    def __init__(self, conditions: Conditions, seed: int) -> None:
        rng, self._rng = np.random.default_rng(seed).spawn(2)
        self.conditions = conditions
        declared = [ideal_states(bits) for bits in (conditions.bits, *conditions.more_bits)]
        pitch = conditions.declared_pitch or conditions.pitch
        panels = tuple(Panel(*conditions.shape, cell, pitch) for cell in declared)
        self.rig = Rig(
            panels,
            conditions.users,
            conditions.antennas,
            coherent=conditions.coherent,
            controls_carrier=conditions.controls_carrier,
        )
        self.cell = declared[0] if conditions.cell is None else np.asarray(conditions.cell, dtype=complex)
        self.reflection = reflection_table((self.cell, *declared[1:]), self.rig.sizes)  # (N, S)
        self.dead, self.stuck = break_elements(self.reflection, conditions.dead, conditions.stuck, rng)
        self.paths = paths = _draw_paths(conditions, rng)
        users, incoming = range(conditions.users), paths.incoming()
        outgoing = np.array([paths.outgoing(user) for user in users])
        self.normalisation = np.mean(np.abs(outgoing * incoming[:, 0]) ** 2, axis=1, keepdims=True) ** -0.5
        self.truth = TrueChannel(
            conditions.direct * paths.direct_phases,
            self.normalisation * outgoing,
            incoming,
            self.reflection,
            scattering_matrix(paths.elements, conditions.coupling),
        )
        self.noise_power = self.rig.size * np.mean(np.abs(self.cell) ** 2) / db_to_power(conditions.snr_db)
        self._drift_db = rng.choice([-1, 1]) * conditions.drift_db / conditions.drift_readings
        self._wander = complex_normal(rng, (conditions.users,))
        self._mean_db = self.random_mean_db()
        self.readings = 0

    @property
    def gains(self) -> Complexes:
        """(users, N) gain through each element from the first antenna, coupling aside."""
        return self.truth.outgoing * self.truth.incoming[:, 0]

    @property
    def direct(self) -> Complexes:
        """(users,) direct path from the first antenna."""
        return self.truth.direct[:, 0]

    def field(self, states: States) -> Complexes:
        """Return the (..., users) noise-free amplitude from the first antenna for (..., N) patterns."""
        return self.truth.channel(states)[..., 0]

    def power_db(self, states: States) -> Reals:
        """Return the (..., users) power without noise or drift."""
        return amplitude_to_db(self.field(states))

    def observe(self, probe: Probe) -> Observation:
        """Answer one probe, with the noise and the receiver's faults."""
        rng, conditions, users = self._rng, self.conditions, self.rig.users
        weights = np.eye(self.rig.antennas)[0] if probe.precoder is None else probe.precoder
        if np.linalg.norm(weights) > 1 + 1e-9 or np.any(probe.states >= self.rig.levels):
            raise ValueError("the probe asks for more power, or other states, than the rig has")
        field = self.truth.channel(probe.states) @ weights
        if conditions.wander:
            self._wander = aged(self._wander, np.exp(-1 / _WANDER_READINGS), rng)
            field = field + conditions.wander * self._wander
        field = field + np.sqrt(self.noise_power) * complex_normal(rng, (users,))
        if probe.purpose == "noise":
            field = np.sqrt(self.noise_power * rng.gamma(_NOISE_READS, 1 / _NOISE_READS, users))
        power_db = self._displayed_db(amplitude_to_db(field))
        self.readings += 1
        field = db_to_amplitude(power_db) * np.exp(1j * np.angle(field))
        return Observation(probe, power_db, field if conditions.coherent else None)

    def _displayed_db(self, power_db: Reals) -> Reals:
        rng, conditions, users = self._rng, self.conditions, self.rig.users
        if conditions.saturation_db is not None:  # Rapp's amplifier model, with a smoothness of 1
            over_db = power_db - self._mean_db - conditions.saturation_db
            power_db = power_db - power_to_db(1 + db_to_power(over_db))
        power_db = power_db + conditions.jitter_db * rng.normal(size=users) + self._drift_db * self.readings
        if conditions.outliers:
            wild = rng.random(users) < conditions.outliers
            power_db += wild * rng.choice([-1, 1], users) * rng.uniform(5, 15, users)
        if conditions.floor_db is not None:
            power_db = np.maximum(power_db, self._mean_db + conditions.floor_db)
        return (
            conditions.step_db * np.round(power_db / conditions.step_db) if conditions.step_db else power_db
        )

    def best_states(self, user: int = 0) -> States:
        """Return the true optimum for one user, from the first antenna."""
        link = self.truth.of(user, np.eye(self.rig.antennas, dtype=complex)[0])
        return link.best_states() % self.rig.levels

    def optimum_db(self, user: int = 0) -> float:
        return float(self.power_db(self.best_states(user))[user])

    def shortfall_db(self, states: States, user: int = 0) -> float:
        """Return how far a pattern is below the true optimum."""
        return self.optimum_db(user) - float(self.power_db(states)[user])

    def random_mean_db(self) -> Reals:
        """Return the (users,) mean noise-free power of uniformly random patterns, coupling aside."""
        mean = self.direct + self.gains @ self.reflection.mean(axis=1)
        return power_to_db(np.abs(mean) ** 2 + np.abs(self.gains) ** 2 @ self.reflection.var(axis=1))

    def true_models(self) -> tuple[CascadedModel, ...]:
        """Return each user's channel from every antenna, as a calibration would hold it."""
        truth, cells = self.truth, (self.cell, *(panel.cell for panel in self.rig.panels[1:]))
        return tuple(
            CascadedModel(direct, outgoing[:, None] * truth.incoming, cells, self.rig.sizes, self.noise_power)
            for direct, outgoing in zip(truth.direct, truth.outgoing, strict=True)
        )


def _draw_paths(conditions: Conditions, rng: np.random.Generator) -> Propagation:
    def point(distances: tuple[float, float]) -> Reals:
        off_axis, around = (
            np.radians(conditions.max_angle_deg) * np.sqrt(rng.random()),
            rng.uniform(0, 2 * np.pi),
        )
        sideways = np.sin(off_axis) * np.array([np.cos(around), np.sin(around)])
        return rng.uniform(*distances) * np.append(sideways, np.cos(off_axis))

    centres = wall_centres([conditions.shape[1] * conditions.pitch[0]] * (1 + len(conditions.more_bits)))
    return Propagation.draw(
        rng,
        [(conditions.shape, conditions.pitch, centre) for centre in centres - centres.mean(axis=0)],
        point(conditions.source_distance) + element_positions(1, conditions.antennas, (0.5, 0.5)),
        np.array([point(conditions.user_distance) for _ in range(conditions.users)]),
        np.array([point(conditions.user_distance) for _ in range(conditions.echoes)]),
        conditions.echo_db,
        None if conditions.kind == "rich" else conditions.diffuse_db,
    )
