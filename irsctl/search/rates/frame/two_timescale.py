"""The two-timescale loop: sample the fading channel, choose the frame's pattern by rsPSO, run the slots."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from irsctl.search.objective import check_goal
from irsctl.search.protocol import Beam, Goal, Rig, Search
from irsctl.search.rates.coherent import FEWEST_BLOCKS, MOST_ELEMENTS, block_length
from irsctl.search.rates.frame.pilots import read_fields, readings_per_estimate
from irsctl.search.rates.frame.samples import FIRST_ESTIMATES, FadingChannel, gather_samples
from irsctl.search.rates.frame.slots import Estimate, Slots, run_slots
from irsctl.search.rates.noise import NOISE_READINGS, measure_noise, stated_noise
from irsctl.solvers.frame.two_timescale import plan_from_samples
from irsctl.solvers.solution import Solution
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Reals
from irsctl_units.decibels import DB_PER_RATIO, power_to_db

# The frame is measured in rounds, each of the chosen pattern and then of random ones. So drift meets both
# alike, and the rounds lie far enough apart for their scatter to give the error.
_ROUNDS = 12
_OVERHEAD = 1 + 3 * NOISE_READINGS  # a first reading, and the noise before and after the frame
_MOST_EFFORT = 4.0  # times the usual, whatever the budget: it bounds the memory of the fit
_WEAK_SINR = 3.0  # below this, noise is a large part of what the pilots show
_WEAK = (
    "Even the strongest stream is close to the noise, so the rates rest on noisy pilots. "
    "More transmit power would help."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Frame(Beam):
    """The outcome of the two-timescale loop. Its users are one user's antennas, and its powers are means."""

    rates: dict[str, Estimate]  # in bit/s/Hz, of "svd-zf", "svd", "random" and "perfect"
    stream_sinr: list[Estimate]  # after zero-forcing, as ratios
    power_shares: Reals  # (streams,)
    samples: int  # estimates of the channel that chose the pattern
    slots: int  # that were measured with it
    slot_readings: int  # from one estimate to the next


@dataclass(frozen=True)
class _Effort:
    """How many estimates of the channel go to each stage."""

    blocks: int  # of patterns, for the steady part
    pairs: int  # for the scattered part
    slots: int  # in each round, with the chosen pattern
    random: int  # patterns in each round, for one slot each

    @classmethod
    def scaled(cls, rig: Rig, factor: float) -> "_Effort":
        """Return `factor` times the usual effort, but no less than gives a result."""
        # More blocks serve the weaker modes better. Without a common phase, half go into recovering it.
        usual, least = (4, 32, 12, 3), (FEWEST_BLOCKS, 8, 1, 1)
        if not rig.coherent:
            usual, least = (8, *usual[1:]), (3, *least[1:])
        return cls(*(max(int(factor * each), low) for each, low in zip(usual, least, strict=True)))

    def samples(self, rig: Rig) -> int:
        return FIRST_ESTIMATES + self.blocks * block_length(rig) + 2 * self.pairs

    def readings(self, rig: Rig) -> int:
        estimates = self.samples(rig) + _ROUNDS * (1 + self.slots + 2 * self.random)
        return _OVERHEAD + estimates * readings_per_estimate(rig)


def two_timescale_beam(
    rig: Rig, goal: Goal, rng: np.random.Generator, *, budget: int | None = None, as_published: bool = False
) -> Search[Frame]:
    """Return the search for a frame. Every receiver of the rig is a target, and one antenna of one user."""
    check_goal(rig, goal)
    if goal.nulls or goal.weights or goal.objective != "sum-rate" or len(goal.targets) < rig.users:
        raise ValueError(
            "with two timescales the targets are the antennas of one user. Name each of them, and give no "
            "null, weight or objective."
        )
    if not rig.controls_carrier and goal.noise_db is None:
        raise ValueError("two timescales need the noise. Add a [transmitter], or give each user's noise_db.")
    if rig.size > MOST_ELEMENTS:
        raise ValueError(
            f"{rig.size:,} elements are too many for two timescales. "
            f"Gang them into {MOST_ELEMENTS:,} or fewer."
        )
    return _frame(rig, goal, _effort(rig, budget), as_published, rng)


