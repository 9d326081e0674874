"""Patterns that suit the steady part of a fading link: the baseline, and the seeds of the other methods.

`direct` is (K, Nt) and `cascaded` is (K, N, Nt), scaled to unit power and unit noise.
"""

import numpy as np

from irsctl_units.arrays import Complexes, Reals

# These counts trade time against how closely a seed reaches its local optimum.
_ALIGNING_STEPS = 50
_MULTIPLEXING_STEPS = 200


def aligned_phases(direct: Complexes, cascaded: Complexes) -> Reals:
    """Return the (N,) phases that maximise the strongest mode, by alternating them with its beams."""
    receiving, _, sending = cascaded.shape
    combiner = np.linalg.svd(cascaded.reshape(receiving, -1), full_matrices=False)[0][:, 0].conj()
    beam = np.linalg.svd(cascaded.reshape(-1, sending), full_matrices=False)[2][0].conj()
    for _ in range(_ALIGNING_STEPS):
        phases = np.angle(combiner @ direct @ beam) - np.angle(combiner @ (cascaded @ beam))
        left, _, right = np.linalg.svd(direct + np.exp(1j * phases) @ cascaded, full_matrices=False)
        combiner, beam = left[:, 0].conj(), right[0].conj()
    return phases


def multiplexing_phases(direct: Complexes, cascaded: Complexes, start: Reals, streams: int) -> Reals:
    """Return the (N,) phases near `start` that maximise the rate of `streams` of equal power, by L-BFGS."""
    from scipy.optimize import minimize  # slow to import, and `irsctl solve` mostly does without it

    def loss(phases: Reals) -> tuple[float, Reals]:
        reflection = np.exp(1j * phases)
        left, singular, right = np.linalg.svd(direct + reflection @ cascaded, full_matrices=False)
        gains = singular[:streams]
        by_channel = left[:, :streams] * (2 * gains / (streams + gains**2)) @ right[:streams]
        by_element = np.einsum("knt,kt->n", cascaded, by_channel.conj())
        nats = np.log1p(gains**2 / streams).sum() + 1e-300
        return -np.log(nats), (by_element * reflection).imag / nats

    options = {"maxiter": _MULTIPLEXING_STEPS, "gtol": 0.0, "ftol": 1e-6}
    return minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x


def seed_phases(direct: Complexes, cascaded: Complexes, streams: int, rng: np.random.Generator) -> Reals:
    """Return (M, N) seeds: the aligned phases, then the best found for two streams and for all."""
    aligned = aligned_phases(direct, cascaded)
    start = aligned + 0.1 * rng.standard_normal(len(aligned))  # alignment may be a saddle point
    several = [multiplexing_phases(direct, cascaded, start, n) for n in sorted({streams, min(streams, 2)})]
    return np.vstack([aligned, *several])
