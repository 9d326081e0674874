"""The link model: what one receiver reads for any pattern."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from irsctl_calibration.model.complex_json import from_pairs, pairs
from irsctl_calibration.model.coupling import Multiport
from irsctl_units.arrays import Complexes, Reals, States
from irsctl_units.decibels import power_to_db


def reflection_table(cells: tuple[Complexes, ...], sizes: tuple[int, ...]) -> Complexes:
    """Return the (N, S) reflection of every element in every state; a cell with fewer states repeats them."""
    states = max(len(cell) for cell in cells)
    return np.repeat(np.array([np.resize(cell, states) for cell in cells], dtype=complex), sizes, axis=0)


@dataclass(frozen=True, eq=False)
class LinkModel:
    """power = |direct + sum_n gains[n] * reflection[n, state_n]|^2, in the receiver's linear unit.

    Elements run row by row, one surface after the other. Power readings hide the common phase.
    On a coupled panel `multiport` makes the predictions, and the sum above is its linear approximation.
    """

    direct: complex
    gains: Complexes  # (N,)
    cells: tuple[Complexes, ...]  # one table of reflections per surface, as the readings refined it
    sizes: tuple[int, ...]  # elements per surface
    spread: Reals  # (N,) standard deviation of each gain
    noise_power: float
    cutoff_power: float = 0.0  # the receiver reports nothing lower
    multiport: Multiport | None = None
    compression: float = 0.0  # one over the power at which the receiver saturates

    @cached_property
    def terms(self) -> Complexes:
        """(N, S) contribution of each element in each state."""
        return self.gains[:, None] * reflection_table(self.cells, self.sizes)

    def field(self, states: States) -> Complexes:
        """Return the (...,) complex amplitude for (..., N) patterns."""
        if self.multiport:
            return self.multiport.field(states)
        return self.direct + self.terms[np.arange(len(self.gains)), states].sum(axis=-1)

    def power_db(self, states: States) -> Reals:
        """Return the (...,) expected reading for (..., N) patterns."""
        power = np.abs(self.field(states)) ** 2 + self.noise_power
        return power_to_db(np.maximum(power / (1 + self.compression * power), self.cutoff_power))

    def shifted(self, change: complex) -> "LinkModel":
        """Return the model with `change` added to the field of every pattern."""
        multiport = self.multiport and replace(self.multiport, direct=self.multiport.direct + change)
        return replace(self, direct=self.direct + change, multiport=multiport)

    @cached_property
    def state_variance(self) -> Reals:
        """(N,) variance of each element's reflection over its states."""
        return np.repeat([np.var(cell) for cell in self.cells], self.sizes)

    @property
    def steerable_power(self) -> float:
        """Variance of the field over random patterns: the power that the states control."""
        return float(self.state_variance @ np.abs(self.gains) ** 2)

    @property
    def random_mean_power(self) -> float:
        """Expected mean reading of uniformly random patterns, in the linear unit."""
        mean = self.direct + self.gains @ np.repeat([np.mean(cell) for cell in self.cells], self.sizes)
        return float(abs(mean) ** 2) + self.steerable_power + self.prediction_variance + self.noise_power

    @property
    def prediction_variance(self) -> float:
        """Variance of the field predicted for a pattern unlike any that was measured."""
        return float(self.state_variance @ self.spread**2)

    def to_json(self) -> dict[str, Any]:
        saved = {
            "direct": pairs(self.direct),
            "gains": pairs(self.gains),
            "cells": [pairs(cell) for cell in self.cells],
            "sizes": list(self.sizes),
            "spread": self.spread.tolist(),
            "noise_power": self.noise_power,
            "cutoff_power": self.cutoff_power,
        } | ({"multiport": self.multiport.to_json()} if self.multiport else {})
        return saved | ({"compression": self.compression} if self.compression else {})

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "LinkModel":
        return cls(
            direct=complex(from_pairs(saved["direct"])),
            gains=from_pairs(saved["gains"]),
            cells=tuple(from_pairs(cell) for cell in saved["cells"]),
            sizes=tuple(saved["sizes"]),
            spread=np.asarray(saved["spread"], dtype=float),
            noise_power=float(saved["noise_power"]),
            cutoff_power=float(saved.get("cutoff_power", 0.0)),
            multiport=Multiport.from_json(saved["multiport"]) if "multiport" in saved else None,
            compression=float(saved.get("compression", 0.0)),
        )
