"""Find the feed's direction, and a line of sight, on a panel whose coupling is known.

For a given feed the field is linear in the pickup, as on an uncoupled panel, but each element's reflection
then depends on the whole pattern. These effective reflections are solved exactly, for every pattern read
and every feed on a coarse grid of directions.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from irsctl.search.adaptive.aperture import Aperture
from irsctl.search.adaptive.coupled.starts import Guess
from irsctl_calibration.fit.gaussian import Gaussian
from irsctl_calibration.fit.readings import Readings
from irsctl_calibration.model.scattering import EffectiveMedium
from irsctl_units.arrays import Complexes, Reals, States

_FEED_STEP = np.pi / 6  # radians per element. Coupling has a short reach, so a finer grid adds only time
_DISTANCE = 20.0  # wavelengths: 1 / (1 / source distance + 1 / user distance) in a lab
_SHORTLIST = 256  # of the regression on powers, which the dearer fit to amplitudes then ranks
_OCCAM = 12.0  # log odds that the best of all the waves scanned gains by chance
_MOST_FEED_ROWS = 320  # readings that choose the feed; the time grows with their square
_PHASE_ERROR = 0.06  # variance that a wrong phase adds to a weak amplitude, of the typical power
_PROJECTIONS = 6  # of the Gerchberg-Saxton iteration


@dataclass(frozen=True, eq=False)
class Sighting:
    """Two waves that may explain the readings: amplitude = |offset + strength * their field|."""

    feed: Reals  # coefficients of the feed's phase
    product: Reals  # and of the phase of feed times pickup
    offset: complex
    strength: float
    misfit: float  # variance of the amplitudes that is left
    log_odds: float  # against there being no line of sight


class FeedScan:
    """The effective reflections of the patterns read so far, under each feed of the grid."""

    def __init__(self, aperture: Aperture, medium: EffectiveMedium) -> None:
        self.aperture, self.medium = aperture, medium
        steps = np.stack(np.meshgrid(*map(_feed_steps, aperture.shape)), axis=-1)
        self._feeds = np.zeros((steps.size // 2, aperture.phases.shape[1]))
        self._feeds[:, :2] = steps.reshape(-1, 2) * aperture.window_shape / 2
        self._waves = np.exp(1j * self._feeds @ aperture.phases.T).astype(np.complex64)
        # Power readings leave the sign of all phases open, and with it that of the wavefront's curvature.
        self._fronts = np.zeros((2, aperture.phases.shape[1]))
        half_sides = np.multiply(aperture.window_shape, aperture.panel.pitch[::-1]) / 2
        self._fronts[:, [2, 4]] = np.outer([-1, 1], np.pi * half_sides**2 / _DISTANCE)
        self._reflections: list[Complexes] = []  # (feeds, N) for each pattern, relative to the feed's phase
        self._summed = 0
        self._sums: list[np.ndarray] = [np.zeros((), np.float32)] * 7

    def reflections(self, states: States) -> list[Complexes]:
        """Return the effective reflections of (M, N) patterns, which go on from those of the last call."""
        for pattern in states[len(self._reflections) :]:
            t = self.medium.scattering[pattern, None].astype(np.complex64)
            system = np.eye(len(t), dtype=np.complex64) - t * self.medium.paths
            factors = linalg.lu_factor(system, overwrite_a=True, check_finite=False)
            waves = linalg.lu_solve(factors, t * self._waves.T, check_finite=False)
            self._reflections.append(waves.T * self._waves.conj())
        return self._reflections

    def best_feed(self, readings: Readings, fields: Complexes) -> Guess:
        """Return the feed of greatest marginal likelihood under a diffuse pickup, with the gains it gives.

        The readings take their phases from (M,) `fields`, which makes each feed's model linear.
        """
        count = min(len(fields), _MOST_FEED_ROWS)
        reflections, amplitudes = self.reflections(readings.states[:count]), np.abs(readings.values[:count])
        phases = np.exp(1j * np.angle((readings.values if readings.coherent else fields)[:count]))
        # A weak reading's phase is the less certain.
        weights = (
            2 * readings.repeat_variance + 1e-3 * amplitudes**2 + _PHASE_ERROR / (1 + amplitudes**2)
        ) ** -0.5
        mirrored = len(self.medium.cell) == 2 and not readings.coherent
        best = (-np.inf, Guess(self._feeds[0], np.zeros(0, complex), 0))
        for feed, wave in enumerate(self._waves):
            rows = self.medium.dressed(np.array([each[feed] for each in reflections[:count]]) * wave)
            scale = np.sqrt(np.mean(np.sum(np.abs(rows) ** 2, axis=1))) + 1e-30
            rows = np.column_stack([rows / scale, np.ones(count)]).conj() * weights[:, None]
            for turned in (phases, phases.conj()) if mirrored else (phases,):
                posterior = Gaussian((rows * turned[:, None]).view(float) / np.sqrt(2))
                square = (weights * amplitudes) @ posterior.residuals(weights * amplitudes)
                evidence = -count / 2 * np.log(square + 1e-30) - posterior.log_volume_ratio
                if evidence > best[0]:
                    mean = posterior.mean(weights * amplitudes).view(complex) / np.sqrt(2)
                    gains = self.medium.dressed(mean[:-1] / scale) * wave
                    best = evidence, Guess(self._feeds[feed], gains, mean[-1])
        return best[1]

    def sightings(self, states: States, amplitudes: Reals) -> list[Sighting]:
        """Return lines of sight in distinct directions, best first."""
        reflections, aperture = self.reflections(states), self.aperture
        front, feed, slope = self._shortlist(reflections, amplitudes**2)
        products = aperture.slopes(aperture.shape)[slope, : self._fronts.shape[1]] + self._fronts[front]
        waves = np.exp(1j * products @ aperture.phases.T).astype(np.complex64)
        fields = np.array([np.einsum("kn,kn->k", each[feed], waves) for each in reflections]).T
        offsets, strengths, misfits, flat = _fit_amplitudes(fields, amplitudes)
        log_odds = (len(amplitudes) - 3) / 2 * np.log((flat + 1e-12) / (misfits + 1e-12)) - _OCCAM
        found: list[Sighting] = []
        for k in np.argsort(-log_odds, kind="stable")[: _SHORTLIST // 4]:
            if all(np.abs(products[k] - other.product)[:2].max() > 2 for other in found):
                fitted = offsets[k], strengths[k], misfits[k], log_odds[k]
                found.append(Sighting(self._feeds[feed[k]], products[k], *fitted))
        return found

    def _shortlist(self, reflections: list[Complexes], powers: Reals) -> tuple[np.ndarray, ...]:
        """Return the wavefront, feed and slope of the waves on whose field the powers regress best."""
        aperture = self.aperture
        chirps = np.exp(1j * self._fronts @ aperture.phases.T).astype(np.complex64)[:, None]
        for each, read in zip(reflections[self._summed :], powers[self._summed :].tolist(), strict=True):
            spectrum, weight = (
                aperture.spectrum(each * chirps, aperture.shape),
                1 / (1 + read),
            )  # as in fading
            level = spectrum.real**2 + spectrum.imag**2
            terms = (1.0, read, spectrum, read * spectrum, level, read * level, level**2)
            self._sums = [total + weight * term for total, term in zip(self._sums, terms, strict=True)]
        self._summed = len(powers)
        one, power, field, by_field, square, by_square, fourth = self._sums
        # power = |offset|^2 + strength^2 |field|^2 + 2 Re(conj(offset) strength field). The two varying
        # terms are nearly uncorrelated, so each is regressed by itself.
        merit = 2 * np.abs(by_field - power / one * field) ** 2 / (square - np.abs(field) ** 2 / one + 1e-9)
        merit += np.maximum(by_square - power / one * square, 0) ** 2 / (fourth - square**2 / one + 1e-9)
        # Each slope keeps only its best few feeds, so that one beam cannot fill the list.
        rows = merit.reshape(-1, merit.shape[2])
        best = np.argpartition(-rows, min(3, len(rows) - 1), axis=0)[:4]
        order = np.argsort(-np.take_along_axis(rows, best, axis=0), axis=None, kind="stable")[:_SHORTLIST]
        return *np.divmod(best.take(order), merit.shape[1]), order % merit.shape[2]


def _feed_steps(side: int) -> Reals:
    """Return the phase steps, from one element to the next along an axis, that a feed may have.

    All are allowed, however small the pitch: a learned coupling fixes the feed's step only up to pi.
    """
    return np.arange(-np.pi, np.pi - 1e-9, _FEED_STEP) if side > 1 else np.zeros(1)


def _fit_amplitudes(fields: Complexes, amplitudes: Reals) -> tuple[Complexes, Reals, Reals, float]:
    """Fit `|offset + strength * field|` for (K, M) fields, from several phases of the offset.

    Returns (K,) offsets, strengths and mean squared errors, and that error for a constant.
    """
    weights = 1 / (1 + amplitudes / 2)
    weights /= weights.sum()
    mean = (fields @ weights)[:, None]
    centred = fields - mean
    power = (np.abs(centred) ** 2 @ weights + 1e-30)[:, None]
    starts = np.append(1j ** np.arange(4), 0)[:, None, None]
    model = centred + starts * np.sqrt(power)
    for _ in range(_PROJECTIONS):
        phased = weights * amplitudes * model / (np.abs(model) + 1e-30)
        offset = phased.sum(axis=2, keepdims=True)
        strength = np.sum(phased * centred.conj(), axis=2, keepdims=True) / power
        model = offset + strength * centred
    errors = (amplitudes - np.abs(model)) ** 2 @ weights
    best = errors.argmin(axis=0), np.arange(len(fields))
    offsets = ((offset - strength * mean) * np.exp(-1j * np.angle(strength)))[best][:, 0]
    flat = float((amplitudes - amplitudes @ weights) ** 2 @ weights)
    return offsets, np.abs(strength[best][:, 0]), errors[best], flat
