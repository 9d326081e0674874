"""The end of a search: test the model, polish without it if need be, verify the winner, and judge it."""

from collections.abc import Callable, Sequence
from statistics import median_high, median_low

import numpy as np

from irsctl.search.adaptive.learner import Learner
from irsctl.search.budget import ReadingLog, powers
from irsctl.search.objective import Objective, Solver
from irsctl.search.protocol import Beam, Goal, Observation, Search
from irsctl_units.arrays import Reals, States
from irsctl_units.decibels import db_to_power, power_to_db

_REPEATS = (5, 10)  # the second lot is read only if the first makes the model look wrong
# The model's error over the repeats' variance, at first and with a reading for each element. Few readings
# fix the first only loosely. Lower ratios take more sound models for wrong ones.
_MISFIT_RATIOS = (12.0, 4.0)
_WILD_DB = 3.0  # from the median, for a repeat to be left out; less would bias noisy means
_MATERIAL_MISFIT = 0.003  # of the power that the elements add; less spends repeats on a harmless misfit
# A posterior is surer of itself than it should be. These lines lift its expected loss, in dB, to one that
# holds in 9 runs of 10; `python -m benchmarks.coverage` measures that. Each is a slope and an intercept.
_BOUND_LINES = ((2.0, 0.25), (1.4, 1.25))
_POOR_DB = 4.0  # a bound above it gets a note
_CLEAR_OF_NOISE = 5.0  # power over the random mean, which noise alone reaches in 1 reading of 150
_WEAKER_BUDGET = 3  # times the readings, for a beam that is about 5 dB weaker
_READINGS_PER_BIT = 1.25  # of each element, which bring rich scattering within about 1 dB
_NOTED_COMPRESSION_DB = 1.0  # less would name a compression that hardly changes the figures


def repeatability(
    log: ReadingLog, learner: Learner, states: States, spare: float
) -> Search[list[Observation]]:
    """Repeat `states` to tell noise from misfit. Returns the repeats if the model misfits, else none."""
    assert learner.fit is not None
    fit, scales = learner.fit, learner.fit.state.variances
    # The fit's noise is all that it cannot explain, whether or not a repeat would show it.
    unexplained = scales.noise + scales.jitter * abs(fit.parameters.field(states)) ** 2
    surface_power = np.sum(np.abs(fit.parameters.gains) ** 2)
    if unexplained < _MATERIAL_MISFIT * surface_power or spare < 2 * sum(_REPEATS):
        return []
    repeats: list[Observation] = []
    for times in _REPEATS:
        repeats += yield from log.measure(states, "check", times)
        if len(repeats) < 3:
            return []
        amplitudes = np.sqrt(powers(repeats)[:, learner.user]) / learner.unit
        if unexplained < np.interp(learner.maturity, (0, 1), _MISFIT_RATIOS) * amplitudes.var(ddof=1):
            return []
    return repeats


