"""Finding a tone in a capture, following it from one capture to the next, and measuring its amplitude."""

import math

import numpy as np
from numpy.typing import NDArray

from irsctl_units.arrays import Complexes, Reals
from irsctl_units.decibels import amplitude_to_db, db_to_amplitude

FULL_SCALE = 2048  # counts of the 12-bit converter

_HALF_WIDTH = 2  # bins summed on each side; a Hann window leaves under 0.01 dB outside them
_REACH = 4  # bins that the tone may move between captures and still be followed without a search
_QUANTISATION_NOISE = 1 / 6  # counts squared, I and Q together

# Thresholds on amplitude, in units of the noise in one bin. Noise passes x once in exp(x^2) bins.
_FOLLOW = 3.5
_DETECT = 5.0  # for a line anywhere in the search, where noise has a thousand bins to try
_MOST_AVERAGED = 64  # spectra, in the search for a weak tone; with more, the filters' ripple would count


class ToneTracker:
    """Tells the tone from spurs by the one thing that sets it apart: the surface changes its level.

    It starts on a line at `likely_offset_hz`, or else on the strongest, and stays there through a null.
    It moves to another line only when that one has changed, and the present one has either vanished or
    never changed at all.
    """

    def __init__(
        self,
        samples: int,
        sample_rate_hz: float,
        expected_hz: float,
        search_hz: float,
        likely_offset_hz: float | None = None,
    ) -> None:
        self.sample_rate_hz, self.expected_hz = sample_rate_hz, expected_hz
        window = np.hanning(samples + 1)[:-1]
        self._window = window / math.sqrt(samples * np.sum(window**2))  # bins then sum to the power
        self._least_noise = math.sqrt(_QUANTISATION_NOISE / samples)
        self._bin_hz = sample_rate_hz / samples
        self._middle = math.ceil(min(search_hz, 0.9 * abs(expected_hz)) / self._bin_hz) + _HALF_WIDTH + 1
        self._bins = round(expected_hz / self._bin_hz) + np.arange(-self._middle, self._middle + 1)
        self._tone: int | None = None  # index into _bins, as is the next
        self._likely: int | None = None
        if likely_offset_hz is not None and self.covers(expected_hz + likely_offset_hz):
            self._likely = round((expected_hz + likely_offset_hz) / self._bin_hz) - int(self._bins[0])
        self._responds = False  # the line followed has been seen to change
        self._usual: Reals | None = None  # running mean of each bin's level
        self._gain_db = 0.0
        self._summed, self._summed_count = np.zeros(len(self._bins)), 0  # of the spectra that showed no tone

    @property
    def offset_hz(self) -> float | None:
        """How far the tone is from where it should be; None until one is found."""
        return self._offset_hz(self._tone)

    @property
    def likely_offset_hz(self) -> float | None:
        return self._offset_hz(self._likely if self._tone is None else self._tone)

    def covers(self, baseband_hz: float) -> bool:
        """Return whether a line at this frequency could be taken for the tone."""
        return bool(self._bins[0] <= baseband_hz / self._bin_hz <= self._bins[-1])

    def spectra(self, counts: NDArray[np.complex64]) -> Complexes:
        """Return the (channels, bins) spectra of (channels, samples) counts, over the band searched."""
        return np.fft.fft(counts * self._window)[:, self._bins]

    def amplitudes(self, spectra: Complexes) -> Complexes:
        """Return each channel's rms counts around the tone, with its phase against the first channel."""
        at = next(place for place in (self._tone, self._likely, self._middle) if place is not None)
        around = spectra[:, max(at - _HALF_WIDTH, 0) : at + _HALF_WIDTH + 1]
        sizes = np.maximum(np.linalg.norm(around, axis=1), self._least_noise)
        phases = np.angle(around @ around[0].conj())
        return sizes * np.exp(1j * (phases - phases[0]))

    def follow(self, spectra: Complexes, gain_db: float) -> bool:
        """Look for the tone in one capture. Returns whether it was found at a new place."""
        power = np.mean(np.abs(spectra) ** 2, axis=0)
        level = np.sqrt(np.convolve(power, np.ones(2 * _HALF_WIDTH + 1), "same"))
        median = np.partition(power, self._middle)[self._middle]
        noise = max(math.sqrt(median / math.log(2)), self._least_noise)  # noise bins are exponential
        moved = self._track(np.sqrt(power) / noise, self._change_db(level, noise, gain_db))
        if self._tone is None:
            moved = self._integrate(power / noise**2)
        if moved:
            self._usual = level  # so that a return to the old place counts as a change too
        return moved

    def _offset_hz(self, place: int | None) -> float | None:
        return None if place is None else float(self._bins[place] * self._bin_hz - self.expected_hz)

    def _change_db(self, level: Reals, noise: float, gain_db: float) -> Reals:
        """Return how far each bin is from its usual level; zero where noise or a gain step explains it."""
        usual = level if self._usual is None else self._usual
        step = db_to_amplitude(gain_db - self._gain_db)  # a spur may follow the gain, or arise after it
        explained = np.clip(level, usual * min(step, 1), usual * max(step, 1))
        self._usual = usual + (level - usual) / 4 if step == 1 else level
        self._gain_db = gain_db
        change_db = np.abs(amplitude_to_db((level + noise) / (explained + noise)))
        return np.where(np.abs(level - explained) > _DETECT * noise, change_db, 0.0)

    def _track(self, spectrum: Reals, change_db: Reals) -> bool:
        inner = spectrum[1:-1]
        lines = 1 + np.flatnonzero((inner > _FOLLOW) & (inner >= spectrum[:-2]) & (inner >= spectrum[2:]))
        rivals = lines[spectrum[lines] > _DETECT]
        least = 0.0  # the amplitude that a rival needs
        if (last := self._likely if self._tone is None else self._tone) is not None:
            self._responds |= bool(change_db[last] > 1)
            near = lines[np.abs(lines - last) <= _REACH]
            if near.size:
                self._tone = int(near[np.argmax(spectrum[near])])
                # A line 30 dB below a new one may be only that one's skirt, whatever it did before.
                least = spectrum[self._tone] * (30 if self._responds else 0.1)
        if self._tone is not None:
            rivals = rivals[(change_db[rivals] > 3) & (np.abs(rivals - self._tone) > _REACH)]
        rivals = rivals[spectrum[rivals] > least]
        if not rivals.size:
            return False
        self._tone = int(rivals[np.argmax(spectrum[rivals])])
        self._responds = False
        return True

    def _integrate(self, power: Reals) -> bool:
        """Seek a tone too weak for one capture by non-coherent integration, at the same false-alarm rate."""
        if self._summed_count == _MOST_AVERAGED:
            self._summed, self._summed_count = 0 * power, 0
        self._summed += power
        self._summed_count += 1
        best = int(np.argmax(self._summed))
        ratio = self._summed[best] / self._summed_count
        # The Chernoff bound on the tail of a sum of exponentials.
        if ratio > 1 and self._summed_count * (ratio - 1 - math.log(ratio)) > _DETECT**2:
            self._tone = best
        return self._tone is not None
