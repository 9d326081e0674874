"""Descend to a mode of the link's posterior by L-BFGS, at one pass over the patterns a step.

Fitting amplitudes (phase retrieval) has false minima. Most of them vanish if each gain may be a short
vector, as though the receiver added the powers of several channels: the Burer-Monteiro form of PhaseLift.
The spare channels are then pushed out. Waves and drift are left to the Gauss-Newton steps that follow.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize, nnls

from irsctl_calibration.fit.inference import LEAST_NOISE
from irsctl_calibration.fit.likelihood import expected_amplitude, robust_cost, robust_weights, standard_errors
from irsctl_calibration.fit.parameters import Elements, Parameters
from irsctl_calibration.fit.pattern_matrix import PatternMatrix
from irsctl_calibration.fit.readings import Readings
from irsctl_calibration.fit.state import Variances
from irsctl_units.arrays import Complexes, Reals

_CELL_STEP = 0.5  # how far one descent may be expected to move the cell error; more lets it run off early
_MEDIAN_SQUARE = 0.455  # of a unit normal
_POWER_BANDS = 6  # in which the errors are measured, to tell noise from jitter


@dataclass(frozen=True, eq=False)
class Lifted:
    """A link's parameters, with spare channels whose powers add to its own. A real link has none."""

    parameters: Parameters
    variances: Variances
    spare: Complexes  # (N + 1, channels - 1) gains, then the offset

    @property
    def channels(self) -> Complexes:
        """(N + 1, channels) gains, then the offset; the link's own come first."""
        return np.column_stack([np.append(self.parameters.gains, self.parameters.offset), self.spare])

    def with_channels(self, channels: Complexes, **parts: np.ndarray | float) -> "Lifted":
        parameters = self.parameters.changed(diffuse=channels[:-1, 0], offset=channels[-1, 0], **parts)
        return Lifted(parameters, self.variances, channels[:, 1:])

    def principal(self, count: int) -> "Lifted":
        """Return the nearest estimate with `count` channels, the strongest first."""
        channels, table = self.channels, self.parameters.table
        if table.shape[1] > 2:
            return self.with_channels(channels @ _principal_axes(channels)[:, :count])
        # One bit cannot tell a channel's real part from another's imaginary part.
        turn = np.append(table[:, 0], 1)[:, None]
        parts = (channels * turn).view(float)
        return self.with_channels((parts @ _principal_axes(parts)[:, : 2 * count]).view(complex) / turn)


def _principal_axes(rows: np.ndarray) -> np.ndarray:
    return np.linalg.eigh(rows.conj().T @ rows)[1][:, ::-1]


def _steps(table: Complexes) -> Complexes:
    """Return the (S - 1, N) changes from state 0, as `PatternMatrix` takes them, of an (N, S) table."""
    return (table[:, 1:] - table[:, :1]).T


