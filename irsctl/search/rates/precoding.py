"""Pattern and precoder together, for a transmitter with several antennas."""

from dataclasses import dataclass, replace
from math import inf
from typing import Any

import numpy as np

from irsctl.search.protocol import Beam, Goal, Rig, Search
from irsctl.search.rates.antennas import fewest_readings, learn_cascaded
from irsctl.search.rates.downlink import downlink
from irsctl.search.rates.noise import NOISE_READINGS, Noise, measure_noise
from irsctl.search.rates.particles import FEWEST_SAMPLES, Seed, swarm_pattern
from irsctl.search.rates.streams import Sounder, column_powers, sinr_error_db, stream_sinr
from irsctl.search.relay import counted
from irsctl.solvers.slot.problem import Downlink, Solution, bits_per_hz
from irsctl.solvers.slot.sum_rate import maximise_rate, precode
from irsctl_calibration.model.cascaded import CascadedModel
from irsctl_units.arrays import Complexes, Reals, States
from irsctl_units.decibels import db_to_amplitude, power_to_db

_VERIFICATIONS = 48  # readings of each stream: they fix interference at the noise level to 0.6 dB RMS
_CHECKS = 8  # readings of each stream, at most, to judge a precoder by
_STRAYS = (0.5, 0.15, 0.05, 0.02)  # how far the sounded precoders stray from those in use, round by round
_SAVED_NOISE_ERROR = 0.4  # relative, of the noise that a calibration measured
_STALE_DB = 1.5  # a stream that reads further from its prediction shows that the room has changed
_GOOD_ENOUGH = 0.995  # of the predicted rate


@dataclass(frozen=True, eq=False)
class _Plan:
    """A solution on the models, and the (K, Nt) channel that its precoder was made for."""

    models: tuple[CascadedModel, ...]
    link: Downlink
    states: States
    channel: Complexes
    precoder: Complexes  # (Nt, K)
    floors: Reals  # (K,) noise in each target's readings
    solution: Solution

    @property
    def powers(self) -> Reals:
        return np.abs(self.channel @ self.precoder) ** 2

    def rate(self, powers: Reals) -> float:
        return float(self.link.weights @ bits_per_hz(stream_sinr(powers, self.link.noise)))


def precoded_beam(
    rig: Rig,
    goal: Goal,
    rng: np.random.Generator,
    method: str,
    budget: int | None,
    known: tuple[CascadedModel, ...],
) -> Search[Beam]:
    """Confirm `known` or learn, solve, tune the precoder on readings, and measure every stream."""
    streams, left = len(goal.targets), inf if budget is None else budget
    # Enough to sound once and verify; a larger budget keeps back more.
    reserve = int(np.clip(left / 8, streams * (2 * rig.antennas + 3), _finishing_readings(rig, streams)))
    fits = len(known) == rig.users and all((m.sizes, m.antennas) == (rig.sizes, rig.antennas) for m in known)
    notes: tuple[str, ...] = ()
    if fits and left >= 2 * streams:
        plan = _solved(goal, known, method, rng)
        powers = (yield from column_powers(plan.states, plan.precoder.T, 1, "check"))[0]
        left -= streams
        confirmed = _agrees(plan, powers[list(goal.targets)])
        if confirmed or left < fewest_readings(rig) + reserve:
            if not confirmed:
                notes = ("The saved calibration no longer fits, and the budget is too small to learn anew.",)
            beam = yield from _finished(rig, goal, plan, method, left, rng)
            return replace(beam, reused=confirmed, notes=notes + beam.notes)
        notes = ("The saved calibration no longer fits, so the channels were learned anew.",)
    if left < fewest_readings(rig) + reserve:
        raise ValueError(
            f"a budget of {budget} cannot learn the channels of {rig.antennas} antennas. Give at least "
            f"{fewest_readings(rig) + _finishing_readings(rig, streams)} readings, or calibrate first."
        )
    learned, used = yield from counted(
        learn_cascaded(rig, rng, budget=None if budget is None else int(left - reserve))
    )
    plan = _solved(goal, learned.links, method, rng)
    beam = yield from _finished(rig, goal, plan, method, left - used, rng)
    return replace(beam, notes=notes + learned.notes + beam.notes)


def _finishing_readings(rig: Rig, streams: int) -> int:
    return (
        streams * (len(_STRAYS) * (2 * rig.antennas + _CHECKS) + _CHECKS + _VERIFICATIONS + 1)
        + NOISE_READINGS
    )


def _solved(goal: Goal, models: tuple[CascadedModel, ...], method: str, rng: np.random.Generator) -> _Plan:
    link, table = downlink(goal, models), models[goal.targets[0]].reflection
    solution = maximise_rate(link, rng, method="auto" if method in ("rspso", "burst") else method, cell=table)
    assert solution.states is not None
    levels = np.repeat([len(cell) for cell in models[0].cells], models[0].sizes)
    states = (solution.states % levels).astype(np.uint8)
    targets = [models[user] for user in goal.targets]
    channel = np.array([model.channel(states) for model in targets])
    floors = np.array([model.noise_power for model in targets])
    return _Plan(models, link, states, channel, solution.precoder, floors, solution)


def _agrees(plan: _Plan, powers: Reals) -> bool:
    """Whether each target reads its own stream as the models say. Interference is left to the tuning."""
    expected, floors = np.diagonal(plan.powers), plan.floors
    gap = np.abs(np.sqrt(np.diagonal(powers)) - np.sqrt(expected + floors))
    return bool(np.all(gap <= (1 - db_to_amplitude(-_STALE_DB)) * np.sqrt(expected) + 2.5 * np.sqrt(floors)))


