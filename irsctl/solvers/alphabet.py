"""The reflections that each element can take."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from irsctl.solvers import checks
from irsctl_calibration.cells.cell import ideal_reflection
from irsctl_units.arrays import Complexes, Reals, States

MAX_BITS = 8
_LARGEST_REFLECTION = 1e3  # 60 dB: beyond any active cell, so more is a mistaken unit


def ideal_states(bits: int) -> Complexes:
    """Return (2^bits,) lossless reflections, evenly spaced from phase 0."""
    return ideal_reflection(2 ** checks.count_within("bits", bits, 1, MAX_BITS))


@dataclass(frozen=True, eq=False)
class Alphabet:
    """A cell table, and the circle that stands in for it while the phases are continuous.

    A real cell's states need not surround the origin. What they have in common acts as a direct path,
    and only their spread about it can be steered.
    """

    table: Complexes  # (N, S)
    centres: Complexes  # (N,)
    radii: Reals  # (N,)
    offsets: Complexes  # (N, S): table = centres + radii * offsets

    @classmethod
    def of(cls, bits: int | None, cell: ArrayLike | None, elements: int) -> "Alphabet | None":
        """Return the alphabet of a bit depth, or of an (S,) or (N, S) table; None if there is neither."""
        if cell is None:
            if bits is None:
                return None
            cell = ideal_states(bits)
        table = checks.numbers("cell", cell)
        if table.ndim == 0 or table.shape[:-1] not in ((), (elements,)) or not 0 < table.shape[-1] <= 256:
            raise ValueError(
                f"cell has shape {table.shape}. Give one reflection for each of up to 256 states, "
                f"or such a row for each of the {elements} elements."
            )
        if np.abs(table).max() > _LARGEST_REFLECTION:
            raise ValueError(
                "cell holds reflections above 1000. Give linear complex reflection coefficients."
            )
        if bits is not None and table.shape[-1] != len(ideal_states(bits)):
            raise ValueError(f"the cell has {table.shape[-1]} states, but bits is {bits}. Leave bits out.")
        table = np.broadcast_to(table.astype(complex), (elements, table.shape[-1]))
        centres = table.mean(axis=1)
        spread = table - centres[:, None]
        radii = np.abs(spread).mean(axis=1)
        return cls(table, centres, radii, spread / np.where(radii > 0, radii, 1)[:, None])


def nearest_states(offsets: Complexes, wanted: Complexes) -> States:
    """Return the (..., N) states of an (N, S) table with the largest projections on (..., N) `wanted`."""
    return np.argmax((offsets * wanted.conj()[..., None]).real, axis=-1).astype(np.uint8)


def look_up(table: Complexes, states: States) -> Complexes:
    """Return the (..., N) entries of an (N, S) table for `states`."""
    return table[np.arange(len(table)), states]
