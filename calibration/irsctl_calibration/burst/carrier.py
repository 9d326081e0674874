"""Find the carrier in a capture, and mix it down to a few samples a slot."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from irsctl_calibration.burst.samples import Samples
from irsctl_units.arrays import Complexes, Reals

_KEPT_PER_SLOT = 10  # samples after decimation: fewer are quicker, but blur the edges of the slots
_BINS_PER_SLOT_RATE = 8  # the spectrum's resolution: the carrier is refined later
_MOST_SEGMENTS = 4096  # averaged in the spectrum: enough to show a burst 15 dB below the noise
_PEAKS_TRIED = 2  # the strongest may be an interferer


@dataclass(frozen=True, eq=False)
class Baseband:
    """Decimated samples with the carrier near 0 Hz. Times are counted in these samples."""

    values: Complexes
    rate_hz: float
    carrier_hz: float  # where the carrier lay in the capture

    @cached_property
    def _running_sum(self) -> Complexes:
        return np.concatenate([[0], np.cumsum(self.values)])

    def means(self, edges: Reals) -> Complexes:
        """Return the mean between each pair of neighbouring edges, which need not be whole numbers."""
        whole = np.clip(edges.astype(np.intp), 0, len(self.values) - 1)
        sums = self._running_sum[whole] + (edges - whole) * self.values[whole]
        return np.diff(sums) / np.diff(edges)

    def moving_mean(self, length: int) -> Complexes:
        """Return the mean of the `length` samples that begin at each sample."""
        return (self._running_sum[length:] - self._running_sum[:-length]) / length

    def retuned(self, by_hz: float) -> "Baseband":
        """Return the samples with the carrier taken to be `by_hz` higher."""
        values = self.values * phasors(-by_hz / self.rate_hz, len(self.values))
        return replace(self, values=values, carrier_hz=self.carrier_hz + by_hz)


def phasors(cycles_per_step: float, count: int) -> Complexes:
    """Return exp(2j pi cycles_per_step k) for k below `count`, as an outer product, which is quicker."""
    steps = np.arange(int(np.sqrt(count)) + 1)
    fine, coarse = (np.exp(2j * np.pi * cycles_per_step * stride * steps) for stride in (1, len(steps)))
    return np.outer(coarse, fine).ravel()[:count]


def carrier_candidates(samples: Samples, sample_rate_hz: float, slot_s: float) -> Iterator[float]:
    """Yield frequencies in Hz at which the carrier may lie, the likeliest first.

    A burst's spectrum is a sinc^2 lobe, with a line at its centre if there is a direct path. Welch's
    periodogram is correlated with that lobe; then again without its lines, in case they are interference.
    """
    per_slot = sample_rate_hz * slot_s
    size = fft.next_fast_len(int(_BINS_PER_SLOT_RATE * per_slot))
    segments = samples[: len(samples) // size * size].reshape(-1, size)
    segments = segments[:: -(-len(segments) // _MOST_SEGMENTS)] * np.hanning(size).astype(np.float32)
    spectrum = np.mean(np.abs(fft.fft(segments, overwrite_x=True)) ** 2, axis=0, dtype=float)
    frequencies_hz = fft.fftfreq(size, 1 / sample_rate_hz)
    lobe = fft.rfft(np.sinc(frequencies_hz * slot_s) ** 2)
    untried = np.ones(size, bool)
    for without_lines in (False, *[True] * _PEAKS_TRIED):
        shown = ndimage.median_filter(spectrum, 9, mode="wrap") if without_lines else spectrum
        best = int(np.argmax(fft.irfft(fft.rfft(shown) * lobe, size) * untried))
        untried &= np.roll(np.abs(frequencies_hz) * slot_s > 1, best)
        yield float(frequencies_hz[best])


def mixed_down(samples: Samples, sample_rate_hz: float, slot_s: float, carrier_hz: float) -> Baseband:
    """Return the samples mixed down by `carrier_hz` and decimated, with the carrier then refined.

    The refinement is the phase advance over half a slot (the pulse-pair estimator). Switching does not
    bias it, because the fields of different slots are uncorrelated.
    """
    factor = max(int(sample_rate_hz * slot_s / _KEPT_PER_SLOT), 1)
    blocks, step = samples[: len(samples) // factor * factor].reshape(-1, factor), carrier_hz / sample_rate_hz
    values = blocks @ (phasors(-step, factor) / factor).astype(np.complex64)
    baseband = Baseband(values * phasors(-step * factor, len(values)), sample_rate_hz / factor, carrier_hz)
    half = round(baseband.rate_hz * slot_s / 2)
    means = baseband.moving_mean(half)
    advance_rad = np.angle(np.vdot(means[:-half], means[half:]))
    return baseband.retuned(advance_rad / (2 * np.pi * half) * baseband.rate_hz)
