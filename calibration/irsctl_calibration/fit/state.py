"""The current estimate of a link fit, and the readings linearised around it.

An amplitude is linear in the parameters only where the field's phase is known. So each reading carries a
quadrature variance: the posterior variance of its field at right angles to that phase. It raises the
amplitude that is expected and widens its error, which keeps the fit from relying on uncertain phases.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irsctl_calibration.fit.likelihood import compressed, expected_amplitude, standard_errors
from irsctl_calibration.fit.parameters import DRIFT_TERMS, Parameters
from irsctl_calibration.fit.readings import Readings
from irsctl_units.arrays import Complexes, Reals

# Prior standard deviations, where a typical amplitude is 1. Wider ones cost readings in ordinary rooms.
_OFFSET_DEVIATION, _FLOOR_DEVIATION = 0.5, 0.1
_RAYLEIGH_RATIO = 2.75  # variance of q^2 over that of |q|, per variance of a normal q: 1 / (1 - 2 / pi)


@dataclass(frozen=True, eq=False)
class Variances:
    """The hyperparameters: variances of the prior and of the readings."""

    diffuse: Reals  # (panels,) of an element's diffuse gain
    noise: float = 0.005  # of an amplitude
    jitter: float = 1e-4  # of an amplitude, relative to it
    drift: float = 1e-3  # of the log of the receiver's gain
    cell_error: float = 0.02
    compression: float = 0.0  # stays 0 until the readings show any


@dataclass(frozen=True, eq=False)
class FitState:
    """The parameters, the hyperparameters, and what weights each reading."""

    parameters: Parameters
    variances: Variances
    quadrature_variance: Reals  # (M,)
    robust_weights: Reals  # (M,) 1, or small for an outlier
    # Drift and cell error multiply the gains, so the joint optimum would inflate them to make the gains
    # cheap. This gradient of the Occam term with respect to them cancels that, as marginalising would.
    occam_gradient: Reals | float = 0.0

    @classmethod
    def start(cls, parameters: Parameters, variances: Variances, count: int, quadrature: float) -> "FitState":
        """Return a state for `count` readings of equal weight and quadrature variance."""
        return cls(parameters, variances, np.full(count, quadrature), np.ones(count))

    @property
    def count(self) -> int:
        return len(self.robust_weights)

    def prior(self) -> tuple[Reals, Reals]:
        """Return the (D,) mean and standard deviation of the parameters' Gaussian prior."""
        parameters, elements, variances = self.parameters, self.parameters.elements, self.variances
        diffuse = np.repeat(np.sqrt(variances.diffuse[elements.panel] / 2) * elements.weight, 2)
        # Single samples of noise give a floor of about their variance. Averaged noise may give any floor.
        floor = max(_FLOOR_DEVIATION, parameters.floor / 2)
        compression = max(np.sqrt(variances.compression), parameters.compression, 1e-100)
        deviations = [
            _OFFSET_DEVIATION,
            floor,
            compression,
            *np.sqrt([variances.drift, variances.cell_error]),
        ]
        rest = np.repeat(deviations, [2, 1, 1, DRIFT_TERMS, 2 * len(elements.error_basis)])
        mean = np.zeros(len(diffuse) + len(rest))
        mean[parameters.parts.floor] = variances.noise
        return (
            np.concatenate([mean, *(wave.mean for wave in parameters.waves)]),
            np.concatenate([diffuse + 1e-100, rest, *(wave.deviation for wave in parameters.waves)]),
        )


