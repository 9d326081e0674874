"""Gradients of a slot's rate with respect to its two channels, by reverse-mode differentiation.

`by_x` is the gradient of the rate with respect to x, such that d rate = Re sum(conj(by_x) * dx). The
private functions work in nats.
Shapes are those of `slot_rates`.
"""

import numpy as np

from irsctl.solvers.frame.slot_rates import adjoint, inverse_factor
from irsctl.solvers.water_filling import water_fill
from irsctl_units.arrays import Complexes, Reals

_DEGENERATE = 1e-12  # eigenvalues closer than this share of the largest have no distinct eigenvectors


def slot_rate_gradient(scheme: str, outdated: Complexes, current: Complexes, streams: int) -> Complexes:
    """Return the (2, ..., K, Nt) gradients of `slot_rate`, by the outdated and by the current channel."""
    estimate = current if scheme == "perfect" else outdated
    left, singular, right = np.linalg.svd(estimate, full_matrices=False)
    modes, eigenvalues = adjoint(right), singular**2
    beams, expected = modes[..., :streams], eigenvalues[..., :streams]
    powers, precoded = water_fill(expected), current @ beams
    by_outdated, by_expected = np.zeros_like(outdated), np.zeros_like(expected)

    if scheme == "svd":
        combiners = left[..., :streams]
        mixing = adjoint(combiners) @ precoded
        by_mixing, by_powers = _through_interference(mixing, powers)
        by_precoded = combiners @ by_mixing
        # The left singular vectors of a matrix are the right ones of its adjoint.
        by_combiners = precoded @ adjoint(by_mixing)
        by_outdated += adjoint(_through_svd(adjoint(outdated), left, eigenvalues, by_combiners, by_expected))
    else:
        by_precoded, by_powers = _through_zero_forcing(
            precoded, None if scheme == "svd-zf-current" else powers
        )
    by_current = by_precoded @ adjoint(beams)
    if (
        scheme != "perfect"
    ):  # there, beams and powers are optimal, so their changes have no first-order effect
        by_expected = _through_water_filling(expected, powers, by_powers)
        by_outdated += _through_svd(outdated, modes, eigenvalues, adjoint(current) @ by_precoded, by_expected)
    return np.stack([by_outdated, by_current]) / np.log(2)


def _through_zero_forcing(precoded: Complexes, powers: Reals | None) -> tuple[Complexes, Reals]:
    """Return the gradients by the precoded channel and by the powers; None water-fills on the ZF gains."""
    factor = inverse_factor(precoded)
    inverse = factor @ adjoint(factor)
    gains = 1 / np.einsum("...mm->...m", inverse).real
    used = water_fill(gains) if powers is None else powers
    by_sinr = 1 / (1 + used * gains)
    scaled = inverse * gains[..., None, :]
    by_precoded = 2 * precoded @ (scaled * (used * by_sinr)[..., None, :]) @ adjoint(scaled)
    return by_precoded, np.zeros_like(gains) if powers is None else gains * by_sinr


def _through_interference(mixing: Complexes, powers: Reals) -> tuple[Complexes, Reals]:
    """Return the gradients by the (..., M, M) amplitudes of each stream at each output, and by the powers."""
    gains, others = np.abs(mixing) ** 2, 1 - np.eye(mixing.shape[-1])
    received = gains * powers[..., None, :]
    total, unwanted = (1 + part.sum(axis=-1, keepdims=True) for part in (received, received * others))
    by_received = 1 / total - others / unwanted
    return 2 * mixing * by_received * powers[..., None, :], (by_received * gains).sum(axis=-2)


def _through_water_filling(gains: Reals, powers: Reals, by_powers: Reals) -> Reals:
    """Return the gradient by the gains. A stream in use has the common level less 1 / gain."""
    used = powers > 0
    common = (by_powers * used).sum(axis=-1, keepdims=True) / used.sum(axis=-1, keepdims=True)
    return used * (by_powers - common) / np.maximum(gains, 1e-100) ** 2


def _through_svd(
    channel: Complexes, modes: Complexes, eigenvalues: Reals, by_beams: Complexes, by_eigenvalues: Reals
) -> Complexes:
    """Return the gradient by a channel H, given those by the leading eigenvectors and -values of H^H H.

    `modes` and `eigenvalues` come from the thin SVD. This is first-order perturbation theory.
    """
    streams = by_beams.shape[-1]
    beams, leading = modes[..., :streams], eigenvalues[..., None, :streams]

    def reciprocal(gaps: Reals) -> Reals:
        return 1 / np.where(np.abs(gaps) > _DEGENERATE * leading[..., :1] + 1e-200, gaps, np.inf)

    along_modes = adjoint(modes) @ by_beams
    turned = (
        modes @ (along_modes * reciprocal(leading - eigenvalues[..., None]))
        + (by_beams - modes @ along_modes) * reciprocal(leading)
        + beams * by_eigenvalues[..., None, :]
    )
    return channel @ turned @ adjoint(beams) + channel @ beams @ adjoint(turned)
