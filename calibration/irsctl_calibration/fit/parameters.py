"""The unknowns of one link, as one real vector with a Gaussian prior.

The field of a pattern is `offset + sum_n gain[n] * swing[n, state_n]`. A swing is the cell's reflection
less its mean, at unit power: the mean cannot be told from the direct path, nor the scale from the gains.
So a 1-bit cell leaves nothing to learn, and a cell of S states leaves S - 2 complex numbers, its `bend`.
Each gain is the element's `own` part plus the waves that cross its panel.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Complexes, Flags, Reals, States

DRIFT_TERMS = 4


@dataclass(frozen=True, eq=False)
class Elements:
    """What is known of the surfaces before any reading."""

    cells: tuple[Complexes, ...]  # declared, one per panel
    sizes: tuple[int, ...]
    weight: Reals  # (N,) prior size of each gain, relative to its panel's; 0 for one that has no effect
    # Swings of `parked` elements count from their state in `rest`, so that nothing need be assumed
    # about their gains until they first move.
    parked: Flags | None = None
    rest: States | None = None

    @cached_property
    def size(self) -> int:
        return sum(self.sizes)

    @cached_property
    def spans(self) -> tuple[slice, ...]:
        ends = np.cumsum(self.sizes)
        return tuple(slice(int(end - size), int(end)) for end, size in zip(ends, self.sizes, strict=True))

    @cached_property
    def panel(self) -> np.ndarray:
        """(N,) the panel of each element."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def levels(self) -> int:
        return max(len(cell) for cell in self.cells)

    @cached_property
    def declared(self) -> Complexes:
        """(panels, S) swings of the declared cells."""
        return np.array([np.resize(_swing(cell), self.levels) for cell in self.cells])

    @cached_property
    def bends(self) -> Complexes:
        """(B, panels, S) ways in which the real cells may differ; together, of unit power per panel."""
        bends = []
        for panel, cell in enumerate(self.cells):
            others = null_space(np.array([np.ones(len(cell)), _swing(cell).conj()])).T
            for other in others:
                bends.append(np.zeros_like(self.declared))
                bends[-1][panel] = np.resize(other, self.levels) * np.sqrt(len(cell) / len(others))
        return np.array(bends).reshape(-1, *self.declared.shape)

    def table(self, swings: Complexes) -> Complexes:
        """(N, S) swing of every element in every state, from (panels, S)."""
        table = swings[self.panel]
        if self.parked is not None:
            table -= (self.parked * table[np.arange(self.size), self.rest])[:, None]
        return table

    def places(self, states: States) -> np.ndarray:
        """(..., N) where the states of patterns lie in a flattened table."""
        return states + self.levels * np.arange(self.size)


@dataclass(frozen=True, eq=False)
class Wave:
    """Gains `amplitude * exp(shapes @ coefficients)` over one panel; its unknowns are in that order."""

    span: slice
    shapes: Complexes  # (elements, C) imaginary for phase, real for taper
    mean: Reals  # (2 + C,) of the prior
    deviation: Reals

    def gains(self, values: Reals) -> Complexes:
        return complex(values[0], values[1]) * np.exp(self.shapes @ values[2:])

    def slopes(self, values: Reals) -> Complexes:
        """(2 + C, elements) derivatives of the gains."""
        unit = np.exp(self.shapes @ values[2:])
        return np.vstack([unit, 1j * unit, complex(values[0], values[1]) * unit * self.shapes.T])


