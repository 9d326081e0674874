"""Bayesian linear regression in whitened units: readings = design @ z + noise, z and noise unit normal."""

from functools import cached_property

import numpy as np
from scipy.linalg import blas, cho_solve, cholesky, lapack

from irsctl_units.arrays import Reals

_ROUNDING = 1e-12  # added to the diagonal, relatively, to keep it positive when readings are free of noise


class Gaussian:
    """The posterior of z, for an (M, D) design matrix.

    It factors whichever is smaller, the (M, M) covariance of the readings or the (D, D) precision of z,
    and raises `numpy.linalg.LinAlgError`, a ValueError, if that fails.
    """

    def __init__(self, design: Reals) -> None:
        self.design = design
        self._dual = design.shape[0] < design.shape[1]
        gram = blas.dsyrk(1.0, design.T, trans=int(self._dual), lower=1)
        if not np.isfinite(gram.diagonal()).all():
            raise np.linalg.LinAlgError(
                "The link fit met NaN or infinity. Check that the readings are finite."
            )
        np.fill_diagonal(gram, gram.diagonal() * (1 + _ROUNDING) + 1)
        self._factor = cholesky(gram, lower=True, overwrite_a=True, check_finite=False)

    def mean(self, readings: Reals) -> Reals:
        """Return the (D, ...) posterior mean of z for (M, ...) readings."""
        if self._dual:
            return self.design.T @ self._solve(readings)
        return self._solve(self.design.T @ readings)

    def residuals(self, readings: Reals) -> Reals:
        """Return the (M, ...) readings less their prediction by the posterior mean."""
        return self._solve(readings) if self._dual else readings - self.design @ self.mean(readings)

    def deviations(self, rng: np.random.Generator, count: int) -> Reals:
        """Return (D, count) draws from the posterior, less its mean."""
        prior = rng.standard_normal((self.design.shape[1], count))
        if not self._dual:
            return self._inverse_factor.T @ prior
        return prior - self.mean(self.design @ prior + rng.standard_normal((len(self.design), count)))

    @property
    def log_volume_ratio(self) -> float:
        """Half the log determinant of the posterior's precision: the Occam term of the evidence."""
        return float(np.log(self._factor.diagonal()).sum())

    @cached_property
    def residual_share(self) -> Reals:
        """(M,) one less each reading's leverage: the share of its error that stays in its residual."""
        if self._dual:
            return _column_squares(self._inverse_factor)
        return np.maximum(1 - _column_squares(self._whiten(self.design.T)), _ROUNDING)

    @cached_property
    def determined_share(self) -> Reals:
        """(D,) share of each parameter's prior variance that the readings removed."""
        if self._dual:
            return np.minimum(_column_squares(self._whiten(self.design)), 1)
        return 1 - _column_squares(self._inverse_factor)

    @property
    def sensitivity(self) -> Reals:
        """(M, D) derivative of the posterior mean with respect to each reading."""
        inverse = self._inverse_factor.T @ self._inverse_factor
        return inverse @ self.design if self._dual else self.design @ inverse

    @cached_property
    def _inverse_factor(self) -> Reals:
        inverse, status = lapack.dtrtri(self._factor, lower=1)
        if status:
            raise np.linalg.LinAlgError(f"The link fit met a singular matrix (LAPACK status {status}).")
        return inverse

    def _whiten(self, columns: Reals) -> Reals:
        if columns.flags.f_contiguous:
            return blas.dtrmm(1.0, self._inverse_factor, columns, lower=1)
        return blas.dtrmm(1.0, self._inverse_factor, columns.T, lower=1, side=1, trans_a=1).T

    def _solve(self, right: Reals) -> Reals:
        return cho_solve((self._factor, True), right, check_finite=False)


def _column_squares(matrix: Reals) -> Reals:
    return np.einsum("ij,ij->j", matrix, matrix)
