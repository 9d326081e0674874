"""A posterior over the beams that might be the right one, and the probes that narrow it fastest.

The hypotheses are a grid of slopes, wavefronts and signal levels. Each probe is the quantised sum of the
likeliest beams: as many as the signal can bear, but holding little more than half of the probability, so
that either answer rules much out (posterior matching). On a link where random patterns read only noise,
that becomes a sweep of a few beams at a time.

The likelihood is normal in the fourth root of the power. In that unit the scatter is about the same for
noise, for echoes, and for the error that the grid's coarseness leaves in a strong beam.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from irsctl.search.adaptive.aperture import Aperture, oversampled
from irsctl_calibration.fit.readings import Readings, surface_power
from irsctl_units.arrays import Complexes, Reals

# The wave's power under a random pattern, over all other power: noise, echoes and the direct path. Each
# level costs a sixth of the time, and the weakest sets how far under the noise a beam is sought.
LEVELS = np.array([2.0, 0.3, 0.06])
_NO_WAVE = 0.3  # prior probability; a higher one leaves rich scattering to the fit sooner
_LEAST_SHARE = 0.15  # of the surface's power, for a wave to be worth a scan
_MODEL_ERROR = 0.03  # of the readings' variance, which no single wave explains; less locks on by chance
_RAYLEIGH_VARIANCE = 0.078  # of the fourth root of noise power, over its squared mean
_DIRECT_RIDGE = 1.5  # prior precision of a direct path's term; less costs evidence where there is none
_BEAM_SNR = 4.0  # wanted of each beam in a probe: lower tests more beams at once, but less surely
_PROBED_MASS = 0.2
_MOST_BEAMS = 8  # in one probe; with more it is no better than a random pattern
_AIMED = 0.6  # share of a beam's full gain at which a pattern counts as a test of the wave
_POWER = 0.5
_OV=1
_TILT=1.0
_CORR=2
_PER=4
_LEAN=0.6
_TEMPER=1
_DIRECT_PRIOR=0.5
_DIRECT_LEVEL=0.6

_Grid = NDArray[np.float32]  # (..., wavefronts, slopes)


class BeamScan:
    """The posterior over the main wave of one aperture, built up reading by reading."""

    def __init__(self, aperture: Aperture, table: Complexes, rng: np.random.Generator) -> None:
        """`table` holds the (N, S) centred reflections, with 0 for elements that have no effect."""
        self.aperture, self.rng = aperture, rng
        self._elements = aperture.span.start + aperture.window
        self._table = table[self._elements]
        self._size = size = max(np.count_nonzero(self._table.any(axis=1)), 1)
        self._one_bit = len(aperture.panel.cell) == 2
        self.beam_gain = size * (0.4 if self._one_bit else 0.8)  # over a random pattern
        self._fronts, prior = aperture.wavefronts
        self._slopes, self._grid = aperture.slopes(aperture.window_shape), oversampled(aperture.window_shape)
        waves = aperture.waves(self._fronts, window=True)
        waves /= np.sqrt(size * np.mean(np.abs(waves) ** 2, axis=1, keepdims=True))
        self._front_waves = waves.reshape(-1, *aperture.window_shape)
        self._front_overlap = np.abs(waves @ waves.conj().T * (size / waves.shape[1])) ** (2 * _OV)
        self._down, self._across = (
            np.exp(2j * np.pi * np.outer(np.arange(side), fft.fftfreq(count))).astype(np.complex64)
            for side, count in zip(aperture.window_shape, self._grid, strict=True)
        )
        self.no_wave = _NO_WAVE  # the probability of that
        self.level_chances = np.full(len(LEVELS) + 1, 1 / (len(LEVELS) + 1))
        self._share = 1.0  # of the power, that patterns or noise make vary
        self.restart()
        self._prior = np.outer(prior, aperture.slope_prior(aperture.window_shape)).astype(np.float32)
        self._set_posterior(self._prior)

    def reflections(self, readings: Readings) -> Complexes:
        """Return the (M, window) centred reflections of the readings' patterns."""
        return self._table[np.arange(len(self._table)), readings.states[:, self._elements]]

    def update(self, readings: Readings) -> None:
        """Take in the readings that are new."""
        amplitudes, censored = np.abs(readings.values), float(readings.censored.mean())
        self._share = max(surface_power(amplitudes[:16]), censored)
        if not 0.3 < self._share / self._summed_share < 3:
            self.restart()
        roots = np.sqrt(amplitudes)
        reflections = self.reflections(readings)
        for row in range(len(self._weights), len(roots)):
            # Echoes give similar patterns similar readings, so a pattern counts less the more were like it.
            likeness = np.abs(reflections[:row] @ reflections[row].conj()) ** 2 / self._size**2
            weight = 1 / (1 + _CORR * (1 - readings.noise_chance) * np.sum(likeness**2))
            self._add(reflections[row], float(roots[row]), float(weight))
        # A quiet receiver hears what a random pattern gives, so a wave far below that is of no account.
        prior = np.maximum(np.minimum(LEVELS / (_LEAST_SHARE * self._share), 1) ** 3, readings.noise_chance)
        prior = np.append(prior, _DIRECT_PRIOR * prior.sum())
        hidden = float(_RAYLEIGH_VARIANCE * np.sum(roots[readings.censored] ** 2))
        self._infer(roots, prior / prior.sum(), hidden)

    @property
    def certainty(self) -> float:
        """The probability that the true wave's beam overlaps the likeliest beam."""
        near = np.zeros(self._grid, bool)
        near[self._around(int(self._by_slope.argmax()), 3)] = True
        if self._one_bit:  # such a pattern throws a second beam at the opposite slopes
            near |= np.roll(near[::-1, ::-1], 1, axis=(0, 1))
        return (1 - self.no_wave) * float(self._by_slope[near].sum())

    @property
    def tested(self) -> bool:
        """Whether some pattern was aimed at the likeliest wave."""
        return bool(self._most_gain.flat[self._posterior.argmax()] > _AIMED * self.beam_gain)

    def likeliest(self, count: int) -> tuple[Reals, Reals]:
        """Return the (count, C) coefficients of the likeliest waves, and their wavefronts' log priors.

        Each slope keeps two wavefronts at most, so that one broad peak cannot fill the list.
        """
        slopes = np.argsort(-self._posterior.max(axis=0), kind="stable")[:count]
        fronts = np.argsort(-self._posterior[:, slopes], axis=0, kind="stable")[:_PER]
        slopes = np.broadcast_to(slopes, fronts.shape).ravel()
        kept = np.argsort(-self._posterior[fronts.ravel(), slopes], kind="stable")[:count]
        front, slope = fronts.ravel()[kept], slopes[kept]
        return self._fronts[front] + self._slopes[slope], np.log(self._prior[front, slope].astype(float)) + _LEAN * np.log(self._posterior[front, slope] / self._posterior.max() + 1e-30)

    def probe_gains(self) -> Complexes:
        """Return (window,) gains to which the next pattern should be matched: a sum of likely waves."""
        level = self.rng.choice(self._levels, p=self.level_chances) / self._share
        most = int(np.clip(level * self.beam_gain / _BEAM_SNR, 1, _MOST_BEAMS))
        mass = self._untested * self.rng.uniform(0.9, 1, self._grid)
        for axis in (0, 1):  # a beam also lights the slopes beside its own
            mass = mass + 0.4 * (np.roll(mass, 1, axis) + np.roll(mass, -1, axis))
        slopes, weights, covered = [], [], 0.0
        while len(slopes) < most and covered < _PROBED_MASS:
            slopes.append(int(mass.argmax()))
            weights.append(mass.flat[slopes[-1]] + 1e-30)
            near = self._around(slopes[-1], 1)
            covered += self._untested[near].sum()
            self._untested[near] *= 0.2
            mass[near] *= 0.1
            mass[self._around(slopes[-1], 2)] *= 0.3
        fronts = self._best_fronts[slopes]
        rows, columns = np.unravel_index(slopes, self._grid)
        amplitudes = np.power(weights, _POWER) * np.exp(2j * np.pi * self.rng.random(len(slopes)))
        planes = self._down.T[rows, :, None] * self._across.T[columns, None, :]
        return amplitudes @ (self._front_waves[fronts] * planes).reshape(len(slopes), -1)

    def _around(self, slope: int, reach: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        (rows, columns), steps = self._grid, np.arange(-reach, reach + 1)
        return (slope // columns + steps[:rows, None]) % rows, (slope + steps[:columns]) % columns

    def restart(self) -> None:
        """Forget the readings, so that the next update takes them all in again."""
        shape = (len(self._fronts), len(self._slopes))
        self._summed_share = self._share
        self._levels = np.append(LEVELS, _DIRECT_LEVEL * self._share)
        self._weights: list[float] = []
        self._products, self._squares = np.zeros((2, len(self._levels), *shape), np.float32)
        self._linear = np.zeros((7, *shape), np.float32)
        self._most_gain = np.zeros(shape, np.float32)

    def _add(self, reflections: Complexes, root: float, weight: float) -> None:
        """Add one reading to the sums from which every hypothesis's least-squares fit follows."""
        lit = self._front_waves * reflections.reshape(self.aperture.window_shape).astype(np.complex64)
        rows = (lit.reshape(-1, len(self._across)) @ self._across).reshape(len(lit), len(self._down), -1)
        fields = (self._down.T @ rows).reshape(len(lit), -1)
        gain = np.square(fields.real) + np.square(fields.imag)
        np.maximum(self._most_gain, gain, out=self._most_gain)
        scale = weight**0.5
        for level, products, squares in zip(self._levels.tolist(), self._products, self._squares, strict=True):
            square = np.sqrt(weight**2 + weight**2 * level * gain)  # of the expected root, weighted
            squares += square
            mean = np.sqrt(square)
            products += scale * root * mean
        # At the last level a direct path adds a term that is linear in the field, until a beam outgrows it.
        damping = scale * weight**1.5 / (square * mean)
        x, y = fields.real * damping, fields.imag * damping
        pairs = (scale * root, x), (scale * root, y), (mean, x), (mean, y), (x, x), (y, y), (x, y)
        for total, (one, other) in zip(self._linear, pairs, strict=True):
            total += one * other
        self._weights.append(weight)

    def _infer(self, roots: Reals, level_prior: Reals, hidden: float) -> None:
        """Work out the posterior. `hidden` is the scatter that a cut-off has removed from the readings.

        With the readings' scale and variance integrated out, the odds against there being no wave are the
        ratio of the two sums of squared residuals, to the power (M - 1) / 2.
        """
        weights = np.array(self._weights)
        total, power = float(weights @ roots**2), float(_TEMPER * max(weights.sum() - 1, 0) / 2)
        scatter = total - float(weights @ roots) ** 2 / float(weights.sum())
        padding = _MODEL_ERROR * scatter + hidden + 1e-5 * total + 1e-30
        log_odds = np.square(self._products)  # changed in place, since these arrays are the largest
        log_odds /= self._squares
        explained, occam = self._direct_term()
        log_odds[-1] += explained
        np.subtract(total + padding, log_odds, out=log_odds)
        np.log(np.maximum(log_odds, padding, out=log_odds), out=log_odds)
        log_odds *= -power
        log_odds[-1] -= occam
        peak = float(log_odds.max())
        log_odds -= peak
        odds = np.exp(np.maximum(log_odds, -50, out=log_odds), out=log_odds)
        by_level = level_prior * (odds.reshape(len(odds), -1) @ self._prior.ravel())
        for_wave = peak + power * np.log(scatter + padding) + np.log(by_level.sum())
        self.no_wave = float(1 / (1 + (1 / _NO_WAVE - 1) * np.exp(min(for_wave, 50))))
        # A wave is found at a rate that grows with its level, so the probes favour the stronger ones.
        rates = np.minimum(self._levels / self._share, 0.4) ** _TILT
        self.level_chances = by_level * rates / (by_level @ rates)
        self._set_posterior(np.tensordot((level_prior * rates).astype(np.float32), odds, 1) * self._prior)

    def _direct_term(self) -> tuple[_Grid, _Grid]:
        """Return the squares that a direct path explains beside each wave, and the log odds that it costs."""
        root_x, root_y, mean_x, mean_y, xx, yy, xy = self._linear
        per_x, per_y, products = mean_x / self._squares[-1], mean_y / self._squares[-1], self._products[-1]
        along_x, along_y = root_x - products * per_x, root_y - products * per_y
        xx, yy = xx - mean_x * per_x + _DIRECT_RIDGE, yy - mean_y * per_y + _DIRECT_RIDGE
        xy = xy - mean_x * per_y
        determinant = np.maximum(xx * yy - xy * xy, _DIRECT_RIDGE**2)
        explained = (yy * along_x**2 + xx * along_y**2 - 2 * xy * along_x * along_y) / determinant
        return explained, np.log(determinant / _DIRECT_RIDGE**2) / 2

    def _set_posterior(self, odds: _Grid) -> None:
        self._posterior = odds / odds.sum()
        self._by_slope = self._posterior.sum(axis=0, dtype=float).reshape(self._grid)
        caught = self._front_overlap @ self._posterior  # the probability that each beam would test
        self._best_fronts = caught.argmax(axis=0)
        self._untested = caught.max(axis=0).reshape(self._grid).astype(float)  # less this round's probes
