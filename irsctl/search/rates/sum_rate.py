"""The sum-rate solvers in the loop: learn or confirm the models, solve on them, and measure the result."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf

import numpy as np

from irsctl.search.adaptive.beam import find_beam
from irsctl.search.objective import Objective
from irsctl.search.protocol import Beam, Goal, Probe, Rig, Search
from irsctl.search.rates.broadcast import solve_broadcast
from irsctl.search.rates.downlink import check_method, rate_noise
from irsctl.search.rates.particles import FEWEST_SAMPLES, TOO_FEW_SAMPLES, Seed, swarm_pattern
from irsctl.search.rates.precoding import precoded_beam
from irsctl.search.rates.streams import column_powers, stream_sinr
from irsctl.search.relay import counted
from irsctl_calibration.model.cascaded import CascadedModel
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Reals, States

_VERIFICATIONS = 3
_SWARM_SHARE = 0.4  # of a budget
_WORSE_DB = 0.5


def sum_rate_beam(
    rig: Rig,
    goal: Goal,
    rng: np.random.Generator,
    *,
    method: str = "auto",
    budget: int | None = None,
    known: Sequence[LinkModel] | Sequence[CascadedModel] = (),
) -> Search[Beam]:
    """The pattern, and with several antennas the precoder, that `method` finds on learned models.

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
    """The default search supplies the models and the reference readings; `method` then picks the pattern."""
    left = inf if budget is None else budget
    repeats = 0 if method == "auto" or left < 2 else int(np.clip(left / 32, 1, _VERIFICATIONS))
    if budget is not None:
        samples = int(_SWARM_SHARE * budget) if method == "rspso" else 0
        budget -= repeats + (samples if samples >= FEWEST_SAMPLES else 0)
    beam, used = yield from counted(find_beam(rig, goal, rng, budget=budget, known=known))
    if not beam.links:
        return beam
    if repeats and method == "rspso":
        beam = yield from _by_swarm(rig, goal, beam, left - used - repeats, repeats, rng)
    elif repeats:
        states = solve_broadcast(rig, goal, beam.links, method, rng)
        beam = yield from _replaced(beam, goal, states, method, repeats)
    assert beam.predicted_db is not None
    return replace(
        beam,
        sinr_db=_snr_db(goal, beam.links, beam.power_db),
        predicted_sinr_db=_snr_db(goal, beam.links, beam.predicted_db),
    )


def _by_swarm(
    rig: Rig, goal: Goal, beam: Beam, samples: float, repeats: int, rng: np.random.Generator
) -> Search[Beam]:
    if samples < FEWEST_SAMPLES:
        return replace(beam, notes=(*beam.notes, TOO_FEW_SAMPLES))
    objective = Objective.of(goal, beam.links)

    def sample(states: States) -> Search[float]:
        seen = yield Probe(states)
        return float(np.log(objective.served(10 ** (seen.power_db / 10)) + 1e-300)) if seen.valid else np.nan

    models = [CascadedModel.from_link(beam.links[user]) for user in goal.targets]
    seed = Seed.of(beam.states, models, np.ones((1, len(models)), complex))
    states = yield from swarm_pattern(rig, seed, sample, samples, rng)
    return (yield from _measured(beam, states, repeats)) or beam


def _replaced(beam: Beam, goal: Goal, states: States, method: str, repeats: int) -> Search[Beam]:
    """The beam of `states`, unless it measures clearly worse than the one that is already verified."""
    if np.array_equal(states, beam.states) or not (rival := (yield from _measured(beam, states, repeats))):
        return beam
    powers = 10 ** (np.array([beam.power_db, rival.power_db]) / 10)
    ours, theirs = 10 * np.log10(Objective.of(goal, beam.links).served(powers) + 1e-300)
    if ours - theirs > _WORSE_DB:
        note = f"{method}'s pattern measured {ours - theirs:.1f} dB below the default one, which was kept."
        return replace(beam, notes=(*beam.notes, note))
    return rival


def _measured(beam: Beam, states: States, repeats: int) -> Search[Beam | None]:
    powers = (yield from column_powers(states, [None], repeats, "verify"))[:, 0]
    if np.isnan(powers).any():
        return None
    predicted_db = np.array([link.power_db(states) for link in beam.links])
    return replace(beam, states=states, power_db=10 * np.log10(powers), predicted_db=predicted_db)


def _snr_db(goal: Goal, links: Sequence[LinkModel], power_db: Reals) -> Reals:
    signal = [10 ** (power_db[user] / 10) - links[user].noise_power for user in goal.targets]
    return 10 * np.log10(stream_sinr(np.diag(signal), rate_noise(goal, links)))