class Linearised:
    """The readings as linear in the parameters near a state. Coherent readings give two rows each."""

    def __init__(self, state: FitState, readings: Readings) -> None:
        self.state, self.readings, parameters = state, readings, state.parameters
        self.field, self.reflections = parameters.response(readings.states)
        self._gain = self._receiver_gain(parameters)
        self.expected = self._expect(parameters, self.field)
        power = np.abs(self.field) ** 2
        quadrature = 0.0 if readings.coherent else state.quadrature_variance
        # Noise comes before any compression, and jitter after it.
        passed = 1.0 if readings.coherent else 1 / (1 + parameters.compression * (power + quadrature))
        self.power, self.noise_gain = (
            self.per_row(power * passed),
            self.per_row(np.ones(len(power)) * passed**3),
        )
        from_phase = self.per_row(quadrature**2 / (2 * power + _RAYLEIGH_RATIO * quadrature + 1e-30))
        self.variance = (
            state.variances.noise + from_phase
        ) * self.noise_gain + state.variances.jitter * self.power
        self.weight = np.sqrt(self.per_row(state.robust_weights) / self.variance)
        self.errors, self._slope = standard_errors(readings, self.expected, self.weight)
        self.uncensored = self.per_row(~readings.censored)

    def per_row(self, values: np.ndarray) -> np.ndarray:
        return np.repeat(values, 2, axis=0) if self.readings.coherent else values

    def errors_of(self, parameters: Parameters) -> Reals:
        """Return the (rows,) weighted errors of other values of the parameters."""
        if parameters.fixed_reflections:
            field = parameters.offset + self.reflections @ parameters.gains
        else:
            field = parameters.field(self.readings.states)
        return standard_errors(self.readings, self._expect(parameters, field), self.weight)[0]

    @cached_property
    def direction(self) -> Complexes:
        """(rows,) a row's weighted value changes by Re(conj(direction) * change of field)."""
        if self.readings.coherent:
            return np.asarray(self._slope * np.outer(self._gain, [1, 1j]).ravel(), complex)
        return np.asarray(2 * self._by_power * self.field, complex)

    @cached_property
    def by_compression(self) -> Reals:
        """(rows,) derivative of the weighted rows by the compression. Complex readings have none."""
        if self.readings.coherent:
            return np.zeros(len(self.weight))
        return -self._slope * self.expected**3 / (2 * self._gain**2)

    @cached_property
    def _by_power(self) -> Reals:
        """(M,) derivative of the weighted amplitudes by the power that reaches the receiver."""
        passed = 1 - self.state.parameters.compression * (self.expected / self._gain) ** 2
        return self._slope * (self._gain * passed) ** 2 / (2 * self.expected)

    @cached_property
    def by_cell_error(self) -> list[Complexes]:
        """(M, N) derivative of the reflections with respect to each term of the cell error."""
        elements = self.state.parameters.elements
        if not len(elements.error_basis):
            return []
        places = elements.places(self.readings.states)
        return [elements.table(term).take(places) for term in elements.error_basis]

    def design(self, deviation: Reals) -> Reals:
        """Return the (rows, D) Jacobian of the weighted rows, per prior deviation of each parameter."""
        parameters, direction = self.state.parameters, self.direction
        parts = parameters.parts
        design = np.empty((len(direction), len(deviation)))
        by_gain = design[:, parts.diffuse].view(complex)
        np.conjugate(self.per_row(self.reflections), out=by_gain)
        by_gain *= direction[:, None]
        design[:, parts.offset] = direction[:, None].view(float)
        design[:, parts.floor.start] = 0 if self.readings.coherent else self._by_power
        design[:, parts.compression.start] = self.by_compression
        scaled = self._slope * self.expected.view(float)
        design[:, parts.drift] = scaled[:, None] * self.per_row(self.readings.drift_shapes)
        for index, change in enumerate(self.by_cell_error):
            field = change @ parameters.gains
            design[:, parts.cell_error].view(complex)[:, index] = direction * self.per_row(field.conj())
        design[:, parts.waves] = design[:, parts.diffuse] @ parameters.wave_derivatives.view(float).T
        design *= deviation
        return design

    def _receiver_gain(self, parameters: Parameters) -> Reals:
        return np.exp(np.clip(self.readings.drift_shapes @ parameters.drift, -20, 20))

    def _expect(self, parameters: Parameters, field: Complexes) -> np.ndarray:
        if self.readings.coherent:
            return self._receiver_gain(parameters) * field
        power = np.abs(field) ** 2 + self.state.quadrature_variance
        amplitudes = compressed(expected_amplitude(power, parameters.floor), parameters.compression)
        return self._receiver_gain(parameters) * amplitudes
