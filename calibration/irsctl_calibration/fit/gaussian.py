"""The posterior of a linear model in whitened units: readings = design @ z + noise, both unit normal."""

from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from irsctl_units.arrays import Reals


class Gaussian:
    """Factors whichever is smaller, the (M, M) covariance of the readings or the (D, D) precision of z."""

    def __init__(self, design: Reals) -> None:
        self.design = design
        self._dual = design.shape[0] < design.shape[1]
        gram = blas.dsyrk(1.0, design.T, trans=int(self._dual), lower=1)
        # The second term keeps the matrix positive under rounding when readings are free of noise.
        np.fill_diagonal(gram, gram.diagonal() * (1 + 1e-12) + 1)
        self._factor, _ = lapack.dpotrf(gram, lower=1, overwrite_a=1)

    def mean(self, readings: Reals) -> Reals:
        """(D, ...) posterior mean of z for (M, ...) readings."""
        if self._dual:
            return self.design.T @ self._solve(readings)
        return self._solve(self.design.T @ readings)

    def unexplained(self, readings: Reals) -> Reals:
        """(M, ...) what the posterior mean leaves of the readings."""
        return self._solve(readings) if self._dual else readings - self.design @ self.mean(readings)

    def deviations(self, rng: np.random.Generator, count: int) -> Reals:
        """(D, count) draws from the posterior, less its mean."""
        prior = rng.standard_normal((self.design.shape[1], count))
        if not self._dual:
            return self._inverse_factor.T @ prior
        return prior - self.mean(self.design @ prior + rng.standard_normal((len(self.design), count)))

    @property
    def log_volume(self) -> float:
        """Log of the factor by which the readings shrank the prior's volume."""
        return float(np.log(self._factor.diagonal()).sum())

    @cached_property
    def freedom(self) -> Reals:
        """(M,) one less each reading's leverage: the share of its error that stays in its residual."""
        if self._dual:
            return _column_squares(self._inverse_factor)
        return np.maximum(1 - _column_squares(self._whiten(self.design.T)), 1e-12)

    @cached_property
    def learned(self) -> Reals:
        """(D,) share of each unknown's prior variance that the readings removed."""
        if self._dual:
            return np.minimum(_column_squares(self._whiten(self.design)), 1)
        return 1 - _column_squares(self._inverse_factor)

    @property
    def response(self) -> Reals:
        """(M, D) change of the posterior mean with each reading."""
        inverse = self._inverse_factor.T @ self._inverse_factor
        return inverse @ self.design if self._dual else self.design @ inverse

    @cached_property
    def _inverse_factor(self) -> Reals:
        return lapack.dtrtri(self._factor, lower=1)[0]

    def _whiten(self, columns: Reals) -> Reals:
        if columns.flags.f_contiguous:
            return blas.dtrmm(1.0, self._inverse_factor, columns, lower=1)
        return blas.dtrmm(1.0, self._inverse_factor, columns.T, lower=1, side=1, trans_a=1).T

    def _solve(self, right: Reals) -> Reals:
        return lapack.dpotrs(self._factor, right, lower=1)[0]


def _column_squares(matrix: Reals) -> Reals:
    return np.einsum("ij,ij->j", matrix, matrix)
