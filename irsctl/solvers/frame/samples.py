"""Samples of a fading channel, drawn from a model or measured, and the mean rate of a pattern over them.

A sample is a pair: the channel as it was estimated (index 0), and as it is when the slot is sent (index 1).
Channels are scaled to unit power and unit noise.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from irsctl.solvers import checks
from irsctl.solvers.frame.slot_rates import slot_rate
from irsctl_units.arrays import Complexes, Reals

_ENTRIES_AT_ONCE = 2**21  # bounds the memory for scoring many patterns; fewer would cost more calls


@dataclass(frozen=True, eq=False)
class Samples(ABC):
    """B samples of a channel that is linear in the N reflections."""

    direct: Complexes  # (2, B, K, Nt)

    def __len__(self) -> int:
        return self.direct.shape[1]

    @abstractmethod
    def __getitem__(self, chosen: slice) -> Self: ...

    @abstractmethod
    def reflected(self, reflections: Complexes) -> Complexes:
        """Return the channels through (P, N) reflections, in any shape that reshapes to (P, 2, B, K, Nt)."""

    @abstractmethod
    def by_reflection(self, by_channels: Complexes) -> Complexes:
        """Return the adjoint of `reflected`: the (N,) gradient, given the (2, B, K, Nt) channels' one."""

    def channels(self, reflections: Complexes) -> Complexes:
        """Return the (2, P, B, K, Nt) effective channels of (P, N) reflections."""
        return (self.direct + self.reflected(reflections).reshape(-1, *self.direct.shape)).swapaxes(0, 1)

    def rates(self, reflections: Complexes, scheme: str, streams: int) -> Reals:
        """Return the (P, B) rates of (P, N) reflections, in bit/s/Hz."""
        at_once = max(1, _ENTRIES_AT_ONCE // (self.direct.size + reflections.shape[1] * self.direct.shape[3]))
        pairs = (self.channels(reflections[at : at + at_once]) for at in range(0, len(reflections), at_once))
        return np.concatenate([slot_rate(scheme, outdated, current, streams) for outdated, current in pairs])


@dataclass(frozen=True, eq=False)
class HopSamples(Samples):
    """Samples whose hop to the surface is fixed, which saves a factor of Nt in memory."""

    G: Complexes  # (N, Nt)
    Hr: Complexes  # (2, B, K, N)

    def __getitem__(self, chosen: slice) -> Self:
        return type(self)(self.direct[:, chosen], self.G, self.Hr[:, chosen])

    def reflected(self, reflections: Complexes) -> Complexes:
        return self.Hr.reshape(-1, len(self.G)) @ (reflections[:, :, None] * self.G)

    def by_reflection(self, by_channels: Complexes) -> Complexes:
        by_steered = self.Hr.reshape(-1, len(self.G)).T @ by_channels.reshape(-1, self.G.shape[1]).conj()
        return (by_steered * self.G).sum(axis=1).conj()


@dataclass(frozen=True, eq=False)
class MeasuredSamples(Samples):
    """Samples of the cascaded channel, as a bench measures it. Each may have a common phase of its own."""

    cascaded: Complexes  # (2, B, K, N, Nt)

    def __post_init__(self) -> None:
        axes = ("2", "samples", "receive antennas", "elements", "transmit antennas")
        pair, count, receiving, _, sending = checks.complexes("cascaded", self.cascaded, axes).shape
        if checks.numbers("direct", self.direct).shape != (2, count, receiving, sending) or pair != 2:
            raise ValueError(
                f"direct has shape {self.direct.shape} and cascaded has shape {self.cascaded.shape}. "
                f"Give cascaded as ({', '.join(axes)}), and direct without the axis of elements."
            )

    @classmethod
    def from_series(cls, direct: Complexes, cascaded: Complexes) -> Self:
        """Pair each of (T, K, Nt) direct and (T, K, N, Nt) cascaded channels with the next in time."""
        return cls(np.stack([direct[:-1], direct[1:]]), np.stack([cascaded[:-1], cascaded[1:]]))

    def __getitem__(self, chosen: slice) -> Self:
        return type(self)(self.direct[:, chosen], self.cascaded[:, chosen])

    def reflected(self, reflections: Complexes) -> Complexes:
        return np.moveaxis(reflections @ self.cascaded, 3, 0)

    def by_reflection(self, by_channels: Complexes) -> Complexes:
        return (self.cascaded @ by_channels.conj()[..., None]).sum(axis=(0, 1, 2))[:, 0].conj()

    def steady_part(self) -> tuple[Complexes, Complexes]:
        """Return the (K, Nt) direct and (K, N, Nt) cascaded channel that the samples have in common.

        This is their principal component, which, unlike their mean, survives a change of common phase.
        """
        paths = np.concatenate([self.direct[1][:, :, None], self.cascaded[1]], axis=2)
        _, singular, right = np.linalg.svd(paths.reshape(len(self), -1), full_matrices=False)
        steady = right[0].reshape(paths.shape[1:]) * singular[0] / np.sqrt(len(self))
        return steady[:, 0], steady[:, 1:]
