"""The posterior of a link: Gauss-Newton steps to its mode, and a Laplace approximation around it.

Between steps the variances of prior and noise move towards those of greatest marginal likelihood, by
MacKay's fixed-point rule (the evidence approximation).
"""

from dataclasses import dataclass, replace

import numpy as np

from irsctl_calibration.fit.gaussian import Gaussian
from irsctl_calibration.fit.likelihood import compressed, expected_amplitude, robust_weights
from irsctl_calibration.fit.parameters import Elements, Parameters
from irsctl_calibration.fit.readings import Readings, surface_power
from irsctl_calibration.fit.state import FitState, Linearised, Variances
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Complexes, Reals

LEAST_NOISE = 1e-7  # of the typical power; less would make the matrices ill-conditioned
_DRAWS = 16  # from the posterior, for a variance: more are slower, fewer make the weights noisy
_FIRST_NOISE = 0.007  # of the surface's power; a start from more noise learns the gains more slowly
_SADDLE_STEP = 0.2  # of a gain's prior size: enough to leave the saddle, too little to mislead the start
_DRIFT_VARIANCES = (1e-6, 0.01)  # the upper one is 0.9 dB; more lets drift imitate a growing beam
_CELL_VARIANCES = (0.015, 0.25)  # from a cell that is nearly as declared to states in another order
_OUTLIER_PRICE = 2.0  # nepers of evidence per neper of lost weight, so that no fit wins by discarding rows
_NORMAL_SQUARE_80 = 1.64  # 80% of a unit normal's squares lie below it
_STEP_LENGTHS = (1, 0.4, 0.15, 0.04)  # tried in turn; more rescue a poor step, at one prediction each
# Tests for a compressing receiver. Looser ones notice it sooner, but also find it in linear receivers.
_COMPRESSION_SIGMAS = (1.8, 4.0)  # to try it, and to keep it
_COMPRESSION_LOG_ODDS = 5.0  # that it must add to the evidence
_LEAST_COMPRESSION = 0.4  # of its prior deviation: 1 dB off the strongest reading


@dataclass(frozen=True, eq=False)
class Fit:
    """An estimate of the link, and the Gaussian posterior around it."""

    state: FitState
    linear: Linearised
    gaussian: Gaussian
    deviation: Reals  # (D,) of the prior
    residuals: Reals  # (rows,) weighted
    log_evidence: float  # log marginal likelihood, for comparing fits to the same readings

    @property
    def parameters(self) -> Parameters:
        return self.state.parameters

    def deviations(
        self, rng: np.random.Generator, count: int, diffuse: float = 1.0, rest: float = 1.0
    ) -> tuple[Complexes, Complexes]:
        """Return draws from the posterior, less its mean: (count,) of the offset and (count, N) of the gains.

        `diffuse` scales the draws of the diffuse gains, and `rest` those of the offset and the waves.
        """
        parameters, parts = self.parameters, self.parameters.parts
        draws = np.ascontiguousarray(self.gaussian.deviations(rng, count).T) * self.deviation
        draws[:, parts.diffuse] *= diffuse
        draws[:, parts.diffuse.stop :] *= rest
        offset = draws[:, parts.offset].view(complex)[:, 0]
        in_waves = draws[:, parts.waves] @ parameters.wave_derivatives.view(float)
        gains = (draws[:, parts.diffuse] + in_waves).view(complex)
        if self.linear.readings.coherent:
            return offset, gains
        # Turning everything by a common phase changes no power, so it is no uncertainty.
        field = self.linear.field.conj()
        turn = (offset * field.sum() + gains @ (field @ self.linear.reflections)).imag
        turn /= np.vdot(field, field).real + 1e-30
        return offset - 1j * turn * parameters.offset, gains - 1j * turn[:, None] * parameters.gains

    def link(self, unit: float, rng: np.random.Generator) -> LinkModel:
        """Return the model in the receiver's unit, for readings whose amplitudes were divided by `unit`."""
        parameters, noise, readings = self.parameters, self.state.variances.noise, self.linear.readings
        spread = np.sqrt(np.mean(np.abs(self.deviations(rng, 3 * _DRAWS)[1]) ** 2, axis=0))
        floor = noise if readings.coherent else parameters.floor
        return parameters.link(unit, spread, floor + noise, readings.cutoff)

    @property
    def held_out_errors(self) -> Reals:
        """(rows,) leave-one-out errors: of each row as a fit to all the others would predict it."""
        return self.residuals / self.gaussian.residual_share / self.linear.weight


