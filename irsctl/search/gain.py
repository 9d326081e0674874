"""The errors of a search's result: of its power, and of its gain over the mean of random patterns.

Every error is the half-width of a 95% interval. `python -m benchmarks.coverage` measures how often they hold.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import gammaincinv, stdtrit

from irsctl.search.noise_floor import noise_bias_db
from irsctl.search.protocol import Beam, Goal, Observation, Probe
from irsctl_calibration.model.cascaded import CascadedModel
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Reals
from irsctl_units.decibels import DB_PER_RATIO, db_to_amplitude, db_to_power, power_to_db
from irsctl_units.wording import counted, with_error

USELESS_ERROR_DB = 6.0  # a gain that may be four times too high or too low is not given
_SIGMAS = 2.0  # standard deviations in the half-width of a 95% interval
_LEAST_JITTER = 0.05 / DB_PER_RATIO  # relative scatter of power that is assumed of any receiver
# A model's mean power errs by a floor, and by a share of the power that it has not pinned down.
_MODEL_ERROR_DB, _UNKNOWN_SHARE_DB = 0.3, 8.0
_CASCADE_ERROR_DB = 0.6  # models of several antennas carry no uncertainty of their own
_STALE_MISFIT = 0.1  # a saved model that misses more of the readings' power than this is of another room
_MOST_COMPARED = 256  # readings that a saved model is checked against
_SIGNIFICANT = 1.3  # errors by which a gain must exceed 0 dB; noise alone does so in about 1 run of 200


def keeping(
    observe: Callable[[Probe], Observation], seen: list[Observation]
) -> Callable[[Probe], Observation]:
    """Return `observe`, made to append each answer to `seen`."""

    def answer(probe: Probe) -> Observation:
        seen.append(observe(probe))
        return seen[-1]

    return answer


def with_errors(
    beam: Beam, seen: Sequence[Observation], goal: Goal, saved: Sequence[LinkModel | CascadedModel] = ()
) -> Beam:
    """Return `beam` with the best known baseline, its errors, and notes on what could not be measured.

    `seen` holds all the run's readings. `saved` are calibrated models, which give a method that fits no
    model its baseline if this run's readings bear them out.
    """
    if beam.gain_error_db is not None:  # the strategy has measured its own
        return beam
    seen = [each for each in seen if each.valid and each.probe.purpose not in ("noise", "burst")]
    users = range(len(beam.power_db))
    estimates = np.array([_estimate(beam, seen, user, saved[user] if saved else None) for user in users])
    mean_db, power_error_db, gain_error_db = estimates.T
    beam = replace(beam, random_mean_db=mean_db, power_error_db=power_error_db, gain_error_db=gain_error_db)
    if beam.sinr_db is not None and beam.sinr_error_db is not None and beam.precoder is None:
        signal_error_db = power_error_db[list(goal.targets)] * (1 + db_to_power(-beam.sinr_db))
        beam = replace(beam, sinr_error_db=np.hypot(beam.sinr_error_db, signal_error_db))
    return replace(beam, notes=(*beam.notes, *_notes(beam, goal, seen)))


def gain_db(beam: Beam, user: int) -> tuple[float, float] | tuple[None, None]:
    """Return a user's gain and its error, or None for both where the error makes the gain useless."""
    if beam.gain_error_db is None:
        return None, None
    gain, error = float(beam.power_db[user] - beam.random_mean_db[user]), float(beam.gain_error_db[user])
    # A null near the noise is known to a few dB only, and is still worth stating.
    return (gain, error) if error <= max(USELESS_ERROR_DB, -gain / 2) else (None, None)


def shows_effect(beam: Beam, user: int) -> bool:
    """Return whether the result differs from random patterns by more than chance."""
    if beam.gain_error_db is None or beam.power_error_db is None:
        return False
    error_db = min(beam.gain_error_db[user], np.hypot(beam.power_error_db[user], USELESS_ERROR_DB))
    return bool(abs(beam.power_db[user] - beam.random_mean_db[user]) > _SIGNIFICANT * error_db)


