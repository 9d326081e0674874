"""Bring a link model up to date after the room has drifted, element by element.

Each gain is taken to fade as a Gauss-Markov process, so the level that the beam has lost says how far
the gains have moved. Probes stay near the beam, where a reading is linear in those moves.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from irsctl.search.protocol import Probe, Rig, Search
from irsctl.solvers.discrete import best_pattern
from irsctl_calibration.model.link import LinkModel, reflection_table
from irsctl_units.arrays import Reals, States

_ROUND = 16
_MOST_PROBES = 384
_BOLDNESS = 2.5  # probes are best patterns for draws this much wider than the posterior
_LEFT_DB = 0.3
_FALLING_DB = 1.5  # a beam that loses this much meanwhile is changing too fast to be refreshed
_DRIFT_FACTORS = (0.02, 0.3, 1.0, 3.0)  # the lowest: the level fell, but the channel kept its shape
_LEVEL_DOUBT = 0.05


def refresh(
    rig: Rig, user: int, link: LinkModel, lost_db: float, noise_db: float, rng: np.random.Generator
) -> Search[LinkModel]:
    """Probe until little is left to gain. `link` predicts today's level for its own best pattern, which
    has lost `lost_db`; `noise_db` is the standard deviation of its readings."""
    jitter = noise_db * np.log(10) / 20
    moved = (10 ** (max(lost_db, 0) / 10) - 1) * _usual_powers(rig, link)
    start_db = link.power_db(best_pattern(link.direct, link.terms))
    patterns: list[States] = []
    amplitudes: list[float] = []
    current = replace(link, spread=np.sqrt(link.spread**2 + moved[1:]))
    while len(patterns) < min(max(rig.size, 2 * _ROUND), _MOST_PROBES):
        for _ in range(_ROUND):
            draw = _draw(current, _BOLDNESS, rng)
            seen = yield Probe(best_pattern(draw.direct, draw.terms))
            patterns.append(seen.probe.states)
            amplitudes.append(10 ** (seen.power_db[user] / 20))
        current = _posterior(rig, link, moved, np.array(patterns), np.array(amplitudes), jitter)
        if _left_db(current, rng) < _LEFT_DB:
            break
        seen = yield Probe(best_pattern(current.direct, current.terms))
        if seen.power_db[user] < start_db - _FALLING_DB - 3 * noise_db:
            return link
    return current


def _usual_powers(rig: Rig, link: LinkModel) -> Reals:
    """(1 + N,) power of the direct path, then for each element the mean power of its panel's gains."""
    panels = np.split(np.abs(link.gains) ** 2 + link.spread**2, np.cumsum(rig.sizes)[:-1])
    powers = np.repeat([panel.mean() for panel in panels], rig.sizes)
    return np.append(abs(link.direct) ** 2, powers if rig.frozen is None else powers * ~rig.frozen)


def _draw(link: LinkModel, width: float, rng: np.random.Generator) -> LinkModel:
    unit = rng.normal(size=(len(link.gains), 2)) @ [1, 1j] / np.sqrt(2)
    return replace(link, gains=link.gains + width * link.spread * unit)


def _left_db(link: LinkModel, rng: np.random.Generator) -> float:
    """What knowing the gains exactly would be expected to add."""
    states = best_pattern(link.direct, link.terms)
    draws = [_draw(link, 1.0, rng) for _ in range(4)]
    return float(np.mean([d.power_db(best_pattern(d.direct, d.terms)) - d.power_db(states) for d in draws]))


def _posterior(
    rig: Rig, link: LinkModel, moved: Reals, patterns: States, amplitudes: Reals, jitter: float
) -> LinkModel:
    """The linear Gaussian update, under whichever amount of drift explains the (M,) readings best."""
    fields = link.field(patterns)
    cells = reflection_table(link.cells, link.sizes)
    slopes = np.column_stack([np.ones(len(fields)), cells[np.arange(rig.size), patterns]])
    slopes *= np.exp(-1j * np.angle(fields))[:, None]
    size, known = np.abs(fields), np.append(0, link.spread**2)
    misfit = amplitudes - size
    noise = max(link.noise_power / 2, (jitter * size.max()) ** 2, (1e-3 * size.max()) ** 2)
    fixed = noise * np.eye(len(size)) + _LEVEL_DOUBT**2 * np.outer(size, size)
    fixed += np.real((slopes * known) @ slopes.conj().T) / 2
    drifted = np.real((slopes * moved) @ slopes.conj().T) / 2
    roots = {factor: cho_factor(fixed + factor * drifted, lower=True) for factor in _DRIFT_FACTORS}
    factor = min(
        roots, key=lambda f: misfit @ cho_solve(roots[f], misfit) + 2 * np.log(np.diag(roots[f][0])).sum()
    )
    variance, weights = known + factor * moved, cho_solve(roots[factor], misfit)
    step = variance / 2 * (weights @ slopes.conj())
    seen = np.sum(np.abs(solve_triangular(roots[factor][0], slopes, lower=True)) ** 2, axis=0)
    level = 1 + _LEVEL_DOUBT**2 * (size @ weights)
    return replace(
        link,
        direct=complex(level * link.direct + step[0]),
        gains=level * link.gains + step[1:],
        spread=np.sqrt(np.maximum(variance - variance**2 / 4 * seen, 0))[1:],
    )