def start_from_strongest(elements: Elements, readings: Readings, rng: np.random.Generator) -> FitState:
    """Return a first state whose gains are matched to the pattern that read strongest."""
    power, strongest = surface_power(readings.values), int(np.abs(readings.values).argmax())
    pattern = elements.table(elements.declared).take(elements.places(readings.states[strongest]))
    pattern *= elements.weight > 0
    moving = max(np.abs(pattern) ** 2 @ elements.weight**2, 1)
    offset = np.sqrt(max(1 - power - power**2, 0.1))  # too large a one would give all readings its phase
    gains = pattern.conj() * np.clip(abs(readings.values[strongest]) - offset, 0, 2) / moving
    # With two states the reflections are real. So is this start, and no step would ever leave that saddle.
    gains += (
        1j * _SADDLE_STEP * np.sqrt(power / moving) * elements.weight * rng.standard_normal(elements.size)
    )
    variances = Variances(np.full(len(elements.sizes), power / moving), noise=_FIRST_NOISE * power)
    return FitState.start(
        Parameters.start(elements, offset, gains), variances, len(readings.values), power / 2
    )


def refine(state: FitState, readings: Readings, rng: np.random.Generator, rounds: int, steps: int = 1) -> Fit:
    """Alternate `steps` Gauss-Newton steps with new estimates of the variances and the readings' weights."""
    for _ in range(rounds):
        for _ in range(steps):
            fit = step(state, readings)
            state = fit.state
        quadrature, weights = _quadrature_variance(fit, rng), _robust_weights(fit)
        state = FitState(state.parameters, _variances(fit), quadrature, weights, _occam_gradient(fit))
    return replace(fit, state=state)


def suggests_compression(fit: Fit) -> bool:
    """Return whether the residuals lean the way that compression would bend them (a score test)."""
    if fit.state.variances.compression or fit.linear.readings.coherent:
        return False
    column = fit.linear.by_compression
    precision = column @ fit.gaussian.residuals(column) + 1 / _compression_variance(fit.linear.readings)
    return bool(fit.residuals @ column > _COMPRESSION_SIGMAS[0] * precision**0.5)


def with_compression(fit: Fit, rng: np.random.Generator) -> Fit:
    """Return the fit refined with a compressing receiver if the readings bear that out, or else `fit`."""
    readings = fit.linear.readings
    variance = _compression_variance(readings)
    state = replace(fit.state, variances=replace(fit.state.variances, compression=variance))
    rival = refine(state, readings, rng, rounds=4, steps=2)
    part, compression = rival.parameters.parts.compression, rival.parameters.compression
    error = rival.deviation[part] * np.sqrt(1 - rival.gaussian.determined_share[part])
    clear = compression > max(_COMPRESSION_SIGMAS[1] * error.item(), _LEAST_COMPRESSION * variance**0.5)
    return rival if clear and rival.log_evidence > fit.log_evidence + _COMPRESSION_LOG_ODDS else fit


def _compression_variance(readings: Readings) -> float:
    """Return the prior variance of the compression: one deviation takes 3 dB off the strongest reading."""
    return float(0.5 / (np.max(np.abs(readings.values)) ** 2 + 1e-30)) ** 2


def extend(fit: Fit, readings: Readings, rng: np.random.Generator) -> FitState:
    """Return the state for `readings`, which go on from the fitted ones. The fit weights the new ones."""
    state, parameters, old = fit.state, fit.parameters, fit.state.count
    field, reflections = parameters.response(readings.states[old:])
    offset, gains = fit.deviations(rng, _DRAWS)
    field_errors = (offset + reflections @ gains.T) * np.exp(-1j * np.angle(field))[:, None]
    quadrature, power = np.mean(field_errors.imag**2, axis=1), np.abs(field) ** 2
    expected = compressed(expected_amplitude(power + quadrature, parameters.floor), parameters.compression)
    expected = np.maximum(expected, readings.cutoff)
    noise = state.variances.noise + state.variances.jitter * power
    model_variance = 2 * np.mean(np.abs(field_errors) ** 2, axis=1)
    weights = robust_weights(np.abs(readings.values[old:]) - expected, noise, model_variance)
    return replace(
        state,
        quadrature_variance=np.append(state.quadrature_variance, quadrature),
        robust_weights=np.append(state.robust_weights, weights),
    )


def step(state: FitState, readings: Readings) -> Fit:
    """Take one Gauss-Newton step, shortened until it lowers the cost."""
    linear, parts = Linearised(state, readings), state.parameters.parts
    mean, deviation = state.prior()
    gaussian = Gaussian(linear.design(deviation))
    start = (state.parameters.values - mean) / deviation
    centre = np.zeros(len(start))
    factors = slice(parts.drift.start, parts.cell_error.stop)
    centre[factors] = -state.occam_gradient * deviation[factors]
    target = linear.errors + gaussian.design @ (start - centre)
    shift = gaussian.mean(target)
    cost = linear.errors @ linear.errors + start @ start
    for length in _STEP_LENGTHS:
        whitened = start + length * (centre + shift - start)
        parameters = replace(state.parameters, values=mean + deviation * whitened)
        errors = linear.errors_of(parameters)
        trial = errors @ errors + whitened @ whitened
        if trial - 2 * centre @ whitened < cost - 2 * centre @ start:
            state, cost = replace(state, parameters=parameters), trial
            break
    weights = linear.per_row(state.robust_weights)
    outliers = _OUTLIER_PRICE * np.sum(weights - 1 - np.log(weights))
    log_evidence = np.log(linear.weight) @ linear.uncensored - cost / 2 - gaussian.log_volume_ratio - outliers
    return Fit(state, linear, gaussian, deviation, target - gaussian.design @ shift, float(log_evidence))


