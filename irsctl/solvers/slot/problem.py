"""The weighted sum-rate problem: as a caller states it, and as the optimisers see it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from irsctl.channel.cascade import cascaded_channel
from irsctl.solvers import checks
from irsctl.solvers.solution import Solution as Solution
from irsctl_units.arrays import Complexes, Reals


def sinr_of(received: Complexes, noise: Reals | float = 1.0) -> Reals:
    """Return (..., K) SINRs, where received[..., k, j] is the amplitude of stream j at user k."""
    powers = np.abs(received) ** 2
    interference = (powers * (1 - np.eye(powers.shape[-1]))).sum(axis=-1)
    return np.diagonal(powers, axis1=-2, axis2=-1) / (interference + noise)


def bits_per_hz(sinr: Reals) -> Reals:
    """Return log2(1 + sinr)."""
    return np.log1p(sinr) / np.log(2)


@dataclass(frozen=True, eq=False)
class Downlink:
    """One transmitter, K single-antenna users and the surfaces between them.

    Build it with `from_hops` or `from_cascade`, which check their arguments.
    """

    direct: Complexes  # (K, Nt)
    cascaded: Complexes  # (K, N, Nt) = Hr[k, n] * G[n, :]
    weights: Reals  # (K,)
    power: float  # limit on the precoder's squared norm
    noise: Reals  # (K,), in the unit of `power`

    @classmethod
    def from_cascade(
        cls,
        direct: ArrayLike,
        cascaded: ArrayLike,
        *,
        weights: ArrayLike = 1.0,
        power: ArrayLike = 1.0,
        noise: ArrayLike = 1.0,
    ) -> "Downlink":
        paths = checks.complexes("cascaded", cascaded, ("users", "elements", "antennas"))
        checks.check_size(*paths.shape)
        users, _, antennas = paths.shape
        direct_path = checks.complexes("direct", direct, ("users", "antennas"))
        if direct_path.shape != (users, antennas):
            raise ValueError(
                f"direct has shape {direct_path.shape}. Give it as (users, antennas) = {(users, antennas)}."
            )
        link = cls(
            direct_path,
            paths,
            checks.levels("weights", weights, users, zero_allowed=True),
            float(checks.levels("power", power, 1)[0]),
            checks.levels("noise", noise, users),
        )
        checks.check_snr(link.peak_amplitudes.max())
        return link

    @classmethod
    def from_hops(
        cls,
        G: ArrayLike,
        Hr: ArrayLike,
        Hd: ArrayLike | None = None,
        *,
        weights: ArrayLike = 1.0,
        power: ArrayLike = 1.0,
        noise: ArrayLike = 1.0,
    ) -> "Downlink":
        first, second, direct = checks.hops(G, Hr, Hd)
        cascaded = cascaded_channel(first, second)
        return cls.from_cascade(direct, cascaded, weights=weights, power=power, noise=noise)

    @cached_property
    def peak_amplitudes(self) -> Reals:
        """(K,) each user's amplitude at its best antenna, over the noise, if all paths added in phase."""
        with np.errstate(over="ignore"):
            in_phase = np.abs(self.direct) + np.abs(self.cascaded).sum(axis=1)
            return in_phase.max(axis=1) * np.sqrt(self.power) / np.sqrt(self.noise)

    def channel(self, reflection: Complexes) -> Complexes:
        """Return the (K, Nt) effective channel."""
        return self.direct + reflection @ self.cascaded

    def sinr(self, reflection: Complexes, precoder: Complexes) -> Reals:
        return sinr_of(self.channel(reflection) @ precoder, self.noise)

    def rate(self, reflection: Complexes, precoder: Complexes) -> float:
        """Return the weighted sum-rate in bit/s/Hz."""
        return float(self.weights @ bits_per_hz(self.sinr(reflection, precoder)))


@dataclass(frozen=True, eq=False)
class UnitLink:
    """A downlink scaled to unit power and unit noise, so that no tolerance depends on the caller's units."""

    direct: Complexes  # (K, Nt)
    paths: Complexes  # (N, K * Nt): the cascaded channel laid out for one matrix product
    weights: Reals  # (K,), all above zero

    def channel(self, reflection: Complexes) -> Complexes:
        """Return (..., K, Nt) effective channels for (..., N) reflections."""
        return self.direct + (reflection @ self.paths).reshape(*reflection.shape[:-1], *self.direct.shape)

    def rate(self, reflection: Complexes, precoder: Complexes) -> float:
        return float(self.weights @ bits_per_hz(sinr_of(self.channel(reflection) @ precoder)))

    @cached_property
    def strengths(self) -> Reals:
        """(N,) amplitude through each element, over all users and antennas."""
        return np.linalg.norm(self.paths, axis=1)


@dataclass(frozen=True, eq=False)
class Design:
    """Where one search on a `UnitLink` ended."""

    reflection: Complexes  # (N,)
    precoder: Complexes  # (Nt, K), of norm at most 1
    history: list[float]  # the rate at the start and after each iteration
    stopped: str

    @property
    def rate(self) -> float:
        return self.history[-1]