@dataclass(frozen=True, eq=False)
class Parameters:
    """Values of the unknowns: own gains, offset, floor, drift, bend, then each wave's."""

    elements: Elements
    values: Reals
    waves: tuple[Wave, ...] = ()

    @classmethod
    def start(cls, elements: Elements, offset: complex, own: Complexes | None = None) -> "Parameters":
        values = np.zeros(2 * elements.size + 3 + DRIFT_TERMS + 2 * len(elements.bends))
        values[2 * elements.size : 2 * elements.size + 2] = offset.real, offset.imag
        if own is not None:
            values[: 2 * elements.size] = np.ascontiguousarray(own, dtype=complex).view(float)
        return cls(elements, values)

    def with_wave(self, wave: Wave, values: Reals) -> "Parameters":
        return replace(self, values=np.concatenate([self.values, values]), waves=(*self.waves, wave))

    @cached_property
    def parts(self) -> list[slice]:
        """Where each kind of unknown lies in `values`."""
        counts = [2 * self.elements.size, 2, 1, DRIFT_TERMS, 2 * len(self.elements.bends)]
        parts, start = [], 0
        for count in counts + [len(wave.mean) for wave in self.waves]:
            parts.append(slice(start, start + count))
            start += count
        return parts

    @property
    def own(self) -> Complexes:
        return self.values[self.parts[0]].view(complex)

    @property
    def offset(self) -> complex:
        return complex(*self.values[self.parts[1]])

    @property
    def floor(self) -> float:
        """Power that the receiver adds to every reading."""
        return max(float(self.values[self.parts[2]][0]), 0.0)

    @property
    def drift(self) -> Reals:
        return self.values[self.parts[3]]

    @property
    def wave_parts(self) -> list[tuple[Wave, slice]]:
        return list(zip(self.waves, self.parts[5:], strict=True))

    @cached_property
    def swings(self) -> Complexes:
        """(panels, S) of the real cells."""
        bend = self.values[self.parts[4]].view(complex)
        return self.elements.declared + self.elements.bends.transpose(1, 2, 0) @ bend

    @cached_property
    def table(self) -> Complexes:
        return self.elements.table(self.swings)

    @cached_property
    def gains(self) -> Complexes:
        gains = self.own.copy()
        for wave, part in self.wave_parts:
            gains[wave.span] += wave.gains(self.values[part])
        return gains * (self.elements.weight > 0)

    @cached_property
    def terms(self) -> Complexes:
        """(N, S) contribution of each element in each state."""
        return self.gains[:, None] * self.table

    @cached_property
    def wave_slopes(self) -> Complexes:
        """(unknowns of all waves, N) derivatives of the gains."""
        first = self.parts[4].stop
        slopes = np.zeros((len(self.values) - first, self.elements.size), complex)
        for wave, part in self.wave_parts:
            slopes[part.start - first : part.stop - first, wave.span] = wave.slopes(self.values[part])
        return slopes * (self.elements.weight > 0)

    def field(self, states: States) -> Complexes:
        """(...,) for (..., N) patterns."""
        return self.offset + self.terms.take(self.elements.places(states)).sum(axis=-1)

    def link(self, unit: float, spread: Reals, noise_power: float) -> LinkModel:
        """The same model in terms of whole reflections, for amplitudes that were divided by `unit`."""
        elements = self.elements
        sizes = np.array([_swing_size(cell) for cell in elements.cells])
        cells = tuple(
            cell.mean() + size * swing[: len(cell)]
            for cell, size, swing in zip(elements.cells, sizes, self.swings, strict=True)
        )
        gains = unit * self.gains / sizes[elements.panel]
        at_zeros = unit * complex(self.field(np.zeros(elements.size, np.uint8)))
        direct = at_zeros - gains @ np.array([cell[0] for cell in cells])[elements.panel]
        spread = unit * spread / sizes[elements.panel]
        return LinkModel(complex(direct), gains, cells, elements.sizes, spread, unit**2 * noise_power)


def _swing_size(cell: Complexes) -> float:
    size = float(np.std(cell))
    if not size > 0:
        raise ValueError("All states of the cell reflect alike; declare a cell whose states differ.")
    return size


def _swing(cell: Complexes) -> Complexes:
    return (np.asarray(cell, dtype=complex) - np.mean(cell)) / _swing_size(cell)
