"""Where a fit stands, and the readings as linear in the unknowns near there.

An amplitude is linear in the unknowns only where the field's phase is known. So each reading carries a
`blur`, the posterior variance of its field at right angles to that phase. Blur raises the amplitude that
is expected and widens its error, which keeps the fit from trusting phases that it merely guessed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irsctl_calibration.fit.parameters import DRIFT_TERMS, Parameters
from irsctl_calibration.fit.readings import Readings
from irsctl_units.arrays import Complexes, Reals

# Prior standard deviations, where a typical amplitude is 1.
_OFFSET, _FLOOR = 0.5, 0.1


@dataclass(frozen=True, eq=False)
class Scales:
    """Variances of the prior and of the readings."""

    own: Reals  # (panels,) of an element's own gain
    noise: float = 0.005  # of an amplitude
    jitter: float = 1e-4  # of an amplitude, relative to it
    drift: float = 1e-3  # of the log of the receiver's gain
    bend: float = 0.02  # of the cell's departure from the declared one


@dataclass(frozen=True, eq=False)
class FitState:
    """Where a fit stands."""

    unknowns: Parameters
    scales: Scales
    blur: Reals  # (M,)
    trust: Reals  # (M,) 1, or small for an outlier
    # Drift and bend multiply the gains, so the joint optimum would inflate them to make the gains cheap.
    # This slope of the log volume with respect to them cancels that, as integrating the gains out would.
    tilt: Reals | float = 0.0

    @classmethod
    def start(cls, unknowns: Parameters, scales: Scales, count: int, blur: float) -> "FitState":
        return cls(unknowns, scales, np.full(count, blur), np.ones(count))

    def prior(self) -> tuple[Reals, Reals]:
        """(D,) mean and standard deviation of the unknowns."""
        unknowns, elements = self.unknowns, self.unknowns.elements
        own = np.repeat(np.sqrt(self.scales.own[elements.panel] / 2) * elements.weight, 2)
        deviations = [_OFFSET, _FLOOR, np.sqrt(self.scales.drift), np.sqrt(self.scales.bend)]
        rest = np.repeat(deviations, [2, 1, DRIFT_TERMS, 2 * len(elements.bends)])
        mean = np.zeros(len(own) + len(rest))
        mean[unknowns.parts[2]] = self.scales.noise
        return (
            np.concatenate([mean, *(wave.mean for wave in unknowns.waves)]),
            np.concatenate([own + 1e-100, rest, *(wave.deviation for wave in unknowns.waves)]),
        )


class Linearised:
    """The readings as linear in the unknowns near a belief. Coherent readings give two rows each."""

    def __init__(self, belief: FitState, readings: Readings) -> None:
        self.belief, self.readings = belief, readings
        self._places = belief.unknowns.elements.places(readings.states)
        self.swings = belief.unknowns.table.take(self._places)
        self.field = belief.unknowns.offset + self.swings @ belief.unknowns.gains
        self._gain = np.exp(readings.drift_shapes @ belief.unknowns.drift)
        self.expected = self._expect(belief.unknowns, self.field)
        power = np.abs(self.field) ** 2
        blur = 0.0 if readings.coherent else belief.blur
        self.power = self.per_row(power)
        self.guessed = self.per_row(blur**2 / (2 * power + 2.75 * blur + 1e-30))
        self.variance = belief.scales.noise + belief.scales.jitter * self.power + self.guessed
        self.weight = np.sqrt(self.per_row(belief.trust) / self.variance)
        self.errors = self.weight * (readings.values - self.expected).view(float)

    def per_row(self, values: np.ndarray) -> np.ndarray:
        return np.repeat(values, 2, axis=0) if self.readings.coherent else values

    def errors_of(self, unknowns: Parameters) -> Reals:
        """(rows,) weighted errors of other values of the unknowns."""
        if len(unknowns.elements.bends):
            field = unknowns.offset + unknowns.terms.take(self._places).sum(axis=1)
        else:
            field = unknowns.offset + self.swings @ unknowns.gains
        return self.weight * (self.readings.values - self._expect(unknowns, field)).view(float)

    @cached_property
    def direction(self) -> Complexes:
        """(rows,) a row's weighted value changes by Re(conj(direction) * change of field)."""
        if self.readings.coherent:
            return self.weight * np.outer(self._gain, [1, 1j]).ravel()
        return self.weight * self._gain**2 * self.field / self.expected

    @cached_property
    def bends(self) -> list[Complexes]:
        """(M, N) change of the swings with each bend of the cells."""
        elements = self.belief.unknowns.elements
        return [elements.table(bend).take(self._places) for bend in elements.bends]

    def design(self, deviation: Reals) -> Reals:
        """(rows, D) derivatives of the weighted rows, per prior standard deviation of each unknown."""
        unknowns, direction = self.belief.unknowns, self.direction
        own, offset, floor, drift, bend = unknowns.parts[:5]
        design = np.empty((len(direction), len(deviation)))
        by_gain = design[:, own].view(complex)
        np.conjugate(self.per_row(self.swings), out=by_gain)
        by_gain *= direction[:, None]
        design[:, offset] = direction[:, None].view(float)
        by_floor = 0 if self.readings.coherent else self.weight * self._gain**2 / (2 * self.expected)
        design[:, floor.start] = by_floor
        scaled = self.weight * self.expected.view(float)
        design[:, drift] = scaled[:, None] * self.per_row(self.readings.drift_shapes)
        for index, change in enumerate(self.bends):
            field = change @ unknowns.gains
            design[:, bend].view(complex)[:, index] = direction * self.per_row(field.conj())
        design[:, bend.stop :] = design[:, own] @ unknowns.wave_slopes.view(float).T
        design *= deviation
        return design

    def _expect(self, unknowns: Parameters, field: Complexes) -> np.ndarray:
        gain = np.exp(np.clip(self.readings.drift_shapes @ unknowns.drift, -20, 20))
        if self.readings.coherent:
            return gain * field
        return gain * np.sqrt(np.abs(field) ** 2 + self.belief.blur + unknowns.floor + 1e-30)
