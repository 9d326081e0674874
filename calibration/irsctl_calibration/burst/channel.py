"""Fit the channel to the fields of a burst's slots, in turn with the carrier's phase."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from irsctl_calibration.burst.carrier import phasors
from irsctl_calibration.burst.phase import PILOT_PERIOD, tracked
from irsctl_calibration.burst.walsh import Design, cell_contrasts
from irsctl_firmware_proto.cycle import NO_ROW
from irsctl_units.arrays import Complexes, Flags, Reals

_ALIASES = (0, 1, -1, 2, -2, 3, -3)  # multiples of the pilots' rate by which the frequency may be off
_CLEAR_PEAK = 12.0  # standard deviations; a start that scores so much ends the search
_ROUNDS = 7  # of fit and phase; the last changes the gains by less than their noise
_LAGS = (-1, 1, 2)  # slots whose fields leak into a slot, through settling and timing error
_OUTLIER = 16.0  # times the residual's usual power; Gaussian noise exceeds it once in nine million slots
_CELL_ERROR = 0.5  # the prior's standard deviation of a contrast, relative to the declared cell's size
_FLOOR = 1e-12  # of the signal's power: the rounding of single precision, which a noise-free capture has


@dataclass(frozen=True, eq=False)
class ChannelFit:
    """field = mean + sum_n gains[n] * (contrasts of the state of element n), in the slots that were given."""

    mean: complex
    gains: Complexes  # (N,) least-squares estimates
    contrasts: Complexes  # the cell's
    gain_variance: float  # of each gain, from all that the model leaves unexplained in the cycle
    noise_power: float  # in one slot
    misfit: float  # power that repeats with the cycle but is not linear, over the power that is
    pilot_error: float  # the pilots' residual power over that which the data's residual leads one to expect
    agreement: Reals  # (given slots,) about 1 where a slot follows the model, and -1 where it does not
    cycle_fields: Complexes  # (cycle's slots,) the mean field of each pattern, NaN if it was never heard
    phase_rad: Reals  # (given slots,)


def find_start(design: Design, fields: Complexes, phase_rad: Reals) -> tuple[int, Reals]:
    """Return the cycle's slot with which `fields` begin, and `phase_rad` with its ambiguity resolved."""
    slots = design.cycle.slots
    places = np.arange(len(fields)) % slots
    folded = _sums(fields * np.exp(-1j * phase_rad), places, slots)
    counts = np.bincount(places, minlength=slots)
    # Without the part that repeats with the pilots, neither they nor the direct path add to the scores.
    repeating = folded.reshape(-1, PILOT_PERIOD).sum(axis=0) / counts.reshape(-1, PILOT_PERIOD).sum(axis=0)
    folded -= counts * np.tile(repeating, slots // PILOT_PERIOD)
    folded /= np.maximum(counts, 1) * (np.abs(folded).max() or 1)
    best = (-1.0, 0, 0)
    for alias in _ALIASES:
        scores = design.start_scores(folded * phasors(-alias / PILOT_PERIOD, slots))
        best = max(best, (scores.max(), int(scores.argmax()), alias))
        others = np.delete(scores, scores.argmax())
        if scores.max() > others.mean() + _CLEAR_PEAK * others.std():
            break
    _, start, alias = best
    return start, phase_rad + 2 * np.pi * alias / PILOT_PERIOD * np.arange(len(fields))


def fit_channel(
    design: Design, fields: Complexes, start: int, phase_rad: Reals, cell: Complexes
) -> ChannelFit:
    """Return the channel that explains `fields`, the first of which is the cycle's slot `start`."""
    slots = design.cycle.slots
    places = (start + np.arange(len(fields))) % slots
    declared = cell_contrasts(cell)
    modulation, leaks = np.zeros(slots, complex), np.zeros(len(_LAGS))
    mean = np.median((derotated := fields * np.exp(-1j * phase_rad)).real) + 1j * np.median(derotated.imag)
    residual, window = derotated - mean, None
    for round_ in range(_ROUNDS):
        kept = _without_outliers(residual, np.abs(mean) ** 2)
        counts = np.bincount(places[kept], minlength=slots)
        # A pattern that was not heard keeps its predicted field, which makes this the EM algorithm.
        cycle_fields = mean + modulation + _sums(residual[kept], places[kept], slots) / np.maximum(counts, 1)
        mean, coefficients = design.fitted(cycle_fields)
        gains, contrasts = rank_one(coefficients, declared)
        modulation = design.fields(np.outer(gains, contrasts))
        neighbours = np.array([np.roll(modulation, lag) for lag in _LAGS])[:, places]
        leaks += _leaks(neighbours * kept, derotated - mean - modulation[places] - leaks @ neighbours)
        expected = mean + modulation[places] + leaks @ neighbours
        if round_ < _ROUNDS - 1:
            track = tracked(fields, expected * kept, phase_rad, None if round_ in (0, 2) else window)
            phase_rad, window = track.phase_rad, track.window
            derotated = fields * np.exp(-1j * phase_rad)
        residual = derotated - expected
    errors = _Errors.of(design, residual[kept], places[kept], np.mean(np.abs(expected) ** 2))
    whole = 1 + leaks.sum()  # a settled reading also holds what leaked into the neighbouring slots
    power = max(float(np.mean(np.abs(modulation) ** 2)), errors.floor)
    leverage = design.cycle.elements / design.cycle.order / np.maximum(counts[places], 1)
    unbiased = modulation[places] - leverage / (1 - leverage) * residual  # as if the slot were left out
    heard = derotated - mean
    return ChannelFit(
        mean=mean,
        gains=whole * gains,
        contrasts=contrasts,
        gain_variance=whole**2 * errors.cycle_variance / design.cycle.order / _energy(contrasts),
        noise_power=errors.noise_power,
        misfit=errors.misfit_power / power,
        pilot_error=errors.pilot_error,
        agreement=np.where(kept, (2 * np.real(heard * unbiased.conj()) - power) / power, -1.0),
        cycle_fields=np.where(counts > 0, mean + whole * (cycle_fields - mean), np.nan),
        phase_rad=phase_rad,
    )


def rank_one(coefficients: Complexes, declared: Complexes) -> tuple[Complexes, Complexes]:
    """Return (N,) gains and a cell's contrasts whose outer product best fits (N, contrasts) coefficients.

    The `declared` contrasts are the prior, and set the size and the phase, which the product leaves open.
    """
    values, vectors = np.linalg.eigh(coefficients.T @ coefficients.conj())
    size = np.sqrt(_energy(declared))
    found = vectors[:, -1] * size * np.exp(1j * np.angle(np.vdot(vectors[:, -1], declared)))
    if len(declared) > 1 and len(coefficients) > 1:
        noise = max(values[:-1].mean(), 0) / (len(coefficients) - 1)
        found = values[-1] * _CELL_ERROR**2 * found + noise * declared
        found *= size / (np.sqrt(_energy(found)) or 1)
    return coefficients @ found.conj() / size**2, found


@dataclass(frozen=True)
class _Errors:
    """The residual, split as in an analysis of variance into pure error and lack of fit."""

    noise_power: float  # in one slot
    cycle_variance: float  # of the mean field of one pattern: noise and misfit together
    misfit_power: float
    pilot_error: float
    floor: float

    @classmethod
    def of(cls, design: Design, residual: Complexes, places: NDArray[np.intp], power: float) -> "_Errors":
        cycle, floor = design.cycle, _FLOOR * power + 1e-300
        counts = np.bincount(places, minlength=cycle.slots)
        means = _sums(residual, places, cycle.slots) / np.maximum(counts, 1)
        data = (cycle.rows != NO_ROW) & (counts > 0)
        spare = data.sum() - cycle.elements - 2**cycle.bits  # degrees of freedom
        variance = _energy(means[data]) / spare + floor if spare > 0 else np.inf
        # Each pilot is one pattern, wherever in the cycle it is played.
        patterns = np.where(cycle.rows == NO_ROW, cycle.slots + cycle.pilots, np.arange(cycle.slots))[places]
        repeats = np.bincount(patterns, minlength=cycle.slots + len(cycle.pilot_states))
        pattern_means = _sums(residual, patterns, len(repeats)) / np.maximum(repeats, 1)
        noise = _energy(residual - pattern_means[patterns]) / max(len(residual) - np.sum(repeats > 0), 1)
        # A missing pattern adds no information, and the others must make up for it.
        missing = (cycle.order - cycle.elements) / max(data.sum() - cycle.elements, 1)
        return cls(
            noise_power=noise + floor,
            cycle_variance=variance * missing,
            misfit_power=max(variance - noise * np.mean(1 / counts[data]), 0.0) if spare > 0 else np.inf,
            pilot_error=float(np.mean(np.abs(pattern_means[cycle.slots :]) ** 2) / variance),
            floor=floor,
        )


def _without_outliers(residual: Complexes, steady_power: float) -> Flags:
    """Return which slots to keep: those that no interference or gap in the samples has spoilt."""
    power = np.abs(residual) ** 2
    # Phase noise makes the residual real rather than circular, with longer tails; the 90% point allows that.
    return power <= _OUTLIER * np.quantile(power, 0.9) / np.log(10) + _FLOOR * steady_power


def _leaks(neighbours: Complexes, residual: Complexes) -> Reals:
    """Return the real share of each of the (lags, slots) neighbouring fields that is left in `residual`."""
    return np.real(neighbours.conj() @ residual) / (np.sum(np.abs(neighbours) ** 2, axis=1) + 1e-300)


def _sums(values: Complexes, places: NDArray[np.intp], size: int) -> Complexes:
    return np.bincount(places, values.real, size) + 1j * np.bincount(places, values.imag, size)


def _energy(values: Complexes) -> float:
    return float(np.vdot(values, values).real)
