"""Learn every user's link at once, well enough for later beams and nulls."""

from math import inf

import numpy as np

from irsctl.search.adaptive.explorer import Explorer
from irsctl.search.budget import ReadingLog
from irsctl.search.protocol import Learned, Rig, Search
from irsctl_units.decibels import power_to_db

_FEWEST_READINGS = 4
_CHECKS = 32
_GOOD_DOUBT = 0.003  # of the power that the elements swing: 25 dB down
_ROUGH_DOUBT = 0.1


def learn_links(rig: Rig, rng: np.random.Generator, *, budget: int | None = None) -> Search[Learned]:
    """A search that ends on random patterns which the fit never sees, to measure the models' error."""
    if budget is not None and budget < _FEWEST_READINGS:
        raise ValueError(
            f"A calibration cannot be made from {budget} readings; give at least {_FEWEST_READINGS}, "
            f"or about {4 * rig.size} for a good one."
        )
    return _learn(Explorer(ReadingLog(rig, budget), tuple(range(rig.users)), rng))


def _learn(explorer: Explorer) -> Search[Learned]:
    survey, rig = explorer.survey, explorer.survey.rig
    checks = int(np.clip(survey.budget / 12, 1, _CHECKS))
    # Past four readings per element the error falls only as noise is averaged, which a budget may ask for.
    most = (
        explorer.most_readings
        if survey.budget < inf
        else min(4 * rig.size + 64, explorer.most_readings // 2 + 512)
    )
    yield from survey.sample(explorer.rng, 3)
    while survey.left > checks and survey.spent < most and not _good_enough(explorer):
        yield from explorer.round(
            min(survey.left - checks, most - survey.spent), {}, dict.fromkeys(explorer.learners, 1.0)
        )
    links = explorer.links()
    seen = yield from survey.sample(explorer.rng, checks)
    if not links or not seen:
        raise ValueError("No reading succeeded; check the receivers and calibrate again.")
    patterns, measured_db = (
        np.array([one.probe.states for one in seen]),
        np.array([one.power_db for one in seen]),
    )
    errors_db = measured_db - np.array([link.power_db(patterns) for link in links]).T
    mean = np.array([link.random_mean_power for link in links])
    rough = [
        link.prediction_variance > _ROUGH_DOUBT * (link.state_variance @ np.abs(link.gains) ** 2)
        for link in links
    ]
    note = (
        f"{sum(rough)} of {len(links)} models are rough: their beams will fall short and nulls be shallow. "
        "More readings, more transmit power or more averaging would help."
    )
    return Learned(links, np.sqrt(np.mean(errors_db**2, axis=0)), power_to_db(mean), (note,) * any(rough))


def _good_enough(explorer: Explorer) -> bool:
    if not explorer.whole or explorer.count < min(8 * explorer.survey.rig.size + 16, 96):
        return False
    wanted = _GOOD_DOUBT if explorer.survey.budget == inf else _GOOD_DOUBT / 10
    links = (learner.link() for learner in explorer.learners.values())
    return all(
        link.prediction_variance < wanted * (link.state_variance @ np.abs(link.gains) ** 2) for link in links
    )
