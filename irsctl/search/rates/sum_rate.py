"""The sum-rate solvers in the loop: learn or confirm the models, solve on them, and measure the result."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import inf

import numpy as np

from irsctl.search.adaptive.beam import find_beam
from irsctl.search.objective import Objective
from irsctl.search.protocol import Beam, Goal, Probe, Rig, Search
from irsctl.search.rates.broadcast import solve_broadcast
from irsctl.search.rates.downlink import Method, check_method, turn_taking_rate
from irsctl.search.rates.noise import NOISE_READINGS, Noise, measure_noise, stated_noise
from irsctl.search.rates.particles import FEWEST_SAMPLES, TOO_FEW_SAMPLES, Seed, swarm_pattern
from irsctl.search.rates.precoding import precoded_beam
from irsctl.search.rates.streams import column_powers, stream_sinr
from irsctl.search.relay import counted
from irsctl_calibration.model.cascaded import CascadedModel
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Reals, States
from irsctl_units.decibels import DB_PER_RATIO, db_to_power, power_to_db

_VERIFICATIONS = 3  # readings of a method's pattern; more narrow its error, at the search's cost
_SWARM_SHARE = 0.4  # of a budget: more scores the particles better, and leaves a poorer model to seed them
_WORSE_DB = 0.5  # a smaller difference between two verified patterns may be noise
_NO_NOISE = (
    "No SINR or rate is given, since the noise is not known. Add a [transmitter], so that it can be read "
    "with the carrier off in a budget of 16 or more, or give each user's noise_db."
)
_NOISE_DB_UNUSED = "The noise was measured with the carrier off, so noise_db was not used."
_METHODS_AGREE = (
    "With one antenna and one target the best pattern for a model is known exactly, so auto, ao, ucmo and "
    "sdp all end at it, and rspso starts there. With --as-published, ao, ucmo and sdp keep their own."
)


def sum_rate_beam(
    rig: Rig,
    goal: Goal,
    rng: np.random.Generator,
    *,
    method: str = "auto",
    budget: int | None = None,
    known: Sequence[LinkModel | CascadedModel] = (),
    as_published: bool = False,
) -> Search[Beam]:
    """Find the pattern, and with several antennas the precoder, by `method` on learned models.

    `known` holds one saved model per user: link models for one antenna, and cascaded ones for more.
    """
    check_method(method, rig, goal)
    chosen = Method(method, as_published)
    if rig.antennas > 1:
        cascades = tuple(model for model in known if isinstance(model, CascadedModel))
        return _several_antennas(rig, goal, rng, chosen, budget, cascades)
    links = tuple(model for model in known if isinstance(model, LinkModel))
    if method in ("auto", "burst"):
        return with_rates(
            rig, goal, lambda left: find_beam(rig, goal, rng, method=method, budget=left, known=links), budget
        )
    return _one_antenna(rig, goal, rng, chosen, budget, links)


def with_rates(
    rig: Rig, goal: Goal, search: Callable[[int | None], Search[Beam]], budget: int | None
) -> Search[Beam]:
    """Run a search that sends one stream, on what the noise leaves of `budget`, and add each target's SNR."""
    silences = _silences(rig, budget)
    beam = yield from search(budget and budget - silences)
    return _with_snr(beam, goal, (yield from _noise(goal, beam.states, silences)))


def _several_antennas(
    rig: Rig,
    goal: Goal,
    rng: np.random.Generator,
    method: Method,
    budget: int | None,
    known: tuple[CascadedModel, ...],
) -> Search[Beam]:
    beam = yield from precoded_beam(rig, replace(goal, noise_db=None), rng, method, budget, known)
    return replace(beam, notes=beam.notes + (_NOISE_DB_UNUSED,) * (goal.noise_db is not None))


def _silences(rig: Rig, budget: int | None) -> int:
    """Return how many readings to take with the carrier off."""
    return NOISE_READINGS if rig.controls_carrier and (budget or inf) >= 4 * NOISE_READINGS else 0


def _noise(goal: Goal, states: States, silences: int) -> Search[Noise | None]:
    return (yield from measure_noise(states, silences)) if silences else stated_noise(goal)


