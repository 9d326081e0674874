"""Measure several streams through one pattern, and tune their precoder on what is measured.

The transmitter sends one weight vector at a time, so each stream's column is sent in turn. What a user
reads of its own column is its signal, and what it reads of the others is its interference.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import least_squares

from irsctl.search.protocol import Probe, Purpose, Search
from irsctl.search.rates.antennas import random_precoder
from irsctl.search.rates.noise import Noise, mean_with_error
from irsctl_units.arrays import Complexes, Reals, States
from irsctl_units.decibels import DB_PER_RATIO, db_to_amplitude, db_to_power

_LOWEST_SINR = 1e-10
_FLOOR_ERROR = 0.4  # share of a noise floor by which readings of it may fall short
_MODEL_ERROR = 0.2  # share of a channel's norm by which the model may be wrong
_JITTER = 0.01  # share of an amplitude


def column_powers(
    states: States, columns: Sequence[Complexes | None] | Complexes, repeats: int, purpose: Purpose
) -> Search[Reals]:
    """Read each of a precoder's `columns` in turn, and return (repeats, users, streams) linear powers."""
    powers = []
    for column in list(columns) * repeats:
        seen = yield Probe(states, purpose, column)
        powers.append(db_to_power(seen.power_db) * (1 if seen.valid else np.nan))
    return np.reshape(powers, (repeats, len(columns), -1)).transpose(0, 2, 1)


def stream_sinr(powers: Reals, noise: Reals) -> Reals:
    """Return (K,) SINRs from the (K, K) noise-free power of each stream, a column, at each user, a row.

    A reading less its noise floor may be negative. Cutting all such off would make every null look worse.
    """
    signal = np.diagonal(powers)
    interference = np.maximum(powers.sum(axis=1) - signal, -_FLOOR_ERROR * noise)
    return np.maximum(signal / (interference + noise), _LOWEST_SINR)


def sinr_error_db(samples: Reals, floor: Noise, noise: Reals) -> Reals:
    """Return the (K,) 95% errors of the SINRs that (repeats, K, K) readings give over `noise`."""
    own, streams = np.diagonal(samples, axis1=1, axis2=2), len(noise)
    signal, signal_error = mean_with_error(own, 1.0)
    others, others_error = mean_with_error(samples.sum(axis=2) - own, 2.0)
    # The floor is taken off each other stream's reading, and added once if it is the noise too.
    floor_error = (streams - 1 - np.equal(floor.power, noise)) * floor.power * floor.error
    below = np.maximum(others - (streams - 1) * floor.power, -_FLOOR_ERROR * noise) + noise
    above = np.maximum(signal - floor.power, 0.1 * signal)
    shares = signal_error * signal / above, others_error * others / below, floor_error / below
    return DB_PER_RATIO * np.linalg.norm(shares, axis=0)


@dataclass
class Sounder:
    """The (K, Nt) channel through one pattern: the model's at first, then as the readings correct it.

    A model that is good to a tenth leaves interference only 20 dB down. Readings taken close to the
    wanted nulls are the ones that place them best, so the precoders sounded stay near those in use.
    """

    states: States
    users: list[int]
    prior: Complexes
    noise: Reals  # (K,) of the readings
    precoders: list[Complexes] = field(default_factory=list)
    amplitudes: list[Reals] = field(default_factory=list)

    def sound(self, precoder: Complexes, stray: float, count: int, rng: np.random.Generator) -> Search[None]:
        """Take `count` readings of the columns of `precoder`, at full power, each moved by `stray`."""
        for index in range(count):
            column = precoder[:, index % precoder.shape[1]]
            weights = column / (np.linalg.norm(column) or 1) + stray * random_precoder(len(column), rng)
            weights /= np.linalg.norm(weights)
            seen = yield Probe(self.states, precoder=weights)
            self.precoders.append(weights)
            self.amplitudes.append(db_to_amplitude(seen.power_db[self.users]))

    def channel(self, start: Complexes) -> Complexes:
        """Return the most probable channel, searched for from `start` and from the model."""
        columns = np.transpose(self.amplitudes)
        return np.array(
            [self._row(*each) for each in zip(start, self.prior, columns, self.noise, strict=True)]
        )

    def _row(self, start: Complexes, prior: Complexes, amplitudes: Reals, noise: float) -> Complexes:
        scale = max(float(np.linalg.norm(prior)), float(amplitudes.max()))
        precoders, read, floor = np.array(self.precoders), amplitudes / scale, noise / 2 / scale**2
        sigma = np.sqrt(floor + (_JITTER * read) ** 2 + 1e-12)

        def misfit(parts: Reals) -> Reals:
            row = parts.view(complex)
            expected = np.sqrt(np.abs(precoders @ row) ** 2 + floor)
            return np.append((expected - read) / sigma, (row - prior / scale).view(float) / _MODEL_ERROR)

        fits = [
            least_squares(misfit, (row / scale).view(float), loss="soft_l1", f_scale=2)
            for row in (start, prior)
        ]
        return scale * min(fits, key=lambda fit: fit.cost).x.view(complex)
