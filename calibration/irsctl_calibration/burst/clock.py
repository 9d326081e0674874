"""Recover the board's clock from the samples, by square-law timing recovery (Oerder and Meyr, 1988).

The squared difference between the means of two neighbouring windows, each one slot long, peaks whenever
their common edge is the edge of a slot. It thus has a spectral line at the slot rate, whatever the direct
path. The line's frequency and phase give the clock, and its presence shows when the board was playing.
"""

import numpy as np
from scipy import fft

from irsctl_calibration.burst.carrier import Baseband, phasors
from irsctl_units.arrays import Complexes, Reals

MAX_CLOCK_ERROR = 0.02  # four times a ceramic resonator's; a wider search would meet more noise peaks
_BLOCK_SLOTS = 4  # the line is summed over so many slots before its spectrum is taken
_PRESENT = 1 / 3  # of the line's amplitude; under a half, so that a weak burst is not cut short
_USUAL_TANGENTIAL = 4.0  # the steps in phase over those in magnitude, in power, for a Rayleigh field
_REFINEMENTS = 6  # each lets the stretch grow severalfold


def slot_edges(baseband: Baseband, slot_s: float, cycle_slots: int) -> Reals:
    """Return the edges of the slots, in samples, over the best stretch in which the clock ran unbroken."""
    nominal = baseband.rate_hz * slot_s
    length, block = round(nominal), round(_BLOCK_SLOTS * nominal)
    means = baseband.moving_mean(length)
    steps = _squared_steps(means, length)  # entry t is the step at the time t + length
    count = len(steps) // block
    line = ((steps - steps.mean()) * phasors(-1 / nominal, len(steps)))[: count * block]
    line = line.reshape(count, block).sum(axis=1)
    stretch = _clearest_window(line, cycle_slots // _BLOCK_SLOTS)
    for _ in range(_REFINEMENTS):
        offset, amplitude = _strongest_tone(line, stretch)
        along = np.real(line * phasors(-offset, count) / (amplitude or 1))
        stretch, before = best_stretch(along - _PRESENT), stretch
        if stretch == before or stretch.stop - stretch.start < 2:
            break
    period = 1 / (1 / nominal + offset / block)
    # The tone's phase refers to the middle of the first block.
    first = length - period * (np.angle(amplitude) / (2 * np.pi) - offset * (block - 1) / (2 * block))
    begin = 0 if stretch.start <= 1 else stretch.start * block + length
    end = len(baseband.values) if stretch.stop >= count - 1 else stretch.stop * block + length
    return first + period * np.arange(np.ceil((begin - first) / period), (end - first) // period + 1)


def _squared_steps(means: Complexes, lag: int) -> Reals:
    """Return |means[t + lag] - means[t]|^2, with less weight on steps in phase if phase noise rules them."""
    magnitudes = np.abs(means)
    radial = (magnitudes[lag:] - magnitudes[:-lag]) ** 2
    tangential = np.abs(means[lag:] - means[:-lag]) ** 2 - radial
    return (
        radial + min(_USUAL_TANGENTIAL * radial.mean() / (abs(tangential.mean()) or 1), 1) ** 2 * tangential
    )


def best_stretch(scores: Reals) -> slice:
    """Return the unbroken stretch of `scores` with the greatest sum (the maximum-subarray problem)."""
    sums = np.concatenate([[0], np.cumsum(scores)])
    stop = int(np.argmax(sums - np.minimum.accumulate(sums)))
    return slice(int(np.argmin(sums[: stop + 1])), stop)


def _spectra(windows: Complexes, padding: int) -> tuple[Reals, Reals]:
    """Return the frequencies that the clock may have, in cycles a block, and each window's power there."""
    size = fft.next_fast_len(padding * windows.shape[-1])
    frequencies = fft.fftshift(fft.fftfreq(size))
    allowed = np.abs(frequencies) <= MAX_CLOCK_ERROR * _BLOCK_SLOTS + 2 / size
    return frequencies[allowed], np.abs(fft.fftshift(fft.fft(windows, size), axes=-1)[..., allowed]) ** 2


def _clearest_window(line: Complexes, shortest: int) -> slice:
    """Return the window, of any length from `shortest` up, in which a tone stands out most."""
    best, best_score, length = slice(0, len(line)), 0.0, len(line)
    while length >= shortest:
        hop = length // 2
        windows = np.lib.stride_tricks.sliding_window_view(line, length)[::hop]
        scores = _spectra(windows, 2)[1].max(axis=1) / (np.sum(np.abs(windows) ** 2, axis=1) + 1e-300)
        if scores.max() > best_score:
            start = hop * int(scores.argmax())
            best, best_score = slice(start, start + length), scores.max()
        length //= 2
    return best


def _strongest_tone(line: Complexes, stretch: slice) -> tuple[float, complex]:
    """Return the frequency, in cycles a block, and the amplitude at block 0 of a stretch's strongest tone."""
    frequencies, power = _spectra(line[stretch], 8)
    peak = int(np.clip(power.argmax(), 1, len(power) - 2))
    offset = frequencies[peak] + parabola_peak(*power[peak - 1 : peak + 2]) * (
        frequencies[1] - frequencies[0]
    )
    return float(offset), complex(np.mean((line * phasors(-offset, len(line)))[stretch]))


def parabola_peak(before: float, at: float, after: float) -> float:
    """Return the vertex of the parabola through three evenly spaced values, in steps from the middle one."""
    return float(np.clip((after - before) / (2 * max(2 * at - before - after, 1e-300)), -1, 1))
