"""Zero-forcing precoding, with the choice of users that it needs when the channel cannot carry them all."""

import numpy as np

from irsctl.solvers.slot.problem import bits_per_hz
from irsctl.solvers.water_filling import water_fill
from irsctl_units.arrays import Complexes, Reals

_DEPENDENT = 1e-12  # a smaller ratio of singular values is rounding


def _serve(channel: Complexes, weights: Reals, users: list[int]) -> tuple[float, Complexes]:
    """Return the rate and the (Nt, K) precoder when only `users` are served."""
    precoder = np.zeros(channel.shape[::-1], dtype=complex)
    left, singular, right = np.linalg.svd(channel[users], full_matrices=False)
    if singular[-1] <= _DEPENDENT * singular[0]:
        return 0.0, precoder
    inverse = right.conj().T / singular @ left.conj().T
    gains = 1 / np.linalg.norm(inverse, axis=0) ** 2
    powers = water_fill(gains, weights[users])
    precoder[:, users] = inverse * np.sqrt(gains * powers)
    return float(weights[users] @ bits_per_hz(gains * powers)), precoder


def zero_forcing(channel: Complexes, weights: Reals) -> Complexes:
    """Return the (Nt, K) water-filled precoder of unit norm, with greedy selection of the users."""
    users: list[int] = []
    rate, precoder = 0.0, np.zeros(channel.shape[::-1], dtype=complex)
    for _ in range(min(channel.shape)):
        trials = {k: _serve(channel, weights, [*users, k]) for k in range(len(channel)) if k not in users}
        best = max(trials, key=lambda k: trials[k][0])
        if trials[best][0] <= rate:
            break
        users.append(best)
        rate, precoder = trials[best]
    return precoder
