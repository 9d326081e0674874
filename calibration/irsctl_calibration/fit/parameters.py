"""The parameters of one link, as one real vector.

The field of a pattern is `offset + sum_n gain[n] * table[n, state_n]`. The table holds the cell's centred
reflections: less their mean, which cannot be told from the direct path, and at unit power, since their
scale cannot be told from the gains. So a 1-bit cell leaves nothing to learn, and a cell of S states
leaves S - 2 complex numbers, the `cell_error`. Each gain is the sum of the waves that cross the element's
panel and of a diffuse part, which is independent from element to element.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space

from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Complexes, Flags, Reals, States

DRIFT_TERMS = 4  # more would follow faster drift of the receiver's gain, at one reading's information each


def spans_of(sizes: tuple[int, ...] | list[int], start: int = 0) -> tuple[slice, ...]:
    """Return the slices of consecutive parts of these sizes."""
    return tuple(slice(*ends) for ends in pairwise(accumulate(map(int, sizes), initial=start)))


@dataclass(frozen=True, eq=False)
class Elements:
    """What is known of the surfaces before any reading."""

    cells: tuple[Complexes, ...]  # declared, one per panel
    sizes: tuple[int, ...]
    weight: Reals  # (N,) prior size of each gain, relative to its panel's; 0 for one that has no effect
    # Reflections of `parked` elements count from their state in `rest`, so that nothing need be assumed
    # about their gains until they first move.
    parked: Flags | None = None
    rest: States | None = None

    @cached_property
    def size(self) -> int:
        return sum(self.sizes)

    @cached_property
    def spans(self) -> tuple[slice, ...]:
        return spans_of(self.sizes)

    @cached_property
    def panel(self) -> NDArray[np.intp]:
        """(N,) the panel of each element."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def levels(self) -> int:
        return max(len(cell) for cell in self.cells)

    @cached_property
    def declared(self) -> Complexes:
        """(panels, S) centred reflections of the declared cells."""
        return np.array([np.resize(_centred(cell), self.levels) for cell in self.cells])

    @cached_property
    def error_basis(self) -> Complexes:
        """(B, panels, S) ways in which the real cells may differ; together, of unit power per panel."""
        basis = []
        for panel, cell in enumerate(self.cells):
            others = null_space(np.array([np.ones(len(cell)), _centred(cell).conj()])).T
            for other in others:
                basis.append(np.zeros_like(self.declared))
                basis[-1][panel] = np.resize(other, self.levels) * np.sqrt(len(cell) / len(others))
        return np.array(basis).reshape(-1, *self.declared.shape)

    def table(self, cells: Complexes) -> Complexes:
        """Return the (N, S) reflection of every element in every state, from the (panels, S) cells'."""
        table = cells[self.panel]
        if self.parked is not None:
            table -= (self.parked * table[np.arange(self.size), self.rest])[:, None]
        return table

    def places(self, states: States) -> NDArray[np.intp]:
        """Return the (..., N) indices of patterns' states in a flattened table."""
        return states + self.levels * np.arange(self.size)


@dataclass(frozen=True, eq=False)
class Wave:
    """Gains `amplitude * exp(shapes @ coefficients)` over one panel; its parameters are in that order."""

    span: slice
    shapes: Complexes  # (elements, C) imaginary for phase, real for taper
    mean: Reals  # (2 + C,) of the prior
    deviation: Reals

    def gains(self, values: Reals) -> Complexes:
        return complex(values[0], values[1]) * np.exp(self.shapes @ values[2:])

    def derivatives(self, values: Reals) -> Complexes:
        """Return the (2 + C, elements) derivatives of the gains with respect to the parameters."""
        unit = np.exp(self.shapes @ values[2:])
        return np.vstack([unit, 1j * unit, complex(values[0], values[1]) * unit * self.shapes.T])


class Parts(NamedTuple):
    """Where each kind of parameter lies in the vector. A complex one takes two places."""

    diffuse: slice
    offset: slice
    floor: slice
    compression: slice
    drift: slice
    cell_error: slice
    waves: slice


