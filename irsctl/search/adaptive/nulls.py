"""Deepen a null by measurement, and read it often enough to know its depth.

A model's error at one pattern is a single complex number for each user. It is found by trilateration,
from the amplitudes of patterns that differ in a few elements and whose fields lie on a ring around the null.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from irsctl.search.adaptive.finish import mean_without_outlier
from irsctl.search.budget import ReadingLog, powers
from irsctl.search.objective import Objective, Solver
from irsctl.search.protocol import Beam, Observation, Probe, Search
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Reals, States
from irsctl_units.decibels import power_to_db

_GRID = np.linspace(-3, 3, 61)[:, None] + 1j * np.linspace(-3, 3, 61)  # in prior standard deviations
_RING_READINGS = 12  # more locate the error better, but leave fewer rings to close in on it
_DEPTH_READINGS = 16  # one reading of noise scatters by 100%, and so many fix its mean to 2.4 dB
_DEPTH_SHARE = 1 / 8  # of a budget at most; more would measure a shallower null more closely


def depth_readings(budget: int | None) -> int:
    """Return how many readings of a budget to keep from the search, for `measuring_depth`."""
    return 0 if budget is None else min(_DEPTH_READINGS, int(_DEPTH_SHARE * budget))


def measuring_depth(log: ReadingLog, search: Search[Beam], kept: int) -> Search[Beam]:
    """Run a search for nulls, and verify its result further, with `kept` readings and any that it leaves.

    Where the bench can switch the carrier off, one of them reads the noise floor.
    """
    beam = yield from search
    log.budget += kept

    def verifications() -> list[Observation]:
        return [seen for seen in log.taken_for("verify") if np.array_equal(seen.probe.states, beam.states)]

    if log.rig.controls_carrier and log.left > 1:
        yield Probe(beam.states, "noise")
        log.spent += 1
    yield from log.measure(beam.states, "verify", _DEPTH_READINGS - len(verifications()))
    seen = verifications()
    return replace(beam, power_db=power_to_db(mean_without_outlier(powers(seen)))) if seen else beam


def trim_nulls(
    log: ReadingLog, objective: Objective, links: Sequence[LinkModel], states: States, count: int
) -> Search[States]:
    """Spend `count` readings on the nulls of `states`; returns the corrected pattern."""
    links, nulls = list(links), objective.goal.nulls
    floor = np.array([link.noise_power for link in links]) + 1e-3 * objective.mean_power
    error_variance = np.array([link.prediction_variance for link in links]) + floor
    rings = max(count // _RING_READINGS, 1)
    for ring in range(rings):
        solver, first = Solver(log.rig, objective, links), len(log.seen)
        size = (count + ring) // rings
        for index in range(size):
            yield from log.measure(
                solver.nudge(states, np.sqrt(error_variance + 3 * floor) * np.exp(2j * np.pi * index / size))
            )
        if not (seen := log.seen[first:]):
            continue
        patterns = np.array([one.probe.states for one in seen])
        for user in nulls:
            error, error_variance[user] = _locate(
                links[user], states, patterns, powers(seen)[:, user], error_variance[user]
            )
            links[user] = links[user].shifted(error)
        trimmed = Solver(log.rig, objective, links).nudge(states, np.zeros(len(links), complex))
        error_variance += [_change_variance(link, states, trimmed) for link in links]
        states = trimmed
    return states


def _change_variance(link: LinkModel, states: States, others: States) -> Reals:
    """Return the (...,) variance of the difference in field between (N,) `states` and (..., N) `others`."""
    return (others != states) @ (3 * link.state_variance * link.spread**2)


def _locate(
    link: LinkModel, states: States, patterns: States, power: Reals, prior_variance: float
) -> tuple[complex, float]:
    """Return the posterior mean and variance of the model's error at `states`, by a sum over a grid."""
    errors = (np.sqrt(prior_variance) * _GRID).ravel()
    variance = (link.noise_power + _change_variance(link, states, patterns)) / 2 + 0.01 * prior_variance
    expected = np.sqrt(np.abs(link.field(patterns) + errors[:, None]) ** 2 + variance)
    squares = (np.sqrt(power) - expected) ** 2 / variance
    # Student's t with 7 degrees of freedom, so that one wild reading cannot move the estimate far.
    log_weights = -4 * np.log1p(squares / 7).sum(axis=1) - np.abs(errors) ** 2 / prior_variance
    weights = np.exp(log_weights - log_weights.max())
    mean = np.average(errors, weights=weights)
    return complex(mean), float(np.average(np.abs(errors - mean) ** 2, weights=weights))
