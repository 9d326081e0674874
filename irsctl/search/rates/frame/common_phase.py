"""Recover the common phase that each channel sample lost, where the receiver gives only relative phases.

With the right phases the samples are linear in the reflections. This is phase retrieval, and is solved by
alternating projections (Gerchberg and Saxton) from two starts.
"""

import numpy as np
from scipy.linalg import orth
from scipy.sparse.linalg import LinearOperator, eigsh

from irsctl.search.protocol import Rig
from irsctl.search.rates.coherent import fitted_links
from irsctl.solvers.alphabet import look_up
from irsctl_units.arrays import Complexes, States

_PROJECTIONS = 60  # they settle within about 30 from a good start, and never from a bad one


def rephased(rig: Rig, states: States, samples: Complexes, rng: np.random.Generator) -> Complexes:
    """Return the (M, L) `samples` of (M, N) patterns, with each row turned into one common phase.

    The samples are scaled to unit noise.
    """
    span = orth(np.column_stack([np.ones(len(states)), look_up(rig.reflection, states)]))
    starts = _spectral_start(span, samples), _amplitude_start(rig, states, samples, rng)
    return min((_projected(span, start) for start in starts), key=lambda end: end[1])[0]


def turned_onto(samples: Complexes, models: Complexes) -> Complexes:
    """Return each row of `samples` with the phase that brings it closest to that row of `models`."""
    return samples * np.exp(1j * np.angle(np.sum(models * samples.conj(), axis=-1, keepdims=True)))


def _covariance(rows: Complexes) -> Complexes:
    """Return the (L, L) covariance of the rows, plus the unit noise that keeps it invertible."""
    return rows.conj().T @ rows / len(rows) + np.eye(rows.shape[1])


def _spectral_start(span: Complexes, samples: Complexes) -> Complexes:
    """Return the samples with the phases of the free factors that bring them closest to `span`.

    This is an eigenvector problem. It is exact without noise, unless all columns vary alike.
    """
    white = samples @ np.linalg.cholesky(np.linalg.inv(_covariance(samples)))
    white /= np.linalg.norm(white, axis=1, keepdims=True)

    def explained(factors: Complexes) -> Complexes:
        return np.sum(span @ (span.conj().T @ (factors.reshape(-1, 1) * white)) * white.conj(), axis=1)

    operator = LinearOperator((len(white), len(white)), explained, dtype=complex)
    factors = eigsh(operator, 1, v0=np.ones(len(white)), tol=1e-3)[1]
    return samples * np.exp(1j * np.angle(factors))


def _amplitude_start(rig: Rig, states: States, samples: Complexes, rng: np.random.Generator) -> Complexes:
    """Return the samples with the phases of a link fit to the size of their principal component."""
    principal = samples @ np.linalg.eigh(_covariance(samples))[1][:, -1]
    (link,) = fitted_links(rig, states, np.abs(principal)[:, None], rng)
    return samples * np.exp(1j * np.angle(link.field(states) * principal.conj()))[:, None]


def _projected(span: Complexes, samples: Complexes) -> tuple[Complexes, float]:
    """Return the samples at the likeliest phases nearby, and the log-determinant of what is unexplained."""
    for _ in range(_PROJECTIONS):
        fitted = span @ (span.conj().T @ samples)
        scatter = _covariance(samples - fitted)
        samples = turned_onto(samples, fitted @ np.linalg.inv(scatter))
    return samples, float(np.linalg.slogdet(scatter)[1])