def _one_antenna(
    rig: Rig,
    goal: Goal,
    rng: np.random.Generator,
    method: Method,
    budget: int | None,
    known: Sequence[LinkModel],
) -> Search[Beam]:
    """Let the default search supply the models and the reference readings, and `method` pick the pattern."""
    left, silences = inf if budget is None else budget, _silences(rig, budget)
    repeats = 0 if left < 2 else int(np.clip(left / 32, 1, _VERIFICATIONS))
    if budget is not None:
        samples = int(_SWARM_SHARE * budget) if method.name == "rspso" else 0
        budget -= repeats + silences + (samples if samples >= FEWEST_SAMPLES else 0)
    beam, used = yield from counted(find_beam(rig, goal, rng, budget=budget, known=known))
    noise = yield from _noise(goal, beam.states, silences)
    rated = goal if noise is None else replace(goal, noise_db=tuple(power_to_db(noise.power)))
    if not (beam.links and repeats):
        beam = replace(
            beam, fallbacks=(f"The budget is too small for a model, so {method.name} did not run.",)
        )
    elif method.name == "rspso":
        beam = yield from _by_swarm(rig, rated, beam, left - used - repeats - silences, repeats, rng)
    else:
        beam = yield from _by_solver(rig, rated, beam, method, repeats, rng)
    if beam.solver_rates and len(goal.targets) == 1 and not method.as_published:
        beam = replace(beam, notes=(*beam.notes, _METHODS_AGREE))
    return _with_snr(beam, goal, noise)


def _by_solver(
    rig: Rig, goal: Goal, beam: Beam, method: Method, repeats: int, rng: np.random.Generator
) -> Search[Beam]:
    """Return the beam of the method's pattern, unless that is polished and yet measures clearly worse."""
    solved = solve_broadcast(rig, goal, beam.links, method, rng)
    beam = replace(beam, solver_rates=solved.rates, fallbacks=solved.fallbacks)
    if np.array_equal(solved.states, beam.states):
        return beam
    rival = yield from _measured(beam, solved.states, repeats)
    if rival is None:
        why = f"{method.name}'s pattern could not be read, so the default one was kept."
        return replace(beam, fallbacks=(*beam.fallbacks, why))
    powers = db_to_power(np.array([beam.power_db, rival.power_db]))
    ours, theirs = power_to_db(Objective.of(goal, beam.links).served(powers))
    if ours - theirs > _WORSE_DB and not method.as_published:
        why = (
            f"{method.name}'s pattern measured {ours - theirs:.1f} dB below the default one, which was kept."
        )
        return replace(beam, fallbacks=(*beam.fallbacks, why))
    return replace(rival, left_db=None) if method.as_published else rival


def _by_swarm(
    rig: Rig, goal: Goal, beam: Beam, samples: float, repeats: int, rng: np.random.Generator
) -> Search[Beam]:
    start = turn_taking_rate(goal, beam.links, beam.states)
    if samples < FEWEST_SAMPLES:
        return replace(beam, solver_rates=(start, start, start), fallbacks=(TOO_FEW_SAMPLES,))
    objective = Objective.of(goal, beam.links)

    def sample(states: States) -> Search[float]:
        seen = yield Probe(states)
        return float(np.log(objective.served(db_to_power(seen.power_db)) + 1e-300)) if seen.valid else np.nan

    models = [CascadedModel.from_link(beam.links[user]) for user in goal.targets]
    seed = Seed.of(beam.states, models, np.ones((1, len(models)), complex))
    leader, won = yield from swarm_pattern(rig, seed, sample, samples, rng)
    own = turn_taking_rate(goal, beam.links, leader)
    beam = replace(beam, solver_rates=(start, own, own if won else start), fallbacks=(Seed.KEPT,) * (not won))
    return (yield from _measured(beam, leader if won else seed.states, repeats)) or beam


def _measured(beam: Beam, states: States, repeats: int) -> Search[Beam | None]:
    """Return the beam with another pattern and its power, or None if a reading of that failed."""
    powers = (yield from column_powers(states, [None], repeats, "verify")).mean(axis=0)[:, 0]
    if np.isnan(powers).any():
        return None
    predicted_db = np.array([link.power_db(states) for link in beam.links])
    return replace(beam, states=states, power_db=power_to_db(powers), predicted_db=predicted_db)


def _with_snr(beam: Beam, goal: Goal, noise: Noise | None) -> Beam:
    """Add each target's SNR. Its error is the noise's alone, until that of the power is known."""
    if noise is None:
        return replace(beam, solver_rates=None, notes=(*beam.notes, _NO_NOISE))
    targets, measured = list(goal.targets), bool(noise.error.any())
    fitted = np.array([link.noise_power for link in beam.links]) if beam.links else noise.power

    def snr(power_db: Reals, floor: Reals) -> Reals:
        return stream_sinr(np.diag((db_to_power(power_db) - floor)[targets]), noise.power[targets])

    # A stated noise may be one to assume, above what the readings hold.
    read = snr(beam.power_db, noise.power if measured else np.minimum(noise.power, fitted))
    return replace(
        beam,
        sinr_db=power_to_db(read),
        predicted_sinr_db=None if beam.predicted_db is None else power_to_db(snr(beam.predicted_db, fitted)),
        sinr_error_db=DB_PER_RATIO * noise.error[targets] * (1 + 1 / np.maximum(read, 0.1)),
        notes=beam.notes + (_NOISE_DB_UNUSED,) * (measured and goal.noise_db is not None),
    )
