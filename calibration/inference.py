"""The fitting core: Gauss-Newton on amplitudes, with the sizes of prior and noise inferred as it goes.

An amplitude is linear in the unknowns only where the field's phase is known. So each reading carries a
`blur`, the posterior variance of its field at right angles to that phase. Blur raises the amplitude that
is expected and widens its error, which keeps the fit from trusting phases that it merely guessed.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calibration.arrays import Complexes, Reals, States
from calibration.gaussian import Gaussian
from calibration.link import LinkModel
from calibration.unknowns import DRIFT_TERMS, Elements, Unknowns

T = {
    "bend": 0.25,
    "blur": 1.0,
    "nu": 4.0,
    "floor": 0.1,
    "offset": 0.5,
    "noise0": 0.007,
    "own_pull": 1.0,
    "damp": 0.5,
    "maxdrift": 0.01,
    "wv": 1.5,
}
_DRAWS = 24
_OUTLIER_SIGMAS = 3.0
_NORMAL_SQUARE_80 = 1.64  # 80% of a unit normal's squares lie below it
_LEAST_NOISE = 1e-7  # of the typical power


@dataclass(frozen=True, eq=False)
class Readings:
    """One receiver's readings, oldest first, in a unit that makes a typical amplitude 1."""

    states: States  # (M, N)
    values: Reals | Complexes  # (M,) amplitudes, or fields from a coherent receiver
    age: Reals  # (M,) from 1 for the oldest to 0 for now; all 0 to assume no drift
    # With fewer readings than unknowns, noise could explain them all. These bounds forbid that.
    most_noise: float = np.inf
    most_jitter: float = 0.1
    least_swing: float = 0.0  # power that the elements add to a random pattern

    @property
    def coherent(self) -> bool:
        return np.iscomplexobj(self.values)

    @cached_property
    def drift_shapes(self) -> Reals:
        """(M, DRIFT_TERMS) slowest modes of a random walk that ends at 0."""
        orders = 2 * np.arange(DRIFT_TERMS) + 1
        return np.sin(np.pi / 2 * self.age[:, None] * orders) / orders


@dataclass(frozen=True, eq=False)
class Scales:
    """Variances of the prior and of the readings."""

    own: Reals  # (panels,) of an element's own gain
    noise: float = 0.005  # of an amplitude
    jitter: float = 1e-4  # of an amplitude, relative to it
    drift: float = 1e-3  # of the log of the receiver's gain


@dataclass(frozen=True, eq=False)
class Belief:
    """Where a fit stands."""

    unknowns: Unknowns
    scales: Scales
    blur: Reals  # (M,)
    trust: Reals  # (M,) 1, or small for an outlier
    # Drift and bend multiply the gains, so the joint optimum would inflate them to make the gains cheap.
    # This slope of the log volume with respect to them cancels that, as integrating the gains out would.
    tilt: Reals | float = 0.0

    @classmethod
    def start(cls, unknowns: Unknowns, scales: Scales, count: int, blur: float) -> "Belief":
        return cls(unknowns, scales, np.full(count, blur), np.ones(count))

    def prior(self) -> tuple[Reals, Reals]:
        """(D,) mean and standard deviation of the unknowns."""
        unknowns, elements = self.unknowns, self.unknowns.elements
        own = np.repeat(np.sqrt(self.scales.own[elements.panel] / 2) * elements.weight, 2)
        drift, bend = np.sqrt(self.scales.drift), T["bend"]
        rest = np.repeat([T["offset"], T["floor"], drift, bend], [2, 1, DRIFT_TERMS, 2 * len(elements.bends)])
        mean = np.zeros(len(own) + len(rest))
        mean[unknowns.parts[2]] = self.scales.noise
        return (
            np.concatenate([mean, *(wave.mean for wave in unknowns.waves)]),
            np.concatenate([own + 1e-100, rest, *(wave.deviation for wave in unknowns.waves)]),
        )


