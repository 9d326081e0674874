"""From continuous phases to a cell's states: round, search among the states, and solve the precoder anew.

Patterns are compared in the virtual uplink, so each is judged with the beams that suit it. With the
precoder held still, nearly every change of state would spoil a null and look worse than it is.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from irsctl.solvers.alphabet import look_up, nearest_states
from irsctl.solvers.slot.duality import uplink_rates
from irsctl.solvers.slot.joint import Ascent, ascend, reflection_slope
from irsctl.solvers.slot.problem import CONVERGED, ITERATION_LIMIT, UnitLink
from irsctl_units.arrays import Complexes, Flags, Reals, States

_TURNS = 16
_MOVES_TRIED = 48
_PAIRED_MOVES = 12
_MAX_PASSES = 500
_LEAST_GAIN = 1e-9


@dataclass(frozen=True, eq=False)
class Pattern:
    states: States  # (N,)
    ascent: Ascent


def _rounded(link: UnitLink, offsets: Complexes, relaxed: Ascent, rng: np.random.Generator) -> States:
    """The best rounding over common turns of all phases, which cost little if the direct path is weak."""
    turns = np.exp(2j * np.pi * np.append(0, np.arange(_TURNS) + rng.random()) / _TURNS)
    patterns = np.array([nearest_states(offsets, turn * relaxed.reflection) for turn in turns])
    rates = uplink_rates(link.channel(look_up(offsets, patterns)), relaxed.amplitudes, link.weights)
    return patterns[np.argmax(rates)]


def _best_move(link: UnitLink, offsets: Complexes, states: States, amplitudes: Reals) -> tuple[States, float]:
    """The best pattern near `states`, and its rate.

    The gradient ranks all changes of one element. The leading ones are then tried exactly: alone, in
    pairs, and in growing groups, so that a large surface does not need one pass per element.
    """
    reflection = look_up(offsets, states)
    changes = offsets - reflection[:, None]
    promise = (reflection_slope(link, reflection, amplitudes)[:, None] * changes).real
    promise[changes == 0] = -np.inf
    targets = promise.argmax(axis=1).astype(np.uint8)
    ranked = np.argsort(-promise.max(axis=1))
    rising = int(np.sum(promise.max(axis=1) > 0))
    elements = ranked[: max(_MOVES_TRIED, rising)]

    groups = _groups(len(elements))
    steps = look_up(changes, targets)[elements, None] * link.paths[elements]
    channels = link.channel(reflection) + (groups @ steps).reshape(-1, *link.direct.shape)
    rates = uplink_rates(channels, amplitudes, link.weights)
    moved, chosen = states.copy(), elements[groups[np.argmax(rates)]]
    moved[chosen] = targets[chosen]
    return moved, float(rates.max())


@lru_cache(maxsize=4)
def _groups(count: int) -> Flags:
    """(groups, count): which of `count` ranked moves each trial makes."""
    singles = np.eye(min(count, _MOVES_TRIED), count, dtype=bool)
    first, second = np.triu_indices(min(count, _PAIRED_MOVES), 1)
    sizes = np.ceil(count / 1.5 ** np.arange(np.log(count) / np.log(1.5)))
    return np.vstack([singles, singles[first] | singles[second], np.arange(count) < sizes[:, None]])


def refine(link: UnitLink, offsets: Complexes, states: States, amplitudes: Reals) -> Pattern:
    """Improve states and amplitudes in turn, until neither raises the rate."""
    history = [float(uplink_rates(link.channel(look_up(offsets, states)), amplitudes, link.weights))]
    stopped, amplitudes_fit = ITERATION_LIMIT, False
    for _ in range(_MAX_PASSES):
        moved, rate = _best_move(link, offsets, states, amplitudes)
        if rate > history[-1] * (1 + _LEAST_GAIN):
            states, amplitudes_fit = moved, False
            history.append(rate)
        elif amplitudes_fit:
            stopped = CONVERGED
            break
        else:
            fitted = ascend(link.fixed_at(look_up(offsets, states)), np.zeros(0, dtype=complex), amplitudes)
            amplitudes, amplitudes_fit = fitted.amplitudes, True
            history.append(max(fitted.rate, history[-1]))
    return Pattern(states, Ascent(look_up(offsets, states), amplitudes, history, stopped))


def quantise(link: UnitLink, offsets: Complexes, relaxed: Ascent, rng: np.random.Generator) -> Pattern:
    """A pattern from the (N, S) table `offsets`, near a continuous optimum."""
    return refine(link, offsets, _rounded(link, offsets, relaxed, rng), relaxed.amplitudes)
