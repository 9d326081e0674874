"""Learn the links from bursts, and check with ordinary readings that they hold.

A burst is a cycle of patterns, each held for one slot, that a receiver records in one capture. An ordinary
reading is the power under one pattern.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from irsctl.search.adaptive import reuse
from irsctl.search.adaptive.finish import verify
from irsctl.search.adaptive.nulls import trim_nulls
from irsctl.search.budget import ReadingLog, powers
from irsctl.search.bursts.captures import Captured, CaptureLimits, capture_links
from irsctl.search.objective import Objective, Solver
from irsctl.search.protocol import Goal, Rig, Search
from irsctl.solvers.discrete import best_pattern
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Reals, States

_INSISTING = CaptureLimits(bursts=5, longest_s=8.0)
_VERIFICATIONS = 3  # readings of the result; each narrows its error, and adds 4% to the time of a beam
_NOISE_REPEATS = 16  # of one pattern, for the noise that nulls and rates depend on; one beam needs none
_NOISE_MARGIN = 3.0  # on the noise that the verifications show, since so few often show too little
_RETRY_READINGS = 4  # to spare in a budget, for a second attempt
_TRIMS = 24  # readings that deepen the nulls
_ROUGH_DB = 1.0  # a beam that may be further short is left to ordinary readings, which gain from aiming

_UNHEARD = "A user's receiver heard no usable burst"
_NONLINEAR = "The bursts show a field that is not linear in the states, as with coupling between elements"
_ROUGH = "The bursts were too weak or too distorted for a good model"
_CONTRADICTED = "Ordinary readings did not bear out the model from the bursts"


@dataclass(frozen=True, eq=False)
class BurstOutcome:
    """What bursts gave. Without `links` the caller goes on by ordinary readings, and `notes` say why."""

    links: tuple[LinkModel, ...] = ()  # one a user, with the noise of an ordinary reading
    states: States | None = None  # the pattern for the goal
    power: Reals | None = None  # (users,) the mean of its verifications, in linear units
    left_db: float | None = None
    notes: tuple[str, ...] = ()


def bursts_by_default(log: ReadingLog) -> bool:
    """Return whether to use bursts unasked: with no budget, where they work and no coupling is known."""
    rig = log.rig
    return log.budget == inf and rig.burst_slot_s is not None and not any(p.coupling for p in rig.panels)


def check_bursts(rig: Rig, budget: int | None) -> None:
    """Raise ValueError if the method "burst" cannot run."""
    if rig.burst_slot_s is None:
        raise ValueError(
            "this bench cannot take bursts. They need a board with irsctl's firmware and a receiver that "
            "records samples. Use the default method."
        )
    if budget is not None and budget < 2:
        raise ValueError(
            "a burst counts as one reading, and its check as another. Give a budget of 2 or more."
        )


def burst_beam(log: ReadingLog, goal: Goal, rng: np.random.Generator, insist: bool) -> Search[BurstOutcome]:
    """Return the links and the pattern for a goal, verified by ordinary readings.

    It tries once more if the readings contradict the model. After a failure the outcome has only notes; but
    with `insist`, a doubtful model is returned with a warning, and ValueError is raised if there is none.
    """
    for retry in (True, False):  # someone may have walked past during the first attempt
        captured = yield from _capture(log, goal.nulls, _INSISTING if insist else CaptureLimits())
        if not captured.links and insist:
            raise ValueError(
                f"no usable burst was heard in {captured.capture_s:.2g} s. Run `irsctl check`, raise the "
                "transmit power, or use the default method. The run's record has each receiver's reason."
            )
        left_db = _worst_loss_db(captured, goal.targets, rng)
        if (fault := _fault(captured, left_db)) and not insist:
            return _fallback(fault)
        first = len(log.seen)
        found = yield from _verified_pattern(log, goal, captured.links, rng)
        confirmed = _confirmed(log, first, found.links, captured)
        if confirmed or not (retry and _spare(log) > _RETRY_READINGS):
            break
    if not confirmed:
        fault = _CONTRADICTED
    if not fault:
        return replace(found, left_db=left_db)
    warning = f"{fault}, so the pattern may be far from the best. The default method allows for that."
    return replace(found, notes=(warning,)) if insist else _fallback(fault)


def burst_links(log: ReadingLog, rng: np.random.Generator) -> Search[BurstOutcome]:
    """Return every user's link, fine enough for later nulls and checked on that user's own beam."""
    captured = yield from _capture(log, range(log.rig.users), CaptureLimits())
    if fault := _fault(captured, _worst_loss_db(captured, range(log.rig.users), rng)):
        return _fallback(fault)
    first = len(log.seen)
    links = yield from _with_reading_noise(log, captured.links, _NOISE_REPEATS)
    for link in links:
        yield from log.measure(best_pattern(link.direct, link.terms), "check")
    return BurstOutcome(links) if _confirmed(log, first, links, captured) else _fallback(_CONTRADICTED)


def _capture(log: ReadingLog, fine: Sequence[int], limits: CaptureLimits) -> Search[Captured]:
    """Take bursts for half the spare budget at most. The users in `fine` need models fit for a null."""
    limits = replace(limits, bursts=int(min(limits.bursts, max(_spare(log) // 2, 1))))
    captured = yield from capture_links(log.rig, np.zeros(log.rig.size, np.uint8), fine, limits)
    log.spent += captured.bursts
    return captured


def _verified_pattern(
    log: ReadingLog, goal: Goal, links: tuple[LinkModel, ...], rng: np.random.Generator
) -> Search[BurstOutcome]:
    """Solve for the goal's pattern, deepen its nulls and measure it; also read zeros and a random one."""
    one_beam = len(goal.targets) == 1 and not goal.nulls
    links = yield from _with_reading_noise(log, links, 1 if one_beam else _NOISE_REPEATS)
    yield from log.sample(rng, min(1, _spare(log)))
    objective = Objective.of(goal, links)
    states = Solver(log.rig, objective, links).best(rng)
    if goal.nulls and (trims := min(_TRIMS, _spare(log))) >= 4:
        states = yield from trim_nulls(log, objective, links, states, trims)
    first = len(log.seen)
    states, power = yield from verify(log, states, _VERIFICATIONS)
    if one_beam and len(repeats := log.seen[first:]) > 1:
        # Few repeats may understate the noise, so raise it; but a reading is never noisier than a slot.
        shown = noise_of_repeats(powers(repeats))
        noises = np.maximum(shown, np.minimum(_NOISE_MARGIN * shown, [link.noise_power for link in links]))
        links = _with_noise(links, noises)
    return BurstOutcome(links, states, power)


