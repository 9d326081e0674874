"""The figures of a measured curve: its peak, its 3 dB width and its highest side lobe."""

from dataclasses import astuple, dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import find_peaks

from irsctl_units.arrays import Reals
from irsctl_units.decibels import amplitude_to_db, db_to_amplitude, db_to_power, power_to_db

_SUBSTEPS = 32
_FINE_POINTS = 1024  # a curve with more readings is not interpolated
_NULL_DB = 1.5  # a shallower dip is a ripple, and parts no lobes
_TOP_DB = 1.0  # a lobe is a parabola to within 0.01 dB this near its peak
_LEAST_JITTER_DB = 0.05  # assumed of any receiver, since a weak reference does not show it
_DRAWS = 100


@dataclass(frozen=True)
class Lobe:
    """Places and widths are in the curve's own unit. NaN stands for what the curve does not show."""

    peak_at: float
    peak_db: float
    low_edge: float  # where the power is half the peak's
    width: float
    side_lobe_db: float  # relative to the peak


def ordered_curve(places: Reals, power_db: Reals, period: float | None = None) -> tuple[Reals, Reals]:
    """Return the measured points in order, with a repeated place averaged in watts.

    A curve that goes once round its `period` is cut opposite its peak.
    """
    measured = np.isfinite(power_db)
    places, power = places[measured], db_to_power(power_db[measured])
    distinct = np.unique(places)
    if period and len(distinct) > 2 and np.ptp(distinct) + np.diff(distinct).max() > 0.999 * period:
        cut = places[power.argmax()] - period / 2
        places = np.round(cut + (places - cut) % period, 6)
    places, index = np.unique(places, return_inverse=True)
    return places, power_to_db(np.bincount(index, power) / np.bincount(index))


def main_lobe(places: Reals, power_db: Reals, smooth: bool = True) -> Lobe:
    """Return the figures of a curve from `ordered_curve`.

    Power is interpolated by a cubic spline, or with straight lines if not `smooth`. The width is given only
    if three readings lie within it, and both of its ends within the curve.
    """
    fine, fine_db = places, power_db
    if 3 < len(places) < _FINE_POINTS and smooth:
        steps = np.arange(_SUBSTEPS * (len(places) - 1) + 1) / _SUBSTEPS
        fine = np.interp(steps, np.arange(len(places)), places)
        power = CubicSpline(places, db_to_power(power_db - power_db.max()))(fine)
        fine_db = power_to_db(np.maximum(power, 1e-12)) + power_db.max()
    top = int(fine_db.argmax())
    peak_at, peak_db = (smooth and _fitted_peak(places, power_db)) or (fine[top], fine_db[top])
    half_db = peak_db - power_to_db(2.0)
    low, high = (_crossing(fine[top::way], fine_db[top::way], half_db) for way in (-1, 1))
    if np.sum(~((places < low) | (places > high))) < 3:  # too coarse to interpolate
        return Lobe(places[power_db.argmax()], power_db.max(), np.nan, np.nan, np.nan)
    side_db = [_highest_side_lobe(power_db[int(power_db.argmax()) :: way], half_db) for way in (-1, 1)]
    return Lobe(peak_at, peak_db, low, high - low, np.fmax.reduce(side_db) - peak_db)


def _fitted_peak(places: Reals, power_db: Reals) -> tuple[float, float] | None:
    """Return the top of a parabola through the readings near the highest, if there are enough of them.

    With a fine step, noise decides which reading is the highest; the parabola averages it.
    """
    top = int(power_db.argmax())
    lower = np.flatnonzero(power_db < power_db[top] - _TOP_DB)
    near = slice(max(lower[lower < top], default=-1) + 1, min(lower[lower > top], default=len(places)))
    if len(places[near]) < 5:
        return None
    parabola = np.polynomial.Polynomial.fit(places[near], power_db[near], 2)
    if parabola.coef[2] >= 0 or abs(parabola.coef[1]) > -2 * parabola.coef[2]:  # no top among them
        return None
    (peak_at,) = parabola.deriv().roots()
    return float(peak_at.real), float(parabola(peak_at.real))


def _crossing(places: Reals, power_db: Reals, level_db: float) -> float:
    """Return where a curve that starts at its peak first falls to `level_db`."""
    if not len(below := np.flatnonzero(power_db < level_db)) or not below[0]:
        return np.nan
    pair = [below[0], below[0] - 1]
    return float(np.interp(db_to_power(level_db), db_to_power(power_db[pair]), places[pair]))


def _highest_side_lobe(power_db: Reals, half_db: float) -> float:
    """Return the highest reading beyond the first null of a curve that starts at its peak."""
    nulls, _ = find_peaks(-power_db, height=-half_db, prominence=_NULL_DB)
    return float(power_db[nulls[0] :].max()) if len(nulls) else np.nan


def lobe_errors(places: Reals, power_db: Reals, scatter: float) -> Lobe:
    """Return the half-widths of 95% intervals for `main_lobe`.

    They allow for the step, and for noise that gives a reading's amplitude the standard deviation `scatter`.
    """
    lobe, coarse = (np.array(astuple(main_lobe(places, power_db, smooth))) for smooth in (True, False))
    noise, jitter = np.random.default_rng(0).standard_normal((2, _DRAWS, len(places)))
    noisy_db = amplitude_to_db(db_to_amplitude(power_db) + scatter * noise) + _LEAST_JITTER_DB * jitter
    misses = np.abs([astuple(main_lobe(places, each_db)) for each_db in noisy_db] - lobe)
    from_noise = np.quantile(np.nan_to_num(misses), 0.95, axis=0)
    errors = np.hypot(from_noise, np.nan_to_num(lobe - coarse))
    if np.isnan(lobe[3]) and len(places) > 1:  # the peak may lie anywhere between two readings
        errors[0] = max(errors[0], np.diff(places).max() / 2)
    return Lobe(*errors)
