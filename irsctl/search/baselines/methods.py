"""Baseline methods, which fit no model, for comparison with the default search.

Each takes a rig, a score to maximise (in linear units), a budget of readings or None for its natural
length, and a random generator, and returns its pattern unverified. Frozen elements end in state 0.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from math import inf, sqrt

import numpy as np
from numpy.typing import NDArray

from irsctl.search.protocol import Observation, Panel, Probe, Rig, Search
from irsctl_units.arrays import Flags, Reals, States

Score = Callable[[Observation], float]
Baseline = Callable[[Rig, Score, int | None, np.random.Generator], Search[States]]
_Group = NDArray[np.intp]

_ROW_COLUMN_PASSES = 4  # at most; later ones seldom change anything
_SAMPLES_PER_STATE = 2  # natural length of the sampling methods, per element
_COMMON_PHASES = 8  # tried for the best beam, at a reading each


@dataclass
class _Climb:
    """The best pattern so far, and the readings that are left to better it."""

    score: Score
    states: States
    left: float
    value: float = -inf

    def offer(self, states: States) -> Search[float]:
        """Measure `states`, keep it if it is the best so far, and return its score."""
        if self.left < 1:
            return -inf
        self.left -= 1
        seen = yield Probe(states)
        value = self.score(seen)
        if value > self.value:
            self.states, self.value = seen.probe.states, value
        return value


def greedy(rig: Rig, score: Score, budget: int | None, rng: np.random.Generator) -> Search[States]:
    """Try every state of each element in turn and keep the best. One pass, or as many as the budget pays."""
    elements = list(np.flatnonzero(_free(rig))[:, None])
    return _coordinate_ascent(rig, score, budget, elements, passes=1)


def row_column(rig: Rig, score: Score, budget: int | None, rng: np.random.Generator) -> Search[States]:
    """Step the states of each column, then of each row, and keep the steps that help."""
    free = _free(rig)
    grids = [np.arange(span.start, span.stop).reshape(p.rows, p.columns) for p, span in _spans(rig)]
    lines = [line[free[line]] for grid in grids for line in (*grid.T, *grid) if free[line].any()]
    return _coordinate_ascent(rig, score, budget, lines, passes=_ROW_COLUMN_PASSES)


def conditional_sample_mean(
    rig: Rig, score: Score, budget: int | None, rng: np.random.Generator
) -> Search[States]:
    """Give each element the state under which random patterns scored best on average."""
    patterns, values = yield from _sample(rig, score, budget, rng)
    if not len(values):
        return np.zeros(rig.size, np.uint8)
    # Centring makes a state that was never drawn count as average.
    totals, counts = _tally(rig, patterns, values - values.mean())
    return _winners(rig, totals / np.maximum(counts, 1))


def majority_voting(rig: Rig, score: Score, budget: int | None, rng: np.random.Generator) -> Search[States]:
    """Let each random pattern vote for its states if it scores above the median, and else against them."""
    patterns, values = yield from _sample(rig, score, budget, rng)
    if not len(values):
        return np.zeros(rig.size, np.uint8)
    votes, _ = _tally(rig, patterns, np.sign(values - np.median(values)))
    return _winners(rig, votes)


def best_of_random(rig: Rig, score: Score, budget: int | None, rng: np.random.Generator) -> Search[States]:
    """Keep the best of many random patterns."""
    patterns, values = yield from _sample(rig, score, budget, rng)
    if not len(values):
        return np.zeros(rig.size, np.uint8)
    return np.where(_free(rig), patterns[np.argmax(values)], 0).astype(np.uint8)


def codebook_sweep(rig: Rig, score: Score, budget: int | None, rng: np.random.Generator) -> Search[States]:
    """Sweep far-field beams over all directions, narrow in on the best, then sweep its common phase.

    Panels are swept one after the other, each with a share of the budget that goes by its size.
    """
    climb = _Climb(score, np.zeros(rig.size, np.uint8), inf if budget is None else budget)
    for panel, span in _spans(rig):
        share = climb.left * panel.size / (rig.size - span.start)
        yield from _sweep_panel(climb, panel, span, _free(rig)[span], share)
    return climb.states


BASELINES: dict[str, Baseline] = {
    "greedy": greedy,
    "row-column": row_column,
    "csm": conditional_sample_mean,
    "voting": majority_voting,
    "codebook": codebook_sweep,
    "random": best_of_random,
}


def _free(rig: Rig) -> Flags:
    return np.ones(rig.size, bool) if rig.frozen is None else ~rig.frozen


def _spans(rig: Rig) -> Iterator[tuple[Panel, slice]]:
    start = 0
    for panel in rig.panels:
        yield panel, slice(start, start + panel.size)
        start += panel.size


def _coordinate_ascent(
    rig: Rig, score: Score, budget: int | None, groups: Iterable[_Group], passes: int
) -> Search[States]:
    """Passes over `groups` from all zeros, until one changes nothing; `passes` holds without a budget."""
    climb = _Climb(score, np.zeros(rig.size, np.uint8), inf if budget is None else budget)
    for _ in range(passes if budget is None else budget):
        start = climb.states
        # A fresh reading to beat, or one lucky reading would block every later pass.
        climb.value = -inf
        yield from climb.offer(start)
        for group in groups:
            before, levels = climb.states, int(rig.levels[group[0]])
            for step in range(1, levels):
                trial = before.copy()
                trial[group] = (before[group].astype(int) + step) % levels
                yield from climb.offer(trial)
        if climb.left < 1 or np.array_equal(climb.states, start):
            break
    return climb.states


def _sample(
    rig: Rig, score: Score, budget: int | None, rng: np.random.Generator
) -> Search[tuple[States, Reals]]:
    """Return the (M, N) uniformly random patterns and their (M,) scores."""
    count = _SAMPLES_PER_STATE * int(rig.levels.sum()) if budget is None else max(budget, 0)
    patterns, values = np.empty((count, rig.size), np.uint8), np.empty(count)
    for index in range(count):
        seen = yield Probe(rig.random_states(rng), "random")
        patterns[index], values[index] = seen.probe.states, score(seen)
    return patterns, values


def _tally(rig: Rig, patterns: States, values: Reals) -> tuple[Reals, Reals]:
    """Return the (N, S) sum of `values`, and count, over the patterns that had each element in each state."""
    totals, counts = np.zeros(rig.reflection.shape), np.zeros(rig.reflection.shape)
    elements = np.arange(rig.size)
    for states, value in zip(patterns, values, strict=True):
        totals[elements, states] += value
        counts[elements, states] += 1
    return totals, counts


def _winners(rig: Rig, merit: Reals) -> States:
    exists = np.arange(merit.shape[1]) < rig.levels[:, None]
    return np.where(_free(rig), np.where(exists, merit, -inf).argmax(axis=1), 0).astype(np.uint8)


def _sweep_panel(climb: _Climb, panel: Panel, span: slice, free: Flags, share: float) -> Search[None]:
    """Sweep one panel in at most `share` readings, while the others hold their best pattern so far."""
    positions = np.indices((panel.rows, panel.columns)).reshape(2, -1).T
    positions = positions - positions.mean(axis=0)
    stop = climb.left - share if share < inf else -inf

    def best_of(beams: Iterable[Reals]) -> Search[Reals]:
        """Find the best beam. Each is a slope down and across and a common phase, all in turns."""
        best, top = np.zeros(3), -inf
        for beam in beams:
            if climb.left - 1 < stop:
                break
            wanted = np.exp(2j * np.pi * (positions @ beam[:2] + beam[2]))
            trial = climb.states.copy()
            trial[span] = np.real(panel.cell * wanted.conj()[:, None]).argmax(axis=1) * free
            value = yield from climb.offer(trial)
            if value > top:
                best, top = beam, value
        return best

    moves = [np.array([down, across, 0]) for down in (0, -1, 1) for across in (0, -1, 1)]
    moves = [move for move in moves if (panel.rows > 1 or not move[0]) and (panel.columns > 1 or not move[1])]
    beams, step = _beam_grid(panel, max(share - 2 * len(moves) - _COMMON_PHASES, share / 2))
    best = yield from best_of(beams)
    best = yield from best_of([best + move * step / 2 for move in moves])
    best = yield from best_of(best + np.arange(_COMMON_PHASES)[:, None] * [0, 0, 1 / _COMMON_PHASES])
    yield from best_of([best + move * step / 4 for move in moves])


def _beam_grid(panel: Panel, most: float) -> tuple[list[Reals], Reals]:
    """At most `most` beams, and their spacing: one beamwidth if `most` is infinite, and never under half."""
    # A 1-bit pattern throws mirror-image beams, so half of the slopes cover every direction.
    mirror = 2 if len(panel.cell) == 2 else 1
    short, long = sorted((panel.rows, panel.columns))
    count = panel.size if most == inf else min(most * mirror, 4 * panel.size)
    few = 1 if short == 1 else max(1, int(sqrt(count * short / long)))
    many = max(1, int(min(count / few, 2 * long) / mirror))
    along_short = np.arange(few) / few
    along_long = (np.arange(many) + 0.5 * (mirror - 1)) / (many * mirror)
    order = [0, 1, 2] if panel.rows <= panel.columns else [1, 0, 2]
    # A small common phase keeps the wanted phases off the boundary between two states.
    beams = [np.array([a, b, 0.01])[order] for a in along_short for b in along_long]
    return beams, np.array([1 / few, 1 / (many * mirror), 0])[order]
