"""The exact best discrete pattern for one receiver."""

import numpy as np

from irsctl_units.arrays import Complexes, Reals, States

_ROUNDING_RAD = 1e-12


def best_pattern(direct: complex, terms: Complexes) -> States:
    """The (N,) states that maximise |direct + sum_n terms[n, state_n]|, for any (N, S) table.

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
