"""One receiver's readings as the link fit takes them, and what they show before any fit."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from irsctl_calibration.fit.parameters import DRIFT_TERMS
from irsctl_units.arrays import Complexes, Flags, Reals, States

FEWEST_REPEATS = 3  # with fewer, their scatter says too little of the noise
# Bounds on the noise of a fit to few readings, as shares of the power that the elements add. Higher ones
# let the fit put the channel down to noise; lower ones make it follow the noise.
_UNMEASURED_NOISE = 0.015  # before any pattern is repeated
_MODEL_ERROR = 0.005  # on top of the repeats' scatter
_MOST_JITTER = 1e-3  # relative variance of an amplitude: about 0.3 dB
_CORRELATIONS = np.array([0.03, 0.25, 0.55, 0.85, 0.97, 0.997])  # at about -8, 0, 5, 10, 18 and 28 dB SNR
_CUTOFF_WIDTH = 0.03  # of the amplitude: readings within 0.25 dB of the lowest may lie on a cut-off
_FEWEST_AT_CUTOFF = 3  # readings; fewer would often lie together by chance
_CUTOFF_CROWDING = 4  # how much denser than just above it the readings must lie on a cut-off


@dataclass(frozen=True, eq=False)
class Readings:
    """One receiver's readings, oldest first, in a unit that makes a typical amplitude 1."""

    states: States  # (M, N)
    values: Reals | Complexes  # (M,) amplitudes, or fields from a coherent receiver
    age: Reals  # (M,) from 1 for the oldest to 0 for now; all 0 to assume no drift
    # With fewer readings than parameters, noise could explain them all. These bounds forbid that.
    most_noise: float = np.inf
    most_jitter: float = 0.1
    least_surface_power: float = 0.0  # that the elements add to a random pattern

    @property
    def coherent(self) -> bool:
        return np.iscomplexobj(self.values)

    @cached_property
    def cutoff(self) -> float:
        """The amplitude under which the receiver reports nothing, or 0 if the readings show none."""
        return 0.0 if self.coherent else find_cutoff(self.values.real)

    @cached_property
    def censored(self) -> Flags:
        """(M,) readings that lie on the cut-off."""
        return np.abs(self.values) <= (self.cutoff or -1)

    @cached_property
    def repeats(self) -> Reals:
        """(2, R) amplitudes of patterns that were read again: the earlier reading, and the later one."""
        latest: dict[bytes, int] = {}
        pairs = []
        for row, pattern in enumerate(map(np.ndarray.tobytes, self.states)):
            if pattern in latest and not (self.censored[row] and self.censored[latest[pattern]]):
                pairs.append((latest[pattern], row))
            latest[pattern] = row
        return np.abs(self.values)[np.array(pairs, int).reshape(-1, 2).T]

    @cached_property
    def repeat_variance(self) -> float:
        """The variance of an amplitude, as repeats show it; 0 without any. One outlier hardly moves it."""
        squares = np.diff(self.repeats, axis=0) ** 2 / 2
        return float(min(squares.mean(), 4 * np.median(squares))) if squares.size else 0.0

    @cached_property
    def noise_chance(self) -> float:
        """The probability that noise, or a cut-off, hides most of what a random pattern does.

        A noisy reading, when repeated, falls back towards the mean. So this compares the repeats with what
        several correlations between two readings of one pattern would give.
        """
        amplitudes = np.abs(self.values[:32])
        amplitudes = np.minimum(amplitudes, 3 * np.median(amplitudes))
        mean, deviation = amplitudes.mean(), amplitudes.std() + 1e-9
        first, second = (self.repeats[:, :16] - mean) / deviation
        errors = second - first + (1 - _CORRELATIONS[:, None]) * np.clip(first, -3, 3)
        variances = 1 - _CORRELATIONS[:, None] ** 2
        # A pattern that holds part of a beam stands above the noise, and does not fall back.
        densities = 0.7 * _student(errors, variances) + 0.3 * _student(
            second - first, 4 * (1 - _CORRELATIONS[:, None])
        )
        log_chances = np.log(densities).sum(axis=1)
        chances = np.exp(log_chances - log_chances.max())
        return float(max(chances[:2].sum() / chances.sum(), self.censored.mean() ** 2, 0.002))

    @cached_property
    def noise_floor(self) -> float:
        """A first guess at the power that noise adds to every reading."""
        return float(min(self.repeat_variance, 0.7 * np.median(np.abs(self.values)) ** 2))

    @cached_property
    def drift_shapes(self) -> Reals:
        """(M, DRIFT_TERMS) slowest modes of a random walk that ends at 0 (its Karhunen-Loeve basis)."""
        orders = 2 * np.arange(DRIFT_TERMS) + 1
        return np.sin(np.pi / 2 * self.age[:, None] * orders) / orders

    def take(self, rows: np.ndarray) -> "Readings":
        return replace(self, states=self.states[rows], values=self.values[rows], age=self.age[rows])


def _student(errors: Reals, variance: Reals) -> Reals:
    """Return the density of Student's t with 4 degrees of freedom, but for a constant factor."""
    return (1 + errors**2 / variance / 4) ** -2.5 / np.sqrt(variance)


def find_cutoff(amplitudes: Reals) -> float:
    """Return the level at which the lowest readings pile up, or 0 if they do not.

    Noise added after the cut-off may spread the pile a little. A lone reading below it is an outlier.
    """
    for lowest in np.unique(np.sort(amplitudes)[[0, (len(amplitudes) - 1) // 20]]):
        heights = amplitudes / (lowest or 1) - 1
        for width in (1e-9, _CUTOFF_WIDTH):
            piled = (heights >= 0) & (heights <= width)
            above = np.sum((heights > width) & (heights <= width + 2 * _CUTOFF_WIDTH))
            if piled.sum() >= max(_FEWEST_AT_CUTOFF, _CUTOFF_CROWDING / 2 * above, 2 * np.sum(heights < 0)):
                return float(amplitudes[piled].max())
    return 0.0


def typical_amplitude(values: Reals | Complexes) -> float:
    """Return the RMS amplitude of fading readings, by a quantile so that outliers do not move it."""
    return float(np.quantile(np.abs(values), 0.7) or np.abs(values).max() or 1.0) / 1.1


def surface_power(values: Reals | Complexes) -> float:
    """Return a first guess at the power that the elements add to a random pattern, from the scatter."""
    sizes = np.minimum(np.abs(values), 3)
    return float(np.clip(3 * sizes.var() if len(sizes) > 3 else 1, 1e-6, 1))


def bounded(readings: Readings, random: int) -> Readings:
    """Return `readings` with bounds on the noise and the signal, which lapse at two readings per element.

    Repeated patterns bound the noise. The first `random` patterns bound the surface's power.
    """
    count, size = readings.states.shape
    if count > 2 * size:
        return readings
    power = surface_power(readings.values)
    # Twice the repeats' variance leaves room for the error of so few.
    measured = readings.repeats.shape[1] >= FEWEST_REPEATS
    noise = 2 * readings.repeat_variance + (_MODEL_ERROR if measured else _UNMEASURED_NOISE) * power
    least = (
        0.8 * max(surface_power(readings.values[:random]) - 3 * readings.repeat_variance, 0)
        if random
        else 0.0
    )
    return replace(readings, most_noise=float(noise), most_jitter=_MOST_JITTER, least_surface_power=least)
