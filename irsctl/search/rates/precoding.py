"""Pattern and precoder together, for a transmitter with several antennas and users with one each."""

from dataclasses import dataclass, replace
from math import inf
from typing import cast

import numpy as np

from irsctl.search.protocol import Beam, Goal, Rig, Search
from irsctl.search.rates.antennas import fewest_readings, learn_cascaded
from irsctl.search.rates.downlink import Method, downlink
from irsctl.search.rates.noise import NOISE_READINGS, Noise, measure_noise
from irsctl.search.rates.particles import FEWEST_SAMPLES, TOO_FEW_SAMPLES, Seed, swarm_pattern
from irsctl.search.rates.streams import Sounder, column_powers, read_streams, stream_sinr
from irsctl.search.relay import counted
from irsctl.solvers.slot.problem import Downlink, bits_per_hz
from irsctl.solvers.slot.sum_rate import maximise_rate, precode
from irsctl_calibration.model.cascaded import CascadedModel
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Complexes, Reals, States
from irsctl_units.decibels import db_to_amplitude, power_to_db

_VERIFICATIONS = 40  # readings of each stream: with two streams they fix the SINR to 0.35 dB RMS
_STRAYS = (0.5, 0.25, 0.12, 0.06)  # how far the sounded precoders stray from those in use, round by round
# Soundings in each round, for each stream and antenna. More leave less interference: these leave about a
# tenth of the noise. A field tells twice as much as a power, and also tells it at the null itself.
_SOUNDINGS, _COHERENT_SOUNDINGS = 4, 1
# Below this SNR of a beam, that interference costs over 1% of the rate, and more soundings are worth it.
_WEAK_SNR, _WEAK_EFFORT = 1000.0, 3
_SAVED_NOISE_ERROR = 0.4  # relative, of the noise that a calibration measured
_STALE_DB = 1.5  # a stream that reads further from its prediction shows that the room has changed


@dataclass(frozen=True, eq=False)
class _Plan:
    """A solution on the models, and the (K, Nt) channel that its precoder was made for."""

    models: tuple[CascadedModel, ...]
    link: Downlink
    states: States
    channel: Complexes
    precoder: Complexes  # (Nt, K)
    floors: Reals  # (K,) noise in each target's readings
    rates: tuple[float, float, float]  # predicted: at the start, after the method, and after its polish
    fallbacks: tuple[str, ...]

    @property
    def powers(self) -> Reals:
        return np.abs(self.channel @ self.precoder) ** 2

    def rate(self, powers: Reals) -> float:
        return float(self.link.weights @ bits_per_hz(stream_sinr(powers, self.link.noise)))

    def precoded_for(self, channel: Complexes, rng: np.random.Generator) -> "_Plan":
        """Return the plan with the best precoder for another (K, Nt) channel."""
        fixed = replace(self.link, direct=channel, cascaded=self.link.cascaded[:, :1] * 0)
        return replace(self, channel=channel, precoder=precode(fixed, np.zeros(1, complex), rng).precoder)


def precoded_beam(
    rig: Rig,
    goal: Goal,
    rng: np.random.Generator,
    method: Method,
    budget: int | None,
    known: tuple[CascadedModel, ...],
) -> Search[Beam]:
    """Confirm `known` or learn, solve, tune the precoder on readings, and measure every stream."""
    streams, left = len(goal.targets), inf if budget is None else budget
    # Enough to sound once and verify; a larger budget keeps back more.
    reserve = int(np.clip(left / 5, streams * (2 * rig.antennas + 3), _finishing_readings(rig, streams)))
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
    reserve = int(min(reserve, max(left - fewest_readings(rig), streams * (2 * rig.antennas + 3))))
    if left < fewest_readings(rig) + reserve:
        raise ValueError(
            f"a budget of {budget} cannot learn the channels of {rig.antennas} antennas. Give at least "
            f"{fewest_readings(rig) + _finishing_readings(rig, streams)} readings, or calibrate first."
        )
    spare = None if budget is None else int(left - reserve)
    learned, used = yield from counted(learn_cascaded(rig, rng, budget=spare, bursts=method.name == "burst"))
    plan = _solved(goal, learned.links, method, rng)
    beam = yield from _finished(rig, goal, plan, method, left - used, rng)
    return replace(beam, notes=notes + learned.notes + beam.notes)


def _soundings(rig: Rig, streams: int) -> int:
    """Return the readings of one round of tuning. One stream has no null to place, and needs fewer."""
    return rig.antennas * streams * (_COHERENT_SOUNDINGS if rig.coherent else min(2 * streams, _SOUNDINGS))


def _finishing_readings(rig: Rig, streams: int) -> int:
    return len(_STRAYS) * _soundings(rig, streams) + streams * (_VERIFICATIONS + 1) + 2 * NOISE_READINGS


def _solved(goal: Goal, models: tuple[CascadedModel, ...], method: Method, rng: np.random.Generator) -> _Plan:
    link, table = downlink(goal, models), models[goal.targets[0]].reflection
    solver = "auto" if method.name in ("rspso", "burst") else method.name
    solution = maximise_rate(link, rng, method=solver, as_published=method.as_published, cell=table)
    assert solution.states is not None
    levels = np.repeat([len(cell) for cell in models[0].cells], models[0].sizes)
    states = (solution.states % levels).astype(np.uint8)
    targets = [models[user] for user in goal.targets]
    channel = np.array([model.channel(states) for model in targets])
    floors = np.array([model.noise_power for model in targets])
    rates = solution.start_rate, solution.method_rate, solution.rate
    return _Plan(models, link, states, channel, solution.precoder, floors, rates, solution.fallbacks)


