"""Finding a tone in a capture, following it from one capture to the next, and measuring its amplitude."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from irsctl_units.arrays import Complexes, Reals
from irsctl_units.decibels import amplitude_to_db, db_to_amplitude

FULL_SCALE = 2048  # counts of the 12-bit converter

_HALF_WIDTH = 2  # bins summed on each side; a Hann window leaves under 0.01 dB outside them
_REACH = 4  # bins that the tone may move between captures and still be followed without a search
_DRIFT_HZ = 20e3  # 5 ppm at 4 GHz, as radios warm up; a tone that seems to move further is in doubt
_SKIRT = 30  # a line so many times smaller than another may be only that one's phase noise
_STEADY = 0.05  # of a spur's amplitude; if the carrier changes it by more, the tone lies under it
_MOST_LEAKING = 8  # lines whose sidelobes are allowed for; a wide signal has thousands
_QUANTISATION_NOISE = 1 / 6  # counts squared, I and Q together

# Thresholds on amplitude, in units of the noise in one bin. Noise passes x once in exp(x^2) bins.
_FOLLOW = 3.5
_DETECT = 5.0  # for a line anywhere in the search, where noise has a thousand bins to try
_MOST_AVERAGED = 64  # spectra, in the search for a weak tone; with more, the filters' ripple would count

_Places = NDArray[np.intp]  # indices into the bins searched


class ToneTracker:
    """Tells the tone from spurs: the surface changes its level, and it goes off with the carrier.

    It starts on a line at one of `likely_offsets_hz`, or else on the strongest, and stays there through a
    null. It moves to another line only when that one is new or has changed, and the present one has either
    vanished or never changed at all. Where a spur would have looked the same, the tone is `in_doubt` until
    its level changes, or until `learn_spurs` has seen what remains with the carrier off.
    """

    def __init__(
        self,
        samples: int,
        sample_rate_hz: float,
        expected_hz: float,
        search_hz: float,
        likely_offsets_hz: Sequence[float] = (),
    ) -> None:
        self.sample_rate_hz, self.expected_hz = sample_rate_hz, expected_hz
        self.captures = 0  # that `follow` has seen
        self.in_doubt = False
        window = np.hanning(samples + 1)[:-1]
        self._window = window / math.sqrt(samples * np.sum(window**2))  # bins then sum to the power
        self._least_noise = math.sqrt(_QUANTISATION_NOISE / samples)
        self._bin_hz = sample_rate_hz / samples
        self._middle = math.ceil(min(search_hz, 0.9 * abs(expected_hz)) / self._bin_hz) + _HALF_WIDTH + 1
        self._bins = round(expected_hz / self._bin_hz) + np.arange(-self._middle, self._middle + 1)
        self._tone: int | None = None  # index into _bins, as are the next three
        self._last: int | None = None  # where the tone was last taken to be
        self._certain: int | None = None  # where the tone was when it was last not in doubt
        self._likely = [
            round((expected_hz + offset_hz) / self._bin_hz) - int(self._bins[0])
            for offset_hz in likely_offsets_hz
            if self.covers(expected_hz + offset_hz)
        ]
        self._responds = False  # the line followed has been seen to change
        self._usual: Reals | None = None  # running mean of each bin's level
        self._gain_db = 0.0
        self._beside = np.zeros(len(self._bins), dtype=bool)  # a line was here while the tone was elsewhere
        self._spurs = np.zeros(len(self._bins))  # levels at 0 dB gain of the lines with the carrier off
        self._spurs_decide = False  # they were learnt to end a doubt, and no line has been chosen since
        self._summed, self._summed_count = np.zeros(len(self._bins)), 0  # of the spectra that showed no tone

    @property
    def offset_hz(self) -> float | None:
        """How far the tone is from where it should be; None until one is found."""
        return self._offset_hz(self._tone)

    @property
    def certain_offset_hz(self) -> float | None:
        """The last `offset_hz` that was not in doubt; failing that, and any likely one, the present one."""
        return self._offset_hz(self._tone if self._certain is None and not self._likely else self._certain)

    def covers(self, baseband_hz: float) -> bool:
        """Return whether a line at this frequency could be taken for the tone."""
        return bool(self._bins[0] <= baseband_hz / self._bin_hz <= self._bins[-1])

    def spectra(self, counts: NDArray[np.complex64]) -> Complexes:
        """Return the (channels, bins) spectra of (channels, samples) counts, over the band searched."""
        return np.fft.fft(counts * self._window)[:, self._bins]

    def amplitudes(self, spectra: Complexes) -> Complexes:
        """Return each channel's rms counts around the tone, with its phase against the first channel."""
        at = max(self._expected or [self._middle], key=lambda place: self._summed[place])
        around = spectra[:, _around(at)]
        sizes = np.maximum(np.linalg.norm(around, axis=1), self._least_noise)
        phases = np.angle(around @ around[0].conj())
        return sizes * np.exp(1j * (phases - phases[0]))

    def follow(self, spectra: Complexes, gain_db: float) -> bool:
        """Look for the tone in one capture. Returns whether it was found at a new place."""
        self.captures += 1
        spectrum, level, noise = self._levels(spectra)
        carrier_off = self._spurs * db_to_amplitude(gain_db)
        spurs = (carrier_off > 0) & (level < 2 * carrier_off + _FOLLOW * noise)
        lines, leakage = _lines(spectrum)
        beating = spurs & (np.abs(level - carrier_off) > _STEADY * carrier_off + _DETECT * noise)
        under_a_spur = bool(beating[lines].any() or carrier_off[self._likely].any())
        lines, change_db = lines[~spurs[lines]], self._change_db(level, noise, gain_db)
        near = lines[self._distances(lines) <= _REACH]
        held = int(near[0]) if near.size else None
        clear = lines[spectrum[lines] > _DETECT]
        if self._tone is None:
            self._acquire(spectrum, held, clear)
        else:
            self._track(spectrum, held, clear, change_db)
        if self._tone is not None and self._tone in clear:
            self._beside[lines] = True
            self._beside[_around(self._tone, _REACH)] = False
            self._summed_count = _MOST_AVERAGED  # so that the next sum begins anew
        else:
            others = spurs | self._beside | (leakage > 0.5)
            others[clear] = True
            self._integrate(np.where(np.convolve(others, np.ones(3), "same") > 0, 1.0, spectrum**2))
        if self._tone is None:
            self.in_doubt = under_a_spur
            return False
        if not self.in_doubt:
            self._certain = self._tone
        moved, self._last = self._last is None or abs(self._tone - self._last) > _REACH, self._tone
        if moved:
            self._usual = level  # so that a return to the old place counts as a change too
        return moved

    def learn_spurs(self, spectra: Complexes, gain_db: float) -> None:
        """If the tone is in doubt, seek it anew, but not among the lines of this capture with no carrier."""
        if not (self.in_doubt or self._spurs_decide):
            return
        spectrum, level, _ = self._levels(spectra)
        self._spurs[:] = 0
        for line in _lines(spectrum)[0]:
            self._spurs[_around(line)] = level[line] / db_to_amplitude(gain_db)
        if self._certain is not None and self._spurs[self._certain]:
            self._certain = None
        self._tone, self.in_doubt, self._spurs_decide = None, False, True
        self._beside[:] = False

    @property
    def _expected(self) -> list[int]:
        """Where the tone is, or may be."""
        if self._tone is not None:
            return [self._tone]
        places = self._likely if self._certain is None else [self._certain]
        return [place for place in places if not self._spurs[_around(place)].any()]

    def _distances(self, places: _Places) -> Reals:
        """Return the bins from each place to the nearest at which the tone is expected."""
        return np.abs(places[:, None] - np.array(self._expected, dtype=float)).min(axis=1, initial=math.inf)

    def _offset_hz(self, place: int | None) -> float | None:
        return None if place is None else float(self._bins[place] * self._bin_hz - self.expected_hz)

    def _levels(self, spectra: Complexes) -> tuple[Reals, Reals, float]:
        """Return each bin's amplitude in units of the noise, the counts around each bin, and that noise."""
        power = np.mean(np.abs(spectra) ** 2, axis=0)
        level = np.sqrt(np.convolve(power, np.ones(2 * _HALF_WIDTH + 1), "same"))
        median = np.partition(power, self._middle)[self._middle]
        noise = max(math.sqrt(median / math.log(2)), self._least_noise)  # noise bins are exponential
        return np.sqrt(power) / noise, level, noise

    def _change_db(self, level: Reals, noise: float, gain_db: float) -> Reals:
        """Return how far each bin is from its usual level; zero where noise or a gain step explains it."""
        usual = level if self._usual is None else self._usual
        step = db_to_amplitude(gain_db - self._gain_db)  # a spur may follow the gain, or arise after it
        explained = np.clip(level, usual * min(step, 1), usual * max(step, 1))
        self._usual = usual + (level - usual) / 4 if step == 1 else level
        self._gain_db = gain_db
        change_db = np.abs(amplitude_to_db((level + noise) / (explained + noise)))
        return np.where(np.abs(level - explained) > _DETECT * noise, change_db, 0.0)

    def _acquire(self, spectrum: Reals, held: int | None, clear: _Places) -> None:
        """Choose a line with no earlier level to go by. `held` is the strongest at a likely place."""
        self.in_doubt = False
        if not clear.size:
            self._tone = held
        elif self._spurs_decide:
            self._tone, self._responds = int(clear[0]), True
        else:
            strongest = int(clear[0])
            candidates = clear[self._distances(clear) <= _REACH] if self._expected else clear
            alike = candidates[spectrum[candidates] * _SKIRT > spectrum[strongest]]
            self.in_doubt = alike.tolist() != [strongest]
            keep = held in clear and spectrum[strongest] < _SKIRT * spectrum[held]
            self._tone, self._responds = held if keep else strongest, False
        self._spurs_decide &= self._tone is None

    def _track(self, spectrum: Reals, held: int | None, clear: _Places, change_db: Reals) -> None:
        """Go on from the last capture. `held` is the strongest line within reach of the tone's place."""
        if change_db[self._tone] > 1:
            self._responds, self.in_doubt = True, False
        rivals, vanished = clear[clear != held], held not in clear
        if held is None or vanished:
            rivals = rivals[(change_db[rivals] > 3) | ~self._beside[rivals]]
        else:
            rivals = rivals[change_db[rivals] > 3]
            self.in_doubt |= not (self._responds or all(_is_skirt(spectrum, each, held) for each in rivals))
            rivals = rivals[spectrum[rivals] > spectrum[held] * (_SKIRT if self._responds else 0.1)]
        if rivals.size:
            drifted = vanished and self._distances(rivals)[0] * self._bin_hz <= _DRIFT_HZ
            self.in_doubt |= not drifted or bool(self._beside[rivals[0]])
            self._tone, self._responds = int(rivals[0]), False
        elif held is not None:
            self._tone = held

    def _integrate(self, power: Reals) -> None:
        """Seek a tone too weak for one capture by non-coherent integration, at the same false-alarm rate."""
        if self._summed_count == _MOST_AVERAGED:
            self._summed, self._summed_count = 0 * power, 0
        self._summed += power
        self._summed_count += 1
        ratios = np.maximum(self._summed / self._summed_count, 1)
        # The Chernoff bound on the tail of a sum of exponentials, as the amplitude that is as rare.
        evidence = np.sqrt(self._summed_count * (ratios - 1 - np.log(ratios)))
        distances = self._distances(np.arange(len(power)))
        found = (evidence > _FOLLOW) & (distances <= _REACH)
        if not found.any():
            found = (evidence > _DETECT) & ((distances * self._bin_hz <= _DRIFT_HZ) | (not self._expected))
        if found.any():
            self._tone = int(np.argmax(found * evidence))


