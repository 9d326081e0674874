"""The short timescale: what one slot carries when the transmitter's channel estimate is out of date.

Channels are (..., K, Nt), for one user with K antennas, and scaled to unit power and unit noise.
Rates are (...,), in bit/s/Hz.
"""

from collections.abc import Callable

import numpy as np

from irsctl.solvers.slot.problem import bits_per_hz, sinr_of
from irsctl.solvers.water_filling import water_fill
from irsctl_units.arrays import Complexes, Reals

SlotRate = Callable[[Complexes, Complexes, int], Reals]  # of (outdated, current, streams)


def _adjoint(matrices: Complexes) -> Complexes:
    return matrices.conj().swapaxes(-1, -2)


def _modes(channel: Complexes, streams: int) -> tuple[Complexes, Reals, Complexes]:
    """The strongest modes: receive vectors (..., K, M), power gains (..., M) and beams (..., Nt, M)."""
    left, singular, right = np.linalg.svd(channel, full_matrices=False)
    return left[..., :streams], singular[..., :streams] ** 2, _adjoint(right[..., :streams, :])


def zero_forcing_gains(combined: Complexes) -> Reals:
    """(..., M) SNR per unit of power behind a zero-forcing detector, for (..., K, M) precoded channels."""
    triangle = np.linalg.qr(combined, mode="r")
    # A stream that cannot be told from the others gets a vanishing gain instead of a singular matrix.
    least = 1e-16 * np.abs(triangle).max(axis=(-2, -1), keepdims=True) + 1e-70
    vanishing = np.eye(combined.shape[-1], dtype=bool) & (np.abs(triangle) < least)
    return 1 / (np.abs(np.linalg.inv(np.where(vanishing, least, triangle))) ** 2).sum(axis=-1)


def svd_zf(outdated: Complexes, current: Complexes, streams: int) -> Reals:
    """Beams and powers from the outdated channel; the receiver zero-forces on precoded pilots."""
    _, expected, beams = _modes(outdated, streams)
    return bits_per_hz(water_fill(expected) * zero_forcing_gains(current @ beams)).sum(axis=-1)


def svd_zf_current(outdated: Complexes, current: Complexes, streams: int) -> Reals:
    """As `svd_zf`, but water-filled on this slot's gains, which the receiver would have to feed back."""
    gains = zero_forcing_gains(current @ _modes(outdated, streams)[2])
    return bits_per_hz(water_fill(gains) * gains).sum(axis=-1)


def plain_svd(outdated: Complexes, current: Complexes, streams: int) -> Reals:
    """Both ends use the outdated SVD, so the streams leak into each other."""
    combiners, expected, beams = _modes(outdated, streams)
    received = _adjoint(combiners) @ current @ beams * np.sqrt(water_fill(expected))[..., None, :]
    return bits_per_hz(sinr_of(received)).sum(axis=-1)


def perfect_csi(outdated: Complexes, current: Complexes, streams: int) -> Reals:
    """The bound: SVD and water-filling on the current channel."""
    gains = np.linalg.svd(current, compute_uv=False)[..., :streams] ** 2
    return bits_per_hz(water_fill(gains) * gains).sum(axis=-1)


SCHEMES: dict[str, SlotRate] = {
    "svd-zf": svd_zf,
    "svd-zf-current": svd_zf_current,
    "svd": plain_svd,
    "perfect": perfect_csi,
}
