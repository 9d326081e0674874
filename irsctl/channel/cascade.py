"""The channel through one or several surfaces, and how many streams it carries.

G is (N, Nt), transmitter to surface; Hr is (K, N), surface to users; Hd is (K, Nt), the direct path.
"""

from collections.abc import Sequence

import numpy as np

from irsctl_units.arrays import Complexes, Reals
from irsctl_units.decibels import db_to_power


def effective_channel(G: Complexes, Hr: Complexes, Hd: Complexes, reflection: Complexes) -> Complexes:
    """Return the (K, Nt) channel that the users see: Hd + Hr diag(reflection) G."""
    return Hd + (Hr * reflection) @ G


def cascaded_channel(G: Complexes, Hr: Complexes) -> Complexes:
    """Return the (K, N, Nt) path from each antenna through each element to each user."""
    return Hr[:, :, None] * G


def join_surfaces(surfaces: Sequence[tuple[Complexes, Complexes]]) -> tuple[Complexes, Complexes]:
    """Join several surfaces into one (G, Hr), with their elements one surface after the other."""
    return np.vstack([G for G, _ in surfaces]), np.hstack([Hr for _, Hr in surfaces])


def channel_eigenvalues(channel: Complexes) -> Reals:
    """Return the (K,) eigenvalues of H H^H for a (K, Nt) channel, falling, as fractions of the largest."""
    singular = np.linalg.svd(channel, compute_uv=False)
    relative = singular / singular[0] if singular[0] > 0 else singular
    return np.pad(relative**2, (0, len(channel) - len(singular)))


def channel_rank(channel: Complexes, within_db: float = 120.0) -> int:
    """Return the number of eigenvalues that lie within `within_db` of the largest."""
    return int(np.sum(channel_eigenvalues(channel) > db_to_power(-within_db)))
