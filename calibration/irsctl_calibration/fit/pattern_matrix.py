"""A log's patterns as a linear map from each element's contributions to each row's field."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from irsctl_units.arrays import Complexes, Reals, States

_BLOCK_ENTRIES = 2**18  # so that a block stays in the processor's cache
_KEPT_ENTRIES = 2**25  # planes are kept up to 128 MB; beyond that, making them anew saves memory
_MOST_DIAGONALISED = 1_500  # elements; past this, the eigenvectors cost more than they save

_Plane = NDArray[np.float32]


class PatternMatrix:
    """One plane of zeros and ones for each state but 0, less its column means.

    A long log's planes are made block by block as they are needed, so it costs one byte a state.
    """

    def __init__(self, states: States, levels: int) -> None:
        self.states, self.levels = states, levels
        self.rows, self.size = states.shape
        height = max(_BLOCK_ENTRIES // self.size, 16)
        self._blocks = [slice(start, start + height) for start in range(0, self.rows, height)]
        self._kept: list[tuple[slice, int, _Plane]] = []
        if states.size * (levels - 1) <= _KEPT_ENTRIES:
            self._kept = list(self._planes())
        self.means = np.zeros((levels - 1, self.size))  # share of the rows in each state
        for _, index, plane in self._planes():
            self.means[index] += plane.sum(axis=0, dtype=float) / self.rows

    def _planes(self) -> Iterator[tuple[slice, int, _Plane]]:
        if self._kept:
            yield from self._kept
            return
        for block in self._blocks:
            for state in range(1, self.levels):
                yield block, state - 1, (self.states[block] == state).astype(np.float32)

    def fields(self, steps: Complexes) -> Complexes:
        """Return the (M, R) fields, less their mean, for (S - 1, N, R) changes from state 0."""
        parts = np.ascontiguousarray(steps, dtype=np.complex64).view(np.float32)
        fields = np.zeros((self.rows, parts.shape[2]))
        for block, index, plane in self._planes():
            fields[block] += plane @ parts[index]
        return fields.view(complex) - self.mean_field(steps)

    def mean_field(self, steps: Complexes) -> Complexes:
        return np.einsum("sn,snr->r", self.means, steps)

    def adjoint(self, fields: Complexes) -> Complexes:
        """Apply the transpose of `fields` to (M, R) values, and return (S - 1, N, R)."""
        parts = (fields - fields.mean(axis=0)).astype(np.complex64).view(np.float32)
        steps = np.zeros((self.levels - 1, parts.shape[1], self.size))
        for block, index, plane in self._planes():
            steps[index] += parts[block].T @ plane
        return np.ascontiguousarray(steps.transpose(0, 2, 1)).view(complex)

    def modes(self, steps: Complexes) -> tuple[Reals, Complexes | None]:
        """Return the eigenvalues and eigenvectors of the patterns' Gram matrix, for (S - 1, N) cell steps.

        They are (N,) and (N, N). For very many elements it returns the diagonal, and None.
        """
        mean = np.sum(self.means * steps, axis=0)
        if self.size > _MOST_DIAGONALISED:
            return self.rows * (np.sum(self.means * np.abs(steps) ** 2, axis=0) - np.abs(mean) ** 2), None
        table = np.vstack([-mean, steps - mean]).astype(np.complex64)
        gram = np.zeros((self.size, self.size), dtype=complex)
        for block in self._blocks:
            centred = np.take_along_axis(table, self.states[block], axis=0)
            centred = centred if table.imag.any() else np.ascontiguousarray(centred.real)
            gram += centred.conj().T @ centred
        squares, modes = np.linalg.eigh(gram if table.imag.any() else gram.real)
        return np.maximum(squares, 0), modes.astype(np.complex64)
