"""Discrete patterns: the exact optimum for one receiver, and a local search for any other objective.

A *move* puts one element in another state. It is numbered `element * S + state`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from irsctl_units.arrays import Complexes, Reals, States

_ROUNDING_RAD = 1e-12  # phases this close count as equal; it is above the rounding error of an angle
_LEAST_GAIN = 1e-9  # of the merit; a smaller one may be rounding
# Of moves ranked by a gradient, so many are tried alone and so many in pairs. More cost time in each pass.
_RANKED_ALONE, _RANKED_IN_PAIRS = 48, 12

Moves = NDArray[np.intp]
Merit = Callable[[Complexes], Reals]  # from (..., K) fields to (...) values; higher is better


def best_pattern(direct: complex, terms: Complexes) -> States:
    """Return the (N,) states that maximise |direct + sum_n terms[n, state_n]|, for any (N, S) table.

    At the optimum every element is in the state that reaches furthest along the phase of the sum. As
    that phase turns through a circle an element changes state at most S times, so there are at most
    N * S candidates, each one step from the last: O(N log N) for a given S.
    """
    terms = np.asarray(terms, dtype=complex)
    if terms.ndim != 2 or not 1 <= terms.shape[1] <= 256:
        raise ValueError(f"terms has shape {terms.shape}; give elements x states, with 1 to 256 states.")
    if not (np.isfinite(terms).all() and np.isfinite(direct)):
        raise ValueError("The channel holds NaN or infinity; give finite values.")
    phases, visited = _walk_hulls(terms)
    values = np.take_along_axis(terms, visited.astype(np.intp), axis=1)
    order = np.argsort(phases, axis=None, kind="stable")[: np.isfinite(phases).sum()]
    sums = direct + values[:, 0].sum() + np.cumsum(np.append(0, np.diff(values).ravel()[order]))
    steps_taken = np.bincount(order[: np.argmax(np.abs(sums))] // phases.shape[1], minlength=len(terms))
    return visited[np.arange(len(terms)), steps_taken]


def _walk_hulls(terms: Complexes) -> tuple[Reals, States]:
    """Walk anticlockwise round each element's convex hull, from its rightmost state.

    Returns the (N, K) phases at which the element steps on, infinite once it has gone round, and the
    (N, K + 1) states that it passes through.
    """
    elements = np.arange(len(terms))
    state, phase = terms.real.argmax(axis=1), np.zeros(len(terms))
    phases, visited = [], [state]
    for _ in range(2 * terms.shape[1]):  # states on one straight line may each be passed twice
        edges = terms - terms[elements, state][:, None]
        turns = (np.angle(edges) - np.pi / 2 - phase[:, None] + _ROUNDING_RAD) % (2 * np.pi)
        turns[edges == 0] = 4 * np.pi
        state = turns.argmin(axis=1)
        phase = phase + np.maximum(turns[elements, state] - _ROUNDING_RAD, 0)
        phases.append(np.where(phase <= 2 * np.pi + _ROUNDING_RAD, phase, np.inf))
        visited.append(state)
        if np.isinf(phases[-1]).all():
            break
    return np.stack(phases, axis=1), np.stack(visited, axis=1).astype(np.uint8)


class Response(Protocol):
    """K complex fields that depend on a pattern, at the pattern where a local search now stands."""

    levels: int  # S
    states: States  # (N,)

    def fields(self) -> Complexes:
        """Return the (K,) fields."""

    def steps(self, moves: Moves) -> Complexes:
        """Return the (moves, K) change of the fields that each move would make by itself."""

    def make(self, moves: Moves) -> None:
        """Change `states`."""


class LinearResponse:
    """fields = direct + sum_n terms[n, state_n] * paths[n], for (N, S, K or 1) terms and (N, K) paths."""

    def __init__(
        self, direct: Complexes, terms: Complexes, states: States, paths: Complexes | None = None
    ) -> None:
        self.levels, self.states = terms.shape[1], states.copy()
        self._direct, self._terms = direct, terms
        self._paths = np.ones((len(terms), 1)) if paths is None else paths

    def fields(self) -> Complexes:
        return self._direct + (self._terms[np.arange(len(self.states)), self.states] * self._paths).sum(
            axis=0
        )

    def steps(self, moves: Moves) -> Complexes:
        elements, new = np.divmod(moves, self.levels)
        changes = self._terms[elements, new] - self._terms[elements, self.states[elements]]
        return changes * self._paths[elements]

    def make(self, moves: Moves) -> None:
        self.states[moves // self.levels] = moves % self.levels


@dataclass(frozen=True, eq=False)
class Trials:
    """Patterns near the present one. Each is a row of `groups`, which marks the `moves` that it makes."""

    moves: Moves
    groups: csr_array | None = None  # None: each move is tried by itself

    def totals(self, values: NDArray[np.inexact]) -> NDArray[np.inexact]:
        """Return each trial's sum of (moves, ...) values."""
        return values if self.groups is None else self.groups @ values

    def moves_of(self, trial: int) -> Moves:
        if self.groups is None:
            return self.moves[[trial]]
        return self.moves[self.groups.indices[slice(*self.groups.indptr[trial : trial + 2])]]


