"""Where a frame's search starts, and the coordinates in which a swarm moves.

A swarm makes little headway among hundreds of phases. But at an optimum, each element has the phase of
the rate's gradient, and that gradient is a mix of the patterns that focus on the channel's paths. So our
swarm moves among the complex weights of a few such patterns (beamspace), whatever the surface's size.
"""

from dataclasses import dataclass

import numpy as np

from irsctl.channel.fading import complex_normal
from irsctl.solvers.frame.alignment import seed_phases
from irsctl.solvers.frame.samples import Samples
from irsctl_units.arrays import Complexes, Reals

_EIGENPATTERNS = 8  # more can follow a richer channel, and slow the swarm down
_POWER_ITERATIONS = 6  # the weaker eigenpatterns need not be exact, as they are only coordinates
_TURNS = 4  # common phase shifts of the aligned pattern; with a discrete cell, each rounds differently


@dataclass(frozen=True, eq=False)
class Starts:
    """The first positions of P particles."""

    positions: Reals  # (P, N) phases, or (P, 2 D) real and imaginary parts of the weights of `basis`
    basis: Complexes | None = None  # (D, N)

    def phases(self, positions: Reals) -> Reals:
        """Return the (..., N) phases that `positions` stand for."""
        if self.basis is None:
            return positions
        return np.angle(np.ascontiguousarray(positions).view(complex) @ self.basis)


def random_starts(elements: int, particles: int, rng: np.random.Generator) -> Starts:
    """Return uniformly random phases, as the published swarm has."""
    return Starts(rng.uniform(-np.pi, np.pi, (particles, elements)))


def beamspace_starts(
    samples: Samples,
    steady: tuple[Complexes, Complexes],
    streams: int,
    particles: int,
    rng: np.random.Generator,
) -> Starts:
    """Return the patterns that suit the `steady` direct and cascaded channel, then random mixes."""
    seeds = np.exp(1j * seed_phases(*steady, streams, rng))
    basis = np.vstack([seeds, eigenpatterns(samples, seeds.shape[1], rng)])
    exact = np.eye(len(seeds), len(basis))
    turned = np.exp(2j * np.pi * np.arange(1, _TURNS) / _TURNS)[:, None] * exact[0]
    mixes = complex_normal(rng, (particles, len(basis)))
    mixes[:, : len(seeds)] *= rng.random((particles, 1)) ** 2  # most mixes owe little to the seeds
    return Starts(np.vstack([2 * exact, 2 * turned, mixes])[:particles].view(float), basis)


def eigenpatterns(samples: Samples, elements: int, rng: np.random.Generator) -> Complexes:
    """Return the (D, N) leading eigenvectors of the cascaded channel's covariance over the elements.

    They come from subspace iteration, so no N x N matrix is formed. The first has entries of RMS 1, and
    the others are scaled by the amplitudes that they collect.
    """
    vectors = complex_normal(rng, (min(_EIGENPATTERNS, elements), elements))
    for _ in range(_POWER_ITERATIONS):
        channels = samples.reflected(vectors).reshape(-1, *samples.direct.shape)
        images = np.array([samples.by_reflection(channel) for channel in channels])
        _, eigenvalues, vectors = np.linalg.svd(images, full_matrices=False)
    return vectors * np.sqrt(elements * (eigenvalues + 1e-300) / (eigenvalues[0] + 1e-300))[:, None]
