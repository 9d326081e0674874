"""Refine the scan's likeliest waves off its grid, and say how well each explains the amplitudes.

They are fitted together by Gauss-Newton steps, each with a direct path of its own, and the worse half is
dropped after every step or two (successive halving). As in the scan, errors are those of the roots of the
amplitudes.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from irsctl.search.adaptive.aperture import Aperture
from irsctl.search.adaptive.beam_scan import BeamScan
from irsctl_calibration.fit.parameters import Elements, Parameters
from irsctl_calibration.fit.readings import Readings, surface_power
from irsctl_calibration.fit.state import FitState, Variances
from irsctl_units.arrays import Complexes, Reals

_STARTS = 96  # waves taken from the scan; more find the wave a reading or two sooner, and take longer
_SURVIVORS = (64, 32, 16, 16, 12)  # after each step; more are slower, and drop the true wave less often
_ODDS_BONUS = 2.0  # since a wave's prior is that of one grid point, and its neighbours lead to it too
_PRIOR_DEVIATIONS = np.repeat([0.6, 0.8], [5, 3])  # of levels and slopes; of curvatures. More fit by chance
_MODEL_ERROR = 0.15  # of the surface's power, added to the squared errors; less locks on by chance
_DISTINCT = 0.5  # overlap in power, under which two waves are both kept; more spends probes on near copies
_BEYOND_DOUBT = 25.0  # log odds at which a wave needs no test, as in a log that never aimed at it
_AIMED = 7.0  # field that tests a wave, over a random pattern's; less locks on sooner, and more often wrongly
_ECHO_SHARE = 0.15  # of a wave's power, that echoes and diffuse scattering are at first taken to add
_REFINED = 5  # coefficients: the slopes and curvatures


@dataclass(frozen=True, eq=False)
class LosCandidate:
    """A wave that may explain the readings: amplitude = |offset + strength * sum(reflections * wave)|."""

    aperture: Aperture
    coefficients: Reals
    offset: complex
    strength: float
    misfit: float  # variance of the amplitudes that is left
    log_odds: float  # against there being no wave
    tested: bool  # some pattern was aimed at it, or the odds leave no doubt

    @property
    def gains(self) -> Complexes:
        return np.asarray(self.strength * np.exp(self.aperture.shapes @ self.coefficients), complex)

    def is_among(self, parameters: Parameters) -> bool:
        """Return whether a fit's waves already include this one."""
        wanted = self.gains / np.linalg.norm(self.gains)
        waves = [(wave, part) for wave, part in parameters.wave_parts if wave.span == self.aperture.span]
        fitted = (wave.gains(parameters.values[part]) for wave, part in waves)
        return any(abs(np.vdot(gains, wanted)) > 0.9 * np.linalg.norm(gains) for gains in fitted)

    def start(self, elements: Elements, readings: Readings) -> FitState:
        """Return a state of the link fit that holds this wave. Misfit that is not noise counts as diffuse."""
        noise = max(min(readings.repeat_variance, self.misfit), 0.1 * self.misfit, 1e-6)
        diffuse = _ECHO_SHARE * self.strength**2 + max(self.misfit - 2 * noise, 0) / len(self.aperture.window)

        def turned(turn: complex) -> Parameters:
            wave = self.aperture.wave(self.coefficients, turn * self.strength)
            return Parameters.start(elements, turn * self.offset).with_wave(*wave).changed(floor=noise)

        parameters = turned(1 + 0j)
        if readings.coherent:
            parameters = turned(
                np.exp(1j * np.angle(np.vdot(parameters.field(readings.states), readings.values)))
            )
        variances = Variances(np.full(len(elements.sizes), diffuse + 1e-12), noise)
        return FitState.start(
            parameters, variances, len(readings.values), max(self.misfit - noise, 0.1 * noise)
        )


