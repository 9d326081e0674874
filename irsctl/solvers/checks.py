"""Checks of a caller's arguments. Each returns them as arrays, or raises ValueError with the cure."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from irsctl_units.arrays import Complexes, Reals
from irsctl_units.decibels import db_to_amplitude

MAX_USERS = 256
MAX_ANTENNAS = 1024
MAX_PATHS = 2**26  # users x elements x antennas; 1 GiB of complex numbers
# Beyond this, rounding in double precision outweighs the noise.
MAX_SNR_DB = 240.0


def numbers(name: str, values: ArrayLike) -> NDArray[Any]:
    """Return `values` as an array of finite numbers, of whatever type they have."""
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} has rows of unequal length. Give a rectangular array.") from error
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{name} does not hold numbers. Give real or complex values.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity. Replace or remove those values.")
    return array


def complexes(name: str, values: ArrayLike, axes: tuple[str, ...]) -> Complexes:
    """Return `values` as a complex array with the named axes, none of them empty."""
    array = numbers(name, values)
    if array.ndim != len(axes) or array.size == 0:
        raise ValueError(f"{name} has shape {array.shape}. Give it as ({', '.join(axes)}).")
    return array.astype(complex, copy=False)


def levels(name: str, values: ArrayLike, count: int, *, zero_allowed: bool = False) -> Reals:
    """Return (count,) positive linear values, from one for all or one each."""
    array = numbers(name, values)
    if array.size not in (1, count) or array.squeeze().ndim > 1:
        wanted = "one number" if count == 1 else f"one number, or one for each of the {count} users"
        raise ValueError(f"{name} has shape {array.shape}. Give {wanted}.")
    real = np.broadcast_to(array.real.astype(float).ravel(), count)
    if np.any(array.imag) or np.any(real < 0) or not (real.any() if zero_allowed else real.all()):
        wanted = "none negative and at least one above zero" if zero_allowed else "above zero"
        raise ValueError(f"{name} is {array.squeeze()}. Give real, linear values (not dB), {wanted}.")
    return real


def count_within(name: str, value: int, lowest: int, highest: int) -> int:
    if not isinstance(value, int | np.integer) or not lowest <= value <= highest:
        raise ValueError(f"{name} is {value}. Give a whole number from {lowest} to {highest:,}.")
    return int(value)


def hops(G: ArrayLike, Hr: ArrayLike, Hd: ArrayLike | None) -> tuple[Complexes, Complexes, Complexes]:
    """Return G (N, Nt), Hr (K, N) and Hd (K, Nt), checked against each other. Hd is zero if left out."""
    first = complexes("G", G, ("elements", "antennas"))
    second = complexes("Hr", Hr, ("users", "elements"))
    (elements, antennas), users = first.shape, len(second)
    if second.shape[1] != elements:
        raise ValueError(
            f"G has shape {first.shape} and Hr has shape {second.shape}, so they disagree on the number of "
            "elements. Give G as (elements, antennas) and Hr as (users, elements)."
        )
    check_size(users, elements, antennas)
    if Hd is None:
        return first, second, np.zeros((users, antennas), dtype=complex)
    direct = complexes("Hd", Hd, ("users", "antennas"))
    if direct.shape != (users, antennas):
        raise ValueError(f"Hd has shape {direct.shape}. Give it as (users, antennas) = {(users, antennas)}.")
    return first, second, direct


def check_size(users: int, elements: int, antennas: int) -> None:
    if users > MAX_USERS or antennas > MAX_ANTENNAS or users * elements * antennas > MAX_PATHS:
        raise ValueError(
            f"{users:,} users, {elements:,} elements and {antennas:,} antennas pass the limits of "
            f"{MAX_USERS} users, {MAX_ANTENNAS:,} antennas and {MAX_PATHS:,} for the product of all three. "
            "Check the order of the axes, or group elements."
        )


def check_snr(largest_amplitude: float) -> None:
    """Refuse a channel whose amplitude, relative to the noise at full power, can pass the limit."""
    if not largest_amplitude < db_to_amplitude(MAX_SNR_DB):
        raise ValueError(
            f"the SNR could pass {MAX_SNR_DB:g} dB, more than double precision resolves. "
            "Check that power and noise are in the same linear unit and that the channels hold the path loss."
        )