def polish(log: ReadingLog, solver: Solver, repeats: list[Observation], spare: float) -> Search[States]:
    """Try single changes, likeliest first, and keep those that measure better by more than the noise.

    It starts from the repeated pattern, or from the one that has read best if that does so again.
    """
    states, score = repeats[0].probe.states, solver.objective.score
    scores = score(powers(repeats))
    level, margin = scores.mean(), 1.5 * scores.std(ddof=1) + 1e-9 * scores.mean()
    end, improved = log.spent + spare, True

    def challenge(seen: list[Observation]) -> Search[bool]:
        nonlocal states, level
        if not seen or score(powers(seen))[0] < level + margin:
            return False
        # A second reading, as the first was picked for being high.
        again = yield from log.measure(seen[0].probe.states)
        if not again or (value := score(powers(again))[0]) <= level:
            return False
        states, level = seen[0].probe.states, value
        return True

    if spare >= 1:
        yield from challenge([log.seen[int(score(powers(log.seen)).argmax())]])
    while improved:
        improved, losses = False, solver.losses(states)
        for move in np.argsort(losses, axis=None, kind="stable")[: np.isfinite(losses).sum()]:
            if log.spent + 2 > end:
                return states
            trial = states.copy()
            trial[move // losses.shape[1]] = move % losses.shape[1]
            improved |= yield from challenge((yield from log.measure(trial)))
    return states


def verify(log: ReadingLog, states: States, times: int) -> Search[tuple[States, Reals]]:
    """Read a pattern afresh; return it and its (users,) mean power, from earlier readings if these fail."""
    seen = yield from log.measure(states, "verify", times)
    if seen:
        return seen[-1].probe.states, mean_without_outlier(powers(seen))
    return states, log.mean_power([one for one in log.seen if np.array_equal(one.probe.states, states)])


def mean_without_outlier(power: Reals) -> Reals:
    """Return the (users,) mean of (M, users) repeats, without one that lies far from the others."""
    if len(power) < 3:
        return power.mean(axis=0)
    off_db = np.abs(power_to_db(power) - np.median(power_to_db(power), axis=0))
    wild = (off_db > _WILD_DB) & (np.sort(off_db, axis=0)[-2] < _WILD_DB / 10)
    return np.mean(power, axis=0, where=~wild)


def verify_best(
    log: ReadingLog, objective: Objective, favourites: Sequence[States], times: int, uncertainty: float
) -> Search[tuple[States, Reals]]:
    """Verify the favourite, in `times` readings, unless another pattern proves better when read afresh.

    The pattern that read best so far joins the race if it beat the favourites by more than `uncertainty`, the
    relative error of one score.
    """
    earlier = list(log.seen)
    if times < 2 or not earlier:
        return (yield from verify(log, favourites[0], times))
    end, each = log.spent + times, max(times // (len(favourites) + 2), 1)
    results: list[tuple[float, States]] = []

    def race(states: States, median: Callable[[Reals], float]) -> Search[None]:
        if log.spent + each < end and (seen := (yield from log.measure(states, "check", each))):
            results.append((median(objective.score(powers(seen))), states))

    # Of two readings that disagree, the one counts that keeps a favourite: no lone outlier may unseat it.
    for states in favourites:
        yield from race(states, median_high)
    scores = objective.score(powers(earlier))
    rival = earlier[int(scores.argmax())].probe.states
    if results and scores.max() > max(score for score, _ in results) * (1 + 3 * uncertainty):
        if log.spent + each < end:
            yield from race(rival, median_low)
        elif np.sum(scores > results[0][0] * (1 + 3 * uncertainty)) > 1 or log.rig.size <= len(earlier):
            # No reading is left to confirm it, and a lone high reading may be an outlier.
            results.append((float(scores.max()), rival))
    winner = max(results, key=lambda result: result[0])[1] if results else favourites[0]
    return (yield from verify(log, winner, int(end - log.spent)))


def loss_bound_db(expected_db: float | None, beam: Beam, goal: Goal) -> float | None:
    """Return a bound on a beam's loss for 9 runs in 10, from the loss that its models expect.

    Whatever the beam read below their prediction is added.
    """
    if expected_db is None or beam.predicted_db is None:
        return None
    missing_db = np.nan_to_num(beam.predicted_db - beam.power_db)[list(goal.targets)].max(initial=0)
    return float(min(slope * expected_db + intercept for slope, intercept in _BOUND_LINES) + missing_db)


def search_note(log: ReadingLog, learner: Learner, beam: Beam) -> str | None:
    """Return what held back one target's beam and what would cure it, if anything did."""
    user, link = learner.user, beam.links[learner.user]
    power = db_to_power(float(beam.power_db[user]))
    hidden = learner.in_noise and link.noise_power + link.cutoff_power > link.steerable_power
    if hidden and learner.full_scan and power < _CLEAR_OF_NOISE * link.random_mean_power:
        return _nothing_found(log.spent, learner.full_scan)
    lost_db = power_to_db(1 + link.compression * abs(link.field(beam.states)) ** 2)
    if lost_db > _NOTED_COMPRESSION_DB:
        return (
            f"The readings suggest that the receiver compresses, by about {lost_db:.0f} dB at this level. "
            "The true power and gain are that much higher. Lower its gain, or add an attenuator."
        )
    needed = _rounded_up(_READINGS_PER_BIT * np.log2(log.rig.levels.astype(float)).sum())
    if learner.full_scan and not learner.locked and (beam.left_db or 0) > _POOR_DB and needed > log.spent:
        return (
            f"No line of sight was found in {log.spent} readings, so the pattern may be far from the best. "
            f"A budget of about {needed} would learn the elements one by one."
        )
    return None


def _nothing_found(spent: int, full_scan: int) -> str:
    found = f"No beam was found: in {spent} readings nothing stood clear of the noise."
    if spent >= full_scan:
        return f"{found} Every direction was tried, so raise the transmit power or average more."
    more, most = _rounded_up(_WEAKER_BUDGET * spent), _rounded_up(full_scan / 0.9)
    sooner = f" One of {more} would find a beam about 5 dB weaker than this run could." if more < most else ""
    return f"{found} A budget of about {most} would try every direction.{sooner}"


def _rounded_up(count: float) -> int:
    """Return a count rounded up to two significant digits."""
    step = 10 ** max(len(str(int(count))) - 2, 0)
    return int(np.ceil(count / step)) * step
