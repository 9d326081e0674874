"""Measure several streams through one pattern, and the channel that their precoder should be made for.

The transmitter sends one weight vector at a time, so each stream's column is sent in turn. What a user
reads of its own column is its signal, and what it reads of the others is its interference.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import least_squares

from irsctl.search.protocol import Observation, Probe, Purpose, Search
from irsctl.search.rates.antennas import random_precoder
from irsctl.search.rates.noise import Noise, mean_with_error
from irsctl_units.arrays import Complexes, Reals, States
from irsctl_units.decibels import DB_PER_RATIO, db_to_amplitude, db_to_power

_LOWEST_SINR = 1e-10  # keeps a stream that is lost in the noise finite in dB
_FLOOR_ERROR = 0.4  # share of a noise floor by which readings of it may fall short
_LEAST_POWER = 1e-6  # of a column that is worth sending
# What a sounding's fit assumes. Larger values trust the model, and strong readings, less.
_MODEL_ERROR = 0.2  # share of a channel's norm by which the model may be wrong
_JITTER = 0.01  # share of an amplitude by which a reading may be wrong
_CLEAR_OF_NOISE = 4.0  # noise amplitudes; a weaker power reading says little of the field, a stronger jitters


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


@dataclass(frozen=True, eq=False)
class StreamReadings:
    """Readings of each stream's column at full power, where the noise hides least of the interference."""

    read: Reals  # (repeats, users, streams)
    shares: Reals  # (streams,) of the full power, in service

    def powers(self, floor: Reals) -> Reals:
        """Return the (users, streams) mean powers in service, less the (users,) noise `floor`."""
        return (self.read.mean(axis=0) - floor[:, None]) * self.shares

    def total(self, floor: Reals) -> Reals:
        """Return the (users,) power that all streams together would read."""
        return np.maximum(
            self.powers(floor).sum(axis=1) + floor, (self.read.mean(axis=0) * self.shares).max(axis=1)
        )

    def sinr_error_db(self, targets: list[int], floor: Noise, noise: Reals) -> Reals:
        """Return the (K,) 95% errors of the targets' SINRs over `noise`, which may be their `floor`."""
        samples, floors = self.read[:, targets] * self.shares, floor.power[targets]
        own, other_shares = np.diagonal(samples, axis1=1, axis2=2), self.shares.sum() - self.shares
        signal, signal_error = mean_with_error(own, 1.0)
        others, others_error = mean_with_error(samples.sum(axis=2) - own, 2.0)
        # The floor is taken off the other streams' readings, and added once if it is the noise too.
        floor_error = (other_shares - np.equal(floors, noise)) * floors * floor.error[targets]
        below = np.maximum(others - other_shares * floors, -_FLOOR_ERROR * noise) + noise
        above = np.maximum(signal - self.shares * floors, 0.1 * signal) + 1e-300
        parts = signal_error * signal / above, others_error * others / below, floor_error / below
        return DB_PER_RATIO * np.linalg.norm(parts, axis=0)


def read_streams(
    states: States, precoder: Complexes, repeats: int, purpose: Purpose
) -> Search[StreamReadings]:
    """Read each column of the (Nt, K) `precoder` so many times."""
    shares = np.sum(np.abs(precoder) ** 2, axis=0)
    columns = precoder.T / np.sqrt(np.where(shares > _LEAST_POWER, shares, 1))[:, None]
    return StreamReadings((yield from column_powers(states, columns, repeats, purpose)), shares)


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
    coherent: bool
    seen: list[Observation] = field(default_factory=list)

    def sound(self, precoder: Complexes, stray: float, count: int, rng: np.random.Generator) -> Search[None]:
        """Take `count` readings of the columns of `precoder`, at full power, each moved by `stray`.

        Power readings are moved further if they would otherwise show only noise at the nulls.
        """
        if not self.coherent:
            weakest = np.min(np.mean(np.abs(self.prior) ** 2, axis=1) / self.noise)
            stray = float(np.clip(_CLEAR_OF_NOISE / np.sqrt(weakest + 1e-300), stray, 1))
        for index in range(count):
            column = precoder[:, index % precoder.shape[1]]
            weights = column / (np.linalg.norm(column) or 1) + stray * random_precoder(len(column), rng)
            seen = yield Probe(self.states, "check", weights / np.linalg.norm(weights))
            self.seen += [seen] * seen.valid

    def channel(self, start: Complexes) -> Complexes:
        """Return the most probable channel, searched for from `start` and from the model."""
        values = [seen.field if self.coherent else db_to_amplitude(seen.power_db) for seen in self.seen]
        rows = zip(start, self.prior, np.array(values).T[self.users], self.noise, strict=True)
        return np.array([self._row(*each) for each in rows])

    def _row(self, start: Complexes, prior: Complexes, values: Reals | Complexes, noise: float) -> Complexes:
        precoders = np.array([seen.probe.precoder for seen in self.seen])
        scale = max(float(np.linalg.norm(prior)), float(np.abs(values).max()))
        read, floor = values / scale, noise / 2 / scale**2
        sigma = np.sqrt(floor + (_JITTER * np.abs(read)) ** 2 + 1e-12)
        if self.coherent:  # the model's common phase is that of its calibration
            prior = prior * np.exp(1j * np.angle(np.vdot(precoders @ prior, read)))

        def misfit(parts: Reals) -> Reals:
            row = parts.view(complex)
            if self.coherent:
                errors = ((precoders @ row - read) / sigma).view(float)
            else:
                errors = (np.sqrt(np.abs(precoders @ row) ** 2 + floor) - read) / sigma
            return np.append(errors, (row - prior / scale).view(float) / _MODEL_ERROR)

        fits = [
            least_squares(misfit, (row / scale).view(float), loss="soft_l1", f_scale=2)
            for row in (start, prior)
        ]
        return scale * min(fits, key=lambda fit: fit.cost).x.view(complex)
