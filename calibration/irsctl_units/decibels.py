"""Conversions between decibels and linear units. Each takes a number or an array, and returns the same."""

from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from irsctl_units.arrays import Reals

DB_PER_RATIO = 10 / float(np.log(10))  # a small relative change of power, times this, is that change in dB
_TINY = np.finfo(float).tiny  # keeps the level of an exact zero finite


@overload
def power_to_db(power: float) -> float: ...
@overload
def power_to_db(power: NDArray[Any]) -> Reals: ...
def power_to_db(power: Any) -> Any:
    """Return 10 log10(power). Zero gives about -3,000 dB."""
    return 10 * np.log10(power + _TINY)


@overload
def db_to_power(level_db: float) -> float: ...
@overload
def db_to_power(level_db: NDArray[Any]) -> Reals: ...
def db_to_power(level_db: Any) -> Any:
    """Return the power, or the power ratio, of a level in dB."""
    return 10 ** (level_db / 10)


@overload
def amplitude_to_db(amplitude: complex) -> float: ...
@overload
def amplitude_to_db(amplitude: NDArray[Any]) -> Reals: ...
def amplitude_to_db(amplitude: Any) -> Any:
    """Return 20 log10|amplitude|, for real or complex amplitudes. Zero gives about -3,000 dB."""
    return power_to_db(np.abs(amplitude) ** 2)


@overload
def db_to_amplitude(level_db: float) -> float: ...
@overload
def db_to_amplitude(level_db: NDArray[Any]) -> Reals: ...
def db_to_amplitude(level_db: Any) -> Any:
    """Return the amplitude, or the amplitude ratio, of a level in dB."""
    return 10 ** (level_db / 20)


def mean_db(levels_db: ArrayLike, axis: int | None = None) -> Any:
    """Return the level of the mean power: levels are averaged in watts, never in dB."""
    return power_to_db(db_to_power(np.asarray(levels_db, dtype=float)).mean(axis=axis))
