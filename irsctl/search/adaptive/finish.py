"""The end of a search: test the model, polish without it if need be, and verify the winner."""

from collections.abc import Callable, Sequence
from statistics import median_high, median_low

import numpy as np

from irsctl.search.adaptive.learner import Learner
from irsctl.search.budget import ReadingLog, powers
from irsctl.search.objective import Objective, Solver
from irsctl.search.protocol import Observation, Search
from irsctl_units.arrays import Reals, States
from irsctl_units.decibels import power_to_db

_REPEATS = (5, 10)  # the second lot is read only if the first makes the model look wrong
_MISFIT_RATIO = 4.0
_WILD_DB = 3.0
_MATERIAL_MISFIT = 0.003  # of the power that the elements swing


def repeatability(
    survey: ReadingLog, learner: Learner, states: States, spare: float
) -> Search[list[Observation]]:
    """Repeat `states` to tell noise from misfit. Returns the repeats if the model misfits, else none."""
    assert learner.fit is not None
    fit, scales = learner.fit, learner.fit.belief.scales
    # The fit's noise is all that it cannot explain, whether or not a repeat would show it.
    unexplained = scales.noise + scales.jitter * abs(fit.unknowns.field(states)) ** 2
    swing = np.sum(np.abs(fit.unknowns.gains) ** 2)
    if unexplained < _MATERIAL_MISFIT * swing or spare < 2 * sum(_REPEATS):
        return []
    repeats: list[Observation] = []
    for times in _REPEATS:
        repeats += yield from survey.measure(states, "check", times)
        if len(repeats) < 3:
            return []
        amplitudes = np.sqrt(powers(repeats)[:, learner.user]) / learner.unit
        if unexplained < _MISFIT_RATIO * amplitudes.var(ddof=1):
            return []
    return repeats


def polish(survey: ReadingLog, solver: Solver, repeats: list[Observation], spare: float) -> Search[States]:
    """Try single changes, likeliest first, and keep those that measure better by more than the noise.

    It starts from the repeated pattern, or from the one that has read best if that does so again.
    """
    states, score = repeats[0].probe.states, solver.objective.score
    scores = score(powers(repeats))
    level, margin = scores.mean(), 1.5 * scores.std(ddof=1) + 1e-9 * scores.mean()
    end, improved = survey.spent + spare, True

    def challenge(seen: list[Observation]) -> Search[bool]:
        nonlocal states, level
        if not seen or score(powers(seen))[0] < level + margin:
            return False
        # A second reading, as the first was picked for being high.
        again = yield from survey.measure(seen[0].probe.states)
        if not again or (value := score(powers(again))[0]) <= level:
            return False
        states, level = seen[0].probe.states, value
        return True

    if spare >= 1:
        yield from challenge([survey.seen[int(score(powers(survey.seen)).argmax())]])
    while improved:
        improved, losses = False, solver.losses(states)
        for move in np.argsort(losses, axis=None, kind="stable")[: np.isfinite(losses).sum()]:
            if survey.spent + 2 > end:
                return states
            trial = states.copy()
            trial[move // losses.shape[1]] = move % losses.shape[1]
            improved |= yield from challenge((yield from survey.measure(trial)))
    return states


def verify(survey: ReadingLog, states: States, times: int) -> Search[tuple[States, Reals]]:
    """The pattern and its (users,) mean power; earlier readings of it stand in if the fresh ones fail."""
    seen = yield from survey.measure(states, "verify", times)
    if seen:
        return seen[-1].probe.states, _mean_without_outlier(powers(seen))
    return states, survey.mean_power([one for one in survey.seen if np.array_equal(one.probe.states, states)])


def _mean_without_outlier(power: Reals) -> Reals:
    """(users,) mean of (M, users) repeats, leaving out one that lies far from others that agree closely."""
    if len(power) < 3:
        return power.mean(axis=0)
    off_db = np.abs(power_to_db(power) - np.median(power_to_db(power), axis=0))
    wild = (off_db > _WILD_DB) & (np.sort(off_db, axis=0)[-2] < _WILD_DB / 10)
    return np.mean(power, axis=0, where=~wild)


def verify_best(
    survey: ReadingLog, objective: Objective, favourites: Sequence[States], times: int, doubt: float
) -> Search[tuple[States, Reals]]:
    """Verify the favourite, in `times` readings, unless another pattern proves better when read afresh.

    The pattern that read best so far joins the race if it beat the favourites by more than `doubt`, the
    relative error of one score.
    """
    earlier = list(survey.seen)
    if times < 2 or not earlier:
        return (yield from verify(survey, favourites[0], times))
    end, each = survey.spent + times, max(times // (len(favourites) + 2), 1)
    results: list[tuple[float, States]] = []

    def race(states: States, median: Callable[[Reals], float]) -> Search[None]:
        if survey.spent + each < end and (seen := (yield from survey.measure(states, "check", each))):
            results.append((median(objective.score(powers(seen))), states))

    # Of two readings that disagree, the one counts that keeps a favourite: no lone outlier may unseat it.
    for states in favourites:
        yield from race(states, median_high)
    scores = objective.score(powers(earlier))
    rival = earlier[int(scores.argmax())].probe.states
    if results and scores.max() > max(score for score, _ in results) * (1 + 3 * doubt):
        if survey.spent + each < end:
            yield from race(rival, median_low)
        elif np.sum(scores > results[0][0] * (1 + 3 * doubt)) > 1 or survey.rig.size <= len(earlier):
            # No reading is left to confirm it, and a lone high reading may be an outlier.
            results.append((float(scores.max()), rival))
    winner = max(results, key=lambda result: result[0])[1] if results else favourites[0]
    return (yield from verify(survey, winner, int(end - survey.spent)))
