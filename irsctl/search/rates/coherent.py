"""Learn links from receivers that give a phase. Fields are linear in the states, so about 2 N readings do."""

from collections.abc import Iterator
from itertools import count
from math import isqrt

import numpy as np

from irsctl.search.budget import ReadingLog
from irsctl.search.protocol import Rig, Search
from irsctl_calibration.fit.link_fit import fit_link
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Complexes, Reals, States

MOST_ELEMENTS = 1024  # a block of patterns has N x N states
# One block has about as many readings as gains, and from that a fit cannot tell signal from noise. With two
# it can, and can also correct a cell of four states.
FEWEST_BLOCKS = 2
_MOST_BLOCKS = 8  # beyond this the error falls too slowly to be worth the readings
_GOOD_ERROR = 0.02  # of the power that the states control; it costs a beam 0.1 dB


def block_length(rig: Rig) -> int:
    """Return the number of patterns in an orthogonal block: a few more than there are elements."""
    primes = (p for p in count(3, 4) if all(p % d for d in range(3, isqrt(p) + 1, 2)))
    return 1 + next(p for p in primes if p >= rig.size)


def orthogonal_blocks(rig: Rig, rng: np.random.Generator) -> Iterator[States]:
    """Yield (block_length, N) patterns whose elements switch between opposite states, orthogonally.

    A block is Paley's Hadamard matrix, shuffled and added to a random pattern so that no row is a beam.
    Successive blocks take turns among each element's pairs of opposite states.
    """
    prime, half = block_length(rig) - 1, rig.levels // 2
    squares = np.isin(np.arange(prime), np.arange(prime) ** 2 % prime)
    first = rig.random_states(rng)
    for block in count():
        flips = squares[(np.arange(prime)[:, None] + rng.permutation(prime)[: rig.size]) % prime]
        flips = np.vstack([flips, np.zeros(rig.size, bool)]) ^ (rng.random(rig.size) < 0.5)
        yield rng.permutation((first + block + flips * half.astype(int)) % rig.levels).astype(np.uint8)


def fitted_links(rig: Rig, states: States, fields: Complexes, rng: np.random.Generator) -> list[LinkModel]:
    """Return a model for each column of the (M, L) fields that were read for (M, N) patterns."""
    cells = tuple(panel.cell for panel in rig.panels)
    return [fit_link(states, column, cells, rig.sizes, rng) for column in fields.T]


def coherent_links(
    rig: Rig, noise: Reals, rng: np.random.Generator, budget: int | None
) -> Search[tuple[LinkModel, ...]]:
    """Return each user's link, from as many orthogonal blocks as the (users,) `noise` calls for."""
    log = ReadingLog(rig, budget)
    for taken, block in enumerate(orthogonal_blocks(rig, rng), 1):
        for states in block:
            yield from log.measure(states)
        fields = np.array([seen.field for seen in log.seen])
        good = np.all(noise / taken < _GOOD_ERROR * (fields.var(axis=0) - noise)) and taken >= FEWEST_BLOCKS
        if good or taken == _MOST_BLOCKS or log.left < len(block):
            break
    return tuple(fitted_links(rig, np.array([seen.probe.states for seen in log.seen]), fields, rng))
