"""From the measured response of each control bit to a verdict on it.

A bit is judged faulty only if it shows no response *and* a working bit, on this panel and in this room,
would hardly ever read so small. How small working bits can read is learned from the panel itself.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from irsctl_units.arrays import Complexes, Flags, Reals

FINEST = 0.07  # share of the local response below which coupling and drift hide the truth
_FALSE_ALARM = 0.0045  # chance of judging a working bit faulty; a smaller one misses more faults
# Standard deviations by which weak bits outnumber those expected: to measure more finely, and to trust that.
_SUSPECT_EXCESS, _PROVEN_EXCESS = 1.0, 3.5
_RESPONDS_CHI2 = 14.0  # two degrees of freedom: a silent bit passes once in a thousand looks
_SILENT_CHI2 = 8.0  # a silent bit stays below it in 98% of looks
_NEIGHBOURHOOD = 2.5  # elements; a wider one gives a steadier local level, but blurs a shadow's edge
# The grid on which the distribution of the responses is fitted.
_SPECULAR_SHARES = np.array([0, 0.3, 0.5, 0.6, 0.7, 0.75, 0.8, 0.84, 0.87, 0.9, 0.92, 0.94, 0.96])
_SILENT_SHARES = np.array([0.005, 0.03, 0.08, 0.2])
_MEAN_POWERS = np.geomspace(0.8, 1.4, 7)
_PLAUSIBLE_LOG_LIKELIHOOD = 2.0  # below the best fit: about a 95% confidence region
_MOST_SAMPLES = 1024  # bits in that fit, which bounds its time on a large panel


class Responses:
    """Least-squares estimates of complex responses, built up from measurements along known directions."""

    def __init__(self, count: int) -> None:
        self._information = np.zeros((count, 2, 2))
        self._evidence = np.zeros((count, 2))

    def add(self, which: np.ndarray, along: complex, values: Reals, variance: float) -> None:
        """Take in `values`, the parts of the responses `which` that lie along the unit phasor `along`."""
        axis = np.array([along.real, along.imag])
        self._information[which] += np.outer(axis, axis) / variance
        self._evidence[which] += values[:, None] * axis / variance

    @property
    def measured(self) -> Flags:
        return np.linalg.det(self._information) > 0

    def estimate(self) -> tuple[Complexes, Reals, Reals]:
        """Return each response, its variance and its chi-square against zero; all 0 until it is measured."""
        covariance = np.zeros_like(self._information)
        covariance[self.measured] = np.linalg.inv(self._information[self.measured])
        mean = np.einsum("nij,nj->ni", covariance, self._evidence)
        return mean @ [1, 1j], np.trace(covariance, axis1=1, axis2=2), np.sum(mean * self._evidence, axis=1)


@dataclass(frozen=True, eq=False)
class Judgement:
    """(n,) flags for the bits of one panel."""

    responds: Flags
    silent: Flags
    worth_more: Flags  # undecided, and more readings could decide it


def judge(responses: Responses, shape: tuple[int, int]) -> Judgement:
    """Judge one control bit of each element of a panel of `shape`."""
    mean, variance, chi2 = responses.estimate()
    measured = responses.measured
    local = _around(np.abs(mean) ** 2 - variance, measured, shape)
    local = np.maximum(local, 0.1 * variance + np.finfo(float).tiny)
    power, noise = np.abs(mean) ** 2 / local, variance / local
    responds = (chi2 > _RESPONDS_CHI2) & (power > (3 * FINEST) ** 2)
    if not responds.any():
        return Judgement(responds, np.zeros_like(responds), noise > FINEST**2)
    specular, diffuse = _working_bits(power[measured], noise[measured] + FINEST**2)

    def chance(below: Reals, error: Reals) -> Reals:
        """Return the probability that a working bit reads as small as this."""
        return special.chndtr(2 * below / (diffuse + error), 2, 2 * specular / (diffuse + error))

    # Among neighbours that do not respond either, a shadow is as likely as a fault.
    lit = _around(responds.astype(float), measured, shape) > 0.5
    quiet = measured & ~responds & ((chi2 < _SILENT_CHI2) | (power < (3 * FINEST) ** 2))
    # In rich scattering a few working bits do read this small. Many more than that indicate faults.
    typical = np.quantile(noise[quiet], [0.5]) if quiet.any() else np.zeros(1)
    expected = measured.sum() * chance(2.5 * typical, typical).item()
    excess = (np.sum(quiet & lit & (power < 2.5 * typical)) - expected) / np.sqrt(expected + 1)
    resolved = noise + (FINEST / 2 if excess > _PROVEN_EXCESS else FINEST) ** 2
    silent = quiet & lit & (chance(np.maximum(power, resolved), noise) < _FALSE_ALARM)
    finest = np.full(1, FINEST**2)
    if chance(2 * finest, finest) < _FALSE_ALARM:
        enough = noise <= FINEST**2
    else:
        enough = noise <= (FINEST / 2 if excess > _SUSPECT_EXCESS else 2 * FINEST) ** 2
    return Judgement(responds, silent, ~responds & ~silent & ~enough)


def _around(values: Reals, known: Flags, shape: tuple[int, int]) -> Reals:
    """Return the weighted mean of `values` over each element's known neighbours, leaving the element out."""

    def smooth(grid: Reals) -> Reals:
        return ndimage.gaussian_filter(grid.reshape(shape), _NEIGHBOURHOOD, mode="constant").ravel()

    impulse = np.zeros(len(values))
    impulse[0] = 1
    centre, weights = smooth(impulse)[0], known.astype(float)
    return (smooth(values * weights) - centre * values * weights) / np.maximum(
        smooth(weights) - centre * weights, 1e-9
    )


def _working_bits(power: Reals, noise: Reals) -> tuple[float, float]:
    """Return the specular and diffuse power of the most diffuse Rice distribution that fits the working bits.

    The fit is to all bits, as a mixture with a silent share: leaving out the weak ones would make any
    room look like line of sight.
    """
    every = -(-len(power) // _MOST_SAMPLES)
    power, noise = power[::every], noise[::every]
    specular = np.outer(_SPECULAR_SHARES, _MEAN_POWERS)[..., None]
    diffuse = np.outer(1 - _SPECULAR_SHARES, _MEAN_POWERS)[..., None]
    width = diffuse + noise
    working = np.exp(-((np.sqrt(power) - np.sqrt(specular)) ** 2) / width) / width
    working *= special.i0e(2 * np.sqrt(power * specular) / width)
    silent = np.exp(-power / noise) / noise
    fits = np.max(
        [np.log((1 - s) * working + s * silent + 1e-4).sum(axis=-1) for s in _SILENT_SHARES], axis=0
    )
    row = np.flatnonzero(fits.max(axis=1) >= fits.max() - _PLAUSIBLE_LOG_LIKELIHOOD)[0]
    column = fits[row].argmax()
    return float(specular[row, column, 0]), float(diffuse[row, column, 0])
