"""Deepen a null by measurement.

A model's error at one pattern is a single complex number for each user. Patterns a few elements away,
whose fields lie on a ring around the null, locate that number as ranges locate a position.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from irsctl.search.budget import ReadingLog, powers
from irsctl.search.objective import Objective, Solver
from irsctl.search.protocol import Search
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Reals, States

_GRID = np.linspace(-3, 3, 61)[:, None] + 1j * np.linspace(-3, 3, 61)
_RING_READINGS = 12


def trim_nulls(
    survey: ReadingLog, objective: Objective, links: Sequence[LinkModel], states: States, count: int
) -> Search[States]:
    """Spend `count` readings on the nulls of `states`; returns the corrected pattern."""
    links, nulls = list(links), objective.goal.nulls
    floor = np.array([link.noise_power for link in links]) + 1e-3 * objective.mean_power
    doubt = np.array([link.prediction_variance for link in links]) + floor
    rings = max(count // _RING_READINGS, 1)
    for ring in range(rings):
        solver, first = Solver(survey.rig, objective, links), len(survey.seen)
        size = (count + ring) // rings
        for index in range(size):
            yield from survey.measure(
                solver.nudge(states, np.sqrt(doubt + 3 * floor) * np.exp(2j * np.pi * index / size))
            )
        if not (seen := survey.seen[first:]):
            continue
        patterns = np.array([one.probe.states for one in seen])
        for user in nulls:
            error, variance = _locate(links[user], states, patterns, powers(seen)[:, user], doubt[user])
            links[user] = replace(links[user], direct=links[user].direct + error)
            doubt[user] = variance
        trimmed = Solver(survey.rig, objective, links).nudge(states, np.zeros(len(links), complex))
        doubt += [_change_doubt(link, states, trimmed) for link in links]
        states = trimmed
    return states


def _change_doubt(link: LinkModel, states: States, others: States) -> Reals:
    """(...,) variance of the difference in field between (N,) `states` and (..., N) `others`."""
    return (others != states) @ (3 * link.state_variance * link.spread**2)


def _locate(
    link: LinkModel, states: States, patterns: States, power: Reals, doubt: float
) -> tuple[complex, float]:
    """Posterior mean and variance of the model's error at `states`, by a sum over a grid."""
    errors = (np.sqrt(doubt) * _GRID).ravel()
    variance = (link.noise_power + _change_doubt(link, states, patterns)) / 2 + 0.01 * doubt
    expected = np.sqrt(np.abs(link.field(patterns) + errors[:, None]) ** 2 + variance)
    surprise = (np.sqrt(power) - expected) ** 2 / variance
    log_weights = -4 * np.log1p(surprise / 7).sum(axis=1) - np.abs(errors) ** 2 / doubt
    weights = np.exp(log_weights - log_weights.max())
    mean = np.average(errors, weights=weights)
    return complex(mean), float(np.average(np.abs(errors - mean) ** 2, weights=weights))
