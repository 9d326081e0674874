"""The fitting core: Gauss-Newton on amplitudes, with the sizes of prior and noise inferred as it goes."""

from dataclasses import dataclass, replace

import numpy as np

from irsctl_calibration.fit.gaussian import Gaussian
from irsctl_calibration.fit.parameters import Elements, Parameters
from irsctl_calibration.fit.readings import Readings, state_variance
from irsctl_calibration.fit.state import FitState, Linearised, Scales
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Complexes, Reals

_DRAWS = 24
_FIRST_NOISE = 0.007  # of the swing
_ASIDE = 0.2  # of a gain's prior size
_MOST_DRIFT = 0.01
_BENDS = (0.015, 0.25)
_STUDENT_FREEDOM = 4.0
_OUTLIER_SIGMAS = 3.0
_NORMAL_SQUARE_80 = 1.64  # 80% of a unit normal's squares lie below it
_LEAST_NOISE = 1e-7  # of the typical power


@dataclass(frozen=True, eq=False)
class Fit:
    """A belief, and the Gaussian posterior around it."""

    belief: FitState
    linear: Linearised
    gaussian: Gaussian
    deviation: Reals  # (D,) of the prior
    residuals: Reals  # (rows,) weighted
    log_evidence: float

    @property
    def unknowns(self) -> Parameters:
        return self.belief.unknowns

    def deviations(
        self, rng: np.random.Generator, count: int, own: float = 1.0, rest: float = 1.0
    ) -> tuple[Complexes, Complexes]:
        """Draws from the posterior, less its mean: (count,) of the offset and (count, N) of the gains.

        `own` scales the elements' own parts, and `rest` the offset and the waves.
        """
        unknowns = self.unknowns
        draws = np.ascontiguousarray(self.gaussian.deviations(rng, count).T) * self.deviation
        draws[:, unknowns.parts[0]] *= own
        draws[:, unknowns.parts[0].stop :] *= rest
        offset = draws[:, unknowns.parts[1]].view(complex)[:, 0]
        gains = draws[:, unknowns.parts[0]].view(complex)
        gains = gains + (draws[:, unknowns.parts[4].stop :] @ unknowns.wave_slopes.view(float)).view(complex)
        if self.linear.readings.coherent:
            return offset, gains
        # Turning everything by a common phase changes no power, so it is no uncertainty.
        field = self.linear.field.conj()
        turn = (offset * field.sum() + gains @ (field @ self.linear.swings)).imag
        turn /= np.vdot(field, field).real + 1e-30
        return offset - 1j * turn * unknowns.offset, gains - 1j * turn[:, None] * unknowns.gains

    def link(self, unit: float, rng: np.random.Generator) -> LinkModel:
        """The model in the receiver's unit, for readings whose amplitudes were divided by `unit`."""
        unknowns, noise = self.unknowns, self.belief.scales.noise
        spread = np.sqrt(np.mean(np.abs(self.deviations(rng, 2 * _DRAWS)[1]) ** 2, axis=0))
        floor = noise if self.linear.readings.coherent else unknowns.floor
        return unknowns.link(unit, spread, floor + noise)

    @property
    def held_out_errors(self) -> Reals:
        """(rows,) error of each row as a fit to all the others would predict it."""
        return self.residuals / self.gaussian.freedom / self.linear.weight


def first_belief(elements: Elements, readings: Readings, lead: int, rng: np.random.Generator) -> FitState:
    """A start that knows only that the pattern of reading `lead` was a strong one."""
    power, count = state_variance(readings), len(readings.values)
    swings = elements.table(elements.declared).take(elements.places(readings.states)) * (elements.weight > 0)
    moving = max(np.mean(np.abs(swings) ** 2 @ elements.weight**2), 1)
    offset = np.sqrt(max(1 - power, 0.1))
    own = swings[lead].conj() * np.clip(abs(readings.values[lead]) - offset, 0, 2) / moving
    # With two states the swings are real. So is this start, and no step would ever leave that saddle.
    own = own + 1j * _ASIDE * np.sqrt(power / moving) * elements.weight * rng.standard_normal(elements.size)
    scales = Scales(np.full(len(elements.sizes), power / moving), noise=_FIRST_NOISE * power)
    return FitState.start(Parameters.start(elements, complex(offset), own), scales, count, power / 2)


def refine(
    belief: FitState, readings: Readings, rng: np.random.Generator, rounds: int, steps: int = 1
) -> Fit:
    """Alternate `steps` Gauss-Newton steps with new estimates of the scales, the blur and the outliers."""
    for _ in range(rounds):
        for _ in range(steps):
            fit = step(belief, readings)
            belief = fit.belief
        belief = FitState(belief.unknowns, _scales(fit), _blur(fit, rng), _trust(fit), _tilt(fit))
    return replace(fit, belief=belief)


def extend(fit: Fit, readings: Readings, rng: np.random.Generator) -> FitState:
    """The belief for `readings`, which go on from the fitted ones; the fit gives the new ones' weights."""
    belief, unknowns = fit.belief, fit.unknowns
    old = len(belief.blur)
    swings = unknowns.table.take(unknowns.elements.places(readings.states[old:]))
    field = unknowns.offset + swings @ unknowns.gains
    offset, gains = fit.deviations(rng, _DRAWS)
    doubt = (offset + swings @ gains.T) * np.exp(-1j * np.angle(field))[:, None]
    blur, power = np.mean(doubt.imag**2, axis=1), np.abs(field) ** 2
    errors = np.abs(readings.values[old:]) - np.sqrt(power + blur + unknowns.floor)
    noise = belief.scales.noise + belief.scales.jitter * power
    trust = trust_of(errors, noise, 2 * np.mean(np.abs(doubt) ** 2, axis=1))
    return replace(belief, blur=np.append(belief.blur, blur), trust=np.append(belief.trust, trust))


