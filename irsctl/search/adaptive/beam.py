"""Find the best pattern for a goal, within a budget of readings, and prove it by measurement."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf

import numpy as np

from irsctl.search.adaptive import reuse
from irsctl.search.adaptive.coupled.learn import learn_coupling
from irsctl.search.adaptive.coupled.learner import uses_coupling
from irsctl.search.adaptive.explorer import Explorer
from irsctl.search.adaptive.finish import (
    loss_bound_db,
    polish,
    repeatability,
    search_note,
    verify,
    verify_best,
)
from irsctl.search.adaptive.nulls import depth_readings, measuring_depth, trim_nulls
from irsctl.search.baselines.methods import BASELINES, Baseline
from irsctl.search.budget import ReadingLog, powers
from irsctl.search.bursts.learn import burst_beam, bursts_by_default, check_bursts
from irsctl.search.objective import DEEP_NULL, Objective, Solver, check_goal
from irsctl.search.protocol import Beam, Goal, Observation, Rig, Search
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Reals, States
from irsctl_units.decibels import power_to_db

METHODS: tuple[str, ...] = ("auto", "burst", *BASELINES)

_SPENT = "the budget is spent"
_LITTLE_LEFT = "little is left to gain"
_FEWEST_TO_STOP = 48  # readings; with fewer, a model may be sure of itself and wrong
_NULL_WEIGHT = 0.5  # in the probes, against a target's 1
_AMPLE = 3.5  # readings per element
_SWEPT_SHARE = 0.72  # of a budget; the last round of sweeps runs on past it
_ROUGH_MODEL_DB = 1.0  # expected loss above which a saved model is not worth the readings it saves
_MISFIT_NOTE = (
    "The link model does not explain the readings as closely as they repeat (coupling between elements, "
    "wrong wiring, or a room that moves?), so the pattern was polished by measurement alone."
)


def find_beam(
    rig: Rig,
    goal: Goal,
    rng: np.random.Generator,
    *,
    method: str = "auto",
    budget: int | None = None,
    known: Sequence[LinkModel] = (),
) -> Search[Beam]:
    """Return a search whose last probes verify the pattern it returns. `budget` caps all probes.

    `known` holds one saved model per user; only the default method uses it.
    """
    if method not in METHODS:
        raise ValueError(f"There is no method {method!r}; choose from {', '.join(METHODS)}.")
    check_goal(rig, goal)
    if method == "burst":
        check_bursts(rig, budget)
    kept = depth_readings(budget) if goal.nulls else 0
    log = ReadingLog(rig, budget and budget - kept)
    search = _by_method(log, goal, rng, method, known)
    return measuring_depth(log, search, kept) if goal.nulls else search


def _by_method(
    log: ReadingLog, goal: Goal, rng: np.random.Generator, method: str, known: Sequence[LinkModel]
) -> Search[Beam]:
    if method in BASELINES:
        return _by_baseline(log, goal, BASELINES[method], rng)
    explorer = Explorer(log, goal.targets + goal.nulls, rng)
    if method == "burst":
        return _from_bursts(explorer, goal, insist=True)
    return _from_saved(explorer, goal, known) if known else _unaided(explorer, goal)


def _open(log: ReadingLog, rng: np.random.Generator, random: float) -> Search[None]:
    """Random patterns and all zeros, for reference, as far as the budget has room for them."""
    yield from log.sample(rng, min(random, max(log.left - 3, log.left > 2)))
    if log.left > 3:
        yield from log.measure(np.zeros(log.rig.size, np.uint8), "zeros")


def _outcome(
    log: ReadingLog, states: States, power: Reals, reason: str, links: Sequence[LinkModel] = ()
) -> Beam:
    return Beam(
        states,
        power_db=power_to_db(power),
        zeros_db=power_to_db(log.mean_power(log.taken_for("zeros"))),
        random_mean_db=power_to_db(_random_mean(log, links)),
        stop_reason=reason,
        predicted_db=np.array([link.power_db(states) for link in links]) if links else None,
        links=tuple(links),
    )


def _random_mean(log: ReadingLog, links: Sequence[LinkModel]) -> Reals:
    """Return the mean power of random patterns: from a good model, or else from a few readings."""
    mean = log.mean_power(log.taken_for("random"))
    for user, link in enumerate(links):
        if np.isnan(mean[user]) or link.prediction_variance < link.random_mean_power / 2:
            mean[user] = link.random_mean_power
    return mean


def _by_baseline(log: ReadingLog, goal: Goal, baseline: Baseline, rng: np.random.Generator) -> Search[Beam]:
    yield from _open(log, rng, np.clip(log.budget // 8 if log.budget < inf else 32, 6, 32))
    mean = np.nan_to_num(_random_mean(log, ()), nan=1.0)
    objective = Objective(goal, mean, DEEP_NULL * mean)
    times = 1 + (log.budget >= 24) + (log.budget >= 128)
    budget = None if log.budget == inf else int(log.left - times)
    search = baseline(log.rig, lambda seen: float(objective.score(powers([seen]))[0]), budget, rng)
    seen: Observation | None = None
    while True:
        try:
            probe = next(search) if seen is None else search.send(seen)
        except StopIteration as end:
            reason = _SPENT if log.left <= times else "the method is finished"
            states, power = yield from verify(log, end.value, times)
            return _outcome(log, states, power, reason)
        seen = yield probe
        log.note(seen)


def _from_saved(explorer: Explorer, goal: Goal, known: Sequence[LinkModel]) -> Search[Beam]:
    log, rng = explorer.log, explorer.rng
    why_not = reuse.check_known(log.rig, known)
    if why_not is None:
        left_db = max((reuse.left_db(known[user], rng) for user in goal.targets), default=None)
        if left_db is not None and left_db > _ROUGH_MODEL_DB and log.budget >= _FEWEST_TO_STOP:
            why_not = f"The saved model is rough (about {left_db:.1f} dB short)"
    if why_not is None:
        yield from _open(log, rng, 2 if goal.nulls else 3)
        states = yield from reuse.confirm(log, goal, known, rng)
        if states is not None:
            states, power = yield from verify(log, states, min(reuse.MOST_READINGS - log.spent, 2))
            beam = _outcome(log, states, power, "the saved model was confirmed", known)
            return replace(beam, reused=True, left_db=loss_bound_db(left_db, beam, goal))
        why_not = "The saved model no longer matches the readings"
    beam = yield from _unaided(explorer, goal)
    return replace(beam, notes=(f"{why_not}, so the link was learned afresh.", *beam.notes))


def _unaided(explorer: Explorer, goal: Goal) -> Search[Beam]:
    return _from_bursts(explorer, goal) if bursts_by_default(explorer.log) else _afresh(explorer, goal)


def _from_bursts(explorer: Explorer, goal: Goal, insist: bool = False) -> Search[Beam]:
    """Return the verified beam from bursts, or from ordinary readings if the bursts are not borne out."""
    found = yield from burst_beam(explorer.log, goal, explorer.rng, insist)
    if found.states is None or found.power is None:
        beam = yield from _afresh(explorer, goal)
        return replace(beam, notes=(*found.notes, *beam.notes))
    beam = _outcome(explorer.log, found.states, found.power, "the channel was read from a burst", found.links)
    return replace(beam, left_db=loss_bound_db(found.left_db, beam, goal), notes=found.notes)


def _afresh(explorer: Explorer, goal: Goal) -> Search[Beam]:
    log, rng = explorer.log, explorer.rng
    if not log.spent:
        yield from _open(log, rng, 3)
    times = _verifications(log)
    trims = int(min(log.left / 5, 36)) if goal.nulls and log.left >= 20 else 0
    reason, repeats = yield from _learn(explorer, goal, times + trims)
    if not (links := explorer.links()):
        states, power = yield from verify(log, np.zeros(log.rig.size, np.uint8), times)
        return _outcome(log, states, power, _SPENT)
    objective = Objective.of(goal, links)
    solver = Solver(log.rig, objective, links)
    favourites = [solver.best(rng)]
    if len(goal.targets) == 1 and uses_coupling(learner := explorer.learners[goal.targets[0]]):
        favourites = [solver.improved(learner.best_states())]  # the model is truest where it was probed
    if trims:
        favourites = [(yield from trim_nulls(log, objective, links, favourites[0], trims))]
    if repeats:
        spare = min(log.left - times, 4 * log.rig.reflection.size)
        favourites.append((yield from polish(log, solver, repeats, spare)))
    uncertainty = _score_uncertainty(objective, links, favourites[0])
    states, power = yield from verify_best(log, objective, favourites, times, uncertainty)
    beam = _outcome(log, states, power, reason, links)
    if repeats:
        return replace(beam, notes=(_MISFIT_NOTE,))
    beam = replace(beam, left_db=loss_bound_db(_left_db(explorer, goal), beam, goal))
    notes = [
        f"Target {place}: {note}" if len(goal.targets) > 1 else note
        for place, user in enumerate(goal.targets, 1)
        if (note := search_note(log, explorer.learners[user], beam))
    ]
    return replace(beam, notes=tuple(notes))


def _verifications(log: ReadingLog) -> int:
    """Readings kept for the end; a small budget is better spent on learning."""
    if log.budget < 100:
        return 2 if log.budget >= min(16, 2 * log.rig.size + 2) else 1
    return 4 if log.budget < 1000 else 8


def _learn(explorer: Explorer, goal: Goal, kept: int) -> Search[tuple[str, list[Observation]]]:
    """Probe until `kept` readings are left or little can be gained.

    Returns why it stopped, and repeated readings of the best pattern if they show that the model misfits.
    """
    log = explorer.log
    beams = dict(zip(goal.targets, np.sqrt(goal.weights or np.ones(len(goal.targets))), strict=True))
    sweeps = dict.fromkeys(goal.nulls, _NULL_WEIGHT * max(beams.values(), default=1))
    test_at = max(0.7 * log.budget, 2.5 * log.rig.size) if log.budget >= 200 else inf
    reason, coupling_at = _SPENT, log.rig.size if log.budget < inf else inf
    while reason == _SPENT and log.left > kept:
        swept = {user: weight for user, weight in beams.items() if _worth_sweeping(explorer, user)}
        aimed = {user: weight for user, weight in beams.items() if user not in swept}
        yield from explorer.round(log.left - kept, aimed, sweeps | swept)
        if log.spent >= coupling_at and explorer.whole:
            coupling_at = inf
            yield from learn_coupling(explorer, log.left - kept)
        if log.spent >= explorer.most_readings:
            reason = "more readings would add little"
        elif _learned_enough(explorer, goal):
            reason = _LITTLE_LEFT
        if (
            (log.spent >= test_at or reason != _SPENT)
            and explorer.whole
            and not any(map(uses_coupling, explorer.learners.values()))
            and len(beams) == len(explorer.learners) == 1
        ):
            test_at, learner = inf, explorer.learners[goal.targets[0]]
            repeats = yield from repeatability(log, learner, learner.best_states(), log.left - kept)
            if repeats and log.budget == inf and (yield from learn_coupling(explorer, inf)):
                reason = _SPENT
            elif repeats:
                return "the model does not fit", repeats
    return reason, []


def _worth_sweeping(explorer: Explorer, user: int) -> bool:
    """With two states, beams at one phase show only half of each gain, and a better phase may go unseen.

    Learning the other half pays only on an ample budget, and where no wave has given it away. The last
    readings go back to the best phase, so that the model is truest there.
    """
    log, rig = explorer.log, explorer.log.rig
    if rig.levels.max() > 2 or not _AMPLE * rig.size <= log.budget < inf:
        return False
    return rig.size < log.spent < _SWEPT_SHARE * log.budget and not explorer.learners[user].locked


def _learned_enough(explorer: Explorer, goal: Goal) -> bool:
    """Without a budget, the longer a search has run the more it may leave; with one, next to nothing."""
    log = explorer.log
    if explorer.count < min(_FEWEST_TO_STOP, 8 * log.rig.size) or not explorer.whole:
        return False
    unhurried = log.budget < inf
    if unhurried and (len(goal.targets) > 1 or explorer.count < log.rig.size):
        return False  # each one's own beam may be certain while the one that they share is not
    for user in goal.nulls:
        link = explorer.learners[user].link()
        enough = DEEP_NULL * link.random_mean_power * (0.05 if unhurried else 1 + explorer.count / 500)
        if link.prediction_variance > max(enough, link.noise_power / 4):
            return False
    return (_left_db(explorer, goal, 3) or 0) < (0.005 if unhurried else 0.15 + explorer.count / 4000)


def _left_db(explorer: Explorer, goal: Goal, draws: int = 16) -> float | None:
    return max((max(explorer.learners[user].left_db(draws), 0.0) for user in goal.targets), default=None)


def _score_uncertainty(objective: Objective, links: Sequence[LinkModel], states: States) -> float:
    """Relative error of one reading's score, from noise alone."""
    fields = np.abs([link.field(states) for link in links])
    noise = np.sqrt([link.noise_power / 2 for link in links])
    clean, noisy = objective.score(np.array([fields, fields + noise]) ** 2)
    return float(abs(np.log((noisy + 1e-300) / (clean + 1e-300))))
