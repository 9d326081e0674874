"""The waves on a coupled panel, for many patterns at once.

Solving `incident = sent + S @ (reflection * incident)` directly costs O(N^3) a pattern. Here the panel is
split into a uniform background, which is solved once, and each element's departure from it. What is left
is a complex symmetric system that conjugate gradients (COCG) solve in a few dozen matrix products.
"""

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from irsctl_units.arrays import Complexes, States

_BLOCK = 64  # patterns solved together, so that they stay in the processor's cache
_MOST_ITERATIONS = 120  # about the cost of a direct solution, which then takes over
_GRID = np.linspace(-1.5, 1.5, 25)  # backgrounds to try, in standard deviations of the cell about its mean

_Singles = NDArray[np.complex64]


class EffectiveMedium:
    """A panel as a uniform background plus one scatterer at each element (the T-matrix expansion).

    field = background * pickup @ dressed(feed) + dressed(pickup) @ inv(inv(diag(t)) - paths) @ dressed(feed),
    with t = scattering[states]. Leaving out `paths` gives the panel's linear approximation.
    """

    def __init__(self, matrix: Complexes, spectrum: Complexes, cell: Complexes) -> None:
        """`matrix` is S, and `spectrum` samples its eigenvalues, at least roughly."""
        self.matrix, self.cell, self.background = matrix, cell, _least_scattering(spectrum, cell)
        self._dressing = np.linalg.inv(np.eye(len(matrix)) - self.background * matrix)
        paths = self._dressing @ matrix
        self._echo = paths.diagonal().mean()
        self.paths = (paths - self._echo * np.eye(len(matrix))).astype(np.complex64)
        self._enhancement = 1 / (1 - (cell - self.background) * self._echo)
        self.scattering = (cell - self.background) * self._enhancement  # (S,)

    def dressed(self, sent: Complexes) -> Complexes:
        """Return the (..., N) waves that reach the elements of the uniform panel."""
        return sent @ self._dressing.astype(np.result_type(sent, np.complex64), copy=False)

    def undressed(self, waves: Complexes) -> Complexes:
        """Return what must be sent for the (..., N) `waves` to reach the elements of the uniform panel."""
        return waves - self.background * waves @ self.matrix

    def solve(
        self,
        states: States,
        pickup: Complexes,
        feed: Complexes,
        tolerance: float,
        guess: _Singles | None = None,
    ) -> tuple[Complexes, _Singles]:
        """Return the (M,) fields of (M, N) patterns, and the (M, 2, N) waves incident from feed and pickup.

        The waves are good to about `tolerance`. The fields are good to its square, since they are computed
        in the form that is stationary in both waves. `guess` holds earlier waves for the first patterns.
        """
        sent = self.dressed(np.array([feed, pickup]))
        sizes = np.linalg.norm(sent, axis=1, keepdims=True) + 1e-150  # single precision has little range
        unit = (sent / sizes).astype(np.complex64)
        enhancement = self._enhancement.astype(np.complex64)
        roots = np.sqrt(self.scattering).astype(np.complex64)
        fields, incident = np.empty(len(states), complex), np.zeros((len(states), *sent.shape), np.complex64)
        if guess is not None:
            incident[: len(guess)] = guess / sizes.astype(np.float32)
        for start in range(0, len(states), _BLOCK):
            rows = slice(start, start + _BLOCK)
            root, gain = roots[states[rows, None]], enhancement[states[rows, None]]
            right = root * unit
            found = _cocg(self.paths, root, right, root * incident[rows] / gain, tolerance)
            exciting = unit + _product(root * found, self.paths)
            residual = root[:, 0] * exciting[:, 0] - found[:, 0]
            fields[rows] = np.sum(right[:, 1] * found[:, 0] + found[:, 1] * residual, axis=1)
            incident[rows] = gain * exciting
        return self.background * pickup @ sent[0] + sizes.prod() * fields, incident * sizes.astype(np.float32)


def _least_scattering(spectrum: Complexes, cell: Complexes) -> complex:
    """Return the background against which a wave is scattered least, near the coherent-potential one."""
    trials = cell.mean() + cell.std() * (_GRID[:, None] + 1j * _GRID).reshape(-1, 1)
    paths = spectrum.ravel() / (1 - trials * spectrum.ravel())
    scattering = (cell - trials) / (1 - (cell - trials) * paths.mean(axis=1, keepdims=True))
    return complex(
        trials[np.argmin(np.mean(np.abs(scattering) ** 2, axis=1) * (paths.var(axis=1) + 1e-12)), 0]
    )


def _product(rows: _Singles, matrix: _Singles) -> _Singles:
    return (rows.reshape(-1, len(matrix)) @ matrix).reshape(rows.shape)


def _cocg(paths: _Singles, root: _Singles, right: _Singles, start: _Singles, tolerance: float) -> _Singles:
    """Solve `x - root * (root * x) @ paths = right` for each row, by conjugate orthogonal gradients."""
    shape = right.shape
    root, right, solution = (
        np.broadcast_to(each, shape).reshape(-1, shape[-1]).copy() for each in (root, right, start)
    )

    def dot(left: np.ndarray, other: np.ndarray) -> np.ndarray:
        return (left[:, None, :] @ other[:, :, None])[:, 0]

    rows, scale, x = np.arange(len(right)), root, solution.copy()
    limit = tolerance**2 * dot(right.view(np.float32), right.view(np.float32))
    residual = right - x + scale * ((scale * x) @ paths)
    direction, rho = residual.copy(), dot(residual, residual)
    for _ in range(_MOST_ITERATIONS):
        going = ~(dot(residual.view(np.float32), residual.view(np.float32)) <= limit)[:, 0]
        if not going.all():
            solution[rows[~going]] = x[~going]
            rows, scale, x, limit, residual, direction, rho = (
                each[going] for each in (rows, scale, x, limit, residual, direction, rho)
            )
            if not len(rows):
                break
        with np.errstate(all="ignore"):  # a breakdown gives NaN, and that row is solved directly
            image = direction - scale * ((scale * direction) @ paths)
            length = rho / dot(direction, image)
            x += length * direction
            residual -= length * image
            rho, before = dot(residual, residual), rho
            direction = residual + rho / before * direction
    for row in rows:
        system = np.eye(len(paths), dtype=np.complex64) - root[row, :, None] * paths * root[row]
        solution[row] = scipy.linalg.solve(system, right[row], check_finite=False)
    return solution.reshape(shape)