def _worst_loss_db(captured: Captured, users: Sequence[int], rng: np.random.Generator) -> float | None:
    """Return the largest loss that the models' errors may cause in these users' beams."""
    return max((reuse.left_db(captured.links[user], rng) for user in users if captured.links), default=None)


def _spare(log: ReadingLog) -> int:
    return int(np.clip(log.left - _VERIFICATIONS, 0, 10**6))


def _fault(captured: Captured, left_db: float | None) -> str | None:
    if not captured.links:
        return _UNHEARD
    if captured.nonlinear:
        return _NONLINEAR
    return _ROUGH if (left_db or 0) > _ROUGH_DB else None


def _fallback(fault: str) -> BurstOutcome:
    return BurstOutcome(notes=(f"{fault}, so the link was learned from ordinary readings.",))


def _with_reading_noise(
    log: ReadingLog, links: Sequence[LinkModel], repeats: int
) -> Search[tuple[LinkModel, ...]]:
    """Read the all-zeros pattern repeatedly, and return the links with the noise that this shows."""
    times = min(repeats, (_spare(log) + 1) // 2)
    seen = yield from log.measure(np.zeros(log.rig.size, np.uint8), "zeros", times)
    return _with_noise(links, noise_of_repeats(powers(seen))) if len(seen) > 2 else tuple(links)


def _with_noise(links: Sequence[LinkModel], noises: Reals) -> tuple[LinkModel, ...]:
    return tuple(replace(link, noise_power=float(noise)) for link, noise in zip(links, noises, strict=True))


def noise_of_repeats(power: Reals) -> Reals:
    """Return the (users,) noise power in (M, users) readings of one pattern, by the method of moments.

    A tone in noise of power N reads with the mean m and the variance N (2 m - N).
    """
    mean = power.mean(axis=0)
    return mean - np.sqrt(np.maximum(mean**2 - power.var(axis=0, ddof=1), 0))


def _confirmed(log: ReadingLog, first: int, links: Sequence[LinkModel], captured: Captured) -> bool:
    """Return whether the readings from `first` on agree with the links.

    A few repeats may show too little noise, so a second test takes it to be that of a slot.
    """
    users = range(log.rig.users)
    return all(
        any(reuse._agree(each, (user,), log.seen[first:]) for each in (links, captured.links))
        for user in users
    )