def _effort(rig: Rig, budget: int | None) -> _Effort:
    if budget is None:
        return _Effort.scaled(rig, 1)
    efforts = [_Effort.scaled(rig, factor) for factor in np.arange(_MOST_EFFORT, 0, -1 / 16)]
    if affordable := [effort for effort in efforts if effort.readings(rig) <= budget]:
        return affordable[0]
    raise ValueError(
        f"a budget of {budget} is too small for two timescales on this bench. Give at least "
        f"{efforts[-1].readings(rig)} readings, or no budget, which takes {_effort(rig, None).readings(rig)}."
    )


def _frame(
    rig: Rig, goal: Goal, effort: _Effort, as_published: bool, rng: np.random.Generator
) -> Search[Frame]:
    # A receiver must have found the tone before it can say what noise lies under it.
    states = rig.random_states(rng)
    yield from read_fields(states, np.eye(rig.antennas, dtype=complex)[0], "check")
    noise = stated_noise(goal) if not rig.controls_carrier else (yield from measure_noise(states))
    assert noise is not None
    channel = yield from gather_samples(rig, noise.power, effort.blocks, effort.pairs, rng)
    plan = _plan(channel, as_published, rng)
    assert plan.states is not None
    states, chosen, random = (plan.states % rig.levels).astype(np.uint8), [], []
    for _ in range(_ROUNDS):
        others = []
        for _ in range(effort.random):
            others.append((yield from run_slots(rig, rig.random_states(rng), noise.power, 1)))
        random.append(np.concatenate(others, axis=1))
        chosen.append((yield from run_slots(rig, states, noise.power, effort.slots)))
    if rig.controls_carrier:  # again, since a receiver may have lowered its gain for the beam
        noise = yield from measure_noise(states, 2 * NOISE_READINGS)
    slots, baseline = (Slots.of(rounds, plan.streams, noise) for rounds in (chosen, random))
    frame = _outcome(rig, effort, replace(plan, states=states), slots, baseline, rng)
    return replace(frame, links=cast(tuple[LinkModel, ...], channel.steady))


def _plan(channel: FadingChannel, as_published: bool, rng: np.random.Generator) -> Solution:
    """Return rsPSO's pattern, for the number of streams that gives the highest rate.

    Zero-forcing pays for every stream that it separates, even for one that gets next to no power.
    """
    samples, cell = channel.samples(), channel.steady[0].reflection

    def planned(streams: int | None) -> Solution:
        return plan_from_samples(
            samples, rng, streams=streams, method="rspso", as_published=as_published, cell=cell
        )

    best = planned(None)
    while best.streams > 1 and (fewer := planned(best.streams - 1)).rate > best.rate:
        best = fewer
    return best


def _outcome(
    rig: Rig, effort: _Effort, plan: Solution, slots: Slots, random: Slots, rng: np.random.Generator
) -> Frame:
    assert plan.states is not None
    (power_db, power_error_db), (mean_db, mean_error_db) = _levels_db(slots), _levels_db(random)
    precoder, sinr = slots.precoder, slots.stream_sinr(rng)
    return Frame(
        states=plan.states,
        power_db=power_db,
        power_error_db=power_error_db,
        zeros_db=np.full(rig.users, np.nan),
        random_mean_db=mean_db,
        gain_error_db=np.hypot(power_error_db, mean_error_db),
        stop_reason="the frame is over",
        notes=(_WEAK,) * (sinr[0].value < _WEAK_SINR),
        precoder=precoder.beams[-1, -1] * np.sqrt(precoder.powers[-1, -1]),
        solver_rates=(plan.start_rate, plan.method_rate, plan.rate),
        fallbacks=plan.fallbacks,
        rates={
            "svd-zf": slots.rate("svd-zf", rng),
            "svd": slots.rate("svd", rng),
            "random": random.rate("svd-zf", rng),
            "perfect": replace(slots, streams=min(rig.users, rig.antennas)).rate("perfect", rng),
        },
        stream_sinr=sinr,
        power_shares=precoder.powers.mean(axis=(0, 1)),
        samples=effort.samples(rig),
        slots=_ROUNDS * effort.slots,
        slot_readings=readings_per_estimate(rig),
    )


def _levels_db(slots: Slots) -> tuple[Reals, Reals]:
    """Return the (K,) mean received powers in dB, and their errors."""
    received = slots.received_power()
    powers, errors = np.array([each.value for each in received]), np.array([each.error for each in received])
    return power_to_db(powers), DB_PER_RATIO * errors / powers
