"""Least squares on the cycle, by the fast Walsh-Hadamard transform.

A cell's reflection is a sum of Walsh functions of its state: the mean, and one contrast for 1 bit or three
for 2 bits. Over the data slots of a cycle, each contrast of each element is one column of a Hadamard matrix.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.linalg import hadamard

from irsctl_firmware_proto.cycle import NO_ROW, Cycle
from irsctl_units.arrays import Complexes, Reals


def walsh_transform(values: Complexes) -> Complexes:
    """Return H @ values for the Sylvester-Hadamard matrix H, as a Kronecker product of two small ones."""
    rows = 1 << (len(values).bit_length() - 1) // 2
    return (_hadamard(rows) @ values.reshape(rows, -1) @ _hadamard(len(values) // rows)).ravel()


@lru_cache(maxsize=16)
def _hadamard(order: int) -> Complexes:
    return hadamard(order).astype(complex)


def cell_contrasts(cell: Complexes) -> Complexes:
    """Return a cell's Walsh coefficients without the first, which is its mean."""
    return (_hadamard(len(cell)) @ cell)[1:] / len(cell)


def cell_from_contrasts(mean: complex, contrasts: Complexes) -> Complexes:
    return _hadamard(len(contrasts) + 1) @ np.append(mean, contrasts)


@dataclass(frozen=True, eq=False)
class Design:
    """Where each contrast of each element lies in the transform of one cycle."""

    cycle: Cycle
    columns: NDArray[np.intp]  # (N, contrasts)
    unused: NDArray[np.intp]  # the other columns, without that of the mean
    signs: Reals  # (N, contrasts)
    pilot_signs: Reals  # (pilots, N, contrasts)

    def fields(self, coefficients: Complexes) -> Complexes:
        """Return the (slots,) fields that (N, contrasts) coefficients give, without their mean."""
        spectrum = np.zeros(self.cycle.order, complex)
        spectrum[self.columns] = coefficients * self.signs
        pilots = np.sum(self.pilot_signs * coefficients, axis=(1, 2))
        rows = self.cycle.rows
        return np.where(rows == NO_ROW, pilots[self.cycle.pilots], walsh_transform(spectrum)[rows])

    def fitted(self, fields: Complexes) -> tuple[complex, Complexes, Complexes]:
        """Return the mean and the (N, contrasts) coefficients that best fit the data slots' fields.

        The third result holds the coefficients that no element uses: they show the noise and the misfit.
        """
        is_data = self.cycle.rows != NO_ROW
        by_row = np.empty(self.cycle.order, complex)
        by_row[self.cycle.rows[is_data]] = fields[is_data]
        spectrum = walsh_transform(by_row) / self.cycle.order
        return complex(spectrum[0]), spectrum[self.columns] * self.signs, spectrum[self.unused]

    def start_scores(self, fields: Complexes, elements: int) -> Reals:
        """Return, for each slot of the cycle, how well (slots,) fields fit if they begin with that slot.

        The score is the size of the contrasts' covariance over so many `elements`. It is largest when
        the coefficients are one gain per element times one cell, whichever cell that is.
        """
        spectrum = fft.fft(fields).astype(np.complex64)
        found = fft.fft(_templates(self, elements) * spectrum, overwrite_x=True)
        squares = np.zeros(len(fields))
        for first, one in enumerate(found):
            for second in range(first + 1):
                covariance = np.einsum("ns,ns->s", one.conj(), found[second]).astype(complex)
                squares += (1 if first == second else 2) * np.abs(covariance) ** 2
        return np.sqrt(squares)


@lru_cache(maxsize=4)
def design_of(cycle: Cycle) -> Design:
    contrasts = np.arange(1, 2**cycle.bits)
    columns = np.zeros((cycle.elements, len(contrasts)), np.intp)
    for line, line_columns in enumerate(cycle.columns[::-1]):
        columns ^= line_columns[:, None] * (contrasts >> line & 1)
    signs = _sign(cycle.mask[:, None] & contrasts)
    unused = np.setdiff1d(np.arange(1, cycle.order), columns, assume_unique=True)
    return Design(cycle, columns, unused, signs, _sign(cycle.pilot_states[:, :, None] & contrasts))


@lru_cache(maxsize=8)
def _templates(design: Design, elements: int) -> NDArray[np.complex64]:
    """Return the (contrasts, elements, slots) conjugate spectra of the signs that some elements play."""
    cycle = design.cycle
    # Spread by the golden ratio, so that they do not all lie in a few columns of the panel.
    chosen = np.argsort(np.arange(cycle.elements) * 0.6180339887 % 1)[:elements]
    templates = np.empty((design.columns.shape[1], len(chosen), cycle.slots), np.complex64)
    for template, column, sign in zip(
        templates, design.columns[chosen].T, design.signs[chosen].T, strict=True
    ):
        played = sign[:, None] * _sign(column[:, None] & cycle.rows) * (cycle.rows != NO_ROW)
        template[:] = fft.fft(played.astype(np.float32)).conj()
    return templates


def _sign(bits: NDArray[np.integer]) -> Reals:
    """Return 1 for an even number of set bits, and -1 for an odd one."""
    return 1.0 - 2 * (np.bitwise_count(bits) & 1)
