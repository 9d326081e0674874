"""What is known of a fading link at the start of a frame, and channel samples drawn from it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from irsctl.channel.cascade import channel_rank, effective_channel
from irsctl.channel.fading import complex_normal, rician_pairs
from irsctl.solvers import checks
from irsctl.solvers.frame.slot_rates import SlotRate
from irsctl_units.arrays import Complexes, Reals

_MAX_SAMPLE_ENTRIES = 2**25  # samples x receive antennas x (elements + transmit antennas)
_ENTRIES_AT_ONCE = 2**21
_ALIGNING_STEPS = 50
_CLIMBING_STEPS = 200


@dataclass(frozen=True, eq=False)
class Samples:
    """B draws of the fading hops, as estimated (index 0) and as they are when the slot is sent (index 1)."""

    G: Complexes  # (N, Nt)
    Hr: Complexes  # (2, B, K, N)
    Hd: Complexes  # (2, B, K, Nt)

    def __len__(self) -> int:
        return self.Hr.shape[1]

    def __getitem__(self, chosen: slice) -> "Samples":
        return Samples(self.G, self.Hr[:, chosen], self.Hd[:, chosen])

    def rates(self, reflections: Complexes, scheme: SlotRate, streams: int) -> Reals:
        """(P, B) rate of each of (P, N) reflections on each sample."""
        at_once = max(1, _ENTRIES_AT_ONCE // (self.Hd.size + self.G.size))
        rates = []
        for first in range(0, len(reflections), at_once):
            steered = reflections[first : first + at_once, :, None] * self.G
            reflected = self.Hr.reshape(-1, len(self.G)) @ steered
            channels = reflected.reshape(-1, *self.Hd.shape) + self.Hd
            rates.append(scheme(channels[:, 0], channels[:, 1], streams))
        return np.concatenate(rates)


@dataclass(frozen=True, eq=False)
class FadingLink:
    """A fixed hop to the surface and two Rician hops to one user, scaled to unit power and unit noise."""

    G: Complexes  # (N, Nt)
    Hr: Complexes  # (K, N) line of sight, at the hop's full mean power
    Hd: Complexes  # (K, Nt) likewise
    kappa: float
    correlation: float

    @classmethod
    def from_hops(
        cls,
        G: ArrayLike,
        Hr: ArrayLike,
        Hd: ArrayLike | None = None,
        *,
        kappa: float,
        correlation: float,
        power: ArrayLike = 1.0,
        noise: ArrayLike = 1.0,
    ) -> "FadingLink":
        first, second, direct = checks.hops(G, Hr, Hd)
        noise_amplitude = np.sqrt(checks.levels("noise", noise, len(direct)))[:, None]
        scale = np.sqrt(checks.levels("power", power, 1)) / noise_amplitude
        checks.check_snr(((np.abs(direct) + np.abs(second) @ np.abs(first)) * scale).max())
        return cls(first, second * scale, direct * scale, kappa, correlation)

    def draw(self, count: int, rng: np.random.Generator) -> Samples:
        if count * (self.Hr.size + self.Hd.size) > _MAX_SAMPLE_ENTRIES:
            raise ValueError(
                f"{count:,} samples of a {self.Hr.shape} channel pass the limit of {_MAX_SAMPLE_ENTRIES:,} "
                "entries. Use fewer samples, or group elements."
            )
        Hr, Hd = (rician_pairs(hop, self.kappa, self.correlation, count, rng) for hop in (self.Hr, self.Hd))
        return Samples(self.G, Hr, Hd)

    def rank(self, rng: np.random.Generator) -> int:
        """The most streams that the link carries, which is its rank for a random reflection."""
        sample = self.draw(1, rng)
        reflection = complex_normal(rng, (len(self.G),))
        return channel_rank(effective_channel(self.G, sample.Hr[0, 0], sample.Hd[0, 0], reflection), 240)

    def aligned_phases(self) -> Reals:
        """(N,) phases that maximise the strongest mode of the line of sight, direct path included."""
        combiner = np.linalg.svd(self.Hr, full_matrices=False)[0][:, 0].conj()
        beam = np.linalg.svd(self.G, full_matrices=False)[2][0].conj()
        for _ in range(_ALIGNING_STEPS):
            phases = np.angle(combiner @ self.Hd @ beam) - np.angle((combiner @ self.Hr) * (self.G @ beam))
            channel = effective_channel(self.G, self.Hr, self.Hd, np.exp(1j * phases))
            left, _, right = np.linalg.svd(channel, full_matrices=False)
            combiner, beam = left[:, 0].conj(), right[0].conj()
        return phases

    def multiplexing_phases(self, start: Reals, streams: int) -> Reals:
        """(N,) phases near `start` that maximise the line of sight's rate, with equal power on `streams`."""

        def loss(phases: Reals) -> tuple[float, Reals]:
            reflection = np.exp(1j * phases)
            channel = self.kappa * effective_channel(self.G, self.Hr, self.Hd, reflection)
            left, singular, right = np.linalg.svd(channel, full_matrices=False)
            gains = singular[:streams]
            by_channel = left[:, :streams] * (2 * gains / (streams + gains**2)) @ right[:streams]
            by_element = self.kappa * np.einsum("kn,kt,nt->n", self.Hr, by_channel.conj(), self.G)
            nats = np.log1p(gains**2 / streams).sum() + 1e-300
            return -np.log(nats), (by_element * reflection).imag / nats

        options = {"maxiter": _CLIMBING_STEPS, "gtol": 0.0, "ftol": 1e-6}
        return minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x
