"""Bring a link model up to date after the room has drifted, element by element.

Each gain is taken to fade as a Gauss-Markov process, so the level that the beam has lost says how far
the gains have moved. Probes stay near the beam, where a reading is linear in those moves, and an extended
Kalman update takes them in. They are chosen by Thompson sampling from a widened posterior.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from irsctl.search.protocol import Probe, Rig, Search
from irsctl.solvers.discrete import best_pattern
from irsctl_calibration.model.link import LinkModel, reflection_table
from irsctl_units.arrays import Reals, States
from irsctl_units.decibels import DB_PER_RATIO, db_to_amplitude, db_to_power

_ROUND = 16  # probes between updates: fewer adapt sooner, and cost more computing
_MOST_PROBES = 384  # beyond this, a new search would be as quick
_DRAW_WIDTH = 2.5  # probes are best patterns for draws this much wider than the posterior
_LEFT_DB = 0.3  # the expected loss at which to stop
_FALLING_DB = 1.5  # a beam that loses this much meanwhile is changing too fast to be refreshed
_DRIFT_FACTORS = (0.02, 0.3, 1.0, 3.0)  # the lowest: the level fell, but the channel kept its shape
_LEVEL_ERROR = 0.05  # relative standard deviation of the common amplitude


def refresh(
    rig: Rig, user: int, link: LinkModel, lost_db: float, noise_db: float, rng: np.random.Generator
) -> Search[LinkModel]:
    """Return the model, updated by probing until little is left to gain.

    `link` is scaled to predict the present level of its best pattern, which has lost `lost_db`.
    `noise_db` is the standard deviation of that pattern's readings.
    """
    jitter = noise_db / (2 * DB_PER_RATIO)
    drift_variance = (db_to_power(max(lost_db, 0)) - 1) * _path_powers(rig, link)
    start_db = link.power_db(best_pattern(link.direct, link.terms))
    patterns: list[States] = []
    amplitudes: list[float] = []
    current = replace(link, spread=np.sqrt(link.spread**2 + drift_variance[1:]))
    while len(patterns) < min(max(rig.size, 2 * _ROUND), _MOST_PROBES):
        for _ in range(_ROUND):
            draw = _draw(current, _DRAW_WIDTH, rng)
            seen = yield Probe(best_pattern(draw.direct, draw.terms))
            patterns.append(seen.probe.states)
            amplitudes.append(db_to_amplitude(seen.power_db[user]))
        current = _posterior(rig, link, drift_variance, np.array(patterns), np.array(amplitudes), jitter)
        if _left_db(current, rng) < _LEFT_DB:
            break
        seen = yield Probe(best_pattern(current.direct, current.terms))
        if seen.power_db[user] < start_db - _FALLING_DB - 3 * noise_db:
            return link
    return current


def _path_powers(rig: Rig, link: LinkModel) -> Reals:
    """Return (1 + N,) powers: the direct path's, then for each element the mean of its panel's gains."""
    panels = np.split(np.abs(link.gains) ** 2 + link.spread**2, np.cumsum(rig.sizes)[:-1])
    powers = np.repeat([panel.mean() for panel in panels], rig.sizes)
    return np.append(abs(link.direct) ** 2, powers if rig.frozen is None else powers * ~rig.frozen)


def _draw(link: LinkModel, width: float, rng: np.random.Generator) -> LinkModel:
    unit = rng.normal(size=(len(link.gains), 2)) @ [1, 1j] / np.sqrt(2)
    return replace(link, gains=link.gains + width * link.spread * unit)


def _left_db(link: LinkModel, rng: np.random.Generator) -> float:
    """Return the expected gain from knowing the channel exactly."""
    states = best_pattern(link.direct, link.terms)
    draws = [_draw(link, 1.0, rng) for _ in range(4)]
    return float(np.mean([d.power_db(best_pattern(d.direct, d.terms)) - d.power_db(states) for d in draws]))


def _posterior(
    rig: Rig, link: LinkModel, drift_variance: Reals, patterns: States, amplitudes: Reals, jitter: float
) -> LinkModel:
    """Return the Kalman update for (M,) readings, under the drift of greatest marginal likelihood."""
    fields = link.field(patterns)
    cells = reflection_table(link.cells, link.sizes)
    jacobian = np.column_stack([np.ones(len(fields)), cells[np.arange(rig.size), patterns]])
    jacobian *= np.exp(-1j * np.angle(fields))[:, None]
    size, prior_variance = np.abs(fields), np.append(0, link.spread**2)
    residual = amplitudes - size
    noise = max(link.noise_power / 2, (jitter * size.max()) ** 2, (1e-3 * size.max()) ** 2)
    fixed = noise * np.eye(len(size)) + _LEVEL_ERROR**2 * np.outer(size, size)
    fixed += np.real((jacobian * prior_variance) @ jacobian.conj().T) / 2
    drifted = np.real((jacobian * drift_variance) @ jacobian.conj().T) / 2
    cholesky = {factor: cho_factor(fixed + factor * drifted, lower=True) for factor in _DRIFT_FACTORS}
    factor = min(
        cholesky,
        key=lambda f: residual @ cho_solve(cholesky[f], residual) + 2 * np.log(np.diag(cholesky[f][0])).sum(),
    )
    variance, weights = prior_variance + factor * drift_variance, cho_solve(cholesky[factor], residual)
    step = variance / 2 * (weights @ jacobian.conj())
    information = np.sum(np.abs(solve_triangular(cholesky[factor][0], jacobian, lower=True)) ** 2, axis=0)
    level = 1 + _LEVEL_ERROR**2 * (size @ weights)
    return replace(
        link,
        direct=complex(level * link.direct + step[0]),
        gains=level * link.gains + step[1:],
        spread=np.sqrt(np.maximum(variance - variance**2 / 4 * information, 0))[1:],
    )
