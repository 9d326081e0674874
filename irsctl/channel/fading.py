"""Rician fading whose scattered part ages as a first-order autoregressive process."""

import numpy as np
from scipy.special import j0

from irsctl_units.arrays import Complexes


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> Complexes:
    """Circular Gaussian draws of unit power."""
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def jakes_correlation(doppler_hz: float, delay_s: float) -> float:
    """Correlation of the scattered field with itself `delay_s` later, for scatterers on all sides."""
    return float(j0(2 * np.pi * doppler_hz * delay_s))


def aged(scattered: Complexes, correlation: float, rng: np.random.Generator) -> Complexes:
    """Return a scattered field of unit power as it is one delay later."""
    if not -1 <= correlation <= 1:
        raise ValueError(f"correlation is {correlation}. Give a value from -1 to 1; 1 means no ageing.")
    return correlation * scattered + np.sqrt(1 - correlation**2) * complex_normal(rng, scattered.shape)


def rician(line_of_sight: Complexes, scattered: Complexes, kappa: float) -> Complexes:
    """Mix a line of sight with a unit-power scattered field, keeping each entry's mean power.

    `kappa` weights the amplitude, so the Rician K factor is kappa^2 / (1 - kappa^2).
    """
    if not 0 <= kappa <= 1:
        raise ValueError(f"kappa is {kappa}. Give a value from 0 to 1: sqrt(K / (1 + K)) for a K factor.")
    return kappa * line_of_sight + np.sqrt(1 - kappa**2) * np.abs(line_of_sight) * scattered


def rician_pairs(
    line_of_sight: Complexes, kappa: float, correlation: float, count: int, rng: np.random.Generator
) -> Complexes:
    """Draw (2, count, ...) fading channels: each as it was estimated, and as it is one delay later."""
    earlier = complex_normal(rng, (count, *line_of_sight.shape))
    return rician(line_of_sight, np.stack([earlier, aged(earlier, correlation, rng)]), kappa)


class JakesFading:
    """Unit-power fades as a function of time, by Clarke's sum of sinusoids from scatterers on all sides."""

    _WAVES = 8  # for each path: more would follow the Rayleigh law closer, and take longer

    def __init__(self, shape: tuple[int, ...], doppler_hz: float, rng: np.random.Generator) -> None:
        self._amplitudes = complex_normal(rng, (*shape, self._WAVES)) / np.sqrt(self._WAVES)
        self._shifts_hz = doppler_hz * np.cos(rng.uniform(0, 2 * np.pi, self._amplitudes.shape))

    def at(self, time_s: float) -> Complexes:
        """Return the fades at one time. Their correlation over a delay is `jakes_correlation`."""
        return np.sum(self._amplitudes * np.exp(2j * np.pi * self._shifts_hz * time_s), axis=-1)