class Linearised:
    """The readings as linear in the unknowns near a belief. Coherent readings give two rows each."""

    def __init__(self, belief: Belief, readings: Readings) -> None:
        self.belief, self.readings = belief, readings
        self._places = belief.unknowns.elements.places(readings.states)
        self.swings = belief.unknowns.table.take(self._places)
        self.field = belief.unknowns.offset + self.swings @ belief.unknowns.gains
        self._gain = np.exp(readings.drift_shapes @ belief.unknowns.drift)
        self.expected = self._expect(belief.unknowns, self.field)
        power = np.abs(self.field) ** 2
        blur = 0.0 if readings.coherent else belief.blur
        self.power = self.per_row(power)
        self.guessed = self.per_row(blur**2 / (2 * power + 2.75 * blur + 1e-30))
        self.variance = belief.scales.noise + belief.scales.jitter * self.power + self.guessed
        self.weight = np.sqrt(self.per_row(belief.trust) / self.variance)
        self.errors = self.weight * (readings.values - self.expected).view(float)

    def per_row(self, values: np.ndarray) -> np.ndarray:
        return np.repeat(values, 2, axis=0) if self.readings.coherent else values

    def errors_of(self, unknowns: Unknowns) -> Reals:
        """(rows,) weighted errors of other values of the unknowns."""
        if len(unknowns.elements.bends):
            field = unknowns.offset + unknowns.terms.take(self._places).sum(axis=1)
        else:
            field = unknowns.offset + self.swings @ unknowns.gains
        return self.weight * (self.readings.values - self._expect(unknowns, field)).view(float)

    @cached_property
    def direction(self) -> Complexes:
        """(rows,) a row's weighted value changes by Re(conj(direction) * change of field)."""
        if self.readings.coherent:
            return self.weight * np.outer(self._gain, [1, 1j]).ravel()
        return self.weight * self._gain**2 * self.field / self.expected

    @cached_property
    def bends(self) -> list[Complexes]:
        """(M, N) change of the swings with each bend of the cells."""
        elements = self.belief.unknowns.elements
        return [elements.table(bend).take(self._places) for bend in elements.bends]

    def design(self, deviation: Reals) -> Reals:
        """(rows, D) derivatives of the weighted rows, per prior standard deviation of each unknown."""
        unknowns, direction = self.belief.unknowns, self.direction
        own, offset, floor, drift, bend = unknowns.parts[:5]
        design = np.empty((len(direction), len(deviation)))
        by_gain = design[:, own].view(complex)
        np.conjugate(self.per_row(self.swings), out=by_gain)
        by_gain *= direction[:, None]
        design[:, offset] = direction[:, None].view(float)
        design[:, floor] = 0 if self.readings.coherent else (self.weight / (2 * self.expected))[:, None]
        scaled = self.weight * self.expected.view(float)
        design[:, drift] = scaled[:, None] * self.per_row(self.readings.drift_shapes)
        for index, change in enumerate(self.bends):
            field = change @ unknowns.gains
            design[:, bend].view(complex)[:, index] = direction * self.per_row(field.conj())
        design[:, bend.stop :] = design[:, own] @ unknowns.wave_slopes.view(float).T
        design *= deviation
        return design

    def _expect(self, unknowns: Unknowns, field: Complexes) -> np.ndarray:
        gain = np.exp(np.clip(self.readings.drift_shapes @ unknowns.drift, -20, 20))
        if self.readings.coherent:
            return gain * field
        return gain * np.sqrt(np.abs(field) ** 2 + self.belief.blur + unknowns.floor + 1e-30)


@dataclass(frozen=True, eq=False)
class Fit:
    """A belief, and the Gaussian posterior around it."""

    belief: Belief
    linear: Linearised
    gaussian: Gaussian
    deviation: Reals  # (D,) of the prior
    residuals: Reals  # (rows,) weighted
    log_evidence: float

    @property
    def unknowns(self) -> Unknowns:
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


def typical_amplitude(values: Reals | Complexes) -> float:
    """The RMS amplitude of fading readings, by a measure that outliers do not move."""
    return float(np.quantile(np.abs(values), 0.7) or np.abs(values).max() or 1.0) / 1.1


def swing_power(readings: Readings) -> float:
    """A first guess at the power that random patterns add, from how much the readings vary."""
    sizes = np.minimum(np.abs(readings.values), 3)
    return float(np.clip(3 * sizes.var() if len(sizes) > 3 else 1, 1e-6, 1))