def step(belief: FitState, readings: Readings) -> Fit:
    """One Gauss-Newton step, shortened until it lowers the cost."""
    linear = Linearised(belief, readings)
    mean, deviation = belief.prior()
    gaussian = Gaussian(linear.design(deviation))
    start = (belief.unknowns.values - mean) / deviation
    centre = np.zeros(len(start))
    factors = slice(belief.unknowns.parts[3].start, belief.unknowns.parts[4].stop)
    centre[factors] = -belief.tilt * deviation[factors]
    target = linear.errors + gaussian.design @ (start - centre)
    shift = gaussian.mean(target)
    end = centre + shift
    cost = linear.errors @ linear.errors + start @ start
    tilted = cost - 2 * centre @ start
    for length in (1, 0.4, 0.15, 0.04):
        whitened = start + length * (end - start)
        unknowns = replace(belief.unknowns, values=mean + deviation * whitened)
        errors = linear.errors_of(unknowns)
        trial = errors @ errors + whitened @ whitened
        if trial - 2 * centre @ whitened < tilted:
            belief, cost = replace(belief, unknowns=unknowns), trial
            break
    outliers = _STUDENT_FREEDOM / 2 * np.sum(linear.per_row(belief.trust - 1 - np.log(belief.trust)))
    log_evidence = np.log(linear.weight).sum() - cost / 2 - gaussian.log_volume - outliers
    return Fit(belief, linear, gaussian, deviation, target - gaussian.design @ shift, float(log_evidence))


def _scales(fit: Fit) -> Scales:
    """One fixed-point step towards the scales of greatest marginal likelihood."""
    old, linear, unknowns = fit.belief.scales, fit.linear, fit.unknowns

    def ratio(found: float, expected: float, doubt: float = 1.0) -> float:
        return float(np.clip((found + doubt) / (expected + doubt), 0.2, 5))

    squares, learned = (unknowns.values / fit.deviation) ** 2, fit.gaussian.learned
    spans = [slice(2 * span.start, 2 * span.stop) for span in unknowns.elements.spans]
    own = old.own * [ratio(squares[span].sum(), learned[span].sum()) for span in spans]
    drift, bend = (ratio(squares[part].sum(), learned[part].sum(), 2) for part in unknowns.parts[3:5])
    shares = np.array([np.full_like(linear.power, old.noise), old.jitter * linear.power]) / linear.variance
    noise, jitter = map(ratio, shares @ fit.residuals**2, shares @ fit.gaussian.freedom, (0.3, 0.3))
    readings = linear.readings
    return Scales(
        own=_with_swing(np.maximum(own, 1e-9 / unknowns.elements.size), unknowns, readings.least_swing),
        noise=max(min(old.noise * noise, readings.most_noise), _LEAST_NOISE),
        jitter=float(np.clip(old.jitter * jitter, 1e-9, readings.most_jitter)),
        drift=float(np.clip(old.drift * drift, 1e-6, _MOST_DRIFT)),
        bend=float(np.clip(old.bend * bend, *_BENDS)),
    )


def _with_swing(own: Reals, unknowns: Parameters, least: float) -> Reals:
    """(panels,) variances, raised until they and the waves, with their echoes, swing the power `least`."""
    elements = unknowns.elements
    moving = elements.weight**2 * (1 if elements.parked is None else ~elements.parked)
    missing = least - 1.5 * moving @ np.abs(unknowns.gains - unknowns.own) ** 2
    return own * max(missing / (moving @ own[elements.panel] + 1e-30), 1)


def _blur(fit: Fit, rng: np.random.Generator) -> Reals:
    if fit.linear.readings.coherent:
        return fit.belief.blur
    offset, gains = fit.deviations(rng, _DRAWS)
    across = ((offset + fit.linear.swings @ gains.T) * np.exp(-1j * np.angle(fit.linear.field))[:, None]).imag
    return (fit.belief.blur + np.mean(across**2, axis=1)) / 2


def _tilt(fit: Fit) -> Reals:
    linear, own = fit.linear, fit.unknowns.parts[0]
    by_drift = (1 - fit.gaussian.freedom) @ linear.per_row(linear.readings.drift_shapes)
    if not linear.bends:
        return by_drift
    response = (fit.gaussian.response[:, own] * fit.deviation[own]).view(complex)
    by_bend = [
        linear.direction @ np.einsum("mn,mn->m", linear.per_row(b), response).conj() for b in linear.bends
    ]
    return np.append(by_drift, np.array(by_bend).view(float))


def _trust(fit: Fit) -> Reals:
    """Weights from each reading's error when it is left out, since the fit bends towards an outlier."""
    linear, freedom = fit.linear, fit.gaussian.freedom
    model_variance = (1 - freedom) / freedom / linear.weight**2
    # Only a few readings can be outliers. If many are far off, the variances are too small.
    usual = np.quantile(fit.held_out_errors**2 / (linear.variance + model_variance), 0.8)
    widening = max(usual / _NORMAL_SQUARE_80, 1)
    trust = trust_of(fit.held_out_errors, widening * linear.variance, widening * model_variance)
    return trust.reshape(len(fit.belief.trust), -1).min(axis=1)


def trust_of(errors: Reals, noise_variance: Reals, model_variance: Reals | float) -> Reals:
    """Full weight up to a few standard deviations, then Student's: the variance grows with the error."""
    excess = np.maximum(errors**2 - _OUTLIER_SIGMAS**2 * (noise_variance + model_variance), 0)
    return 1 / (1 + excess / noise_variance)
