"""Mutual coupling between the elements of a panel, as a multiport network.

Each element reflects what the source sends it, and also what its neighbours reflect:

    incident = feed + S @ reflected,    reflected = cell[states] * incident,    field = pickup @ reflected

S and the cell belong to the panel; `feed` and `pickup` belong to the room.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from irsctl_calibration.model.complex_json import from_pairs, pairs
from irsctl_calibration.model.scattering import EffectiveMedium
from irsctl_units.arrays import Complexes, States

FORMAT, VERSION = "irsctl-coupling", 1
MOST_ELEMENTS = 400  # of a panel whose coupling is fitted; the time grows with their cube
# More patterns than this are solved by iteration, which is several times quicker and good to about -80 dB.
_MOST_DIRECT, _TOLERANCE = 100, 0.01


@dataclass(frozen=True, eq=False)
class Coupling:
    """A panel's symmetric, shift-invariant coupling, with the cell that it was found for."""

    kernel: Complexes  # [i, j] couples elements i rows and j columns apart; [0, 0] is 0
    cell: Complexes  # (S,) reflection of an element in each state when it stands alone

    def matrix(self, shape: tuple[int, int]) -> Complexes:
        """Return the (N, N) matrix S of a panel of (rows, columns), whose elements run row by row."""
        return np.append(self.kernel, 0)[kernel_indices(shape, self.kernel.shape)]

    def medium(self, shape: tuple[int, int]) -> EffectiveMedium:
        """Return a solver for the field of a (rows, columns) panel, prepared for many patterns."""
        # The eigenvalues of a Toeplitz matrix follow the Fourier series of its kernel (Szego's theorem).
        series = []
        for side, reach in zip(shape, self.kernel.shape, strict=True):
            orders = np.arange(reach)
            cosines = np.cos(np.outer(np.pi * np.arange(1, side + 1) / (side + 1), orders))
            series.append(cosines * np.where(orders, 2, 1) * (orders < side))
        return EffectiveMedium(self.matrix(shape), series[0] @ self.kernel @ series[1].T, self.cell)

    def to_json(self) -> dict[str, Any]:
        return {"format": FORMAT, "version": VERSION, "kernel": pairs(self.kernel), "cell": pairs(self.cell)}

    @classmethod
    def from_json(cls, saved: object, states: int | None = None) -> "Coupling":
        """Read what `to_json` wrote, for a cell of so many `states`. Anything else raises ValueError."""
        if isinstance(saved, np.ndarray) and saved.shape == ():  # as numpy.load returns a saved dict
            saved = saved.item()
        if not isinstance(saved, Mapping) or saved.get("format") != FORMAT:
            raise ValueError(f"coupling is {saved!r:.60}. Give the `coupling` of an earlier result, or None.")
        if saved.get("version") != VERSION:
            raise ValueError(f"the coupling has format {saved.get('version')!r:.20}. Update irsctl.")
        damaged = ValueError("the saved coupling is damaged. Learn it again.")
        try:
            kernel, cell = from_pairs(saved["kernel"]), from_pairs(saved["cell"])
        except (LookupError, TypeError, ValueError):
            raise damaged from None
        shaped = kernel.ndim == 2 and cell.ndim == 1 and kernel.size > 0
        if not (shaped and np.all(np.abs(np.append(kernel, cell)) < 1e3) and np.std(cell) > 0):
            raise damaged
        if states not in (None, len(cell)):
            raise ValueError(
                f"the coupling is of a panel with {len(cell)} states, and this one has {states}. "
                "Check bits, or learn this panel's own."
            )
        return cls(kernel, cell)


@lru_cache(maxsize=4)
def kernel_indices(shape: tuple[int, int], kernel_shape: tuple[int, int]) -> NDArray[np.intp]:
    """Return (N, N) the flat index into a kernel of each pair of elements; its size if they are too far."""
    down, across = (np.abs(axis[:, None] - axis) for axis in np.indices(shape).reshape(2, -1))
    near = (down < kernel_shape[0]) & (across < kernel_shape[1])
    return np.where(near, down * kernel_shape[1] + across, kernel_shape[0] * kernel_shape[1])


def reflected_waves(matrix: Complexes, reflection: Complexes, feed: Complexes) -> Complexes:
    """Return the (..., N) waves that leave the elements, for (..., N) reflections and an (N,) feed."""
    rows = reflection.reshape(-1, len(matrix))
    identity = np.eye(len(matrix))
    waves = [np.linalg.solve(identity - row[:, None] * matrix, row * feed) for row in rows]
    return np.reshape(waves, reflection.shape)


@dataclass(frozen=True, eq=False)
class Multiport:
    """One link through a coupled panel: field = direct + pickup @ inv(inv(diag(cell[states])) - S) @ feed."""

    coupling: Coupling
    shape: tuple[int, int]
    direct: complex
    pickup: Complexes  # (N,) from each element to the receiver
    feed: Complexes  # (N,) from the source to each element

    @property
    def matrix(self) -> Complexes:
        return self.coupling.matrix(self.shape)

    def field(self, states: States) -> Complexes:
        """Return the (...,) complex amplitudes of (..., N) patterns."""
        if states.ndim == 2 and len(states) > _MOST_DIRECT:
            medium = self.coupling.medium(self.shape)
            return self.direct + medium.solve(states, self.pickup, self.feed, _TOLERANCE)[0]
        return self.direct + reflected_waves(self.matrix, self.coupling.cell[states], self.feed) @ self.pickup

    def to_json(self) -> dict[str, Any]:
        vectors = {name: pairs(getattr(self, name)) for name in ("direct", "pickup", "feed")}
        return {"coupling": self.coupling.to_json(), "shape": list(self.shape), **vectors}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Multiport":
        direct, pickup, feed = (from_pairs(saved[name]) for name in ("direct", "pickup", "feed"))
        rows, columns = saved["shape"]
        return cls(Coupling.from_json(saved["coupling"]), (rows, columns), complex(direct), pickup, feed)
