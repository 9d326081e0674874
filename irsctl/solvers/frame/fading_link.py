"""The statistics of a Rician link over one frame, and channel samples drawn from them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from irsctl.channel.cascade import cascaded_channel
from irsctl.channel.fading import rician, rician_pairs
from irsctl.solvers import checks
from irsctl.solvers.frame.samples import HopSamples
from irsctl_units.arrays import Complexes

_MAX_SAMPLE_ENTRIES = 2**25  # samples x receive antennas x (elements + transmit antennas)


@dataclass(frozen=True, eq=False)
class FadingLink:
    """A fixed hop to the surface and two Rician hops to one user, scaled to unit power and unit noise."""

    G: Complexes  # (N, Nt)
    Hr: Complexes  # (K, N) line of sight, at the hop's full mean power
    Hd: Complexes  # (K, Nt) likewise
    kappa: float  # amplitude weight of the line of sight
    correlation: float  # of the scattered field as estimated with the same field as used
    # (L, N) responses of the surface towards L scatterers, with columns of unit norm. With None, the
    # scattered field is independent from element to element.
    scatterers: Complexes | None = None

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
        """Check the arguments, and scale the channels by the power and the noise."""
        first, second, direct = checks.hops(G, Hr, Hd)
        noise_amplitude = np.sqrt(checks.levels("noise", noise, len(direct)))[:, None]
        scale = np.sqrt(checks.levels("power", power, 1)) / noise_amplitude
        checks.check_snr(((np.abs(direct) + np.abs(second) @ np.abs(first)) * scale).max())
        return cls(first, second * scale, direct * scale, kappa, correlation)

    def draw(self, count: int, rng: np.random.Generator) -> HopSamples:
        """Return `count` independent samples."""
        if count * (self.Hr.size + self.Hd.size) > _MAX_SAMPLE_ENTRIES:
            raise ValueError(
                f"{count:,} samples of a {self.Hr.shape} channel pass the limit of {_MAX_SAMPLE_ENTRIES:,} "
                "entries. Use fewer samples, or group elements."
            )
        if self.scatterers is None:
            Hr = rician_pairs(self.Hr, self.kappa, self.correlation, count, rng)
        else:
            unit = np.ones((len(self.Hr), len(self.scatterers)), complex)
            rayleigh = rician_pairs(unit, 0, self.correlation, count, rng)
            Hr = rician(self.Hr, rayleigh @ self.scatterers, self.kappa)
        return HopSamples(rician_pairs(self.Hd, self.kappa, self.correlation, count, rng), self.G, Hr)

    def steady_part(self) -> tuple[Complexes, Complexes]:
        """Return the (K, Nt) direct and (K, N, Nt) cascaded line of sight."""
        weight = max(self.kappa, 1e-6)  # alignment needs only the directions, which remain at kappa = 0
        return weight * self.Hd, weight * cascaded_channel(self.G, self.Hr)
