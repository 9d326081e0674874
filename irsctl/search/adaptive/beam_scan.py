"""A posterior over the beams that might be the right one, and the probes that narrow it fastest.

The hypotheses are a grid of slopes, wavefronts and signal levels. Each probe starts as the quantised sum
of the likeliest beams, and is then shaped to light as much of the probability as the signal can bear. On a
link where random patterns read only noise, that becomes a sweep of a few beams at a time.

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
# One more level has a direct path beside the wave. Higher values favour rooms where that path is strong.
_DIRECT_LEVEL, _DIRECT_PRIOR = 0.6, 0.5
_DIRECT_RIDGE = 1.5  # prior precision of a direct path's term; less costs evidence where there is none
_NO_WAVE = 0.3  # prior probability; a higher one leaves rich scattering to the fit sooner
_LEAST_SHARE = 0.15  # of the surface's power, for a wave to be worth a scan
_MODEL_ERROR = 0.03  # of the readings' variance, which no single wave explains; less locks on by chance
_RAYLEIGH_VARIANCE = 0.078  # of the fourth root of noise power, over its squared mean
_LIKENESS_PRICE = 2.0  # on a reading's weight, per like pattern; less takes an echo for the main wave
_FRONTS_PER_SLOPE = 4  # among the likeliest waves; more let one broad peak fill the list
_POSTERIOR_SHARE = 0.6  # of the scan's log posterior, in a candidate's prior; more counts the readings twice
_AIMED = 0.6  # share of a beam's full gain at which a pattern tests the wave; less locks on to wrong ones
# A reading tells little of a wave that it hears below the first SNR, and no more beyond the second. Lower
# ones test more waves at once, but less surely.
_USEFUL_SNR, _AMPLE_SNR = 4.0, 25.0
_PROBED_MASS = 0.2  # probability at which a probe starts with no further beam; more confirms a wave later
_MOST_BEAMS = 8  # that a probe starts with; with more it is no better than a random pattern
_SHAPING_STEPS = 3  # more find a wave slightly sooner, and each takes as long as taking in a reading

_Grid = NDArray[np.float32]  # (..., wavefronts, slopes)
_Fields = NDArray[np.complex64]  # (wavefronts, slopes)


class BeamScan:
    """The posterior over the main wave of one aperture, built up reading by reading."""

    def __init__(self, aperture: Aperture, table: Complexes, rng: np.random.Generator) -> None:
        """`table` holds the (N, S) centred reflections, with 0 for elements that have no effect."""
        self.aperture, self.rng = aperture, rng
        self._elements = aperture.span.start + aperture.window
        self._table = table[self._elements]
        self._size = size = max(int(self._table.any(axis=1).sum()), 1)
        self._one_bit = len(aperture.panel.cell) == 2
        self.beam_gain = size * (0.4 if self._one_bit else 0.8)  # over a random pattern
        self._fronts, prior = aperture.wavefronts
        self._slopes, self._grid = aperture.slopes(aperture.window_shape), oversampled(aperture.window_shape)
        waves = aperture.waves(self._fronts, window=True)
        waves /= np.sqrt(size * np.mean(np.abs(waves) ** 2, axis=1, keepdims=True))
        self._front_waves = waves.reshape(-1, *aperture.window_shape)
        self._down, self._across = (
            np.exp(2j * np.pi * np.outer(np.arange(side), fft.fftfreq(count))).astype(np.complex64)
            for side, count in zip(aperture.window_shape, self._grid, strict=True)
        )
        self.no_wave = _NO_WAVE  # the probability of that
        self.level_chances = np.full(len(LEVELS) + 1, 1 / (len(LEVELS) + 1))
        self._share = 1.0  # of the power, that patterns or noise make vary
        self._restart()
        self._prior = np.outer(prior, aperture.slope_prior(aperture.window_shape)).astype(np.float32)
        self._untested: _Grid  # the posterior, less what this round's probes have lit
        self._set_posterior(self._prior)

    def reflections(self, readings: Readings) -> Complexes:
        """Return the (M, window) centred reflections of the readings' patterns."""
        return self._table[np.arange(len(self._table)), readings.states[:, self._elements]]

    def update(self, readings: Readings) -> None:
        """Take in the readings that are new."""
        amplitudes, censored = np.abs(readings.values), float(readings.censored.mean())
        self._share = max(surface_power(amplitudes[:16]), censored)
        if not 0.3 < self._share / self._summed_share < 3:
            self._restart()
        roots = np.sqrt(amplitudes)
        reflections = self.reflections(readings)
        for row in range(len(self._weights), len(roots)):
            # Echoes give similar patterns similar readings, so a pattern counts less the more were like it.
            likeness = np.abs(reflections[:row] @ reflections[row].conj()) ** 2 / self._size**2
            weight = 1 / (1 + _LIKENESS_PRICE * (1 - readings.noise_chance) * np.sum(likeness**2))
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
    def weak_chance(self) -> float:
        """The probability that the wave gives a random pattern less than its noise and echoes do."""
        return float(self.level_chances[:-1] @ (LEVELS < 1))

    @property
    def tested(self) -> bool:
        """Whether some pattern was aimed at the likeliest wave."""
        return bool(self._most_gain.flat[self._posterior.argmax()] > _AIMED * self.beam_gain)

    def likeliest(self, count: int) -> tuple[Reals, Reals]:
        """Return the (count, C) coefficients of the likeliest waves, and a (count,) log prior for each."""
        slopes = np.argsort(-self._posterior.max(axis=0), kind="stable")[:count]
        fronts = np.argsort(-self._posterior[:, slopes], axis=0, kind="stable")[:_FRONTS_PER_SLOPE]
        slopes = np.broadcast_to(slopes, fronts.shape).ravel()
        kept = np.argsort(-self._posterior[fronts.ravel(), slopes], kind="stable")[:count]
        front, slope = fronts.ravel()[kept], slopes[kept]
        odds = self._posterior[front, slope] / self._posterior.max() + 1e-30
        log_prior = np.log(self._prior[front, slope], dtype=float) + _POSTERIOR_SHARE * np.log(odds)
        return self._fronts[front] + self._slopes[slope], log_prior

    def probe_gains(self) -> Complexes:
        """Return (window,) gains to which the next pattern should be matched.

        Each step matches them to the sum of all the waves, weighted by their probability and by how much
        more a reading would tell of each if it were lit more strongly.
        """
        levels = self._levels / self._share
        gains = self._likely_beams(self.rng.choice(levels, p=self.level_chances))
        level = float(self.level_chances @ (levels / (1 + levels)))
        for step in range(_SHAPING_STEPS + 1):
            states = (gains[:, None] * self._table).real.argmax(axis=1)
            fields = self._fields(self._table[np.arange(len(states)), states])
            snr = level * (np.square(fields.real) + np.square(fields.imag))
            if step < _SHAPING_STEPS:
                weights = self._untested * snr / (snr + _USEFUL_SNR) * np.exp(snr / -_AMPLE_SNR)
                gains = self._sum_of_waves(weights * fields.conj())
        self._untested = self._untested / (1 + np.square(snr / _USEFUL_SNR))
        return gains

    def _likely_beams(self, level: float) -> Complexes:
        """Return the (window,) sum of as many likely and distinct waves as could be heard at `level`."""
        most = np.clip(level * self.beam_gain // _USEFUL_SNR, 1, _MOST_BEAMS)
        mass = self._untested.sum(axis=0).reshape(self._grid) * self.rng.uniform(0.9, 1, self._grid)
        amplitudes, beams, covered = np.zeros(self._untested.shape, np.complex64), 0, 0.0
        while beams < most and covered < _PROBED_MASS:
            slope = int(mass.argmax())
            near = mass[self._around(slope, 1)].sum()
            turn = np.exp(2j * np.pi * self.rng.random())
            amplitudes[self._untested[:, slope].argmax(), slope] = np.sqrt(near + 1e-20) * turn
            mass[self._around(slope, 1)] *= 0.1
            mass[self._around(slope, 2)] *= 0.3
            beams, covered = beams + 1, covered + near
        return self._sum_of_waves(amplitudes)

    def _fields(self, reflections: Complexes) -> _Fields:
        """Return the field of every wave under a pattern's (window,) reflections."""
        lit = self._front_waves * reflections.reshape(self.aperture.window_shape).astype(np.complex64)
        rows = (lit.reshape(-1, len(self._across)) @ self._across).reshape(len(lit), len(self._down), -1)
        return np.asarray(self._down.T @ rows, np.complex64).reshape(len(lit), -1)

    def _sum_of_waves(self, amplitudes: _Fields) -> Complexes:
        """Return the (window,) sum of all the waves at these amplitudes: the transpose of `_fields`."""
        rows = amplitudes.reshape(-1, self._grid[1]) @ self._across.T
        planes = self._down @ rows.reshape(len(amplitudes), self._grid[0], -1)
        return np.sum(planes * self._front_waves, axis=0).ravel().astype(complex)

    def _around(self, slope: int, reach: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        (rows, columns), steps = self._grid, np.arange(-reach, reach + 1)
        return (slope // columns + steps[:rows, None]) % rows, (slope + steps[:columns]) % columns

    def rescale(self, factor: float) -> None:
        """Allow for a change of unit that multiplies all the amplitudes by `factor`."""
        self._products *= factor**0.5
        self._linear[:2] *= factor**0.5

    def _restart(self) -> None:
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
        fields = self._fields(reflections)
        gain = np.square(fields.real) + np.square(fields.imag)
        np.maximum(self._most_gain, gain, out=self._most_gain)
        scale = weight**0.5
        for level, products, squares in zip(
            self._levels.tolist(), self._products, self._squares, strict=True
        ):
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
        total, power = float(weights @ roots**2), max(float(weights.sum()) - 1, 0) / 2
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
        rates = np.minimum(self._levels / self._share, 0.4)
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
        self._untested = self._posterior
