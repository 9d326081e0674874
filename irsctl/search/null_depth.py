"""What readings show of a null: its depth with an error or, on the noise floor, only a bound on that."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from irsctl.search.budget import powers
from irsctl.search.gain import gain_db, sample_mean_db
from irsctl.search.noise_floor import ON_FLOOR, noise_bias_db, noise_share
from irsctl.search.objective import DEEP_NULL
from irsctl.search.protocol import Beam, Goal, Observation
from irsctl_units.arrays import Reals
from irsctl_units.decibels import db_to_power, power_to_db
from irsctl_units.wording import at_least, counted

# The noise may be so many times one reading with the carrier off, or what a model has fitted.
_READ_MARGIN, _FITTED_MARGIN = 1.7, 3.0
_FEW_READINGS = 8  # fewer fix a mean of noise to worse than 3.6 dB


def with_null_depths(beam: Beam, seen: Sequence[Observation], goal: Goal, averages: Sequence[int]) -> Beam:
    """Return a beam that has its errors, with those of its nulls allowing for the noise floor, and notes.

    `seen` holds all the run's readings, and `averages` how many powers each user's reading is the mean of.
    """
    if not goal.nulls or beam.power_error_db is None or beam.gain_error_db is None:
        return beam
    valid = [each for each in seen if each.valid]
    verified = [
        each
        for each in valid
        if each.probe.purpose == "verify" and np.array_equal(each.probe.states, beam.states)
    ]
    if not verified:
        return beam
    silent = [each for each in valid if each.probe.purpose == "noise"]
    power_error_db, gain_error_db = beam.power_error_db.copy(), beam.gain_error_db.copy()
    least_db, on_floor = np.full(len(beam.power_db), np.nan), set()
    for user in goal.nulls:
        repeats = powers(verified)[:, user]
        power, mean = db_to_power(np.array([beam.power_db[user], beam.random_mean_db[user]]))
        if silent:
            noise = _READ_MARGIN * powers(silent)[:, user].mean()
        else:
            noise = _most_noise(beam, goal, user, repeats, averages[user])
        if len(repeats) > 2 and np.median(repeats) == powers(valid)[:, user].min() < mean / 2:
            noise = power  # the receiver reports nothing lower
        if noise < ON_FLOOR * power:
            gain_error_db[user] += max(noise_bias_db(noise, power) - noise_bias_db(noise, mean), 0)
            continue
        on_floor.add(user)
        mean_error_db = np.sqrt(max(gain_error_db[user] ** 2 - power_error_db[user] ** 2, 0))
        power_error_db[user] = sample_mean_db(repeats)[1]
        gain_error_db[user] = np.hypot(power_error_db[user], mean_error_db)
        if (bound_db := power_to_db(mean / power) - gain_error_db[user]) > 0:
            least_db[user] = bound_db
        else:
            gain_error_db[user] = np.inf
    beam = replace(beam, power_error_db=power_error_db, gain_error_db=gain_error_db, least_depth_db=least_db)
    notes = [
        f"Null {place}: {note}" if len(goal.nulls) > 1 else note
        for place, user in enumerate(goal.nulls, 1)
        if (note := _floor_note(least_db[user], len(verified)) if user in on_floor else _note(beam, user))
    ]
    return replace(beam, notes=(*beam.notes, *notes))


def _most_noise(beam: Beam, goal: Goal, user: int, repeats: Reals, averages: int) -> float:
    """Return the most noise that a null's repeated powers may hold, where the carrier stayed on."""
    power = float(repeats.mean())
    least, most = 0.0, power
    if len(repeats) > 1:
        scatter = averages * np.sqrt(repeats).var(ddof=1) / power
        least, most = power * noise_share(scatter), power * noise_share(scatter, len(repeats) - 1)
    if beam.links:
        most = np.clip(_FITTED_MARGIN * averages * beam.links[user].noise_power, least, most)
    # An instrument that averages by itself has a floor which hardly scatters.
    return float(most if goal.noise_db is None else max(most, db_to_power(goal.noise_db[user])))


def _floor_note(least_db: float, readings: int) -> str:
    found = (
        "its depth could not be measured"
        if np.isnan(least_db)
        else f"its depth is only a bound: {at_least(least_db, 'dB')}"
    )
    cure = "More transmit power or a narrower bandwidth would show more"
    if readings < _FEW_READINGS:
        cure += f", and so would a larger budget: this one left {counted(readings, 'reading')} for it"
    return f"The null reads at or near the receiver's noise floor, so {found}. {cure}."


def _note(beam: Beam, user: int) -> str | None:
    """Return what is amiss with a null above the noise floor, if anything is."""
    gain, error = gain_db(beam, user)
    if gain is None or error is None:
        return "No depth is given, since too few readings fix it. A larger budget would measure it."
    if gain - error < power_to_db(DEEP_NULL):
        return None
    return (
        f"A null is only {-gain:z.0f} dB deep and above the noise. A larger budget may help, unless the "
        "surface is too weak to cancel the direct path."
    )
