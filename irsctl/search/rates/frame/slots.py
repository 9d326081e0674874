"""The short timescale on a bench: precode each slot from the last one's estimate, and rate what arrives.

A slot's pilots go out on all right singular vectors of the outdated estimate. The first M are the streams'
precoded pilots, and together they give the whole channel, which is the next slot's estimate.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from irsctl.channel.fading import complex_normal
from irsctl.search.protocol import Rig, Search
from irsctl.search.rates.frame.pilots import estimate_channel
from irsctl.search.rates.noise import Noise
from irsctl.solvers.frame.slot_rates import SCHEMES, SvdPrecoder, adjoint, svd_precoder
from irsctl.solvers.slot.problem import bits_per_hz
from irsctl.solvers.statistics import mean_error
from irsctl_units.arrays import Complexes, Reals, States

_BOOTSTRAP_DRAWS = 8  # for each slot; the mean over a frame's slots makes up for so few


@dataclass(frozen=True)
class Estimate:
    """A measured mean, and the half-width of its 95% interval."""

    value: float
    error: float

    @classmethod
    def of(cls, by_round: Reals) -> "Estimate":
        """Return the mean of (rounds, slots) values. Slots are correlated, so only rounds give the error."""
        return cls(float(by_round.mean()), mean_error(by_round.mean(axis=1)))


def run_slots(rig: Rig, states: States, noise: Reals, slots: int) -> Search[Complexes]:
    """Hold a pattern, and return the (2, slots, K, Nt) outdated and current channels of so many slots."""
    beams = np.eye(rig.antennas, dtype=complex)
    channels: list[Complexes] = []
    for _ in range(slots + 1):  # the first only supplies an estimate
        precoded = yield from estimate_channel(rig, states, beams, "verify" if channels else "check")
        channels.append(precoded @ adjoint(beams))
        beams = adjoint(np.linalg.svd(channels[-1] / np.sqrt(noise)[:, None])[2])
    return np.array([channels[:-1], channels[1:]])


@dataclass(frozen=True, eq=False)
class Slots:
    """Slots in rounds, with the channels at unit noise."""

    outdated: Complexes  # (rounds, slots, K, Nt)
    current: Complexes  # the same
    streams: int
    noise: Noise

    @classmethod
    def of(cls, rounds: Sequence[Complexes], streams: int, noise: Noise) -> "Slots":
        """Join what `run_slots` returned in each round."""
        outdated, current = np.stack(rounds, axis=1) / np.sqrt(noise.power)[:, None]
        return cls(outdated, current, streams, noise)

    @property
    def precoder(self) -> SvdPrecoder:
        return svd_precoder(self.outdated, self.streams)

    def rate(self, scheme: str, rng: np.random.Generator) -> Estimate:
        """Return the mean rate of a per-slot scheme, in bit/s/Hz."""
        sinr, noisier = self._sinr(scheme, rng)
        rates = bits_per_hz(sinr).sum(axis=-1)
        bias = bits_per_hz(noisier).sum(axis=-1).mean(axis=0) - rates
        mean = Estimate.of(rates - bias)
        by_noise = bits_per_hz(sinr * (1 + self.noise.error.mean())).sum(axis=-1) - rates
        return Estimate(
            max(mean.value, 0.0), float(np.linalg.norm([mean.error, bias.mean(), by_noise.mean()]))
        )

    def stream_sinr(self, rng: np.random.Generator) -> list[Estimate]:
        """Return each stream's mean SINR after zero-forcing, as a ratio."""
        sinr, noisier = self._sinr("svd-zf", rng)
        means = map(Estimate.of, np.moveaxis(2 * sinr - noisier.mean(axis=0), -1, 0))
        return [Estimate(m.value, np.hypot(m.error, m.value * self.noise.error.mean())) for m in means]

    def received_power(self) -> list[Estimate]:
        """Return each receive antenna's mean power, of all streams and the noise, in its linear unit."""
        precoder = self.precoder
        powers = np.sum(np.abs(self.current @ precoder.beams) ** 2 * precoder.powers[..., None, :], axis=-1)
        return [Estimate.of(each) for each in np.moveaxis(powers * self.noise.power, -1, 0)]

    def _sinr(self, scheme: str, rng: np.random.Generator) -> tuple[Reals, Reals]:
        """Return the (rounds, slots, M) SINRs, and several draws of them with the pilots' noise doubled.

        That noise passes for signal, and for interference. Adding as much again shows by how much, so that
        it can be taken off: a parametric bootstrap.
        """
        noisier = self.current + complex_normal(rng, (_BOOTSTRAP_DRAWS, *self.current.shape))
        sinr = SCHEMES[scheme](self.outdated, np.concatenate([self.current[None], noisier]), self.streams)
        return sinr[0], sinr[1:]