Neighbourhood = Callable[[Response], Trials]


def single_moves(response: Response) -> Trials:
    """Return every change of one element."""
    return Trials(np.flatnonzero(np.arange(response.levels) != response.states[:, None]))


def paired_moves(moves: Moves, levels: int) -> Trials:
    """Return every pair of `moves` that changes two different elements."""
    elements = moves // levels
    members = np.argwhere(elements[:, None] < elements).ravel()
    return _grouped(moves, members, np.full(len(members) // 2, 2))


def ranked_moves(estimates: Reals) -> Trials:
    """Return the moves of greatest (N, S) estimated gain: alone, in pairs, and in growing groups.

    It suits a merit that is dear to evaluate, and spares a large surface one pass for each element.
    """
    best = estimates.max(axis=1)
    elements = np.argsort(-best)[: max(_RANKED_ALONE, int(np.sum(best > 0)))]
    count = len(elements)
    alone = np.arange(min(count, _RANKED_ALONE))
    paired = np.column_stack(np.triu_indices(min(count, _RANKED_IN_PAIRS), 1))
    sizes = np.ceil(count / 1.5 ** np.arange(np.log(count) / np.log(1.5))).astype(int)
    return _grouped(
        elements * estimates.shape[1] + estimates.argmax(axis=1)[elements],
        np.concatenate([alone, paired.ravel(), *map(np.arange, sizes)]),
        np.concatenate([np.ones_like(alone), np.full(len(paired), 2), sizes]),
    )


def _grouped(moves: Moves, members: Moves, sizes: Moves) -> Trials:
    starts = np.append(0, np.cumsum(sizes))
    return Trials(moves, csr_array((np.ones(len(members)), members, starts), (len(sizes), len(moves))))


def move_costs(response: Response, moves: Moves, costs: Reals | None) -> Reals:
    """Return what each move adds to the cost of the pattern, for (N, S) `costs` of the states."""
    if costs is None:
        return np.zeros(len(moves))
    elements = moves // response.levels
    return costs.take(moves) - costs[elements, response.states[elements]]


def climb(
    response: Response,
    merit: Merit,
    neighbourhoods: Sequence[Neighbourhood] = (single_moves,),
    costs: Reals | None = None,
) -> list[float]:
    """Move `response` to a local maximum of `merit` less the (N, S) `costs` of its states.

    This is variable neighbourhood descent: it makes the best trial of the first neighbourhood that has
    an improving one, and begins again. Returns the merit at the start and after each step.
    """
    fields = response.fields()
    history, stage = [float(merit(fields))], 0
    while stage < len(neighbourhoods) and len(history) <= 4 * len(response.states) + 100:
        trials, stage = neighbourhoods[stage](response), stage + 1
        extra = trials.totals(move_costs(response, trials.moves, costs))
        if not len(extra):
            continue
        values = merit(fields + trials.totals(response.steps(trials.moves))) - extra
        best = int(values.argmax())
        if not values[best] > history[-1] + _LEAST_GAIN:
            continue
        moves = trials.moves_of(best)
        undo = moves - moves % response.levels + response.states[moves // response.levels]
        response.make(moves)
        # Under coupling, moves that are made together do not quite add up.
        if (value := float(merit(moved := response.fields()))) - extra[best] > history[-1]:
            fields, stage = moved, 0
            history.append(value)
        else:
            response.make(undo)
    return history
