"""Find the feed's direction, and a line of sight, on a panel whose coupling is known.

For a given feed the field is linear in the pickup, as on an uncoupled panel, but each element's reflection
then depends on the whole pattern. These effective reflections are solved exactly, for every pattern read
and every feed on a coarse grid of directions.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from scipy.special import logsumexp

from irsctl.search.adaptive.aperture import Aperture
from irsctl.search.adaptive.coupled.starts import Guess
from irsctl_calibration.fit.gaussian import Gaussian
from irsctl_calibration.fit.readings import Readings
from irsctl_calibration.model.scattering import EffectiveMedium
from irsctl_units.arrays import Complexes, Reals, States

_FEED_STEP = np.pi / 6  # radians per element. Coupling has a short reach, so a finer grid adds only time
_DISTANCE = 20.0  # wavelengths: 1 / (1 / source distance + 1 / user distance) in a lab
_SINE_DEVIATION = 0.45  # of an antenna's angle, down or across; a wider prior finds usual benches later
_REST_SHARE = 0.6  # of a line of sight's mean power: echoes, and what the grid misses. Less trusts it more
_STRONG_POWER = 8.0  # of the typical power, above which a reading's error grows with its amplitude
_SHORTLIST = 64  # waves from each ranking that are refined; more miss the true one less often, and are slower
_SLOPE_STEP, _CURVATURE_STEP = 0.55, 0.4  # of that refinement: a third of the grid, and a share of the whole
_STRONG_DIRECT = 0.55  # of the RMS amplitude
_DIRECT_OCCAM = 4.0  # the log odds that fitting a direct path gains by chance
_MOST_SIGHTINGS = 24  # from which probes choose
_BEAMS = 8  # in one probe; more test more directions, each with less power
_TEMPERING, _DITHER = 0.5, 0.5  # of the log odds, and their noise; a greedier choice tests too few directions
_MOST_FEED_ROWS = 320  # latest readings, which choose the feed; the time grows with their square
_PHASE_ERROR = 0.06  # variance that a wrong phase adds to a weak amplitude, of the typical power
_PROJECTIONS = 6  # of the Gerchberg-Saxton iteration

Amplitudes = TypeVar("Amplitudes", float, Reals)


@dataclass(frozen=True, eq=False)
class Sighting:
    """Two waves that may explain the readings: amplitude = |offset + strength * their field|."""

    feed: Reals  # coefficients of the feed's phase
    product: Reals  # and of the phase of feed times pickup
    offset: complex
    strength: float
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

    def likely_feeds(self, readings: Readings, fields: Complexes) -> list[Guess]:
        """Return each feed with the gains that it gives, by marginal likelihood under a diffuse pickup.

        The readings take their phases from (M,) `fields`, which makes each feed's model linear.
        """
        count = min(len(fields), _MOST_FEED_ROWS)
        reflections, amplitudes = self.reflections(readings.states)[-count:], np.abs(readings.values[-count:])
        phases = np.exp(1j * np.angle((readings.values if readings.coherent else fields)[-count:]))
        # A weak reading's phase is the less certain.
        weights = (
            2 * readings.repeat_variance + 1e-3 * amplitudes**2 + _PHASE_ERROR / (1 + amplitudes**2)
        ) ** -0.5
        mirrored = len(self.medium.cell) == 2 and not readings.coherent
        found = []
        for feed, wave in enumerate(self._waves):
            rows = self.medium.dressed(np.array([each[feed] for each in reflections]) * wave)
            scale = np.sqrt(np.mean(np.sum(np.abs(rows) ** 2, axis=1))) + 1e-30
            rows = np.column_stack([rows / scale, np.ones(count)]).conj() * weights[:, None]
            for turned in (phases, phases.conj()) if mirrored else (phases,):
                posterior = Gaussian((rows * turned[:, None]).view(float) / np.sqrt(2))
                square = (weights * amplitudes) @ posterior.residuals(weights * amplitudes)
                evidence = -count / 2 * np.log(square + 1e-30) - posterior.log_volume_ratio
                mean = posterior.mean(weights * amplitudes).view(complex) / np.sqrt(2)
                gains = self.medium.dressed(mean[:-1] / scale) * wave
                found.append((evidence, Guess(self._feeds[feed], gains, mean[-1])))
        return [guess for _, guess in sorted(found, key=lambda pair: -pair[0])]

    def feeds_for(self, states: States, amplitudes: Reals, gains: Complexes, main: Reals) -> list[Guess]:
        """Return a guess for each feed of the grid, best first, given the (N,) gains up to a factor.

        `main` holds the coefficients of their main wave. With one bit its mirror image competes too.
        """
        images = [(gains, main), (gains.conj(), -main)][: 1 + (len(self.medium.cell) == 2)]
        columns = np.array([each for each, _ in images], np.complex64).T
        fields = np.array([(each @ columns).ravel() for each in self.reflections(states)]).T
        offsets, strengths, misfits, _ = _fit_amplitudes(fields, amplitudes)
        guesses = []
        for k in np.argsort(misfits):
            image, wave = images[k % len(images)]
            guesses.append(Guess(self._feeds[k // len(images)], strengths[k] * image, offsets[k], (wave,)))
        return guesses

    def sightings(self, states: States, amplitudes: Reals) -> list[Sighting]:
        """Return lines of sight in distinct directions, best first.

        Each is judged twice: as the only strong path, and beside a direct path that is fitted too.
        """
        reflections, aperture = self.reflections(states), self.aperture
        self._accumulate(amplitudes)
        alone = _log_odds_alone(amplitudes, *self._sums[:2]) + self._log_prior
        listed = np.concatenate(
            [_best_of_each_slope(alone), _best_of_each_slope(self._merit_beside_direct())]
        )
        front, feed, slope = np.unravel_index(listed, alone.shape)
        products = aperture.slopes(aperture.shape)[slope, : self._fronts.shape[1]] + self._fronts[front]
        waves = np.exp(1j * products @ aperture.phases.T).astype(np.complex64)
        terms = np.array([each[feed] for each in reflections]) * waves  # (M, K, N)
        fields, shifts, odds = self._refined(terms, amplitudes, len(listed) // 2)
        products = products + shifts
        offsets, strengths, misfits, flat = _fit_amplitudes(fields, amplitudes)
        beside = (len(amplitudes) - 3) / 2 * np.log((flat + 1e-12) / (misfits + 1e-12)) - _DIRECT_OCCAM
        # A fit may put a weak wave beside a direct path; only a strong direct path makes that plausible.
        strong = np.abs(offsets) > _STRONG_DIRECT * np.sqrt(np.mean(amplitudes**2))
        beside = np.where(strong, beside + self._log_prior[feed, slope], -np.inf)
        log_odds = np.maximum(odds + self._log_prior[feed, slope], beside)
        apart = np.abs(products[:, None, :2] - products[:, :2]).max(axis=2) > 2
        found: list[Sighting] = []
        left = np.ones(len(listed), bool)
        while left.any() and len(found) < _MOST_SIGHTINGS:
            k = int(np.argmax(np.where(left, log_odds, -np.inf)))
            found.append(Sighting(self._feeds[feed[k]], products[k], offsets[k], strengths[k], log_odds[k]))
            left &= apart[k]
        return found

    def _refined(self, terms: Complexes, amplitudes: Reals, moving: int) -> tuple[Complexes, Reals, Reals]:
        """Judge K waves, given as (M, K, N) terms of their fields, on a finer grid around each.

        Returns (K, M) fields and (K, P) shifts of the coefficients, at the best point for the first `moving`
        waves and unshifted for the rest, and the (K,) log odds without a direct path.
        """
        grid = np.array(list(product((0, -1, 1), repeat=3)))
        shifts = np.outer(grid[:, 2], _CURVATURE_STEP * self._fronts[0])
        shifts[:, :2] = _SLOPE_STEP * grid[:, :2]
        turns = np.exp(1j * self.aperture.phases @ shifts.T).astype(np.complex64)
        fields = (terms.reshape(-1, len(turns)) @ turns).reshape(*terms.shape[:2], -1)
        rest = _REST_SHARE * np.einsum("mkn,mkn->mk", terms.view(np.float32), terms.view(np.float32))
        expected, weights = np.abs(fields) ** 2 + rest[:, :, None], _amplitude_weight(amplitudes)
        sums = np.tensordot(weights * amplitudes, np.sqrt(expected), 1), np.tensordot(weights, expected, 1)
        odds = _log_odds_alone(amplitudes, *sums)
        best = odds.argmax(axis=1) * (np.arange(len(odds)) < moving)
        return (
            fields[:, np.arange(len(best)), best].T,
            shifts[best],
            logsumexp(odds, axis=1) - np.log(len(grid)),
        )

    @cached_property
    def _log_prior(self) -> NDArray[np.float32]:
        """(feeds, slopes) log probability, for one wavefront, that both antennas stand so."""
        aperture, prior = self.aperture, np.ones(1)
        feeds, products = (
            each[:, :2] * 2 / aperture.window_shape for each in (self._feeds, aperture.slopes(aperture.shape))
        )
        for feed, both, pitch in zip(
            feeds.T[:, :, None], products.T, aperture.panel.pitch[::-1], strict=True
        ):
            # Von Mises densities. Adding pi to both steps changes no field, if the kernel's signs alternate.
            cosines = (np.cos(feed) + np.cos(both - feed)) / (2 * np.pi * pitch * _SINE_DEVIATION) ** 2
            prior = prior * np.cosh(np.clip(cosines, -6, 6))
        return np.log(prior / prior.sum() / len(self._fronts)).astype(np.float32)

    def _accumulate(self, amplitudes: Reals) -> None:
        """Add the new readings to the (wavefronts, feeds, slopes) sums from which all waves are ranked."""
        aperture, new = self.aperture, slice(self._summed, None)
        chirps = np.exp(1j * self._fronts @ aperture.phases.T).astype(np.complex64)[:, None]
        for each, read in zip(self._reflections[new], amplitudes[new].tolist(), strict=True):
            field = aperture.spectrum(each * chirps, aperture.shape)
            square, power = field.real**2 + field.imag**2, read**2
            expected = square + _REST_SHARE * square.mean(axis=2, keepdims=True)
            weight, fading = _amplitude_weight(read), 1 / (1 + power)
            terms = (
                *(weight * term for term in (read * np.sqrt(expected), expected)),
                *(fading * term for term in (1.0, power, field, power * field, square)),
            )
            self._sums = [total + term for total, term in zip(self._sums, terms, strict=True)]
        self._summed = len(amplitudes)

    def _merit_beside_direct(self) -> np.ndarray:
        """Return how well the powers regress on each wave's field, as they do beside a strong direct path."""
        one, power, field, by_field, square = self._sums[2:]
        return np.abs(by_field - power / one * field) ** 2 / (square - np.abs(field) ** 2 / one + 1e-6)


