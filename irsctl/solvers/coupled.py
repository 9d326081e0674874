"""The best pattern of a panel whose elements are coupled."""

from collections.abc import Sequence
from copy import deepcopy

import numpy as np
from scipy.linalg import blas

from irsctl.solvers.discrete import LinearResponse, Moves, Response, best_pattern, climb
from irsctl_calibration.model.coupling import Multiport
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Complexes, Reals, States

_STARTS = 8  # more find a higher local maximum, each at the cost of one matrix inverse

_ANNEALING_STEPS = 5  # per element; more find a slightly higher maximum, each at the cost of O(N^2)
_TEMPERATURES = (0.9, 0.1)  # first and last, in nepers times elements; a hotter start forgets the pattern


class CoupledResponse:
    """The fields `direct + pickup @ inv(inv(diag(reflection)) - matrix) @ feed` of K links.

    `matrix` is (N, N) and symmetric, `table` holds the (N, S) reflections, and `pickup` and `feed` are
    (K, N). A move is a rank-one change, so the Sherman-Morrison formula prices it in O(K) and makes it
    in O(N^2).
    """

    def __init__(
        self,
        matrix: Complexes,
        table: Complexes,
        states: States,
        direct: Complexes,
        pickup: Complexes,
        feed: Complexes,
    ) -> None:
        self.levels, self.states, self._table = table.shape[1], states.copy(), table
        self._reflection = table[np.arange(len(table)), states]
        # [m, n] is the wave that reaches element m, by all paths, for a unit wave that leaves element n.
        self._paths = np.asfortranarray(
            np.linalg.solve(np.eye(len(table)) - matrix * self._reflection, matrix)
        )
        self.illuminate(direct, pickup, feed)

    @classmethod
    def of(cls, link: Multiport, states: States) -> "CoupledResponse":
        table = np.tile(link.coupling.cell, (len(states), 1))
        return cls(link.matrix, table, states, np.array([link.direct]), link.pickup[None], link.feed[None])

    def illuminate(self, direct: Complexes, pickup: Complexes, feed: Complexes) -> None:
        """Put the same panel, with its present pattern, in other links."""
        sent = np.stack([np.broadcast_to(feed, pickup.shape), pickup])
        # (2, K, N) the waves on each element from the source and, by reciprocity, from the receiver
        self._incident = sent + (sent * self._reflection) @ self._paths
        self._fields = direct + (pickup * self._incident[0]) @ self._reflection

    def fields(self) -> Complexes:
        return self._fields

    def steps(self, moves: Moves) -> Complexes:
        elements = moves // self.levels
        return (self._scattering(moves) * (self._incident[0] * self._incident[1])[:, elements]).T

    def make(self, moves: Moves) -> None:
        for move in moves:
            element, state = divmod(int(move), self.levels)
            scattering, column = self._scattering(move), self._paths[:, element].copy()
            arriving = self._incident[:, :, element, None]
            self._fields = self._fields + scattering * (arriving[0] * arriving[1])[:, 0]
            self._incident = self._incident + scattering * arriving * column
            self._paths = blas.zgeru(scattering, column, column, a=self._paths, overwrite_a=True)
            self.states[element], self._reflection[element] = state, self._table[element, state]

    def _scattering(self, moves: Moves) -> Complexes:
        """Return each move's change of reflection, with all the echoes that return to its element."""
        elements = moves // self.levels
        change = self._table.take(moves) - self._reflection[elements]
        return change / (1 - change * self._paths[elements, elements])


class JointResponse:
    """Several responses to one pattern, with their fields side by side."""

    def __init__(self, parts: Sequence[Response]) -> None:
        self._parts, self.levels, self.states = parts, parts[0].levels, parts[0].states

    def fields(self) -> Complexes:
        return np.concatenate([part.fields() for part in self._parts])

    def steps(self, moves: Moves) -> Complexes:
        return np.hstack([part.steps(moves) for part in self._parts])

    def make(self, moves: Moves) -> None:
        for part in self._parts:
            part.make(moves)


def response_of(link: LinkModel, states: States) -> Response:
    """Return the field of a link, coupled or not, as a local search needs it."""
    if link.multiport:
        return CoupledResponse.of(link.multiport, states)
    return LinearResponse(np.array([link.direct]), link.terms[..., None], states)


def log_amplitude(fields: Complexes) -> Reals:
    """Return the merit of the first of (..., K) fields, whatever its unit."""
    return np.log(np.abs(fields[..., 0]) + np.finfo(float).tiny)


def annealed(start: CoupledResponse, rng: np.random.Generator) -> CoupledResponse:
    """Return a local maximum of the first field that is at least as strong as `start`.

    Strong coupling makes many maxima, and a climb stops at the nearest. This is simulated annealing without
    rejection: each step draws one move by its Boltzmann weight.
    """
    size = len(start.states)
    walker, moves = deepcopy(start), np.arange(size * start.levels)
    for temperature in np.geomspace(*_TEMPERATURES, _ANNEALING_STEPS * size) / size:
        values = log_amplitude(walker.fields() + walker.steps(moves)) / temperature
        values[moves[:: walker.levels] + walker.states] = -np.inf
        walker.make(np.argmax(values + rng.gumbel(size=len(moves)), keepdims=True))
    return max((walker, deepcopy(start)), key=lambda each: climb(each, log_amplitude)[-1])


def aligned_starts(direct: complex, terms: Complexes, count: int = _STARTS) -> list[States]:
    """Return the best pattern of a linear model, and the patterns aligned to `count - 1` other phases."""
    best = best_pattern(direct, terms)
    phase = np.angle(direct + terms[np.arange(len(terms)), best].sum())
    turns = np.exp(-1j * (phase + 2 * np.pi * np.arange(1, count) / count))
    return [best, *(turns[:, None, None] * terms).real.argmax(axis=2).astype(np.uint8)]


def best_coupled_pattern(link: Multiport, starts: Sequence[States] = ()) -> States:
    """Return the highest local maximum of the power, from `starts` or else from the uncoupled beams."""
    starts = starts or aligned_starts(link.direct, np.outer(link.pickup * link.feed, link.coupling.cell))
    responses = (CoupledResponse.of(link, states) for states in starts)
    return max(((climb(each, log_amplitude)[-1], each.states) for each in responses), key=lambda end: end[0])[
        1
    ]


def best_link_pattern(link: LinkModel) -> States:
    """Return a link's strongest pattern: exact without coupling, and a local maximum with it."""
    if link.multiport:
        return best_coupled_pattern(link.multiport, aligned_starts(link.direct, link.terms))
    return best_pattern(link.direct, link.terms)