def _tuned(rig: Rig, goal: Goal, plan: _Plan, readings: float, rng: np.random.Generator) -> Search[_Plan]:
    """Sound the channel through the pattern and solve the precoder again, until the rate is as predicted."""
    streams, targets = len(goal.targets), list(goal.targets)
    sounder = Sounder(plan.states, targets, plan.channel, plan.floors)
    count, repeats = 2 * rig.antennas * streams, int(np.clip(readings / streams / 10, 2, _CHECKS))
    checked: list[tuple[float, _Plan]] = []
    for stray in (*_STRAYS, None):
        if readings < repeats * streams + (0 if checked else count):
            break
        powers = (yield from column_powers(plan.states, plan.precoder.T, repeats, "check")).mean(axis=0)[
            targets
        ]
        readings -= repeats * streams
        checked.append((plan.rate(powers - plan.floors[:, None]), plan))
        # So few readings of the noise alone often come out this high.
        clear = np.maximum(powers - (1 + repeats**-0.5) * plan.floors[:, None], 0)
        if stray is None or readings < count or plan.rate(clear) >= _GOOD_ENOUGH * plan.rate(plan.powers):
            break
        yield from sounder.sound(plan.precoder, stray, count, rng)
        readings -= count
        channel = sounder.channel(plan.channel)
        fixed = replace(plan.link, direct=channel, cascaded=plan.link.cascaded[:, :1] * 0)
        plan = replace(plan, channel=channel, precoder=precode(fixed, np.zeros(1, complex), rng).precoder)
    # Soundings are noisy too, and may spoil a precoder that was good.
    return max(checked, key=lambda pair: pair[0])[1] if checked and checked[-1][1] is plan else plan


def _swarmed(rig: Rig, goal: Goal, plan: _Plan, readings: float, rng: np.random.Generator) -> Search[_Plan]:
    """The plan with rsPSO's pattern. A sample is one reading of each stream, under the plan's precoder."""
    targets, models = list(goal.targets), [plan.models[user] for user in goal.targets]
    if readings < FEWEST_SAMPLES * len(targets):
        return plan

    def sample(states: States) -> Search[float]:
        powers = yield from column_powers(states, plan.precoder.T, 1, "search")
        return plan.rate(np.maximum(powers[0, targets] - plan.floors[:, None], 0))

    seed = Seed.of(plan.states, models, plan.precoder)
    states = yield from swarm_pattern(rig, seed, sample, readings / len(targets), rng)
    return replace(plan, states=states, channel=np.array([model.channel(states) for model in models]))


def _finished(
    rig: Rig, goal: Goal, plan: _Plan, method: str, left: float, rng: np.random.Generator
) -> Search[Beam]:
    """Tune the plan and measure it. A user's power is that of all streams together, as on the air."""
    streams, targets = len(goal.targets), list(goal.targets)
    fallbacks = tuple(getattr(plan.solution, "fallbacks", ()))
    floor = Noise(
        np.array([model.noise_power for model in plan.models]), np.full(rig.users, _SAVED_NOISE_ERROR)
    )
    if rig.controls_carrier and left >= 4 * NOISE_READINGS + streams:
        floor, left = (yield from measure_noise(plan.states)), left - NOISE_READINGS
        link = plan.link if goal.noise_db else replace(plan.link, noise=floor.power[targets])
        plan = replace(plan, link=link, floors=floor.power[targets])
    if method == "rspso":
        seed = plan.states
        plan, used = yield from counted(_swarmed(rig, goal, plan, left / 2, rng))
        left, fallbacks = left - used, fallbacks + (Seed.KEPT,) * np.array_equal(seed, plan.states)
    repeats = int(np.clip(left / streams / 4, 1, _VERIFICATIONS))
    plan, used = yield from counted(_tuned(rig, goal, plan, left - (repeats + 1) * streams, rng))

    def together_db(samples: Reals) -> Reals:
        powers = samples.mean(axis=0)
        return power_to_db(np.maximum(powers.sum(axis=1) - (streams - 1) * floor.power, powers.max(axis=1)))

    zeros_db = np.full(rig.users, np.nan)
    if left - used >= (repeats + 1) * streams:
        zeros = np.zeros(rig.size, np.uint8)
        zeros_db = together_db((yield from column_powers(zeros, plan.precoder.T, 1, "zeros")))
    samples = yield from column_powers(plan.states, plan.precoder.T, repeats, "verify")
    heard = samples[:, targets]
    expected = np.array([np.sum(np.abs(m.channel(plan.states) @ plan.precoder) ** 2) for m in plan.models])
    expected[targets] = plan.powers.sum(axis=1)
    links: Any = plan.models  # cascaded models stand where one antenna's link models would
    return Beam(
        states=plan.states,
        power_db=together_db(samples),
        zeros_db=zeros_db,
        random_mean_db=power_to_db([m.random_mean_power(plan.precoder) for m in plan.models] + floor.power),
        stop_reason="solved on the cascaded models",
        predicted_db=power_to_db(expected + floor.power),
        links=links,
        notes=_unserved(plan),
        precoder=plan.precoder,
        sinr_db=power_to_db(stream_sinr(heard.mean(axis=0) - plan.floors[:, None], plan.link.noise)),
        sinr_error_db=sinr_error_db(heard, Noise(plan.floors, floor.error[targets]), plan.link.noise),
        predicted_sinr_db=power_to_db(stream_sinr(plan.powers, plan.link.noise)),
        fallbacks=fallbacks,
    )


def _unserved(plan: _Plan) -> tuple[str, ...]:
    starved = (np.linalg.norm(plan.precoder, axis=0) < 1e-3) & (plan.link.weights > 0)
    return tuple(
        f"The sum-rate is highest with no power for target {index + 1}. Raise its weight to serve it."
        for index in np.flatnonzero(starved)
    )
