"""The link model: what one receiver reads for any pattern."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from irsctl_units.arrays import Complexes, Reals, States


def pairs(values: Any) -> Any:
    """Complex values of any shape as nested [real, imaginary] lists, for JSON."""
    return np.stack([np.real(values), np.imag(values)], axis=-1).tolist()


def from_pairs(nested: Any) -> Complexes:
    values = np.asarray(nested, dtype=float)
    return values[..., 0] + 1j * values[..., 1]


def reflection_table(cells: tuple[Complexes, ...], sizes: tuple[int, ...]) -> Complexes:
    """(N, S) reflection of every element in every state; a cell with fewer states repeats them."""
    states = max(len(cell) for cell in cells)
    return np.repeat(np.array([np.resize(cell, states) for cell in cells], dtype=complex), sizes, axis=0)


@dataclass(frozen=True, eq=False)
class LinkModel:
    """power = |direct + sum_n gains[n] * reflection[n, state_n]|^2, in the receiver's linear unit.

    Elements run row by row, one surface after the other. Power readings hide the common phase.
    """

    direct: complex
    gains: Complexes  # (N,)
    cells: tuple[Complexes, ...]  # one table of reflections per surface, as the readings refined it
    sizes: tuple[int, ...]  # elements per surface
    spread: Reals  # (N,) standard deviation of each gain
    noise_power: float

    @cached_property
    def terms(self) -> Complexes:
        """(N, S) contribution of each element in each state."""
        return self.gains[:, None] * reflection_table(self.cells, self.sizes)

    def field(self, states: States) -> Complexes:
        """(...,) complex amplitude for (..., N) patterns."""
        return self.direct + self.terms[np.arange(len(self.gains)), states].sum(axis=-1)

    def power_db(self, states: States) -> Reals:
        """(...,) expected reading for (..., N) patterns."""
        return 10 * np.log10(np.abs(self.field(states)) ** 2 + self.noise_power + np.finfo(float).tiny)

    @cached_property
    def state_variance(self) -> Reals:
        """(N,) variance of each element's reflection over its states."""
        return np.repeat([np.var(cell) for cell in self.cells], self.sizes)

    @property
    def random_mean_power(self) -> float:
        """Expected mean reading of uniformly random patterns, in the linear unit."""
        steady = self.direct + self.gains @ np.repeat([np.mean(cell) for cell in self.cells], self.sizes)
        return (
            float(abs(steady) ** 2 + self.state_variance @ np.abs(self.gains) ** 2)
            + self.prediction_variance
            + self.noise_power
        )

    @property
    def prediction_variance(self) -> float:
        """Variance of the field predicted for a pattern unlike any that was measured."""
        return float(self.state_variance @ self.spread**2)

    def to_json(self) -> dict[str, Any]:
        return {
            "direct": pairs(self.direct),
            "gains": pairs(self.gains),
            "cells": [pairs(cell) for cell in self.cells],
            "sizes": list(self.sizes),
            "spread": self.spread.tolist(),
            "noise_power": self.noise_power,
        }

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "LinkModel":
        return cls(
            direct=complex(from_pairs(saved["direct"])),
            gains=from_pairs(saved["gains"]),
            cells=tuple(from_pairs(cell) for cell in saved["cells"]),
            sizes=tuple(saved["sizes"]),
            spread=np.asarray(saved["spread"], dtype=float),
            noise_power=float(saved["noise_power"]),
        )
