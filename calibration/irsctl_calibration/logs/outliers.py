"""Telling a gross error among a log's readings, such as a lost minus sign, from a true beam.

Both stand far above the other rows. But a beam shows in those too: for any cell and room, the mean power of
random patterns is a parabola in the share of their elements that agree with the beam's pattern. Continued to
full agreement it gives the beam's power, from far fewer rows than a fit of every element needs.
"""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from irsctl_calibration.logs.log import dropped_note
from irsctl_units.arrays import Flags, Reals, States
from irsctl_units.decibels import db_to_power, power_to_db

_APART_DB = 6.0  # above the other rows. A smaller error bends no fit, which finds it by itself
_MOST_APART = 0.25  # of the rows
_FEWEST_OTHERS = 6  # twice the parabola's unknowns
_IMPOSSIBLE_DB = 40.0  # above the other rows: more than the gain of the largest surface that can be fitted
_SIGMAS = 4.0  # of the parabola's value
_SHORTFALL = 4.0  # the parabola may miss a true beam by this factor, as with coupling or chosen patterns
_CLOSE = 0.9  # agreement with a pattern from which the parabola need hardly be continued
_MOST_COMPARED = 2**28  # states, over all the rows that stand apart: under a second
_FLOOR_DB, _FLOOR_SHARE = 0.2, 0.1  # so many rows this near the lowest are held there by the receiver


def _standing_apart(power_db: Reals) -> Flags:
    """Return the rows above the lowest wide gap among the highest readings."""
    falling = np.sort(power_db)[::-1]
    most = max(min(int(_MOST_APART * len(falling)), len(falling) - _FEWEST_OTHERS), 0)
    gaps = np.flatnonzero(-np.diff(falling[: most + 1]) >= _APART_DB)
    return power_db >= (falling[gaps[-1]] if len(gaps) else np.inf)


def _at_full_agreement(agreement: Reals, power: Reals, least_spread: float) -> tuple[float, float]:
    """Return the parabola's power for the pattern itself, and the standard error of that."""
    design = np.vander(1 - agreement, 3, increasing=True)
    # The small diagonal gives a vast error, and no exception, where the patterns show nothing.
    inverse = np.linalg.inv(design.T @ design + 1e-9 * np.eye(3))
    coefficients = inverse @ (power @ design)
    spread = np.sqrt(np.sum((power - design @ coefficients) ** 2) / (len(power) - 3))
    return float(coefficients[0]), float(max(spread, least_spread) * np.sqrt(inverse[0, 0]))


def _are_random(patterns: States) -> bool:
    """Return whether each pattern agrees with the next as by chance, unlike those of a search or a sweep."""
    agreement = np.mean(patterns[1:] == patterns[:-1], axis=1)
    return bool(agreement.mean() < 2 / 3 and agreement.std() < 1 / np.sqrt(patterns.shape[1]))


def without_gross_errors(
    states: States, power_db: Reals, numbers: Sequence[int], counted_in: str
) -> tuple[Flags, list[str]]:
    """Return which of the (M, N) patterns' readings to keep, and notes that name rows by their `numbers`."""
    apart = _standing_apart(power_db)
    wrong, doubtful = np.zeros((2, len(apart)), bool)
    if not apart.any():
        return ~wrong, []
    others_db = power_db[~apart]
    compared = max(_MOST_COMPARED // (int(apart.sum()) * states.shape[1]), 10 * _FEWEST_OTHERS)
    rows = np.flatnonzero(~apart)[:: math.ceil(len(others_db) / compared)]
    patterns, power = states[rows], db_to_power(power_db[rows] - others_db.max())
    # A floor hides the powers' spread, which for random patterns is as large as their mean.
    least_spread = power.mean() if np.mean(others_db < others_db.min() + _FLOOR_DB) > _FLOOR_SHARE else 0.0
    is_random, array_gain_db = _are_random(patterns), power_to_db(states.shape[1])
    repeats = Counter(pattern.tobytes() for pattern in states[apart])
    for row in np.flatnonzero(apart):
        agreement, above_db = np.mean(patterns == states[row], axis=1), power_db[row] - others_db.max()
        if repeats[states[row].tobytes()] > max(np.sum(agreement == 1), 1):
            continue
        expected, error = _at_full_agreement(agreement, power, least_spread)
        least = db_to_power(min(above_db, _IMPOSSIBLE_DB)) / _SHORTFALL
        # Chosen patterns may all miss a beam. They rule out only what is near them or past the array gain.
        can_tell = is_random or agreement.max() >= _CLOSE or above_db > array_gain_db + _APART_DB
        is_confirmed = expected > max(least, 2 * error)
        wrong[row] = (
            above_db > _IMPOSSIBLE_DB
            or (can_tell and expected + _SIGMAS * error < least)
            or (not is_confirmed and others_db.min() - _APART_DB <= -power_db[row] <= others_db.max() < 0)
        )
        doubtful[row] = not (wrong[row] or is_confirmed)
    notes = []
    if wrong.any():
        reason = (
            f"that read up to {power_db[wrong].max() - others_db.max():.0f} dB above the rest, which those "
            "rule out, as after a lost minus sign or interference"
        )
        notes.append(dropped_note(reason, np.compress(wrong, numbers).tolist(), counted_in))
    if doubtful.any():
        row = np.flatnonzero(doubtful)[power_db[doubtful].argmax()]
        notes.append(
            f"{counted_in.capitalize()} {numbers[row]} reads {power_db[row] - others_db.max():.0f} dB above "
            "the rest, which neither confirm it nor rule it out. Measure that pattern again to be sure."
        )
    return ~wrong, notes
