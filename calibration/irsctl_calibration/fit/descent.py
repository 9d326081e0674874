"""Robust least squares on a whole log by L-BFGS: each step costs one pass over the patterns.

Fitting amplitudes has false minima. Most of them vanish if each gain may be a short vector, as though the
receiver added the powers of several channels. `layers` counts those; a real link has one.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize, nnls

from irsctl_calibration.fit.pattern_matrix import PatternMatrix
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Complexes, Reals

_STUDENT_FREEDOM = 4.0
_LEAST_NOISE = 1e-8  # of the typical power
_CELL_DEVIATION = 0.5  # how far one stage may be expected to move a state
_MEDIAN_SQUARE = 0.455  # of a unit normal


@dataclass(frozen=True, eq=False)
class Estimate:
    """field = offset + sum_n gains[n] * steps[surface of n, state_n - 1], with nothing added for state 0."""

    offset: Complexes  # (layers,)
    gains: Complexes  # (N, layers)
    steps: Complexes  # (surfaces, S - 1) each state's reflection, less that of state 0
    floor: float  # power that the receiver adds to every reading
    noise: float  # variance of an amplitude
    jitter: float  # the same, relative to the amplitude
    prior: float  # variance of a gain

    def narrowed(self, layers: int) -> "Estimate":
        """The nearest estimate with fewer layers."""
        both = np.vstack([self.gains, self.offset + self.steps.mean() * self.gains.sum(axis=0) / 2])
        if self.steps.shape[1] == 1:  # one bit cannot tell a layer's real part from another's imaginary part
            turn = _principal_axes(both.view(float))[:, : 2 * layers]
            kept = (np.vstack([self.gains, self.offset]).view(float) @ turn).view(complex)
        else:
            turn = _principal_axes(both)[:, :layers]
            kept = np.vstack([self.gains, self.offset]) @ turn
        return replace(self, gains=kept[:-1], offset=kept[-1])


def _principal_axes(rows: np.ndarray) -> np.ndarray:
    """As columns, the strongest first."""
    return np.linalg.eigh(rows.conj().T @ rows)[1][:, ::-1]


class Descent:
    """Rows of a log, ready to be fitted with cells near `steps`. A typical value is 1."""

    def __init__(
        self, matrix: PatternMatrix, values: Reals, sizes: tuple[int, ...], steps: Complexes
    ) -> None:
        self.matrix, self.values, self.sizes = matrix, values, sizes
        self._on_surface = np.repeat(np.eye(len(sizes)), sizes, axis=0)
        self._squares, self._modes = matrix.modes(self._each(steps))

    def _each(self, steps: Complexes) -> Complexes:
        """(S - 1, N) from (surfaces, S - 1)."""
        return np.repeat(steps, self.sizes, axis=0).T

    def _changes(self, estimate: Estimate) -> Complexes:
        return self._each(estimate.steps)[:, :, None] * estimate.gains

    def mean_field(self, estimate: Estimate) -> Complexes:
        """(layers,) what the elements add, on average over the rows."""
        return self.matrix.mean_field(self._changes(estimate))

    def fields(self, estimate: Estimate) -> Complexes:
        """(M, layers)"""
        return estimate.offset + self.mean_field(estimate) + self.matrix.fields(self._changes(estimate))

    def _expected(self, fields: Complexes, floor: float) -> Reals:
        parts = fields.view(float)
        return np.sqrt(np.einsum("mr,mr->m", parts, parts) + floor + 1e-20)

    def squared_errors(self, estimate: Estimate) -> tuple[Reals, Reals]:
        """(M,) squared error of each row, and its expected power."""
        expected = self._expected(self.fields(estimate), estimate.floor)
        return (self.values - expected) ** 2, expected**2

    def misfit(self, estimate: Estimate) -> float:
        """A mean of the errors that outliers hardly move, for choosing between estimates."""
        squares, _ = self.squared_errors(estimate)
        relative = np.sort(squares / (1 + self.values**2))
        return float(np.sqrt(relative[: max(1, int(0.9 * len(relative)))].mean()))

    def rescaled(self, estimate: Estimate) -> Estimate:
        """The estimate with the sizes of noise, jitter and gains that it shows."""
        squares, power = self.squared_errors(estimate)
        variance = estimate.noise + estimate.jitter * power
        learned = np.sum(1 - 1 / (1 + self._squares * estimate.prior * np.mean(1 / variance) / 2))
        # The fit has taken up part of the noise.
        squares = squares / max(1 - 2 * learned / len(squares), 0.2)
        bands = np.array_split(np.argsort(power), min(6, len(power)))
        found = np.array([np.median(squares[band]) / _MEDIAN_SQUARE + _LEAST_NOISE for band in bands])
        shapes = np.array([[1, np.median(power[band])] for band in bands])
        noise, jitter = nnls(shapes / found[:, None], np.ones(len(bands)))[0]
        prior = np.sum(np.abs(estimate.gains) ** 2) / max(learned, 1) + 1e-20
        noise = max(noise, 0.02 * jitter, _LEAST_NOISE)
        return replace(estimate, noise=float(noise), jitter=float(jitter), prior=float(prior))

    def _precision(self, estimate: Estimate, weights: Reals) -> Reals:
        """(N,) along each mode. An amplitude shows half of a complex change."""
        return self._squares * weights.mean() / 2 + 2 / estimate.prior

    def improved(self, start: Estimate, passes: int, squeeze: float = 0.0) -> Estimate:
        """Descend from `start`. `squeeze` pushes the power out of all layers but the first."""
        matrix, (size, layers) = self.matrix, start.gains.shape
        fields = self.fields(start)
        power = np.minimum(self._expected(fields, start.floor), 30 * self.values + 3) ** 2
        weights = 1 / (start.noise + start.jitter * np.maximum(power, self.values**2 / 2))
        ridge = 2 / start.prior + squeeze * weights.mean() * self._squares.mean() * (np.arange(layers) > 0)
        # The unknowns are scaled to unit curvature, without which patterns from a search take ever so long.
        by_mode = (self._precision(start, weights)[:, None] + ridge - ridge[0]) ** -0.5
        by_offset = weights.sum() ** -0.5
        swing = matrix.means * (1 - matrix.means) * np.sum(np.abs(start.gains) ** 2, axis=1)
        by_step = (weights.sum() / 2 * (swing @ self._on_surface).T + _CELL_DEVIATION**-2) ** -0.5
        by_step[np.arange(len(by_step)), np.abs(start.steps).argmax(axis=1)] = 0  # the gains hold the scale
        mean, modes = fields.mean(axis=0), self._modes

        def unpack(point: Reals) -> tuple[Complexes, Complexes, Complexes, float]:
            gains, offset, steps = np.split(point[:-1].view(complex), [size * layers, (size + 1) * layers])
            gains = by_mode * gains.reshape(size, layers)
            return (
                start.gains + (gains if modes is None else modes @ gains.astype(np.complex64)),
                mean + by_offset * offset,
                start.steps + by_step * steps.reshape(by_step.shape),
                np.sqrt(start.floor) + 3 * by_offset * point[-1],
            )

        def cost(point: Reals) -> tuple[float, Reals]:
            gains, offset, steps, root_floor = unpack(point)
            each = self._each(steps)[:, :, None]
            fields = offset + matrix.fields(each * gains)
            expected = self._expected(fields, root_floor**2)
            errors = expected - self.values
            excess = 1 + weights * errors**2 / _STUDENT_FREEDOM
            pull = weights * errors / excess / expected
            by_field = pull[:, None] * fields
            back = matrix.adjoint(by_field)
            moved = (steps - start.steps) / _CELL_DEVIATION
            to_gains = np.sum(each.conj() * back, axis=0) + ridge * gains
            if modes is not None:
                to_gains = (to_gains.conj().T.astype(np.complex64) @ modes).conj().T
            to_steps = (np.sum(back * gains.conj(), axis=2) @ self._on_surface).T + moved / _CELL_DEVIATION
            slopes = [by_mode * to_gains, by_offset * by_field.sum(axis=0), by_step * to_steps]
            to_floor = 3 * by_offset * root_floor * pull.sum()
            total = _STUDENT_FREEDOM * np.log(excess).sum() + np.sum(ridge * np.abs(gains) ** 2)
            gradient = np.append(np.concatenate([slope.ravel() for slope in slopes]).view(float), to_floor)
            return (total + np.sum(np.abs(moved) ** 2)) / 2, gradient

        origin = np.zeros(2 * ((size + 1) * layers + by_step.size) + 1)
        # In these units a slope of 1 is one standard deviation from the minimum.
        options = {"maxiter": passes, "maxfun": passes, "gtol": 0.02, "ftol": 1e-7, "maxcor": 8}
        found = minimize(cost, origin, jac=True, method="L-BFGS-B", options=options).x
        gains, offset, steps, root_floor = unpack(found)
        end = replace(start, gains=gains, steps=steps, floor=float(root_floor**2))
        return replace(end, offset=offset - self.mean_field(end))

    def link(self, estimate: Estimate, unit: float, levels: tuple[int, ...]) -> LinkModel:
        """An estimate of one layer as a model, for values that were divided by `unit`."""
        _, power = self.squared_errors(estimate)
        variance = 2 / self._precision(estimate, 1 / (estimate.noise + estimate.jitter * power))
        spread = np.sqrt(variance if self._modes is None else np.abs(self._modes) ** 2 @ variance)
        cells = tuple(
            np.append(0, steps)[:count] for steps, count in zip(estimate.steps, levels, strict=True)
        )
        direct, gains = complex(estimate.offset[0]), estimate.gains[:, 0]
        return LinkModel(
            unit * direct, unit * gains, cells, self.sizes, unit * spread, unit**2 * estimate.floor
        )