def sample_mean_db(powers: Reals) -> tuple[float, float]:
    """Return the mean of random patterns' powers, in dB, and its error.

    The mean is taken as gamma distributed. Its shape is that of Rayleigh fading, the widest, unless the
    sample shows that a direct path steadies the readings.
    """
    count = len(powers)
    if not count:
        return np.nan, np.inf
    mean, squared_variation = float(powers.mean()), 1.0
    if count > 1:
        most_variance = (count - 1) * powers.var(ddof=1) / (2 * gammaincinv((count - 1) / 2, 0.02))
        squared_variation = float(np.clip(most_variance / (mean**2 + 1e-300), _LEAST_JITTER**2, 1))
    shape = count / squared_variation
    return float(power_to_db(mean)), -float(power_to_db(gammaincinv(shape, 0.025) / shape))


def _estimate(
    beam: Beam, seen: Sequence[Observation], user: int, saved: LinkModel | CascadedModel | None
) -> tuple[float, float, float]:
    """Return one user's baseline, and the errors of the power and of the gain, in dB."""
    power = db_to_power(float(beam.power_db[user]))
    random = _powers([each for each in seen if each.probe.purpose == "random"], user)
    mean_db, mean_error_db = sample_mean_db(random)
    model: LinkModel | CascadedModel | None = beam.links[user] if beam.links else None
    if isinstance(model, CascadedModel):  # the random readings were of single antennas
        mean_db, mean_error_db = (
            beam.random_mean_db[user],
            np.hypot(_CASCADE_ERROR_DB, _surprise_db(beam, user)),
        )
    else:
        offset_db = _surprise_db(beam, user)
        if model is None and isinstance(saved, LinkModel):
            offset_db = _offset_db(saved, seen[-_MOST_COMPARED:], user)
            model = saved if np.isfinite(offset_db) else None
        if model is not None:
            modelled_db, error_db = _model_mean_db(model, offset_db)
            if error_db < mean_error_db and not abs(modelled_db - mean_db) > 1.5 * mean_error_db + error_db:
                mean_db, mean_error_db = modelled_db, error_db
    mean = db_to_power(mean_db)
    power_error_db, noise = _power_error_db(beam, seen, user, model.noise_power if model else None, mean)
    # Both powers include the receiver's noise, so the gain of the signal alone is higher.
    noise_db = noise_bias_db(noise, mean) - noise_bias_db(noise, power) if power > mean else 0.0
    return mean_db, power_error_db, float(np.hypot(power_error_db, mean_error_db) + noise_db)


def _powers(seen: Sequence[Observation], user: int) -> Reals:
    return db_to_power(np.array([each.power_db[user] for each in seen]))


def _model_mean_db(link: LinkModel, offset_db: float) -> tuple[float, float]:
    """Return a model's mean power of random patterns, and its error, given how far it is off in level."""
    unknown_share = link.prediction_variance / (link.random_mean_power + 1e-300)
    error_db = np.linalg.norm([_MODEL_ERROR_DB, _UNKNOWN_SHARE_DB * unknown_share, offset_db])
    return float(power_to_db(link.random_mean_power)), float(error_db)


def _surprise_db(beam: Beam, user: int) -> float:
    """Return how far a beam read from its prediction. A null says nothing of a model's level."""
    if beam.predicted_db is None or beam.predicted_db[user] < beam.random_mean_db[user]:
        return 0.0
    return float(beam.power_db[user] - beam.predicted_db[user])


