"""The short timescale: SVD precoding from an outdated channel estimate, and the SINRs that result.

Channels are (..., K, Nt), for one user with K antennas, and scaled to unit power and unit noise.
M is the number of streams.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from irsctl.solvers.slot.problem import bits_per_hz, sinr_of
from irsctl.solvers.water_filling import water_fill
from irsctl_units.arrays import Complexes, Reals

Scheme = Callable[[Complexes, Complexes, int], Reals]  # (outdated, current, streams) to (..., M) SINRs


def adjoint(matrices: Complexes) -> Complexes:
    return matrices.conj().swapaxes(-1, -2)


@dataclass(frozen=True, eq=False)
class SvdPrecoder:
    """The strongest modes of a channel estimate, and their water-filled powers."""

    combiners: Complexes  # (..., K, M) left singular vectors
    beams: Complexes  # (..., Nt, M) right singular vectors
    powers: Reals  # (..., M), which sum to 1


def svd_precoder(estimate: Complexes, streams: int) -> SvdPrecoder:
    """Return the precoder that reaches the capacity of the channel `estimate` with `streams` streams."""
    left, singular, right = np.linalg.svd(estimate, full_matrices=False)
    powers = water_fill(singular[..., :streams] ** 2)
    return SvdPrecoder(left[..., :streams], adjoint(right[..., :streams, :]), powers)


def inverse_factor(precoded: Complexes) -> Complexes:
    """Return (..., M, M) X with X X^H = (C^H C)^-1, for (..., K, M) precoded channels C."""
    triangle = np.linalg.qr(precoded, mode="r")
    # A stream that cannot be told from the others gets a vanishing gain instead of a singular matrix.
    least = 1e-16 * np.abs(triangle).max(axis=(-2, -1), keepdims=True) + 1e-70
    vanishing = np.eye(precoded.shape[-1], dtype=bool) & (np.abs(triangle) < least)
    return np.linalg.inv(np.where(vanishing, least, triangle)).astype(complex, copy=False)


def zero_forcing_sinr(precoded: Complexes, powers: Reals | float = 1.0) -> Reals:
    """Return the (..., M) SINRs behind a zero-forcing detector, for the (..., K, M) channel times beams."""
    return powers / (np.abs(inverse_factor(precoded)) ** 2).sum(axis=-1)


def combined_sinr(combiners: Complexes, precoded: Complexes, powers: Reals) -> Reals:
    """Return the (..., M) SINRs behind (..., K, M) combiners of unit norm, for the channel times beams."""
    return sinr_of(adjoint(combiners) @ precoded * np.sqrt(powers)[..., None, :])


def svd_zf(outdated: Complexes, current: Complexes, streams: int) -> Reals:
    """Return the SINRs of beams and powers from the outdated channel, and a zero-forcing detector."""
    precoder = svd_precoder(outdated, streams)
    return zero_forcing_sinr(current @ precoder.beams, precoder.powers)


def svd_zf_current(outdated: Complexes, current: Complexes, streams: int) -> Reals:
    """Return the SINRs of `svd_zf` with water-filling on this slot's gains, which needs feedback."""
    gains = zero_forcing_sinr(current @ svd_precoder(outdated, streams).beams)
    return water_fill(gains) * gains


def plain_svd(outdated: Complexes, current: Complexes, streams: int) -> Reals:
    """Return the SINRs when both ends use the outdated SVD, so that the streams interfere."""
    precoder = svd_precoder(outdated, streams)
    return combined_sinr(precoder.combiners, current @ precoder.beams, precoder.powers)


def perfect_csi(outdated: Complexes, current: Complexes, streams: int) -> Reals:
    """Return the SINRs of SVD and water-filling on the current channel, whose rate bounds the others."""
    gains = np.linalg.svd(current, compute_uv=False)[..., :streams] ** 2
    return water_fill(gains) * gains


SCHEMES: dict[str, Scheme] = {
    "svd-zf": svd_zf,
    "svd-zf-current": svd_zf_current,
    "svd": plain_svd,
    "perfect": perfect_csi,
}


def slot_rate(scheme: str, outdated: Complexes, current: Complexes, streams: int) -> Reals:
    """Return the (...,) rates of the named scheme, in bit/s/Hz."""
    return bits_per_hz(SCHEMES[scheme](outdated, current, streams)).sum(axis=-1)