class Descent:
    """Readings, prepared for any number of descents."""

    def __init__(self, elements: Elements, readings: Readings) -> None:
        self.elements, self.readings = elements, readings
        self._matrix = PatternMatrix(readings.states, elements.levels)
        self._squares, self._modes = self._matrix.modes(_steps(elements.table(elements.declared)))
        basis = [_steps(elements.table(term)) for term in elements.error_basis]
        self._cell_basis = np.reshape(basis, (len(basis), elements.levels - 1, elements.size))
        self._rows_each = 2 if readings.coherent else 1

    def misfit(self, estimate: Lifted) -> float:
        """Return the mean absolute error in percent, for choosing between estimates.

        The likelihood would not do: it lets a false minimum write off the few rows that hold a beam.
        """
        weight = np.repeat(100 / (1 + np.abs(self.readings.values)), self._rows_each)
        return float(
            np.abs(self._errors(self._fields(estimate), estimate.parameters.floor, weight)[0]).mean()
        )

    def with_variances(self, estimate: Lifted) -> Lifted:
        """Return the estimate with the variances of noise, jitter and gains that it shows."""
        fields, old = self._fields(estimate), estimate.variances
        power = np.sum(np.abs(fields) ** 2, axis=1)
        weight = self._weight(estimate, power)
        squares = (self._errors(fields, estimate.parameters.floor, weight)[0] / weight) ** 2
        determined = np.sum(1 - 2 / old.diffuse.mean() / self._precision(estimate, weight))
        squares /= max(1 - 2 * determined / len(squares), 0.2)  # the fit has taken up part of the noise
        kept = np.repeat(~self.readings.censored | self.readings.censored.all(), self._rows_each)
        squares, power = squares[kept], np.repeat(power, self._rows_each)[kept]
        bands = np.array_split(np.argsort(power), min(_POWER_BANDS, len(power)))
        found = np.array([np.median(squares[band]) / _MEDIAN_SQUARE + LEAST_NOISE for band in bands])
        shapes = np.array([[1, np.median(power[band])] for band in bands])
        noise, jitter = nnls(shapes / found[:, None], np.ones(len(bands)))[0]
        diffuse = np.sum(np.abs(estimate.channels[:-1]) ** 2) / max(determined, 1) + 1e-20
        noise, jitter = max(noise, 0.02 * jitter, LEAST_NOISE), max(jitter, 1e-3 * noise)
        return replace(estimate, variances=Variances(np.full_like(old.diffuse, diffuse), noise, jitter))

    def spread(self, estimate: Lifted) -> Reals:
        """Return the (N,) posterior standard deviation of each gain, with the readings' phases averaged."""
        weight = self._weight(estimate, np.sum(np.abs(self._fields(estimate)) ** 2, axis=1))
        variance = 2 / self._precision(estimate, weight)
        return np.sqrt(variance if self._modes is None else np.abs(self._modes) ** 2 @ variance)

    def improved(self, start: Lifted, passes: int, penalty: float = 0.0) -> Lifted:
        """Descend from `start`. `penalty` pushes the power out of the spare channels."""
        objective = _Objective(self, start, penalty)
        # In these units a gradient of 1 is one standard deviation from the minimum.
        options = {"maxiter": passes, "maxfun": passes, "gtol": 0.02, "ftol": 1e-7, "maxcor": 8}
        found = minimize(objective, np.zeros(objective.size), jac=True, method="L-BFGS-B", options=options)
        return objective.estimate(found.x)

    def _mean_field(self, table: Complexes, gains: Complexes) -> Complexes:
        """Return the (channels,) field that the elements add, on average over the readings."""
        return table[:, 0] @ gains + self._matrix.mean_field(_steps(table)[:, :, None] * gains)

    def _fields(self, estimate: Lifted) -> Complexes:
        """Return the (M, channels) fields."""
        table, channels = estimate.parameters.table, estimate.channels
        varying = self._matrix.fields(_steps(table)[:, :, None] * channels[:-1])
        return channels[-1] + self._mean_field(table, channels[:-1]) + varying

    def _weight(self, estimate: Lifted, power: Reals) -> Reals:
        """Return (rows,) one over each standard deviation, from both the predicted and the read power."""
        read = np.abs(self.readings.values)
        power = np.clip(power, read**2 / 2, (30 * read + 3) ** 2)
        variance = estimate.variances.noise + estimate.variances.jitter * power
        return np.repeat(variance**-0.5, self._rows_each)

    def _errors(self, fields: Complexes, floor: float, weight: Reals) -> tuple[Reals, Reals]:
        """Return the (rows,) standard errors, and their slopes over the expected amplitudes."""
        if self.readings.coherent:
            return standard_errors(self.readings, np.ascontiguousarray(fields[:, 0]), weight)
        expected = expected_amplitude(np.einsum("mr,mr->m", fields.view(float), fields.view(float)), floor)
        errors, slopes = standard_errors(self.readings, expected, weight)
        return errors, slopes / expected

    def _precision(self, estimate: Lifted, weight: Reals) -> Reals:
        """Return the (N,) precision along each mode. One row shows half of a complex change."""
        return (
            self._squares * self._rows_each * np.mean(weight**2) / 2 + 2 / estimate.variances.diffuse.mean()
        )