def _offset_db(link: LinkModel, seen: Sequence[Observation], user: int) -> float:
    """Return how much stronger the readings are than a saved model says; infinite if it does not fit them."""
    if len(seen) < 4 or len(seen[0].probe.states) != len(link.gains):
        return np.inf
    predicted = db_to_amplitude(link.power_db(np.array([each.probe.states for each in seen])))
    read = np.sqrt(_powers(seen, user))
    if (
        np.mean((read - predicted) ** 2)
        > _STALE_MISFIT * min(np.mean(read**2), np.var(read)) + link.noise_power
    ):
        return np.inf
    return float(power_to_db(np.sum(read**2) / np.sum(predicted**2)))


def _power_error_db(
    beam: Beam, seen: Sequence[Observation], user: int, noise: float | None, mean: float
) -> tuple[float, float]:
    """Return the error of the verified power, and the noise power that the model or the repeats show."""
    by_stream: dict[bytes, list[Observation]] = defaultdict(list)
    for each in seen:
        if each.probe.purpose in ("verify", "check") and np.array_equal(each.probe.states, beam.states):
            weights = each.probe.precoder
            if weights is None or each.probe.purpose == "verify":
                by_stream[b"" if weights is None else weights.tobytes()].append(each)
    repeats = [_powers(each, user) for each in by_stream.values()]
    count = max(sum(each.probe.purpose == "verify" for each in seen[-1024:]) // max(len(repeats), 1), 1)
    freedom = min(map(len, repeats), default=1) - 1
    power = db_to_power(float(beam.power_db[user])) + 1e-300
    scatter = sum(each.var(ddof=1) for each in repeats) / power**2 if freedom else 0.0
    if noise is None:
        noise = min(scatter * power / 2, mean) if freedom else 0.0
        # With a few repeats and no model, their scatter is itself uncertain: Student's t allows for that.
        # With none, all that is known is that the noise is at most a random pattern's power.
        most = _noise_variance(mean if np.isfinite(mean) else power, power)
        variance = (
            min(scatter * (stdtrit(freedom, 0.975) / _SIGMAS) ** 2, max(most, scatter)) if freedom else most
        )
    else:
        variance = max(scatter, _noise_variance(noise, power))
    spread = _SIGMAS * np.sqrt((variance + _LEAST_JITTER**2) / min(count, freedom + 1))
    return float(DB_PER_RATIO * spread), noise


def _noise_variance(noise: float, power: float) -> float:
    """Return the variance of one reading over its squared mean `power`, of which `noise` is a part."""
    share = min(noise / power, 1.0)
    return share * (2 - share)


def _notes(beam: Beam, goal: Goal, seen: Sequence[Observation]) -> list[str]:
    assert beam.gain_error_db is not None
    notes = []
    for place, user in enumerate(goal.targets, 1):
        whose = f"Target {place}: " if len(goal.targets) > 1 else ""
        gain, error = gain_db(beam, user)
        random = sum(each.probe.purpose == "random" for each in seen)
        if not shows_effect(beam, user) and beam.precoder is None and len(seen) > 2:
            found = "no better than" if gain is None else f"{with_error(gain, error, 'dB')} over"
            notes.append(
                f"{whose}The surface has no measurable effect in these readings: the result is {found} "
                "random patterns. Check that it is powered and faces both antennas, and that neither "
                "noise nor the direct path drowns it. Otherwise give a larger budget."
            )
        elif gain is None and _lost_in_noise(beam, user):
            notes.append(
                f"{whose}No gain is given, since random patterns read mostly noise. The result is "
                f"{beam.power_db[user] - beam.random_mean_db[user]:.0f} dB over them, and its gain "
                "is more than that. More transmit power or more averages would measure it."
            )
        elif gain is None:
            notes.append(
                f"{whose}No gain is given, since {counted(random, 'random pattern')} cannot fix their mean "
                f"to {USELESS_ERROR_DB:g} dB. A larger budget, or a calibration beforehand, would measure it."
            )
    return notes


def _lost_in_noise(beam: Beam, user: int) -> bool:
    return bool(beam.links) and beam.links[user].noise_power > db_to_power(beam.random_mean_db[user]) / 2
