"""The cascaded model: what one receiver reads for any pattern and any weights on several antennas."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from irsctl_calibration.model.complex_json import from_pairs, pairs
from irsctl_calibration.model.link import LinkModel, reflection_table
from irsctl_units.arrays import Complexes, Reals, States
from irsctl_units.decibels import power_to_db


@dataclass(frozen=True, eq=False)
class CascadedModel:
    """power = |(direct + sum_n gains[n] * reflection[n, state_n]) @ precoder|^2, in the receiver's unit.

    Power readings fix the phases between antennas, but not the one that all have in common.
    """

    direct: Complexes  # (Nt,)
    gains: Complexes  # (N, Nt)
    cells: tuple[Complexes, ...]  # one table of reflections per surface
    sizes: tuple[int, ...]  # elements per surface
    noise_power: float

    @classmethod
    def from_link(cls, link: LinkModel) -> "CascadedModel":
        """Return the model of a transmitter with one antenna."""
        return cls(np.array([link.direct]), link.gains[:, None], link.cells, link.sizes, link.noise_power)

    @property
    def antennas(self) -> int:
        return len(self.direct)

    @property
    def reflection(self) -> Complexes:
        """(N, S) reflection of each element in each state."""
        return reflection_table(self.cells, self.sizes)

    def channel(self, states: States) -> Complexes:
        """Return the (..., Nt) effective channel for (..., N) patterns."""
        return self.direct + self.reflection[np.arange(len(self.gains)), states] @ self.gains

    def power_db(self, states: States, precoder: Complexes) -> Reals:
        """Return the (...,) expected reading for (..., N) patterns and (..., Nt) precoders."""
        field = np.sum(self.channel(states) * precoder, axis=-1)
        return power_to_db(np.abs(field) ** 2 + self.noise_power)

    def random_mean_power(self, precoder: Complexes) -> float:
        """Return the noise-free mean power of random patterns, summed over (Nt, K) `precoder`'s columns."""
        steady = (self.direct + self.reflection.mean(axis=1) @ self.gains) @ precoder
        varying = self.reflection.var(axis=1) @ np.abs(self.gains @ precoder) ** 2
        return float(np.sum(np.abs(steady) ** 2 + varying))

    def on_cells(self, cells: tuple[Complexes, ...]) -> "CascadedModel":
        """Return the nearest model with other cells, so that several share one table; exact for 1 bit."""
        return self._projected(self.reflection, cells)

    def mirrored(self) -> "CascadedModel":
        """Return the model of the conjugate channel. With 1-bit cells one antenna's readings fit both."""
        conjugate = replace(self, direct=self.direct.conj(), gains=self.gains.conj())
        return conjugate._projected(self.reflection.conj(), self.cells)

    def _projected(self, table: Complexes, cells: tuple[Complexes, ...]) -> "CascadedModel":
        other = reflection_table(cells, self.sizes)
        centred = other - other.mean(axis=1, keepdims=True)
        ratio = np.sum(table * centred.conj(), axis=1) / np.maximum(
            np.sum(np.abs(centred) ** 2, axis=1), 1e-300
        )
        direct = self.direct + (table.mean(axis=1) - ratio * other.mean(axis=1)) @ self.gains
        return replace(self, direct=direct, gains=ratio[:, None] * self.gains, cells=cells)

    def to_json(self) -> dict[str, Any]:
        return {
            "direct": pairs(self.direct),
            "gains": pairs(self.gains),
            "cells": [pairs(cell) for cell in self.cells],
            "sizes": list(self.sizes),
            "noise_power": self.noise_power,
        }

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "CascadedModel":
        return cls(
            direct=from_pairs(saved["direct"]),
            gains=from_pairs(saved["gains"]),
            cells=tuple(from_pairs(cell) for cell in saved["cells"]),
            sizes=tuple(saved["sizes"]),
            noise_power=float(saved["noise_power"]),
        )