def _log_odds_alone(amplitudes: Reals, by_expected: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Return each wave's log likelihood ratio against a constant amplitude, at its best strength.

    The arrays hold weighted sums over the readings: of read times expected amplitude, and of expected power.
    """
    weights = _amplitude_weight(amplitudes)
    total = float(weights @ amplitudes**2) * (1 + 1e-4) + 1e-12
    flat = total - float(weights @ amplitudes) ** 2 / float(weights.sum())
    return (len(amplitudes) - 1) / 2 * np.log(flat / (total - by_expected**2 / (expected + 1e-30)))


def _amplitude_weight(amplitudes: Amplitudes) -> Amplitudes:
    """Return one over the variance of amplitudes, which the grid's coarseness raises for strong ones."""
    return 1 / (1 + amplitudes**2 / _STRONG_POWER)


def _best_of_each_slope(merit: np.ndarray) -> NDArray[np.intp]:
    """Return the flat indices of the best waves. Each slope has one, so that no beam can fill the list."""
    rows = merit.reshape(-1, merit.shape[2])
    best = rows.argmax(axis=0) * rows.shape[1] + np.arange(rows.shape[1])
    return best[np.argsort(-merit.take(best), kind="stable")[:_SHORTLIST]]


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


def sighting_gains(sightings: list[Sighting], aperture: Aperture, rng: np.random.Generator) -> Complexes:
    """Return (N,) gains that sum beams at the likeliest sightings, so that one reading tests them all."""
    log_odds = np.array([each.log_odds for each in sightings]) * _TEMPERING
    chosen = np.argsort(-log_odds - _DITHER * rng.gumbel(size=len(log_odds)))[:_BEAMS]
    phases = np.array([sightings[index].product for index in chosen]) @ aperture.phases.T
    sizes = np.exp((log_odds[chosen] - log_odds.max()) / 2 + 2j * np.pi * rng.random(len(chosen)))
    return sizes @ np.exp(1j * phases)