def _lines(spectrum: Reals) -> tuple[_Places, Reals]:
    """Return the peaks above noise and leakage, the strongest first; and a bound on each bin's leakage."""
    inner = spectrum[1:-1]
    peaks = 1 + np.flatnonzero((inner > _FOLLOW) & (inner >= spectrum[:-2]) & (inner > spectrum[2:]))
    peaks = peaks[np.argsort(-spectrum[peaks])]
    leakage = np.zeros(len(spectrum))
    for peak in peaks[spectrum[peaks] > _DETECT][:_MOST_LEAKING]:
        apart = np.abs(np.arange(len(spectrum), dtype=float) - peak)
        apart[peak] = math.inf
        leakage = np.maximum(leakage, 2 * spectrum[peak] / apart**3)  # above a Hann window's sidelobes
    return peaks[spectrum[peaks] - leakage[peaks] > _FOLLOW], leakage


def _is_skirt(spectrum: Reals, place: int, line: int) -> bool:
    """Return whether a peak is the phase noise of `line`, which is weak and alike on both sides of it."""
    mirrored = spectrum[_around(max(2 * line - place, 0))].max(initial=0)
    return bool(spectrum[place] < min(3 * mirrored, spectrum[line] / _SKIRT))


def _around(place: int, half_width: int = _HALF_WIDTH) -> slice:
    return slice(max(place - half_width, 0), place + half_width + 1)
