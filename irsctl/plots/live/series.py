"""Long series of readings, reduced to what a plot shows."""

import numpy as np
from numpy.typing import NDArray

from irsctl_units.arrays import Reals


def outline(values: Reals, buckets: int) -> NDArray[np.intp]:
    """Sorted indices of the first, the last, and each bucket's lowest and highest value.

    Unlike every n-th value, this keeps every spike and dip. Buckets are a power of two long, so that
    a growing series does not shimmer.
    """
    count = len(values)
    if count <= 2 * buckets:
        return np.arange(count)
    length = 1 << (-(-count // buckets) - 1).bit_length()
    whole = count - count % length
    rows, starts = values[:whole].reshape(-1, length), np.arange(0, whole, length)
    picked = [np.array([0, count - 1]), starts + rows.argmin(axis=1), starts + rows.argmax(axis=1)]
    if whole < count:
        picked.append(whole + np.array([values[whole:].argmin(), values[whole:].argmax()]))
    return np.unique(np.concatenate(picked))


def best_so_far(power_db: Reals, lowest: bool = False) -> Reals:
    """Return the running maximum, or minimum for a user to be nulled."""
    return (np.fmin if lowest else np.fmax).accumulate(power_db)


def evenly(count: int, most: int) -> NDArray[np.intp]:
    """Return at most `most` of the indices below `count`, evenly spread, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(np.intp))