def _agrees(plan: _Plan, powers: Reals) -> bool:
    """Return whether each target reads its own stream as the models say. Tuning sees to the interference."""
    expected, floors = np.diagonal(plan.powers), plan.floors
    gap = np.abs(np.sqrt(np.diagonal(powers)) - np.sqrt(expected + floors))
    return bool(np.all(gap <= (1 - db_to_amplitude(-_STALE_DB)) * np.sqrt(expected) + 2.5 * np.sqrt(floors)))


def _tuned(rig: Rig, goal: Goal, plan: _Plan, readings: float, rng: np.random.Generator) -> Search[_Plan]:
    """Sound the channel through the pattern in rounds, and solve the precoder again after each."""
    streams = len(goal.targets)
    sounder = Sounder(plan.states, list(goal.targets), plan.channel, plan.floors, rig.coherent)
    weak = streams > 1 and np.mean(np.diagonal(plan.powers) / plan.floors) < _WEAK_SNR
    usual = _soundings(rig, streams) * (_WEAK_EFFORT if weak else 1)
    count = int(np.clip(readings / len(_STRAYS), min(2 * rig.antennas * streams, usual), usual))
    for stray in _STRAYS[: int(min(readings / count, len(_STRAYS)))]:
        yield from sounder.sound(plan.precoder, stray, count, rng)
        plan = plan.precoded_for(sounder.channel(plan.channel), rng)
    return plan


def _swarmed(rig: Rig, goal: Goal, plan: _Plan, readings: float, rng: np.random.Generator) -> Search[_Plan]:
    """Return the plan with rsPSO's pattern. A sample is one reading of each stream, under one precoder."""
    targets, models = list(goal.targets), [plan.models[user] for user in goal.targets]
    start = plan.rates[-1]
    if readings < FEWEST_SAMPLES * len(targets):
        return replace(plan, rates=(start, start, start), fallbacks=(*plan.fallbacks, TOO_FEW_SAMPLES))

    def sample(states: States) -> Search[float]:
        powers = yield from column_powers(states, plan.precoder.T, 1, "search")
        return plan.rate(np.maximum(powers[0, targets] - plan.floors[:, None], 0))

    def moved_to(states: States) -> _Plan:
        channel = np.array([model.channel(states) for model in models])
        return replace(plan, states=states).precoded_for(channel, rng)

    seed = Seed.of(plan.states, models, plan.precoder)
    leader, won = yield from swarm_pattern(rig, seed, sample, readings / len(targets), rng)
    moved = plan if np.array_equal(leader, plan.states) else moved_to(leader)
    own = start if moved is plan else moved.rate(moved.powers)
    if won:
        return replace(moved, rates=(start, own, own))
    return replace(plan, rates=(start, own, start), fallbacks=(*plan.fallbacks, Seed.KEPT))


def _finished(
    rig: Rig, goal: Goal, plan: _Plan, method: Method, left: float, rng: np.random.Generator
) -> Search[Beam]:
    """Tune the plan and measure it. A user's power is that of all streams together, as on the air."""
    streams, targets = len(goal.targets), list(goal.targets)
    floor = Noise(
        np.array([model.noise_power for model in plan.models]), np.full(rig.users, _SAVED_NOISE_ERROR)
    )
    if rig.controls_carrier and left >= 4 * NOISE_READINGS + streams:
        silences = NOISE_READINGS * (1 + (left >= _finishing_readings(rig, streams)))
        floor, left = (yield from measure_noise(plan.states, silences)), left - silences
        plan = replace(plan, link=replace(plan.link, noise=floor.power[targets]), floors=floor.power[targets])
    if method.name == "rspso":
        plan, used = yield from counted(_swarmed(rig, goal, plan, left / 2, rng))
        left -= used
    repeats = int(np.clip(left / streams / 3, 1, _VERIFICATIONS))
    plan, used = yield from counted(_tuned(rig, goal, plan, max(left - (repeats + 1) * streams, 0), rng))
    zeros_db = np.full(rig.users, np.nan)
    if left - used >= (repeats + 1) * streams:
        zeros = yield from read_streams(np.zeros(rig.size, np.uint8), plan.precoder, 1, "zeros")
        zeros_db = power_to_db(zeros.total(floor.power))
    verified = yield from read_streams(plan.states, plan.precoder, repeats, "verify")
    expected = np.array([np.sum(np.abs(m.channel(plan.states) @ plan.precoder) ** 2) for m in plan.models])
    expected[targets] = plan.powers.sum(axis=1)
    return Beam(
        states=plan.states,
        power_db=power_to_db(verified.total(floor.power)),
        zeros_db=zeros_db,
        random_mean_db=power_to_db([m.random_mean_power(plan.precoder) for m in plan.models] + floor.power),
        stop_reason="solved on the cascaded models",
        predicted_db=power_to_db(expected + floor.power),
        links=cast(tuple[LinkModel, ...], plan.models),  # they stand where one antenna's models would
        notes=_unserved(plan),
        precoder=plan.precoder,
        sinr_db=power_to_db(stream_sinr(verified.powers(floor.power)[targets], plan.link.noise)),
        sinr_error_db=verified.sinr_error_db(targets, floor, plan.link.noise),
        predicted_sinr_db=power_to_db(stream_sinr(plan.powers, plan.link.noise)),
        solver_rates=plan.rates,
        fallbacks=plan.fallbacks,
    )


def _unserved(plan: _Plan) -> tuple[str, ...]:
    starved = (np.linalg.norm(plan.precoder, axis=0) < 1e-3) & (plan.link.weights > 0)
    return tuple(
        f"The sum-rate is highest with no power for target {index + 1}. Raise its weight to serve it."
        for index in np.flatnonzero(starved)
    )
