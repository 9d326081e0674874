"""The noise behind every SINR. A fit to strong beams knows it only to several dB, so it is measured."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from irsctl.search.budget import powers
from irsctl.search.protocol import Goal, Probe, Search
from irsctl_units.arrays import Reals, States
from irsctl_units.decibels import db_to_power

NOISE_READINGS = 4  # each is the mean of up to 64 reads, so together they fix the noise to 0.3 dB RMS
_LONE_ERROR = 0.7  # of a single reading, which a slow receiver takes from 8 reads


@dataclass(frozen=True, eq=False)
class Noise:
    power: Reals  # (users,) in each receiver's linear unit
    error: Reals  # (users,) half-width of a 95% interval, as a share of the power


def measure_noise(states: States, readings: int = NOISE_READINGS) -> Search[Noise]:
    """Read every receiver with the carrier off, while the boards hold `states`."""
    seen = []
    for _ in range(readings):
        seen.append((yield Probe(states, "noise")))
    return Noise(*mean_with_error(powers(seen), _LONE_ERROR))


def stated_noise(goal: Goal) -> Noise | None:
    """Return the noise that the goal states, which is taken as exact; None if it states none."""
    if goal.noise_db is None:
        return None
    return Noise(db_to_power(np.array(goal.noise_db)), np.zeros(len(goal.noise_db)))


def mean_with_error(samples: Reals, lone_error: float) -> tuple[Reals, Reals]:
    """Return the mean along the first axis, and the half-width of its 95% interval as a share of it."""
    count, mean = len(samples), samples.mean(axis=0)
    if count < 2:
        return mean, np.full(mean.shape, lone_error)
    error = stdtrit(count - 1, 0.975) * samples.std(axis=0, ddof=1) / np.sqrt(count) / (np.abs(mean) + 1e-300)
    return mean, np.minimum(error, lone_error)