class _Objective:
    """Minus the log posterior and its gradient, over a change from `start` that is scaled to unit curvature.

    Without that scaling, the similar patterns of a search would take thousands of steps.
    """

    def __init__(self, descent: Descent, start: Lifted, penalty: float) -> None:
        self.descent, self.start = descent, start
        fields, self._gains = descent._fields(start), start.channels[:-1]
        self._mean = fields.mean(axis=0)
        self._weight = descent._weight(start, np.sum(np.abs(fields) ** 2, axis=1))
        total, means = np.sum(self._weight**2), descent._matrix.means
        spare = (
            penalty * np.mean(self._weight**2) * descent._squares.mean() * (np.arange(fields.shape[1]) > 0)
        )
        self._ridge = 2 / start.variances.diffuse.mean() + spare
        self._by_mode = (descent._precision(start, self._weight)[:, None] + spare) ** -0.5
        self._by_mean = total**-0.5
        varying = means * (1 - means) * np.sum(np.abs(self._gains) ** 2, axis=1)
        curvature = total / 2 * np.einsum("bsn,sn->b", np.abs(descent._cell_basis) ** 2, varying)
        self._by_cell = (curvature + _CELL_STEP**-2) ** -0.5
        self.size = 2 * (start.channels.size + len(self._by_cell)) + 1

    def estimate(self, point: Reals) -> Lifted:
        gains, mean, cell_error, root_floor = self._unpack(point)
        table = self.start.parameters.changed(cell_error=cell_error).table
        channels = np.vstack([gains, mean - self.descent._mean_field(table, gains)])
        return self.start.with_channels(channels, cell_error=cell_error, floor=root_floor**2)

    def __call__(self, point: Reals) -> tuple[float, Reals]:
        descent = self.descent
        gains, mean, cell_error, root_floor = self._unpack(point)
        moved = cell_error - self.start.parameters.cell_error
        steps = (_steps(self.start.parameters.table) + np.tensordot(moved, descent._cell_basis, 1))[
            :, :, None
        ]
        fields = mean + descent._matrix.fields(steps * gains)
        errors, slopes = descent._errors(fields, root_floor**2, self._weight)
        rates = -errors * robust_weights(errors, 1.0) * slopes
        coherent = descent.readings.coherent
        by_field = rates.view(complex)[:, None] if coherent else rates[:, None] * fields
        by_term = descent._matrix.adjoint(by_field)
        by_gain = np.sum(steps.conj() * by_term, axis=0) + self._ridge * gains
        if descent._modes is not None:
            by_gain = (by_gain.conj().T.astype(np.complex64) @ descent._modes).conj().T
        by_cell = np.tensordot(descent._cell_basis.conj(), np.sum(by_term * gains.conj(), axis=2))
        by_cell = by_cell + moved / _CELL_STEP**2
        parts = [self._by_mode * by_gain, self._by_mean * by_field.sum(axis=0), self._by_cell * by_cell]
        by_floor = 0.0 if coherent else self._by_mean * root_floor * rates.sum()
        prior = np.sum(self._ridge * np.abs(gains) ** 2) + np.sum(np.abs(moved / _CELL_STEP) ** 2)
        gradient = np.append(np.concatenate([part.ravel() for part in parts]).view(float), by_floor)
        return (robust_cost(errors) + prior) / 2, gradient

    def _unpack(self, point: Reals) -> tuple[Complexes, Complexes, Complexes, float]:
        """Return the gains, each channel's mean field, the cell error and the root of the floor."""
        parameters, modes, size = self.start.parameters, self.descent._modes, self._gains.size
        gains, mean, cell_error = np.split(point[:-1].view(complex), [size, size + len(self._mean)])
        gains = self._by_mode * gains.reshape(self._gains.shape)
        return (
            self._gains + (gains if modes is None else modes @ gains.astype(np.complex64)),
            self._mean + self._by_mean * mean,
            parameters.cell_error + self._by_cell * cell_error,
            np.sqrt(parameters.floor) + self._by_mean * point[-1],
        )
