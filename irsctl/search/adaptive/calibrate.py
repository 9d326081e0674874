"""Learn every user's link at once, well enough for later beams and nulls, and measure the models' error."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf

import numpy as np
from scipy.special import stdtrit

from irsctl.search.adaptive.coupled.learn import MISFIT_AT, learn_coupling
from irsctl.search.adaptive.explorer import Explorer
from irsctl.search.budget import ReadingLog
from irsctl.search.bursts.learn import burst_links, bursts_by_default
from irsctl.search.gain import sample_mean_db
from irsctl.search.protocol import Learned, Observation, Rig, Search
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Reals
from irsctl_units.decibels import DB_PER_RATIO, db_to_power, power_to_db
from irsctl_units.wording import counted

_FEWEST_READINGS = 4  # three random patterns and one more: the least that gives any fit
# Held-out readings. More measure the error more closely, and leave fewer of a budget to learn from.
_FEWEST_CHECKS, _MOST_CHECKS, _READINGS_PER_CHECK = 8, 32, 10
_LEAST_CHECKED_BUDGET = 30  # under it, held-out readings would take too much from the fit
# Errors in dB are largest in fades, which a small sample seldom holds. So their kurtosis is taken to be at
# least that of Rayleigh fading at about 20 dB SNR; a lower one narrows the interval, and it holds less often.
_LEAST_KURTOSIS = 14.0
# Variances of a prediction, over the power that the states control.
_GOOD_VARIANCE, _ROUGH_VARIANCE = 0.003, 0.1


def learn_links(
    rig: Rig, rng: np.random.Generator, *, budget: int | None = None, linear: bool = False
) -> Search[Learned]:
    """Return a search that learns the links, and ends on random patterns which no fit sees.

    With no budget it uses bursts where the rig has them. Unless the models must be `linear`, it also learns
    a panel's coupling, if there is any and the budget suffices.
    """
    if budget is not None and budget < _FEWEST_READINGS:
        raise ValueError(
            f"A calibration cannot be made from {budget} readings; give at least {_FEWEST_READINGS}, "
            f"or about {4 * rig.size} for a good one."
        )
    return _calibrate(Explorer(ReadingLog(rig, budget), tuple(range(rig.users)), rng), linear)


def rms_with_error(errors_db: Reals) -> tuple[Reals, Reals]:
    """Return the (users,) RMS of (M, users) errors in dB, and how far above it a 95% interval ends."""
    squares = np.mean(errors_db**2, axis=0)
    kurtosis = np.maximum(np.mean(errors_db**4, axis=0) / (squares**2 + 1e-300), _LEAST_KURTOSIS)
    # The logarithm of a sample's RMS is nearly normal. The interval's upper half is the wider.
    deviation = np.sqrt((kurtosis - 1) / len(errors_db)) / 2
    return np.sqrt(squares), np.sqrt(squares) * np.expm1(2 * deviation)


def rms_interval(rms_db: float, error_db: float) -> list[float] | None:
    """Return both ends of the interval of `rms_with_error`, which is symmetric on a logarithmic scale."""
    if np.isnan(error_db):
        return None
    return [float(rms_db**2 / (rms_db + error_db + 1e-300)), float(rms_db + error_db)]


def _calibrate(explorer: Explorer, linear: bool) -> Search[Learned]:
    log = explorer.log
    checks = int(np.clip(log.budget / _READINGS_PER_CHECK, _FEWEST_CHECKS, _MOST_CHECKS))
    checks *= log.budget >= _LEAST_CHECKED_BUDGET
    links: tuple[LinkModel, ...] = ()
    notes: tuple[str, ...] = ()
    if bursts_by_default(log):
        # These come first, as the bench measures its SNR and chooses its averaging on the first patterns.
        held_out = yield from log.sample(explorer.rng, checks)
        heard = yield from burst_links(log, explorer.rng)
        links, notes = heard.links, heard.notes
    if not links:
        if not (links := (yield from _from_readings(explorer, checks, linear))):
            raise ValueError("No reading succeeded; check the receivers and calibrate again.")
        held_out = yield from log.sample(explorer.rng, checks)
    learned = _checked(links, held_out) if len(held_out) >= _FEWEST_CHECKS - 2 else _unchecked(links, log)
    return replace(learned, notes=(*notes, *learned.notes, *_rough_notes(links)))


def _from_readings(explorer: Explorer, kept: int, linear: bool) -> Search[tuple[LinkModel, ...]]:
    """Return the links, learned from all but `kept` readings of the budget, or from as many as they need."""
    log, most = explorer.log, explorer.most_readings
    if log.budget == inf:  # past four readings per element the error falls only as noise is averaged
        most = min(4 * log.rig.size + 64, most // 2 + 512)
    yield from log.sample(explorer.rng, 3)
    coupling_at = inf if linear else MISFIT_AT * log.rig.size
    while log.left > kept and log.spent < most and not _good_enough(explorer):
        spare = min(log.left - kept, most - log.spent)
        yield from explorer.round(spare, {}, dict.fromkeys(explorer.learners, 1.0))
        if log.spent >= coupling_at:
            coupling_at = inf
            yield from learn_coupling(explorer, log.left - kept)
    return explorer.links()


def _good_enough(explorer: Explorer) -> bool:
    if not explorer.whole or explorer.count < min(8 * explorer.log.rig.size + 16, 96):
        return False
    wanted = _GOOD_VARIANCE if explorer.log.budget == inf else _GOOD_VARIANCE / 10
    links = (learner.link() for learner in explorer.learners.values())
    return all(link.prediction_variance < wanted * link.steerable_power for link in links)


def _checked(links: tuple[LinkModel, ...], held_out: Sequence[Observation]) -> Learned:
    patterns = np.array([seen.probe.states for seen in held_out])
    read_db = np.array([seen.power_db for seen in held_out])
    predicted_db = np.array([link.power_db(patterns) for link in links]).T
    rms_db, error_db = rms_with_error(read_db - predicted_db)
    means = map(_random_mean_db, links, db_to_power(read_db.T), db_to_power(predicted_db.T))
    mean_db, mean_error_db = np.array(list(means)).T
    return Learned(links, rms_db, mean_db, (), error_db, mean_error_db)


def _unchecked(links: tuple[LinkModel, ...], log: ReadingLog) -> Learned:
    read = db_to_power(np.array([seen.power_db for seen in log.taken_for("random")])).reshape(-1, len(links))
    mean_db, mean_error_db = np.array([sample_mean_db(each) for each in read.T]).T
    unknown = np.full(len(links), np.nan)
    note = (
        f"The models' error was not measured: that takes {_FEWEST_CHECKS} readings which the fit never sees. "
        "A budget of 32 or more leaves room for them."
    )
    return Learned(links, unknown, mean_db, (note,), unknown, mean_error_db)


def _random_mean_db(link: LinkModel, read: Reals, predicted: Reals) -> tuple[float, float]:
    """Return the mean power of random patterns and its error, from (M,) powers of held-out ones.

    The model's own mean is known exactly, so the readings need only measure what it misses (a control
    variate). Where that is no more precise, as with a rough model, their plain mean is given.
    """
    plain_db, plain_error_db = sample_mean_db(read)
    missed = read - predicted
    mean = link.random_mean_power - link.prediction_variance + missed.mean()
    error = stdtrit(len(read) - 1, 0.99) * missed.std(ddof=1) / np.sqrt(len(read))
    if link.cutoff_power or not DB_PER_RATIO * error < plain_error_db * (mean - error):
        return plain_db, plain_error_db
    return float(power_to_db(mean)), -float(power_to_db(1 - error / mean))


def _rough_notes(links: Sequence[LinkModel]) -> list[str]:
    rough = sum(link.prediction_variance > _ROUGH_VARIANCE * link.steerable_power for link in links)
    note = (
        f"{rough} of {counted(len(links), 'model')} {'is' if rough == 1 else 'are'} rough: beams will fall "
        "short and nulls be shallow. More readings, more transmit power or more averaging would help."
    )
    return [note] if rough else []