@dataclass(frozen=True, eq=False)
class Parameters:
    """Values of a link's parameters, in the order of `Parts`."""

    elements: Elements
    values: Reals
    waves: tuple[Wave, ...] = ()

    @classmethod
    def start(cls, elements: Elements, offset: complex, diffuse: Complexes | float = 0.0) -> "Parameters":
        """Return parameters with no wave, floor, compression, drift or cell error."""
        parameters = cls(elements, np.zeros(_parts(elements, ()).waves.stop))
        return parameters.changed(offset=offset, diffuse=np.broadcast_to(diffuse, elements.size))

    def changed(self, **parts: np.ndarray | complex) -> "Parameters":
        """Return a copy with new values for the named parts."""
        values = self.values.copy()
        for name, value in parts.items():
            kind = complex if name in ("diffuse", "offset", "cell_error") else float
            values[getattr(self.parts, name)].view(kind)[:] = value
        return replace(self, values=values)

    def with_wave(self, wave: Wave, values: Reals) -> "Parameters":
        return replace(self, values=np.concatenate([self.values, values]), waves=(*self.waves, wave))

    @cached_property
    def parts(self) -> Parts:
        return _parts(self.elements, self.waves)

    @property
    def diffuse_gains(self) -> Complexes:
        return self.values[self.parts.diffuse].view(complex)

    @property
    def offset(self) -> complex:
        """The field that no pattern changes: the direct path, and the cells' mean reflection."""
        return complex(*self.values[self.parts.offset])

    @property
    def floor(self) -> float:
        """Power that the receiver adds to every reading."""
        return max(float(self.values[self.parts.floor.start]), 0.0)

    @property
    def compression(self) -> float:
        """One over the power at which the receiver saturates; 0 for a linear receiver."""
        value = float(self.values[self.parts.compression.start])
        return value if value > 1e-50 else 0.0  # a prior that rules it out leaves a trace

    @property
    def drift(self) -> Reals:
        return self.values[self.parts.drift]

    @property
    def cell_error(self) -> Complexes:
        return self.values[self.parts.cell_error].view(complex)

    @property
    def wave_parts(self) -> list[tuple[Wave, slice]]:
        spans = spans_of([len(wave.mean) for wave in self.waves], self.parts.waves.start)
        return list(zip(self.waves, spans, strict=True))

    @cached_property
    def cells(self) -> Complexes:
        """(panels, S) centred reflections of the real cells."""
        return self.elements.declared + self.elements.error_basis.transpose(1, 2, 0) @ self.cell_error

    @cached_property
    def table(self) -> Complexes:
        return self.elements.table(self.cells)

    @cached_property
    def wave_gains(self) -> Complexes:
        """(N,) the part of each gain that the waves carry."""
        gains = np.zeros(self.elements.size, complex)
        for wave, part in self.wave_parts:
            gains[wave.span] += wave.gains(self.values[part])
        return gains * (self.elements.weight > 0)

    @cached_property
    def gains(self) -> Complexes:
        return self.wave_gains + self.diffuse_gains * (self.elements.weight > 0)

    @cached_property
    def terms(self) -> Complexes:
        """(N, S) contribution of each element in each state."""
        return self.gains[:, None] * self.table

    @cached_property
    def wave_derivatives(self) -> Complexes:
        """(parameters of all waves, N) derivatives of the gains."""
        derivatives = np.zeros((len(self.values) - self.parts.waves.start, self.elements.size), complex)
        for (wave, part), rows in zip(
            self.wave_parts, spans_of([len(w.mean) for w in self.waves]), strict=True
        ):
            derivatives[rows, wave.span] = wave.derivatives(self.values[part])
        return derivatives * (self.elements.weight > 0)

    def field(self, states: States) -> Complexes:
        """Return the (...,) fields of (..., N) patterns."""
        return self.offset + self.terms.take(self.elements.places(states)).sum(axis=-1)

    def response(self, states: States) -> tuple[Complexes, Complexes]:
        """Return the (M,) fields of (M, N) patterns, and their (M, N) derivatives by the gains."""
        reflections = self.table.take(self.elements.places(states))
        return self.offset + reflections @ self.gains, reflections

    @property
    def fixed_reflections(self) -> bool:
        """Whether those derivatives are the same for all values of the parameters."""
        return not len(self.elements.error_basis)

    def link(self, unit: float, spread: Reals, noise_power: float, cutoff: float) -> LinkModel:
        """Return the same model in terms of whole reflections, for amplitudes that were divided by `unit`."""
        elements = self.elements
        sizes = np.array([_deviation(cell) for cell in elements.cells])
        cells = tuple(
            cell.mean() + size * centred[: len(cell)]
            for cell, size, centred in zip(elements.cells, sizes, self.cells, strict=True)
        )
        gains = unit * self.gains / sizes[elements.panel]
        at_zeros = unit * complex(self.field(np.zeros(elements.size, np.uint8)))
        direct = complex(at_zeros - gains @ np.array([cell[0] for cell in cells])[elements.panel])
        spread = unit * spread / sizes[elements.panel]
        noise_power, cutoff_power = unit**2 * noise_power, (unit * cutoff) ** 2
        link = LinkModel(direct, gains, cells, elements.sizes, spread, noise_power, cutoff_power=cutoff_power)
        return replace(link, compression=self.compression / unit**2)


def _parts(elements: Elements, waves: tuple[Wave, ...]) -> Parts:
    in_waves = sum(len(wave.mean) for wave in waves)
    sizes = [2 * elements.size, 2, 1, 1, DRIFT_TERMS, 2 * len(elements.error_basis), in_waves]
    return Parts(*spans_of(sizes))


def _deviation(cell: Complexes) -> float:
    size = float(np.std(cell))
    if not size > 0:
        raise ValueError("All states of the cell reflect alike; declare a cell whose states differ.")
    return size


def _centred(cell: Complexes) -> Complexes:
    return (np.asarray(cell, dtype=complex) - np.mean(cell)) / _deviation(cell)
