"""How likely a reading is, given the field. Every stage of the link fit uses these functions.

An amplitude is normal around `sqrt(|field|^2 + floor)`. With the floor and the variance both fitted, that
follows the Rice distribution of one noisy sample, and also a receiver that averages its noise to a steady
floor. A reading at the receiver's cut-off only says "no more than this" (censoring: the Tobit model).
A receiver may also compress strong signals.
Beyond a few standard deviations the tails are Student's, so that an outlier has little weight.
"""

import numpy as np
from scipy.special import log_ndtr

from irsctl_calibration.fit.readings import Readings
from irsctl_units.arrays import Reals

OUTLIER_SIGMAS = 3.0  # where the tails begin; lower would also discount the readings that correct a fit
_TAIL_FREEDOM = 1.5  # lower ignores outliers more fully, but pulls a poor start in more slowly
_TINY = 1e-30  # keeps the slope finite in a perfect null


def expected_amplitude(field_power: Reals, floor: float) -> Reals:
    """Return the mean amplitude that a receiver with an additive noise `floor` reads."""
    return np.sqrt(field_power + floor + _TINY)


def compressed(amplitudes: Reals, compression: float) -> Reals:
    """Return what a receiver reads that saturates at a power of 1 / `compression` (Rapp's model)."""
    return amplitudes / np.sqrt(1 + compression * amplitudes**2)


def standard_errors(readings: Readings, expected: np.ndarray, weight: Reals) -> tuple[Reals, Reals]:
    """Return each row's error in standard deviations, and how fast it falls as `expected` rises.

    `weight` is one over the standard deviation. A complex reading gives two rows. A censored one gives its
    deviance residual, so that in every case the squared error is minus twice the log likelihood.
    """
    errors = weight * (readings.values - expected).view(float)
    if not readings.cutoff:
        return errors, weight
    censored, slopes = readings.censored, weight.copy()
    margin = np.clip(weight[censored] * (readings.cutoff - expected[censored]), -1e6, 8)
    log_chance = log_ndtr(margin)
    errors[censored] = -np.sqrt(-2 * log_chance)
    slopes[censored] *= np.exp(-(margin**2) / 2 - log_chance) / np.sqrt(-4 * np.pi * log_chance)
    return errors, slopes


def robust_weights(
    errors: Reals, noise_variance: Reals | float, model_variance: Reals | float = 0.0
) -> Reals:
    """Return 1 for an ordinary error, and for an outlier a weight that falls with its square."""
    excess = np.maximum(errors**2 - OUTLIER_SIGMAS**2 * (noise_variance + model_variance), 0)
    return 1 / (1 + excess / (_TAIL_FREEDOM * noise_variance))


def robust_cost(errors: Reals) -> float:
    """Return minus twice the log likelihood of standard errors. Its gradient is 2 * errors * weights."""
    inner = np.minimum(errors**2, OUTLIER_SIGMAS**2)
    return float(np.sum(inner - _TAIL_FREEDOM * np.log(robust_weights(errors, 1.0))))
