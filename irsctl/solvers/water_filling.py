"""Water-filling: the best shares of power among parallel channels."""

import numpy as np

from irsctl_units.arrays import Reals

_LEAST_GAIN = 1e-200  # keeps the reciprocal of a dead channel finite


def water_fill(gains: Reals, weights: Reals | float = 1.0) -> Reals:
    """Return (..., M) powers that sum to 1 and maximise sum(weights * log(1 + gains * powers))."""
    widths = np.broadcast_to(weights, gains.shape)
    floors = 1 / np.maximum(gains * widths, _LEAST_GAIN)
    # Measured from the lowest floor, so that the unit of power is not lost to rounding at low SNR.
    floors = floors - floors.min(axis=-1, keepdims=True)
    order = np.argsort(floors, axis=-1)
    rising, width = np.take_along_axis(floors, order, -1), np.take_along_axis(widths, order, -1)
    level = ((1 + np.cumsum(rising * width, -1)) / np.cumsum(width, -1)).min(axis=-1, keepdims=True)
    return widths * np.maximum(level - floors, 0)
