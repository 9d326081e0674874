"""How much of a mean reading may be the receiver's noise floor, which adds to the power of every signal."""

import numpy as np
from scipy.special import gammaincinv, hyp2f1

from irsctl_units.arrays import Reals
from irsctl_units.decibels import power_to_db

# From this share of noise on, a mean reading gives only a bound: the scatter can then hardly tell a weak
# signal from none. Less hides under 3 dB, which joins the figure's error.
ON_FLOOR = 0.5
_SHARES = np.linspace(0, 1, 101)
# For each share of noise, the variance of a repeated amplitude over the mean power, from the correlation of
# two Rayleigh envelopes. A signal that does not fade scatters more, so these err towards more noise.
_VARIANCES = 1 - np.pi / 4 * hyp2f1(-0.5, -0.5, 1, (1 - _SHARES) ** 2)


def noise_share(scatter: float, freedom: int | None = None) -> float:
    """Return the share of a mean power that is noise, from `scatter`: the amplitudes' variance over it.

    Given the variance's degrees of `freedom`, it is the upper end of the share's 95% interval. The scatter
    of readings that each average several powers must first be multiplied by their number.
    """
    if freedom is not None:
        scatter *= freedom / (2 * gammaincinv(freedom / 2, 0.025))
    return float(np.interp(scatter, _VARIANCES, _SHARES))


def clipped_share(powers: Reals) -> float:
    """Return the share of the powers' mean that is due to a lowest reading which the receiver repeats."""
    lowest = powers[powers == powers.min()]
    return float(lowest.sum() / powers.sum()) if len(lowest) > 1 else 0.0


def noise_bias_db(noise: float, power: float) -> float:
    """Return by how much a reading of `power` exceeds its signal, up to 20 dB."""
    return -float(power_to_db(max(1 - noise / power, 0.01)))
