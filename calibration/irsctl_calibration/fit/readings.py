"""One receiver's readings as a fit takes them, and what they show before any fit."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from irsctl_calibration.fit.parameters import DRIFT_TERMS
from irsctl_units.arrays import Complexes, Reals, States

_FEWEST_REPEATS = 3
_UNMEASURED_NOISE = 0.015  # of the swing
_MISFIT = 0.005  # of the swing
_MOST_JITTER = 1e-3


@dataclass(frozen=True, eq=False)
class Readings:
    """One receiver's readings, oldest first, in a unit that makes a typical amplitude 1."""

    states: States  # (M, N)
    values: Reals | Complexes  # (M,) amplitudes, or fields from a coherent receiver
    age: Reals  # (M,) from 1 for the oldest to 0 for now; all 0 to assume no drift
    # With fewer readings than unknowns, noise could explain them all. These bounds forbid that.
    most_noise: float = np.inf
    most_jitter: float = 0.1
    least_swing: float = 0.0  # power that the elements add to a random pattern

    @property
    def coherent(self) -> bool:
        return np.iscomplexobj(self.values)

    @cached_property
    def drift_shapes(self) -> Reals:
        """(M, DRIFT_TERMS) slowest modes of a random walk that ends at 0."""
        orders = 2 * np.arange(DRIFT_TERMS) + 1
        return np.sin(np.pi / 2 * self.age[:, None] * orders) / orders


def typical_amplitude(values: Reals | Complexes) -> float:
    """The RMS amplitude of fading readings, by a measure that outliers do not move."""
    return float(np.quantile(np.abs(values), 0.7) or np.abs(values).max() or 1.0) / 1.1


def state_variance(readings: Readings) -> float:
    """A first guess at the power that random patterns add, from how much the readings vary."""
    sizes = np.minimum(np.abs(readings.values), 3)
    return float(np.clip(3 * sizes.var() if len(sizes) > 3 else 1, 1e-6, 1))


def bounded(readings: Readings, random: int) -> Readings:
    """`readings` with their bounds, which lapse at two readings per element.

    Patterns that were read twice running bound the noise. The first `random` patterns bound the swing.
    """
    count, size = readings.states.shape
    if count > 2 * size:
        return readings
    again = (readings.states[1:] == readings.states[:-1]).all(axis=1)
    swing, steps = state_variance(readings), np.diff(np.abs(readings.values))[again]
    # A step's mean square is twice the variance, which leaves room for so few repeats' own error.
    noise = (
        np.mean(steps**2) + _MISFIT * swing if len(steps) >= _FEWEST_REPEATS else _UNMEASURED_NOISE * swing
    )
    least = 0.8 * state_variance(replace(readings, values=readings.values[:random])) if random else 0.0
    return replace(readings, most_noise=float(noise), most_jitter=_MOST_JITTER, least_swing=least)
