"""The sum-rate solvers in the loop: learn or confirm the models, solve on them, and measure the result."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf

import numpy as np

from irsctl.search.adaptive.beam import find_beam
from irsctl.search.objective import Objective
from irsctl.search.protocol import Beam, Goal, Probe, Rig, Search
from irsctl.search.rates.broadcast import solve_broadcast
from irsctl.search.rates.downlink import check_method
from irsctl.search.rates.noise import NOISE_READINGS, Noise, measure_noise
from irsctl.search.rates.particles import FEWEST_SAMPLES, TOO_FEW_SAMPLES, Seed, swarm_pattern
from irsctl.search.rates.precoding import precoded_beam
from irsctl.search.rates.streams import column_powers, stream_sinr
from irsctl.search.relay import counted
from irsctl_calibration.model.cascaded import CascadedModel
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Reals, States
from irsctl_units.decibels import DB_PER_RATIO, db_to_power, power_to_db

_VERIFICATIONS = 3
_SWARM_SHARE = 0.4  # of a budget: more scores the particles better, and leaves a poorer model to seed them
_WORSE_DB = 0.5  # a smaller difference between two verified patterns may be noise
_NO_NOISE = (
    "No SINR or rate is given, since the noise is not known. Add a [transmitter], so that it can be read "
    "with the carrier off in a budget of 16 or more, or give each user's noise_db."
)


def sum_rate_beam(
    rig: Rig,
    goal: Goal,
    rng: np.random.Generator,
    *,
    method: str = "auto",
    budget: int | None = None,
    known: Sequence[LinkModel] | Sequence[CascadedModel] = (),
) -> Search[Beam]:
    """Find the pattern, and with several antennas the precoder, by `method` on learned models.

    `known` holds one saved model per user: link models for one antenna, and cascaded ones for more.
    """
    check_method(method, rig, goal)
    if rig.antennas > 1:
        cascades = tuple(model for model in known if isinstance(model, CascadedModel))
        return precoded_beam(rig, goal, rng, method, budget, cascades)
    links = tuple(model for model in known if isinstance(model, LinkModel))
    return _one_antenna(rig, goal, rng, method, budget, links)


def _one_antenna(
    rig: Rig,
    goal: Goal,
    rng: np.random.Generator,
    method: str,
    budget: int | None,
    known: Sequence[LinkModel],
) -> Search[Beam]:
    """Let the default search supply the models and the reference readings, and `method` pick the pattern."""
    left = inf if budget is None else budget
    repeats = 0 if method == "auto" or left < 2 else int(np.clip(left / 32, 1, _VERIFICATIONS))
    silences = NOISE_READINGS if rig.controls_carrier and left >= 4 * NOISE_READINGS else 0
    if budget is not None:
        samples = int(_SWARM_SHARE * budget) if method == "rspso" else 0
        budget -= repeats + silences + (samples if samples >= FEWEST_SAMPLES else 0)
    beam, used = yield from counted(find_beam(rig, goal, rng, budget=budget, known=known))
    if not beam.links:
        return beam
    noise = (
        None if goal.noise_db is None else Noise(db_to_power(np.array(goal.noise_db)), np.zeros(rig.users))
    )
    if silences:
        if noise:
            note = "The noise was measured with the carrier off, so noise_db was not used."
            beam = replace(beam, notes=(*beam.notes, note))
        noise = yield from measure_noise(beam.states)
        goal = replace(goal, noise_db=tuple(power_to_db(noise.power)))
    if repeats and method == "rspso":
        beam = yield from _by_swarm(rig, goal, beam, left - used - repeats - silences, repeats, rng)
    elif repeats:
        solved = solve_broadcast(rig, goal, beam.links, method, rng)
        beam = replace(beam, solver_rates=solved.rates if noise else None, fallbacks=solved.fallbacks)
        beam = yield from _replaced(beam, goal, solved.states, method, repeats)
    return _with_snr(beam, goal, noise) if noise else replace(beam, notes=(*beam.notes, _NO_NOISE))


def _by_swarm(
    rig: Rig, goal: Goal, beam: Beam, samples: float, repeats: int, rng: np.random.Generator
) -> Search[Beam]:
    if samples < FEWEST_SAMPLES:
        return replace(beam, notes=(*beam.notes, TOO_FEW_SAMPLES), fallbacks=(Seed.KEPT,))
    objective = Objective.of(goal, beam.links)

    def sample(states: States) -> Search[float]:
        seen = yield Probe(states)
        return float(np.log(objective.served(db_to_power(seen.power_db)) + 1e-300)) if seen.valid else np.nan

    models = [CascadedModel.from_link(beam.links[user]) for user in goal.targets]
    seed = Seed.of(beam.states, models, np.ones((1, len(models)), complex))
    states = yield from swarm_pattern(rig, seed, sample, samples, rng)
    beam = replace(beam, fallbacks=(Seed.KEPT,) * np.array_equal(states, seed.states))
    return (yield from _measured(beam, states, repeats)) or beam


def _replaced(beam: Beam, goal: Goal, states: States, method: str, repeats: int) -> Search[Beam]:
    """Return the beam of `states`, unless it measures clearly worse than the one already verified."""
    if np.array_equal(states, beam.states) or not (rival := (yield from _measured(beam, states, repeats))):
        return beam
    powers = db_to_power(np.array([beam.power_db, rival.power_db]))
    ours, theirs = power_to_db(Objective.of(goal, beam.links).served(powers))
    if ours - theirs > _WORSE_DB:
        why = f"{method}'s pattern measured {ours - theirs:.1f} dB below the default one, which was kept."
        return replace(beam, fallbacks=(*beam.fallbacks, why))
    return rival


def _measured(beam: Beam, states: States, repeats: int) -> Search[Beam | None]:
    powers = (yield from column_powers(states, [None], repeats, "verify")).mean(axis=0)[:, 0]
    if np.isnan(powers).any():
        return None
    predicted_db = np.array([link.power_db(states) for link in beam.links])
    return replace(beam, states=states, power_db=power_to_db(powers), predicted_db=predicted_db)


def _with_snr(beam: Beam, goal: Goal, noise: Noise) -> Beam:
    """Add each target's SNR. Its error is the noise's alone, until that of the power is known."""
    assert beam.predicted_db is not None
    targets = list(goal.targets)
    fitted = np.array([beam.links[user].noise_power for user in targets])

    def snr_db(power_db: Reals, floor: Reals) -> Reals:
        signal = db_to_power(power_db[targets]) - floor
        return power_to_db(stream_sinr(np.diag(signal), noise.power[targets]))

    return replace(
        beam,
        sinr_db=snr_db(beam.power_db, noise.power[targets]),
        predicted_sinr_db=snr_db(beam.predicted_db, fitted),
        sinr_error_db=DB_PER_RATIO * noise.error[targets],
    )
