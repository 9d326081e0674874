"""The best pattern for a log that was measured beforehand, and how far its model can be trusted."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from irsctl.search.adaptive.aperture import SMALLEST, apertures_of
from irsctl.search.adaptive.explorer import MOST_ENTRIES
from irsctl.search.adaptive.learner import FIRST_FIT, Learner
from irsctl.search.protocol import Observation, Panel, Probe
from irsctl.solvers.discrete import best_pattern
from irsctl_calibration.cells.cell import ideal_reflection
from irsctl_calibration.fit.log_fit import fit_amplitudes
from irsctl_calibration.fit.parameters import Elements
from irsctl_calibration.logs.groups import Groups, label_equal
from irsctl_calibration.logs.log import Log
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Flags, Reals, States

FEWEST_PATTERNS = 4
_FOLDS = 5
_ENTRIES_OF_ALL_FOLDS = 40_000  # a larger log holds out one fold only
_MOST_HELD_OUT = 2_000
_SHORT_LOG = 5  # rows per group, below which the search's own learner competes
_REPLAY_GROWTH = 1.2

_Fitter = Callable[[Flags], LinkModel]  # of the rows to use


@dataclass(frozen=True, eq=False)
class LogFit:
    link: LinkModel  # of the elements; those of a group share its gain equally
    groups: Groups
    states: States  # (N,) the best pattern that keeps the groups together
    held_out_rms_db: float  # on patterns that a fit to the other rows had not seen
    held_out_rows: int


def rms(errors: Reals) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def errors_db(link: LinkModel, states: States, power_db: Reals) -> Reals:
    """(M,) readings less their predictions, a few rows at a time."""
    parts = np.array_split(states, 1 + states.size // 2**20)
    return power_db - np.concatenate([link.power_db(part) for part in parts])


def fit_log(
    log: Log, rng: np.random.Generator, progress: Callable[[int, int | None], None] | None = None
) -> LogFit:
    groups = Groups.find(log.states, log.surfaces)
    states = log.states if groups.count == log.states.shape[1] else log.states[:, groups.first_elements]
    patterns = label_equal(states)
    if patterns.max() + 1 < FEWEST_PATTERNS and (not groups.count or patterns.max() + 1 < 2**groups.count):
        raise ValueError(
            f"the log has only {patterns.max() + 1} different patterns. Log about four for each element."
        )
    folds, fitters = _folds(patterns, states.size, rng), _fitters(log, groups, states, rng)
    errors: list[list[Reals]] = [[] for _ in fitters]
    for done, held in enumerate(folds):
        if progress:
            progress(done, len(folds) + 1)
        for found, fitter in zip(errors, fitters, strict=True):
            found.append(errors_db(fitter(~held), states[held], log.power_db[held]))
    held_out = [np.concatenate(found) for found in errors]
    winner = int(np.argmin([np.abs(each).mean() for each in held_out]))
    link = fitters[winner](np.ones(len(states), bool))
    levels = np.repeat([len(cell) for cell in link.cells], link.sizes)
    best = groups.pattern((best_pattern(link.direct, link.terms) % levels).astype(np.uint8))
    return LogFit(groups.per_element(link), groups, best, rms(held_out[winner]), len(held_out[winner]))


def _folds(patterns: np.ndarray, entries: int, rng: np.random.Generator) -> list[Flags]:
    """Sets of rows to hold out in turn. Repeats of a pattern stay together, or they would give it away."""
    count = patterns.max() + 1
    order = rng.permutation(count)[patterns]
    if entries <= _ENTRIES_OF_ALL_FOLDS / _FOLDS:
        return [order % _FOLDS == fold for fold in range(min(_FOLDS, count))]
    return [order < np.clip(count // 10, 1, _MOST_HELD_OUT)]


def _fitters(log: Log, groups: Groups, states: States, rng: np.random.Generator) -> list[_Fitter]:
    cells = tuple(ideal_reflection(2**surface.bits) for surface in log.surfaces)

    def at_once(rows: Flags) -> LinkModel:
        return fit_amplitudes(states[rows], 10 ** (log.power_db[rows] / 20), cells, groups.sizes, rng)

    def as_searched(rows: Flags) -> LinkModel:
        """The learner looks for line of sight, and follows patterns that grow stronger, as a search's do."""
        ungrouped = groups.count == log.states.shape[1]
        panels = tuple(Panel(*each.shape, cell) for each, cell in zip(log.surfaces, cells, strict=True))
        apertures = [each for each in apertures_of(panels) if each.panel.size >= SMALLEST]
        elements = Elements(cells, groups.sizes, np.ones(groups.count))
        learner = Learner(elements, apertures if ungrouped else [], 0, rng)
        pairs = zip(states[rows], log.power_db[rows], strict=True)
        seen, count = [Observation(Probe(pattern), np.array([power])) for pattern, power in pairs], FIRST_FIT
        while count < len(seen):
            learner.update(seen[:count], insist=True)
            count = int(count * _REPLAY_GROWTH)
        for _ in range(2):
            learner.update(seen, insist=True)
        return learner.link()

    short = len(states) < _SHORT_LOG * groups.count and states.size <= MOST_ENTRIES
    return [at_once, as_searched] if short else [at_once]
