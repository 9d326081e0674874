"""Find and fit the stretch of a capture in which the burst ran unbroken.

A recording may begin before the burst and end after it, and a radio may drop samples in between.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from irsctl_calibration.burst.carrier import Baseband
from irsctl_calibration.burst.channel import ChannelFit, fit_channel
from irsctl_calibration.burst.clock import best_stretch, slot_edges
from irsctl_calibration.burst.phase import pilot_phase
from irsctl_calibration.burst.start import find_start
from irsctl_calibration.burst.walsh import Design
from irsctl_units.arrays import Complexes, Reals

LEAST_CYCLES = 0.9  # a capture of one cycle loses a little at its ends, and to the clock's error
_TRIMMED = 0.01  # share of the slots; if more do not follow the model, the rest are fitted again
_PASSES = 3  # of trimming; each may uncover one more gap
# Repeats of a pattern that differ by more than the receiver's noise show a gap or a moving room. Above the
# first ratio of the two, a better stretch is looked for; above the second, none but that will do.
_DOUBTFUL, _UNSTEADY = 1.2, 2.0
_GOOD_RATIO = 12.0  # with gains this far above their error, such differences cost under 0.4 dB
_WINDOW_CYCLES = (4.0, 2.0, 1.1)  # searched for an unbroken stretch, the longest first


@dataclass(frozen=True, eq=False)
class Stretch:
    fit: ChannelFit
    edges: Reals  # of its slots, in the samples of the baseband
    carrier_hz: float  # the mean over the stretch
    excess: float  # the variance among repeats over the receiver's noise; 1 if the fit is good regardless
    noise_flatness: float  # the receiver's noise in phase with the field, over that in quadrature
    whole: bool  # all its slots follow the model


def fit_unbroken(baseband: Baseband, slot_s: float, design: Design, cell: Complexes) -> Stretch | None:
    """Return the fit of a stretch of a cycle or more whose slots all follow one channel, if there is one."""
    first = _trimmed(baseband, 0, slot_s, design, cell)
    if first is None or first.excess < _DOUBTFUL:
        return first if first and first.whole else None
    # A gap of nearly whole slots leaves the clock intact, and the fit then mixes two starts of the cycle.
    for window in _windows(baseband, first.edges, design.cycle.slots):
        part = _trimmed(replace(baseband, values=baseband.values[window]), window.start, slot_s, design, cell)
        if part and part.whole and part.excess < _DOUBTFUL:
            return part
    return first if first.whole and first.excess < _UNSTEADY else None


def _windows(baseband: Baseband, edges: Reals, cycle_slots: int) -> Iterator[slice]:
    """Yield one window of each length: that whose magnitudes best repeat after a cycle.

    Trying more finds no more bursts, and makes a hopeless capture slow to refuse.
    """
    magnitudes = np.abs(baseband.means(edges))
    repeats, steps = (
        np.cumsum(np.append(0, (magnitudes[lag:] - magnitudes[:-lag]) ** 2)) for lag in (cycle_slots, 1)
    )
    for cycles in _WINDOW_CYCLES:
        slots = int(cycles * cycle_slots)
        if 1.2 * slots >= len(edges):
            continue
        starts = np.arange(len(edges) - slots)
        change = repeats[starts + slots - cycle_slots] - repeats[starts] + 1e-300
        change /= steps[starts + slots - 1] - steps[starts] + 1e-300  # a plain carrier repeats too
        start = int(change.argmin())
        yield slice(int(edges[start]), int(edges[start + slots]))


def _trimmed(
    baseband: Baseband, origin: int, slot_s: float, design: Design, cell: Complexes
) -> Stretch | None:
    """Return the fit of the clock's best stretch, cut down to the slots that follow it as far as possible."""
    least, found = LEAST_CYCLES * design.cycle.slots, None
    for _ in range(_PASSES):
        edges = slot_edges(baseband, slot_s, design.cycle.slots)
        if len(edges) < least or not baseband.values.any():
            break
        found, good = _fitted(baseband, edges, design, cell)
        found = replace(found, edges=origin + edges)
        if found.whole or good.stop - good.start < least:
            break
        first, last = int(edges[good.start]), int(np.ceil(edges[good.stop]))
        baseband, origin = replace(baseband, values=baseband.values[first:last]), origin + first
    return found


def _fitted(baseband: Baseband, edges: Reals, design: Design, cell: Complexes) -> tuple[Stretch, slice]:
    """Return the fit of the slots between `edges`, and the longest run of them that follows it."""
    period_s = (edges[1] - edges[0]) / baseband.rate_hz
    half_edges = np.linspace(edges[0], edges[-1], 2 * len(edges) - 1)
    early, late = baseband.means(half_edges).reshape(-1, 2).T
    baseband = baseband.retuned(float(np.angle(np.vdot(early, late))) / (np.pi * period_s))
    early, late = baseband.means(half_edges).reshape(-1, 2).T
    fields, receiver_noise = (early + late) / 2, np.median(np.abs(early - late) ** 2) / (4 * np.log(2))
    fit = fit_channel(design, fields, *find_start(design, fields, pilot_phase(fields, period_s)), cell)
    turned_hz = (fit.phase_rad[-1] - fit.phase_rad[0]) / (2 * np.pi * (len(fields) - 1) * period_s)
    excess = fit.radial_noise / (receiver_noise + 1e-300) if fit.factors.ratio < _GOOD_RATIO else 1.0
    good = best_stretch(fit.agreement)
    whole = not _is_clear_loss(fit.agreement, good)
    noise = (early - late) * fields.conj()
    flatness = float(np.mean(noise.real**2) / (np.mean(noise.imag**2) + 1e-300))
    return Stretch(fit, edges, float(baseband.carrier_hz + turned_hz), float(excess), flatness, whole), good


def _is_clear_loss(agreement: Reals, good: slice) -> bool:
    """Return whether the slots outside `good` are many, and follow the model less than chance explains."""
    inside, outside = agreement[good], np.delete(agreement, good)
    if len(outside) <= _TRIMMED * len(agreement):
        return False
    return len(inside) < 2 or bool(inside.mean() - outside.mean() > 4 * inside.std() / np.sqrt(len(outside)))
