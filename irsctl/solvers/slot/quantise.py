"""From continuous phases to a cell's states: round, search among the states, and solve the precoder anew.

Patterns are compared in the virtual uplink, so each is judged with the beams that suit it. With a fixed
precoder, nearly every change of state would spoil a null and look worse than it is.
`offsets` is the (N, S) table of the states, on the scale of the unit circle.
"""

from dataclasses import dataclass, replace

import numpy as np

from irsctl.solvers.alphabet import look_up, nearest_states
from irsctl.solvers.discrete import LinearResponse, Response, Trials, climb, ranked_moves
from irsctl.solvers.slot.duality import uplink_rates
from irsctl.solvers.slot.joint import Ascent, ascend, reflection_slope
from irsctl.solvers.slot.problem import UnitLink
from irsctl.solvers.solution import ITERATION_LIMIT
from irsctl_units.arrays import Complexes, Reals, States

_TURNS = 16  # common phase shifts that are rounded; more gain little, as the local search follows
_MAX_ROUNDS = 50


@dataclass(frozen=True, eq=False)
class Pattern:
    states: States  # (N,)
    ascent: Ascent


def with_best_powers(link: UnitLink, offsets: Complexes, states: States, amplitudes: Reals) -> list[Pattern]:
    """Return each of (P, N) patterns with the locally best powers near its (P, K) amplitudes."""
    return list(map(Pattern, states, ascend(link, look_up(offsets, states), amplitudes, held=True)))


def local_search(
    link: UnitLink, offsets: Complexes, relaxed: list[Ascent], rng: np.random.Generator
) -> list[Pattern]:
    """Return a pattern near each continuous optimum, improving states and powers in turn until both rest."""
    running = [_best_rounding(link, offsets, ascent, rng) for ascent in relaxed]
    finished: list[Pattern] = []
    for index in range(_MAX_ROUNDS):
        climbed = [_climbed(link, offsets, pattern) for pattern in running]
        moved = [new for old, new in zip(running, climbed, strict=True) if new is not old or not index]
        finished += [pattern for pattern in climbed if pattern not in moved]
        if not moved:
            return finished
        states, amplitudes = (
            np.array([p.states for p in moved]),
            np.array([p.ascent.amplitudes for p in moved]),
        )
        running = [
            Pattern(
                new.states, replace(new.ascent, history=_extended(old.ascent.history, new.ascent.history))
            )
            for old, new in zip(moved, with_best_powers(link, offsets, states, amplitudes), strict=True)
        ]
    return finished + [Pattern(p.states, replace(p.ascent, stopped=ITERATION_LIMIT)) for p in running]


def _extended(history: list[float], further: list[float]) -> list[float]:
    return history + [rate for rate in further[1:] if rate > history[-1]]


def _best_rounding(link: UnitLink, offsets: Complexes, relaxed: Ascent, rng: np.random.Generator) -> Pattern:
    """Return the best rounding over common phase shifts, which cost little if the direct path is weak."""
    turns = np.exp(2j * np.pi * np.append(0, np.arange(_TURNS) + rng.random()) / _TURNS)
    patterns = np.array([nearest_states(offsets, turn * relaxed.reflection) for turn in turns])
    rates = uplink_rates(link.channel(look_up(offsets, patterns)), relaxed.amplitudes, link.weights)
    states = patterns[np.argmax(rates)]
    return Pattern(
        states, replace(relaxed, reflection=look_up(offsets, states), history=[float(rates.max())])
    )


def _climbed(link: UnitLink, offsets: Complexes, pattern: Pattern) -> Pattern:
    """Return the locally best states for the pattern's powers, or `pattern` itself if it has them."""
    amplitudes, scale = pattern.ascent.amplitudes, pattern.ascent.rate or 1.0

    def relative_rate(fields: Complexes) -> Reals:
        channels = fields.reshape(*fields.shape[:-1], *link.direct.shape)
        return uplink_rates(channels, amplitudes, link.weights) / scale

    def by_gradient(at: Response) -> Trials:
        reflection = look_up(offsets, at.states)
        changes = offsets - reflection[:, None]
        gains = (reflection_slope(link, reflection, amplitudes)[:, None] * changes).real
        return ranked_moves(np.where(changes == 0, -np.inf, gains))

    response = LinearResponse(link.direct.ravel(), offsets[..., None], pattern.states, link.paths)
    rates = [scale * value for value in climb(response, relative_rate, [by_gradient])]
    if len(rates) == 1:
        return pattern
    reflection, history = look_up(offsets, response.states), _extended(pattern.ascent.history, rates)
    return Pattern(response.states, replace(pattern.ascent, reflection=reflection, history=history))