def first_belief(elements: Elements, readings: Readings, lead: int) -> Belief:
    """A start that knows only that the pattern of reading `lead` was a strong one."""
    power, count = swing_power(readings), len(readings.values)
    swings = elements.table(elements.declared).take(elements.places(readings.states)) * (elements.weight > 0)
    moving = max(np.mean(np.abs(swings) ** 2 @ elements.weight**2), 1)
    offset = np.sqrt(max(1 - power, 0.1))
    own = swings[lead].conj() * np.clip(abs(readings.values[lead]) - offset, 0, 2) / moving
    scales = Scales(np.full(len(elements.sizes), power / moving), noise=T["noise0"] * power)
    return Belief.start(Unknowns.start(elements, complex(offset), own), scales, count, power / 2)


def refine(belief: Belief, readings: Readings, rng: np.random.Generator, rounds: int, steps: int = 1) -> Fit:
    """Alternate `steps` Gauss-Newton steps with new estimates of the scales, the blur and the outliers."""
    for _ in range(rounds):
        for _ in range(steps):
            fit = step(belief, readings)
            belief = fit.belief
        belief = Belief(belief.unknowns, _scales(fit), _blur(fit, rng), _trust(fit), _tilt(fit))
    return replace(fit, belief=belief)


def extend(fit: Fit, readings: Readings, rng: np.random.Generator) -> Belief:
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


def step(belief: Belief, readings: Readings) -> Fit:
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
    outliers = T["nu"] / 2 * np.sum(linear.per_row(belief.trust - 1 - np.log(belief.trust)))
    log_evidence = np.log(linear.weight).sum() - cost / 2 - gaussian.log_volume - outliers
    return Fit(belief, linear, gaussian, deviation, target - gaussian.design @ shift, float(log_evidence))


def _scales(fit: Fit) -> Scales:
    """One fixed-point step towards the scales of greatest marginal likelihood."""
    old, linear, unknowns = fit.belief.scales, fit.linear, fit.unknowns

    def ratio(found: float, expected: float, doubt: float = 1.0) -> float:
        return float(np.clip((found + doubt) / (expected + doubt), 0.2, 5))

    squares, learned = (unknowns.values / fit.deviation) ** 2, fit.gaussian.learned
    spans = [slice(2 * span.start, 2 * span.stop) for span in unknowns.elements.spans]
    own = old.own * [ratio(squares[span].sum(), learned[span].sum(), T["own_pull"]) for span in spans]
    drift = old.drift * ratio(squares[unknowns.parts[3]].sum(), learned[unknowns.parts[3]].sum(), 2)
    shares = np.array([np.full_like(linear.power, old.noise), old.jitter * linear.power]) / linear.variance
    found, expected = shares @ fit.residuals**2, shares @ fit.gaussian.freedom
    own = np.maximum(own, 1e-9 / unknowns.elements.size)
    moving = unknowns.elements.weight**2 * (1 if unknowns.elements.parked is None else ~unknowns.elements.parked)
    missing = linear.readings.least_swing - T["wv"] * moving @ np.abs(unknowns.gains - unknowns.own) ** 2
    return Scales(
        own=own * max(missing / (moving @ own[unknowns.elements.panel] + 1e-30), 1),
        noise=max(min(old.noise * ratio(found[0], expected[0], 0.3), linear.readings.most_noise), _LEAST_NOISE),
        jitter=float(np.clip(old.jitter * ratio(found[1], expected[1], 0.3), 1e-9, linear.readings.most_jitter)),
        drift=float(np.clip(drift, 1e-6, T["maxdrift"])),
    )


def _blur(fit: Fit, rng: np.random.Generator) -> Reals:
    if fit.linear.readings.coherent:
        return fit.belief.blur
    offset, gains = fit.deviations(rng, _DRAWS)
    across = ((offset + fit.linear.swings @ gains.T) * np.exp(-1j * np.angle(fit.linear.field))[:, None]).imag
    return T["damp"] * fit.belief.blur + (1 - T["damp"]) * T["blur"] * np.mean(across**2, axis=1)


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
