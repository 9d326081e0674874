"""Refine the scan's likeliest waves off its grid, and say how well each explains the amplitudes.

They are fitted together by Gauss-Newton steps, each with a direct path of its own, and the worse half is
dropped after every step or two (successive halving).
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from irsctl.search.adaptive.aperture import Aperture
from irsctl.search.adaptive.beam_scan import BeamScan
from irsctl_calibration.fit.parameters import Elements, Parameters
from irsctl_calibration.fit.readings import Readings
from irsctl_calibration.fit.state import FitState, Variances
from irsctl_units.arrays import Complexes, Reals

_STARTS = 96  # waves taken from the scan; more find the wave a reading or two sooner, and take longer
_SURVIVORS = (96, 48, 24, 24, 16, 16)  # after each step
_OCCAM = 15.0  # log odds that the best of all the waves scanned gains by chance
_BEYOND_DOUBT = 25.0  # log odds at which a wave needs no test, as in a log that never aimed at it
_AIMED = 4.0  # a wave's field under a pattern that tests it, in units of what a random pattern gives it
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

    def start(self, elements: Elements, readings: Readings) -> FitState:
        """Return a state of the link fit that holds this wave. Misfit that is not noise counts as diffuse."""
        noise = max(min(readings.repeat_variance, self.misfit), 0.1 * self.misfit, 1e-6)
        diffuse = _ECHO_SHARE * self.strength**2 + _REST * max(self.misfit - 2 * noise, 0) / len(
            self.aperture.window
        )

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


_REST = 1.0


def find_candidates(scan: BeamScan, readings: Readings) -> list[LosCandidate]:
    """Return distinct waves that may explain the readings, the likeliest first."""
    aperture, reflections, amplitudes = scan.aperture, scan.reflections(readings), np.abs(readings.values)
    size = np.sqrt(np.mean(np.sum(np.abs(reflections) ** 2, axis=1))) + 1e-30
    trials = _Trials(aperture, (reflections / size).astype(np.complex64), readings)
    trials.start(*scan.likeliest(_STARTS if len(amplitudes) <= 64 else _STARTS // 4))
    for count in _SURVIVORS:
        trials.improve(count)
    constant = trials.whiten.sum(axis=1)
    flat = trials.whiten @ amplitudes
    flat -= constant * (constant @ flat) / (constant @ constant)
    hidden = 0.06 * readings.cutoff**2 * readings.censored.sum() + 1e-12  # scatter that the cut-off removed
    freedom = max(len(amplitudes) - 3, 1)
    log_odds = (
        freedom / 2 * np.log((flat @ flat + hidden) / (trials.squares + hidden)) + trials.log_prior - _OCCAM
    )
    aimed = np.abs(trials.waves() @ trials.reflections.T).max(axis=1) > min(
        _AIMED, 0.4 * len(aperture.window) ** 0.5
    )
    found: list[LosCandidate] = []
    for index in np.argsort(-log_odds, kind="stable"):
        coefficients, (x, y, strength) = trials.coefficients[index], trials.levels[index]
        if all(np.abs(coefficients - other.coefficients)[:2].max() > 1 for other in found):
            misfit, odds = float(trials.squares[index] + hidden) / freedom, float(log_odds[index])
            tested = bool(aimed[index] or odds > _BEYOND_DOUBT)
            found.append(
                LosCandidate(aperture, coefficients, complex(x, y), strength / size, misfit, odds, tested)
            )
    return found


class _Trials:
    """K waves that are being fitted to the same M amplitudes."""

    def __init__(self, aperture: Aperture, reflections: Complexes, readings: Readings) -> None:
        self.reflections, self._readings = reflections, readings
        self._amplitudes = np.abs(readings.values)
        shapes = aperture.shapes[aperture.window]
        self._phases, self._tapers = shapes.imag.T.astype(np.float32), shapes.real.T.astype(np.float32)
        turned = 1j * self._phases[:_REFINED, None, :] * reflections
        self._with_derivatives = np.concatenate([reflections[None], turned]).reshape(-1, len(shapes)).T
        self._deviation = np.concatenate([[1, 1, 1], 1.25 * np.array(aperture.window_shape), np.full(3, 1.0)])
        # Similar patterns read alike in any room, but for the noise. This undoes that correlation.
        likeness, white = reflections @ reflections.conj().T, 0.2 + 0.7 * readings.noise_chance
        covariance = (1 - white) * (0.62 * np.abs(likeness) ** 2 + 0.38 * likeness.real)
        identity = np.eye(len(likeness))
        factor = np.linalg.cholesky(covariance + white * identity)
        self.whiten = solve_triangular(factor, identity, lower=True, check_finite=False)

    def waves(self) -> Complexes:
        """Return the (K, window) waves."""
        coefficients = self.coefficients.astype(np.float32)
        angles, sizes = coefficients @ self._phases, np.exp(coefficients @ self._tapers)
        waves = np.empty(angles.shape, np.complex64)
        waves.real, waves.imag = sizes * np.cos(angles), sizes * np.sin(angles)
        return waves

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
        self.coefficients, self.log_prior = np.tile(coefficients, (2, 1)), np.tile(_PRIOR * log_prior, 2)

    def improve(self, count: int) -> None:
        """Take one Gauss-Newton step with every wave, and keep the best `count`."""
        readings, rows = self._readings, len(self._amplitudes)
        sums = (self.waves() @ self._with_derivatives).reshape(-1, 1 + _REFINED, rows)
        strength = self.levels[:, 2, None]
        fields = (self.levels[:, 0] + 1j * self.levels[:, 1])[:, None] + strength * sums[:, 0]
        # Echoes and noise fill a wave's nulls.
        sizes = np.sqrt(np.abs(fields) ** 2 + 0.08 * strength**2 + readings.noise_floor + 1e-12)
        turn = (fields.conj() / sizes * (sizes > readings.cutoff))[:, None]
        jacobian = np.concatenate([turn.real, -turn.imag, (turn * sums).real], axis=1)
        jacobian[:, 3:] *= strength[:, None]
        jacobian = (jacobian.reshape(-1, rows) @ self.whiten.T).reshape(jacobian.shape)
        errors = (self._amplitudes - np.maximum(sizes, readings.cutoff)) @ self.whiten.T
        squares = np.sum(errors**2, axis=1)
        precision = (squares / rows + 1e-9)[:, None] / self._deviation**2
        normal = jacobian @ jacobian.transpose(0, 2, 1) + precision[:, None] * np.eye(len(self._deviation))
        gradient = np.einsum("kpm,km->kp", jacobian, errors)
        change = np.linalg.solve(normal, gradient[..., None])[..., 0]
        squares -= 0.7 * np.sum(change * gradient, axis=1)  # a step gains somewhat less than it promises
        self.coefficients[:, :_REFINED] += change[:, 3:]
        best = np.argsort(rows / 2 * np.log(squares + 1e-12) - self.log_prior, kind="stable")[:count]
        self.levels, self.coefficients = (self.levels + change[:, :3])[best], self.coefficients[best]
        self.squares, self.log_prior = squares[best], self.log_prior[best]


_PRIOR = 0.7
