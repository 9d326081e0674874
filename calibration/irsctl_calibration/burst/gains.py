"""Factor the Walsh coefficients of a burst into one gain per element and one cell.

Everything here is in the phase of the steady field, so that the real part is radial and the imaginary part
tangential. Their noise differs: beside a strong direct path, phase noise spoils only the tangential part.
"""

from dataclasses import dataclass

import numpy as np

from irsctl_units.arrays import Complexes, Reals

_CELL_ERROR = 0.5  # the prior's standard deviation of a contrast, relative to the declared cell's size
_SWEEPS = 3  # of alternating least squares; each begins near the answer
_POWER_STEPS = 3  # that reweight the prior's variance; more change it by far less than its error


@dataclass(frozen=True, eq=False)
class Factors:
    """The Gaussian posterior of the gains, for the most probable cell."""

    gains: Complexes  # (N,) posterior means
    variance: float  # of each gain
    contrasts: Complexes  # the cell's, with the size and roughly the phase of the declared ones
    ratio: float  # the least-squares gains' power over that which noise alone would give them: an F ratio


def factored(coefficients: Complexes, noise: Reals, declared: Complexes) -> Factors:
    """Return the gains and contrasts whose outer product explains (N, contrasts) coefficients.

    `noise` holds the variances of a coefficient's real and imaginary part. The `declared` contrasts are the
    cell's prior, and set the size and the phase, which the product leaves open.
    """
    size, contrasts = np.linalg.norm(declared), declared
    if len(declared) > 1:
        # The leading eigenvector finds even a cell that is far from the declared one, such as its conjugate.
        # Where only the radial parts are known, the two are alike, and the declared one is kept.
        evened = coefficients.real + 1j * coefficients.imag * min(noise[0] / noise[1], 1) ** 0.25
        values, vectors = np.linalg.eigh(evened.T @ evened.conj())
        if values[-1] > 2 * values[-2]:
            contrasts = size * vectors[:, -1] * np.exp(1j * np.angle(np.vdot(vectors[:, -1], declared)))
        for _ in range(_SWEEPS):
            gains = _gains_given(contrasts, coefficients, noise).gains
            information, scores = _normal_equations(gains, coefficients.T, noise)
            prior = 2 / (_CELL_ERROR * size) ** 2
            scores += prior * np.array([declared.real, declared.imag])
            contrasts = np.array([1, 1j]) @ np.linalg.solve(information + prior * np.eye(2), scores)
            contrasts *= size / np.linalg.norm(contrasts)
    return _gains_given(contrasts, coefficients, noise)


def _gains_given(contrasts: Complexes, coefficients: Complexes, noise: Reals) -> Factors:
    """Return the posterior under a circular Gaussian prior, whose variance is estimated (empirical Bayes)."""
    information, scores = _normal_equations(contrasts, coefficients, noise)
    precisions, axes = np.linalg.eigh(information)
    errors = 1 / np.maximum(precisions, 1e-12 * precisions[-1])
    estimates = errors[:, None] * (axes.T @ scores)  # (2, N) least-squares gains, along the two axes
    powers, prior = np.mean(estimates**2, axis=1), errors.min()
    for _ in range(_POWER_STEPS):
        weights = ((prior + errors.min()) / (prior + errors)) ** 2
        prior = max(np.average(powers - errors, weights=weights), errors.min() / 10)
    shrinkage = prior / (prior + errors)
    gains = np.array([1, 1j]) @ axes @ (shrinkage[:, None] * estimates)
    return Factors(gains, float(shrinkage @ errors), contrasts, float(np.mean(powers / errors)))


def _normal_equations(known: Complexes, products: Complexes, noise: Reals) -> tuple[Reals, Reals]:
    """Return the (2, 2) information and (2, M) scores of the parts of M unknowns, from (M, K) products.

    Each product is an unknown times one of the (K,) `known` factors.
    """
    radial, tangential = np.array([known.real, -known.imag]), np.array([known.imag, known.real])
    information = radial @ radial.T / noise[0] + tangential @ tangential.T / noise[1]
    return information, radial @ products.real.T / noise[0] + tangential @ products.imag.T / noise[1]