def find_candidates(scan: BeamScan, readings: Readings) -> list[LosCandidate]:
    """Return distinct waves that may explain the readings, the likeliest first."""
    aperture, reflections, amplitudes = scan.aperture, scan.reflections(readings), np.abs(readings.values)
    size = np.sqrt(np.mean(np.sum(np.abs(reflections) ** 2, axis=1))) + 1e-30
    trials = _Trials(aperture, (reflections / size).astype(np.complex64), readings)
    trials.start(*scan.likeliest(_STARTS if len(amplitudes) <= 64 else _STARTS // 4))
    for count in _SURVIVORS:
        trials.improve(count)
    log_odds, waves = trials.log_odds + _ODDS_BONUS, trials.waves()
    aimed = np.abs(waves @ trials.reflections.T).max(axis=1) > min(_AIMED, 0.45 * len(aperture.window) ** 0.5)
    waves /= np.linalg.norm(waves, axis=1, keepdims=True)
    overlap = np.abs(waves @ waves.conj().T) ** 2
    kept: list[int] = []
    for index in range(len(waves)):
        if (overlap[index, kept] < _DISTINCT).all():
            kept.append(index)
    misfits = trials.misfits()
    return [
        LosCandidate(
            aperture,
            trials.coefficients[index],
            complex(*trials.levels[index, :2]),
            trials.levels[index, 2] / size,
            float(misfits[index]),
            float(log_odds[index]),
            bool(aimed[index] or log_odds[index] > _BEYOND_DOUBT),
        )
        for index in kept
    ]


class _Trials:
    """K waves that are being fitted to the same M amplitudes."""

    def __init__(self, aperture: Aperture, reflections: Complexes, readings: Readings) -> None:
        self.reflections, self._readings = reflections, readings
        self._amplitudes = np.abs(readings.values)
        self._aperture = aperture
        turned = 1j * aperture.phases[aperture.window, :_REFINED].T.astype(np.float32)[:, None] * reflections
        self._with_derivatives = np.concatenate([reflections[None], turned]).reshape(-1, len(turned[0, 0])).T
        # Similar patterns read alike in any room, but for the noise. This undoes that correlation.
        likeness, white = reflections @ reflections.conj().T, 0.2 + 0.7 * readings.noise_chance
        covariance = (1 - white) * (0.62 * np.abs(likeness) ** 2 + 0.38 * likeness.real)
        identity = np.eye(len(likeness))
        factor = np.linalg.cholesky(covariance + white * identity)
        self.whiten = solve_triangular(factor, identity, lower=True, check_finite=False)
        self._roots, constant = 2 * np.sqrt(self._amplitudes), self.whiten.sum(axis=1)
        flat = self.whiten @ self._roots
        flat -= constant * (constant @ flat) / (constant @ constant)
        hidden = 0.06 * readings.cutoff**2 * readings.censored.sum()  # scatter that the cut-off removed
        self._padding = hidden + _MODEL_ERROR * surface_power(self._amplitudes[:16])
        self._flat_squares = flat @ flat + self._padding

    def waves(self) -> Complexes:
        """Return the (K, window) waves."""
        return self._aperture.waves(self.coefficients, window=True)

    def start(self, coefficients: Reals, log_prior: Reals) -> None:
        """Begin each wave twice: stronger than the direct path, and weaker."""
        self.coefficients = coefficients
        fields, powers = self.waves() @ self.reflections.T, self._amplitudes**2
        # power = |offset|^2 + strength^2 |field|^2 + 2 Re(conj(offset) strength field), and the last term's
        # regression gives the product of offset and strength. Strong readings vary more, as in any fading.
        weights = 1 / (powers + powers.mean() + 1e-30)
        fields = fields - (fields @ weights)[:, None] / weights.sum()
        product = fields @ (weights * powers) / (np.abs(fields) ** 2 @ weights + 1e-20)
        total = np.median(powers) / 0.8 + 1e-12
        size = np.clip(np.abs(product), 1e-3 * total, 0.45 * total)
        large = np.sqrt(total / 2 + np.sqrt(total**2 / 4 - size**2))
        offset = np.concatenate([large, size / large]) * np.tile(np.exp(1j * np.angle(product)), 2)
        self.levels = np.column_stack([offset.real, offset.imag, np.concatenate([size / large, large])])
        self.coefficients, self.log_prior = np.tile(coefficients, (2, 1)), np.tile(log_prior, 2)
        self._moved = np.zeros((len(offset), len(_PRIOR_DEVIATIONS)))  # from the prior's mean
        self._moved[:, :3] = self.levels

    def improve(self, count: int) -> None:
        """Take one Gauss-Newton step with every wave, and keep the likeliest `count`, in order."""
        readings, rows = self._readings, len(self._amplitudes)
        sums = (self.waves() @ self._with_derivatives).reshape(-1, 1 + _REFINED, rows)
        strength, sizes = self.levels[:, 2, None], self._expected(sums[:, 0])
        fields = (self.levels[:, 0] + 1j * self.levels[:, 1])[:, None] + strength * sums[:, 0]
        turn = (fields.conj() * sizes**-1.5 * (sizes > readings.cutoff + 1e-6))[:, None]
        jacobian = np.concatenate([turn.real, -turn.imag, (turn * sums).real], axis=1)
        jacobian[:, 3:] *= strength[:, None]
        jacobian = (jacobian.reshape(-1, rows) @ self.whiten.T).reshape(jacobian.shape)
        errors = (self._roots - 2 * np.sqrt(sizes)) @ self.whiten.T
        squares = np.sum(errors**2, axis=1) + self._padding
        variance = squares / max(rows - 4, 1)
        precision = variance[:, None] / _PRIOR_DEVIATIONS**2
        normal = jacobian @ jacobian.transpose(0, 2, 1) + precision[:, None] * np.eye(len(_PRIOR_DEVIATIONS))
        gradient = np.einsum("kpm,km->kp", jacobian, errors) - precision * self._moved
        change = np.linalg.solve(normal, gradient[..., None])[..., 0]
        # The Laplace approximation of each wave's evidence. A step gains somewhat less than it promises.
        occam = np.linalg.slogdet(normal)[1] - np.log(precision).sum(axis=1)
        occam += np.sum((self._moved / _PRIOR_DEVIATIONS) ** 2, axis=1)
        squares = np.maximum(squares - 0.5 * np.sum(change * gradient, axis=1), 0.3 * squares)
        log_odds = (rows - 1) / 2 * np.log(self._flat_squares / squares) - occam / 2 + self.log_prior
        self.coefficients[:, :_REFINED] += change[:, 3:]
        best = np.argsort(-log_odds, kind="stable")[:count]
        self.levels, self.coefficients = (self.levels + change[:, :3])[best], self.coefficients[best]
        self._moved, self.log_prior = (self._moved + change)[best], self.log_prior[best]
        self.log_odds: Reals = log_odds[best]

    def misfits(self) -> Reals:
        """Return the (K,) variance of the amplitudes that each wave leaves."""
        errors = (self._amplitudes - self._expected(self.waves() @ self.reflections.T)) @ self.whiten.T
        return (np.sum(errors**2, axis=1) + self._padding) / max(len(self._amplitudes) - 3, 1)

    def _expected(self, sums: Complexes) -> Reals:
        """Return the (K, M) amplitudes, from each wave's sums. Echoes and noise fill a wave's nulls."""
        x, y, strength = self.levels.T[..., None]
        power = (x + strength * sums.real) ** 2 + (y + strength * sums.imag) ** 2 + 0.08 * strength**2
        return np.sqrt(np.maximum(power + self._readings.noise_floor, self._readings.cutoff**2) + 1e-12)
