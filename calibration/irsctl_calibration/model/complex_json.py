"""Complex numbers in JSON, as [real, imaginary]."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from irsctl_units.arrays import Complexes


def pairs(values: ArrayLike) -> list[Any]:
    """Return complex values of any shape as nested [real, imaginary] lists."""
    array = np.asarray(values)
    return np.stack([array.real, array.imag], axis=-1).tolist()


def from_pairs(nested: ArrayLike) -> Complexes:
    """Return the complex values that `pairs` wrote."""
    values = np.asarray(nested, dtype=float)
    return values[..., 0] + 1j * values[..., 1]
