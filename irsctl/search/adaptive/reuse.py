"""Use saved link models again, once a few readings have confirmed them."""

from collections.abc import Sequence

import numpy as np

from irsctl.search.adaptive.nulls import trim_nulls
from irsctl.search.budget import ReadingLog, powers
from irsctl.search.objective import DEEP_NULL, Objective, Solver
from irsctl.search.protocol import Goal, Observation, Rig, Search
from irsctl.solvers.coupled import CoupledResponse, annealed
from irsctl.solvers.discrete import best_pattern
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import States
from irsctl_units.decibels import amplitude_to_db, db_to_amplitude

MOST_READINGS = 10
# A reading contradicts a model if it is off by more than both of these together. Tighter limits would
# notice a smaller change of the room, but would throw good calibrations away.
_AMPLITUDE_SLACK, _SIGMAS = 0.11, 4.0  # 1 dB, and standard deviations of the prediction


def check_known(rig: Rig, known: Sequence[LinkModel]) -> str | None:
    """Return why saved models cannot serve this rig, if they cannot."""
    levels = [len(panel.cell) for panel in rig.panels]
    fits = all(link.sizes == rig.sizes and [len(cell) for cell in link.cells] == levels for link in known)
    return None if fits and len(known) == rig.users else "The saved models are of another bench"


def confirm(
    log: ReadingLog, goal: Goal, known: Sequence[LinkModel], rng: np.random.Generator
) -> Search[States | None]:
    """Return the best pattern of the saved models, or None if the readings contradict them.

    Leaves one of the `MOST_READINGS`, at least, for verification.
    """
    objective = Objective.of(goal, known)
    states = Solver(log.rig, objective, known).best(rng)
    users = goal.targets + goal.nulls
    if (
        len(users) == len(goal.targets) == 1
        and (multiport := known[users[0]].multiport)
        and log.rig.frozen is None
    ):
        states = annealed(CoupledResponse.of(multiport, states), rng).states
    spare = int(min(log.left, MOST_READINGS - log.spent)) - 1
    if goal.nulls and spare >= 4 and _agree(known, users, log.seen):
        states = yield from trim_nulls(log, objective, known, states, spare - 1)
    if not _agree(known, users, log.seen):
        return None
    seen = yield from log.measure(states, "check", min(spare, 1))
    for user in goal.nulls if seen else ():
        link = known[user]
        predicted = abs(link.field(states)) ** 2 if spare < 4 else 0
        if (
            powers(seen)[0, user]
            > 2 * (DEEP_NULL * link.random_mean_power + predicted) + 7 * link.noise_power
        ):
            return None
    return states if _agree(known, goal.targets, seen) else None


def left_db(link: LinkModel, rng: np.random.Generator) -> float:
    """Return the expected shortfall of a saved model's best pattern, from the errors of its gains."""
    centred = np.repeat(
        [np.resize(cell - cell.mean(), link.terms.shape[1]) for cell in link.cells], link.sizes, axis=0
    )
    errors = rng.normal(size=(8, 2 * len(link.gains))).view(complex) * link.spread / np.sqrt(2)
    elements, chosen = np.arange(len(link.gains)), best_pattern(link.direct, link.terms)
    sums = np.zeros(2)
    for error in errors:
        terms = link.terms + error[:, None] * centred
        sums += np.abs(link.direct + terms[elements, [best_pattern(link.direct, terms), chosen]].sum(axis=1))
    return max(float(amplitude_to_db(sums[0]) - amplitude_to_db(sums[1])), 0.0)


def _agree(known: Sequence[LinkModel], users: tuple[int, ...], seen: list[Observation]) -> bool:
    for user in users if seen else ():
        link = known[user]
        expected = db_to_amplitude(link.power_db(np.array([one.probe.states for one in seen])))
        variance = (link.prediction_variance + link.noise_power) / 2 + 1e-3 * link.random_mean_power
        allowed = np.sqrt(_SIGMAS**2 * variance + (_AMPLITUDE_SLACK * expected) ** 2)
        if np.any(np.abs(np.sqrt(powers(seen)[:, user]) - expected) > allowed):
            return False
    return True
