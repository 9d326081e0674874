"""Track the phase of the carrier from slot to slot.

The pilots give the frequency, its drift and a first phase. After that the phase is modelled as a random
walk, which is what an oscillator's linewidth causes, and is smoothed against the fields that are expected.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, ndimage
from scipy.linalg.lapack import dpttrf, dpttrs

from irsctl_firmware_proto.cycle import PILOT_COUNT, PILOT_SPACING
from irsctl_units.arrays import Complexes, Reals

PILOT_PERIOD = PILOT_SPACING * PILOT_COUNT  # slots after which the pilots repeat
MAX_DRIFT_HZ_PER_S = 200.0  # of a crystal that is warming up; a wider search would meet more noise peaks
_SEGMENT_S = 0.1  # summed coherently: longer finds weaker pilots, shorter bears more drift and phase noise
_WINDOW_SNR = 30.0  # of the window that gives the first phase; less risks a cycle slip
_WINDOWS = 3.0 ** np.arange(-1, 9)  # time constants of the smoother, in slots, among which it chooses


@dataclass(frozen=True, eq=False)
class PhaseTrack:
    """The carrier's phase in each slot, estimated from the other slots only.

    A slot's own noise and field then stay whole in its derotated value, so the fit is not biased by it.
    """

    phase_rad: Reals
    window: float  # the smoother's time constant, in slots


def pilot_phase(fields: Complexes, slot_s: float) -> Reals:
    """Return the carrier's phase in each slot, from the part of the fields that repeats with the pilots.

    The frequency stays ambiguous by multiples of 1 / (PILOT_PERIOD * slot_s).
    """
    periods, slots = len(fields) // PILOT_PERIOD, np.arange(len(fields))
    phase = _pilot_chirp(fields, slot_s)
    for first_pass in (True, False):
        table = (fields * np.exp(-1j * phase))[: periods * PILOT_PERIOD].reshape(periods, PILOT_PERIOD)
        # Differences show each column's noise, and the data's modulation, whatever the slow phase does.
        variance = np.mean(np.abs(np.diff(table, axis=0)) ** 2, axis=0) / 2 + 1e-6 * np.mean(
            np.abs(table) ** 2
        )
        variance = np.maximum(variance, np.sort(variance)[PILOT_COUNT // 2])
        if first_pass:
            slow = ndimage.uniform_filter1d(table, _segment_periods(slot_s) // 2, axis=0) / np.sqrt(variance)
            pilots = np.linalg.eigh(slow.T @ slow.conj())[1][:, -1] * np.sqrt(variance)
            pilots *= np.sqrt(np.mean(np.abs(slow @ (pilots.conj() / np.sqrt(variance))) ** 2))
        else:
            pilots = table.mean(axis=0)
        expected, weights = pilots[slots % PILOT_PERIOD], 1 / variance[slots % PILOT_PERIOD]
        products = fields * np.exp(-1j * phase) * expected.conj() * weights
        window = _WINDOW_SNR / np.mean(np.abs(expected) ** 2 * weights)
        width = int(np.clip(window, PILOT_PERIOD, len(fields)))
        smoothed = ndimage.uniform_filter1d(ndimage.uniform_filter1d(products, width), width)
        phase = phase + np.unwrap(np.angle(smoothed))
    return phase


def _segment_periods(slot_s: float) -> int:
    return int(np.clip(_SEGMENT_S / (PILOT_PERIOD * slot_s), 8, 256))


def _pilot_chirp(fields: Complexes, slot_s: float) -> Reals:
    """Return the phase of the linear chirp along which the pilots' spectrogram holds the most power."""
    table = fields[: len(fields) // PILOT_PERIOD * PILOT_PERIOD].reshape(-1, PILOT_PERIOD)
    length = min(_segment_periods(slot_s), len(table))
    count, size = -(-2 * len(table) // length) - 1, fft.next_fast_len(4 * length)
    starts = np.linspace(0, len(table) - length, count).round().astype(int)
    # The pilots' columns are those of steady magnitude. Unweighted, a line of the data may outdo weak pilots.
    magnitudes = np.abs(table)
    weighted = table / (magnitudes.std(axis=0) + 1e-3 * magnitudes.mean() + 1e-300)
    segments = weighted[starts[:, None] + np.arange(length)]
    power = np.sum(np.abs(fft.fft(segments, size, axis=1)) ** 2, axis=2)  # (segments, bins)
    middles = starts - starts.mean()  # in periods, from the middle of the capture
    step = 1 / max(middles[-1], 1)  # of the slope, in bins a period
    steps = int(MAX_DRIFT_HZ_PER_S * (PILOT_PERIOD * slot_s) ** 2 * size / step) if count > 1 else 0
    slopes = step * np.arange(-min(steps, 4 * size), min(steps, 4 * size) + 1)
    twice, sums = np.tile(power, 2), np.zeros((len(slopes), size))
    for row, middle in zip(twice, middles, strict=True):
        shifts = np.round(slopes * middle).astype(int) % size
        sums += np.lib.stride_tricks.sliding_window_view(row, size)[shifts]
    slope, peak = np.unravel_index(sums.argmax(), sums.shape)
    periods = (np.arange(len(fields)) - len(table) * PILOT_PERIOD / 2) / PILOT_PERIOD
    return 2 * np.pi * (fft.fftfreq(size)[peak] * periods + slopes[slope] / size * periods**2 / 2)


def tracked(derotated: Complexes, expected: Complexes, phase_rad: Reals, window: float | None) -> PhaseTrack:
    """Return `phase_rad` improved by one Gauss-Newton step, so that the fields match `expected`.

    `derotated` are the fields without `phase_rad`. A slot whose expected field is 0 is ignored. Without a
    `window`, cross-validation chooses one.
    """
    power = expected.real**2 + expected.imag**2
    weights, products = power / power.mean(), derotated * expected.conj() / power.mean()
    # A random walk's prior has no trend, so the frequency and its drift are taken out first.
    basis = _quadratic_basis(len(phase_rad))
    trend = basis @ (phase_rad @ basis)
    weighted = weights * (phase_rad - trend) + products.imag
    tracks = [
        PhaseTrack(trend + smoothed_without_own(weighted, weights, each), each)
        for each in (_WINDOWS[3 * len(power) > _WINDOWS] if window is None else [window])
    ]
    if len(tracks) == 1:
        return tracks[0]
    return max(tracks, key=lambda track: np.real(products @ np.exp(1j * (phase_rad - track.phase_rad))))


@lru_cache(maxsize=1)
def _quadratic_basis(count: int) -> Reals:
    """Return (count, 3) orthonormal columns that span the polynomials of second degree."""
    return np.linalg.qr(np.vander(np.linspace(-1, 1, count), 3))[0]


def smoothed_without_own(weighted: Reals, weights: Reals, window: float) -> Reals:
    """Return, for each entry, the random walk's smoothed value there when that entry is left out.

    The smoother minimises sum(weights * (x - z)^2) + window^2 * sum(diff(x)^2), where `weighted` is
    weights * z. Its matrix is tridiagonal; factoring it from both ends gives its inverse's diagonal.
    """
    diagonal, beside = weights + 2 * window**2, np.full(len(weights) - 1, -(window**2))
    diagonal[[0, -1]] -= window**2
    forward, factor, failed = dpttrf(diagonal, beside)
    backward, _, failed_backward = dpttrf(diagonal[::-1], beside)
    if failed or failed_backward:
        raise np.linalg.LinAlgError("The phase smoother's matrix is not positive definite.")
    variance = 1 / (forward + backward[::-1] - diagonal)
    return (dpttrs(forward, factor, weighted)[0] - variance * weighted) / (1 - variance * weights)