def _variances(fit: Fit) -> Variances:
    """Take one fixed-point step towards the variances of greatest marginal likelihood."""
    old, linear, parameters = fit.state.variances, fit.linear, fit.parameters

    def ratio(found: float, expected: float, prior_count: float = 1.0) -> float:
        return float(np.clip((found + prior_count) / (expected + prior_count), 0.2, 5))

    def ratio_in(part: slice, prior_count: float = 1.0) -> float:
        squares = (parameters.values[part] / fit.deviation[part]) ** 2
        return ratio(squares.sum(), fit.gaussian.determined_share[part].sum(), prior_count)

    elements, parts, readings = parameters.elements, parameters.parts, linear.readings
    diffuse = old.diffuse * [ratio_in(slice(2 * span.start, 2 * span.stop)) for span in elements.spans]
    shares = np.array([old.noise * linear.noise_gain, old.jitter * linear.power]) / linear.variance
    shares *= linear.uncensored
    noise, jitter = map(ratio, shares @ fit.residuals**2, shares @ fit.gaussian.residual_share, (0.3, 0.3))
    return Variances(
        diffuse=_at_least(
            np.maximum(diffuse, 1e-9 / elements.size), parameters, readings.least_surface_power
        ),
        noise=max(min(old.noise * noise, readings.most_noise), LEAST_NOISE),
        jitter=float(np.clip(old.jitter * jitter, 1e-9, readings.most_jitter)),
        drift=float(np.clip(old.drift * ratio_in(parts.drift, 2), *_DRIFT_VARIANCES)),
        cell_error=float(np.clip(old.cell_error * ratio_in(parts.cell_error, 2), *_CELL_VARIANCES)),
        compression=old.compression,
    )


def _at_least(diffuse: Reals, parameters: Parameters, surface_power: float) -> Reals:
    """Raise the (panels,) diffuse variances until, with the waves and their echoes, they give that power."""
    elements = parameters.elements
    moving = elements.weight**2 * (1 if elements.parked is None else ~elements.parked)
    missing = surface_power - 1.5 * moving @ np.abs(parameters.wave_gains) ** 2
    return diffuse * max(missing / (moving @ diffuse[elements.panel] + 1e-30), 1)


def _quadrature_variance(fit: Fit, rng: np.random.Generator) -> Reals:
    """Estimate each reading's from draws, and average it with the last estimate to damp their noise."""
    linear, old = fit.linear, fit.state.quadrature_variance
    if linear.readings.coherent:
        return old
    offset, gains = fit.deviations(rng, _DRAWS)
    across = ((offset + linear.reflections @ gains.T) * np.exp(-1j * np.angle(linear.field))[:, None]).imag
    return (old + np.mean(across**2, axis=1)) / 2


def _occam_gradient(fit: Fit) -> Reals:
    """Return the gradient of `Gaussian.log_volume_ratio` with respect to the drift and the cell error."""
    linear, diffuse = fit.linear, fit.parameters.parts.diffuse
    by_drift = (1 - fit.gaussian.residual_share) @ linear.per_row(linear.readings.drift_shapes)
    if not linear.by_cell_error:
        return by_drift
    sensitivity = (fit.gaussian.sensitivity[:, diffuse] * fit.deviation[diffuse]).view(complex)
    by_cell = [
        linear.direction @ np.einsum("mn,mn->m", linear.per_row(change), sensitivity).conj()
        for change in linear.by_cell_error
    ]
    return np.append(by_drift, np.array(by_cell).view(float))


def _robust_weights(fit: Fit) -> Reals:
    """Weight each reading by its leave-one-out error, since the fit itself bends towards an outlier."""
    linear, share = fit.linear, fit.gaussian.residual_share
    model_variance = (1 - share) / share / linear.weight**2
    # Only a few readings can be outliers. If many are far off, the variances are too small.
    squares = np.sort(fit.held_out_errors**2 / (linear.variance + model_variance))
    usual = squares[round(0.8 * (len(squares) - 1))]
    widening = max(usual / _NORMAL_SQUARE_80, 1)
    weights = robust_weights(fit.held_out_errors, widening * linear.variance, widening * model_variance)
    return weights.reshape(fit.state.count, -1).min(axis=1)
