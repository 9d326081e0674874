"""Finding a tone in a capture, following it from one capture to the next, and measuring its power."""

import math

import numpy as np
from numpy.typing import NDArray

FULL_SCALE = 2048  # counts of the 12-bit converter

_SPAN_HZ = 250e3  # either side of where the tone should be: 40 ppm at 6 GHz
_HALF_WIDTH = 2  # bins summed on each side; a Hann window leaves under 0.01 dB outside them
_REACH = 4  # bins that the tone may move between captures and still be followed without a search
_QUANTISATION_NOISE = 1 / 6  # counts squared, I and Q together

# Thresholds on amplitude, in units of the noise in one bin. Noise passes x once in exp(x^2) bins.
_FOLLOW = 3.5
_DETECT = 5.0


class ToneTracker:
    """Tells the tone from spurs by the one thing that sets it apart: the surface changes its level.

    It starts on the strongest line and stays there through a null. It moves to another line only
    when that one has changed, and the present one has either vanished or never changed at all.
    """

    def __init__(self, samples: int, sample_rate_hz: float, expected_hz: float) -> None:
        window = np.hanning(samples + 1)[:-1]
        self._window = window / math.sqrt(samples * np.sum(window**2))  # bins then sum to the power
        self._least_noise = math.sqrt(_QUANTISATION_NOISE / samples)
        self._bin_hz = sample_rate_hz / samples
        self._expected_hz = expected_hz
        self._middle = math.ceil(min(_SPAN_HZ, 0.9 * abs(expected_hz)) / self._bin_hz)
        self._bins = round(expected_hz / self._bin_hz) + np.arange(-self._middle, self._middle + 1)
        self._tone: int | None = None  # index into _bins
        self._responds = False  # the line followed has been seen to change
        self._usual: NDArray[np.float64] | None = None  # running mean of each bin's level
        self._gain_db = 0.0

    @property
    def offset_hz(self) -> float | None:
        """How far the tone is from where it should be; None until one is found."""
        if self._tone is None:
            return None
        return float(self._bins[self._tone] * self._bin_hz - self._expected_hz)

    def measure(self, counts: NDArray[np.complex128], gain_db: float) -> tuple[float, bool]:
        """The power at the tone in dBFS, and whether the tone was found at a new place."""
        spectrum = np.abs(np.fft.fft(counts * self._window)[self._bins])
        level = np.sqrt(np.convolve(spectrum**2, np.ones(2 * _HALF_WIDTH + 1), "same"))
        median = np.partition(spectrum, self._middle)[self._middle]
        noise = max(float(median) / math.sqrt(math.log(2)), self._least_noise)  # noise bins are Rayleigh
        moved = self._track(spectrum / noise, self._change_db(level, noise, gain_db))
        if moved:
            self._usual = level  # so that a return to the old place counts as a change too
        amplitude = max(level[self._middle if self._tone is None else self._tone], self._least_noise)
        return 20 * math.log10(amplitude / FULL_SCALE), moved

    def _change_db(self, level: NDArray[np.float64], noise: float, gain_db: float) -> NDArray[np.float64]:
        """How far each bin is from its usual level; zero where noise or a gain step can explain it."""
        usual = level if self._usual is None else self._usual
        step = 10 ** ((gain_db - self._gain_db) / 20)  # a spur may follow the gain, or arise after it
        explained = np.clip(level, usual * min(step, 1), usual * max(step, 1))
        self._usual = usual + (level - usual) / 4 if step == 1 else level
        self._gain_db = gain_db
        change_db = np.abs(20 * np.log10((level + noise) / (explained + noise)))
        return np.where(np.abs(level - explained) > _DETECT * noise, change_db, 0.0)

    def _track(self, spectrum: NDArray[np.float64], change_db: NDArray[np.float64]) -> bool:
        inner = spectrum[1:-1]
        lines = 1 + np.flatnonzero((inner > _FOLLOW) & (inner >= spectrum[:-2]) & (inner >= spectrum[2:]))
        rivals = lines[spectrum[lines] > _DETECT]
        least = 0.0  # the amplitude that a rival needs
        if self._tone is not None:
            self._responds |= bool(change_db[self._tone] > 1)
            near = lines[np.abs(lines - self._tone) <= _REACH]
            if near.size:
                self._tone = int(near[np.argmax(spectrum[near])])
                # A line 30 dB below a new one may be only that one's skirt, whatever it did before.
                least = spectrum[self._tone] * (30 if self._responds else 0.1)
            rivals = rivals[(change_db[rivals] > 3) & (np.abs(rivals - self._tone) > _REACH)]
        rivals = rivals[spectrum[rivals] > least]
        if not rivals.size:
            return False
        self._tone = int(rivals[np.argmax(spectrum[rivals])])
        self._responds = False
        return True

    def covers(self, baseband_hz: float) -> bool:
        """Whether a line at this frequency could be taken for the tone."""
        return bool(self._bins[0] <= baseband_hz / self._bin_hz <= self._bins[-1])
