"""Fit the channel to the fields of a burst's slots, in turn with the carrier's phase."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from irsctl_calibration.burst.gains import Factors, factored
from irsctl_calibration.burst.phase import tracked
from irsctl_calibration.burst.start import group_means
from irsctl_calibration.burst.walsh import Design, cell_contrasts
from irsctl_firmware_proto.cycle import NO_ROW, PILOT_COUNT, PILOT_SPACING, Cycle
from irsctl_units.arrays import Complexes, Flags, Reals

_FEWEST_ROUNDS, _MOST_ROUNDS = 3, 8  # of fit and phase; more are slower, and seldom change the gains
_SETTLED = 0.05  # of the gains' variance: a round that moves them by less is the last
_LAGS = (-1, 1, 2)  # slots whose fields leak into a slot, through settling and timing error
_OUTLIER = 16.0  # times the residual's usual power; Gaussian noise exceeds it once in nine million slots
_LEAKS = (-0.1, 0.7)  # the range of one such share; outside it, the fit would be following noise
_PILOT_MISFIT = (0.01, 0.1)  # of the modulated power, allowed in the pilots for cells that are not all alike
_FLOOR = 1e-12  # of the signal's power: the rounding of single precision, which a noise-free capture has


@dataclass(frozen=True, eq=False)
class ChannelFit:
    """field = mean + sum_n gains[n] * (contrasts of the state of element n), in the slots that were given."""

    mean: complex
    factors: Factors
    coefficients: Complexes  # (N, contrasts) by least squares, with their phase counted from that of `mean`
    unused: Complexes  # the other Walsh coefficients, likewise
    noise_power: float  # in one slot
    radial_noise: float  # twice the part of that which is in phase with the field, so free of phase noise
    misfit: float  # a lower bound on the power that repeats but is not linear, over the power that is
    pilot_error: float  # the pilots' residual power over that which the data's residual leads one to expect
    agreement: Reals  # (given slots,) about 1 where a slot follows the model, and -1 where it does not
    cycle_fields: Complexes  # (cycle's slots,) the mean field of each pattern, NaN if it was never heard
    phase_rad: Reals  # (given slots,)


def fit_channel(
    design: Design, fields: Complexes, start: int, phase_rad: Reals, cell: Complexes
) -> ChannelFit:
    """Return the channel that explains `fields`, the first of which is the cycle's slot `start`."""
    cycle, declared = design.cycle, cell_contrasts(cell)
    places, floor = (start + np.arange(len(fields))) % cycle.slots, _FLOOR * np.mean(np.abs(fields) ** 2)
    modulation, leaks, window = np.zeros(cycle.slots, complex), np.zeros(len(_LAGS)), None
    neighbouring = (places - np.array(_LAGS)[:, None]) % cycle.slots
    derotated = fields * np.exp(-1j * phase_rad)
    mean = complex(np.median(derotated.real), np.median(derotated.imag))
    residual = derotated - mean
    for round_ in range(_MOST_ROUNDS):
        kept = _without_outliers(residual, floor)
        errors, counts = group_means(residual[kept], places[kept], cycle.slots)
        # A pattern that was not heard keeps its predicted field, which makes this the EM algorithm.
        cycle_fields, heard = mean + modulation + errors, (counts > 0) & (cycle.rows != NO_ROW)
        mean, coefficients, unused = design.fitted(cycle_fields)
        along = np.exp(1j * np.angle(mean))
        # Such a pattern lowers the residual, though it raises the error of the gains.
        spare = max(heard.sum() - cycle.elements, 1) / (cycle.order - cycle.elements)
        noise = np.array([np.mean((unused / along).real ** 2), np.mean((unused / along).imag ** 2)])
        factors = factored(coefficients / along, (noise + floor / cycle.order) / spare**2, declared)
        before, modulation = modulation, design.fields(np.outer(along * factors.gains, factors.contrasts))
        variance = cycle.elements * factors.variance * np.vdot(factors.contrasts, factors.contrasts).real
        settled = np.mean(np.abs(modulation - before) ** 2) < _SETTLED * variance
        neighbours = modulation[neighbouring]
        expected = mean + modulation[places]
        leaks = _leaks(neighbours[:, kept], expected[kept], derotated[kept], leaks)
        expected += leaks @ neighbours
        if round_ + 1 == _MOST_ROUNDS or (settled and round_ + 1 >= _FEWEST_ROUNDS):
            break
        track = tracked(derotated, expected * kept, phase_rad, None if round_ in (0, 2) else window)
        phase_rad, window = track.phase_rad, track.window
        derotated = fields * np.exp(-1j * phase_rad)
        residual = derotated - expected
    residual = derotated - expected
    whole = 1 + leaks.sum()  # a settled reading also holds what leaked into the neighbouring slots
    power = np.mean(np.abs(modulation) ** 2) + floor
    noise_power = _pure_error(cycle, residual[kept], places[kept])
    radial = np.real(residual * np.exp(-1j * np.angle(expected)))
    lack_of_fit = np.sum(np.abs(errors[heard]) ** 2) / (spare * (cycle.order - cycle.elements)) + floor
    by_chance = noise_power * np.mean(1 / counts[heard]) * (1 + 4 / np.sqrt(len(unused)))
    misfit = max(lack_of_fit - by_chance, 0) / power
    # A pilot misses by the gains' error, by what is not linear, and by its own noise, in each of two parts.
    pilot_variances = noise * cycle.elements + np.maximum(noise * cycle.order - by_chance / 2, 0)
    pilot_variances += np.clip(misfit, *_PILOT_MISFIT) * power / 2
    pilot_variances += noise_power / 2 * PILOT_SPACING * PILOT_COUNT / len(fields)
    shrinkage = max(1 - 1 / max(factors.ratio, 1e-9), 0)
    leverage = (shrinkage * cycle.elements / cycle.order * heard / np.maximum(counts, 1))[places]
    left_out = modulation[places] - leverage / (1 - leverage) * residual  # as predicted by the other slots
    agreement = _agreement((derotated - mean) / along, left_out / along, noise + floor, kept)
    return ChannelFit(
        mean=mean,
        factors=replace(factors, gains=whole * along * factors.gains, variance=whole**2 * factors.variance),
        coefficients=coefficients / along,
        unused=unused / along,
        noise_power=noise_power + floor,
        radial_noise=2 * _pure_error(cycle, radial[kept] + 0j, places[kept]),
        misfit=float(misfit),
        pilot_error=_pilot_error(cycle, residual / along, places, pilot_variances),
        agreement=agreement,
        cycle_fields=np.where(counts > 0, mean + whole * (cycle_fields - mean), np.nan),
        phase_rad=phase_rad,
    )


def _agreement(measured: Complexes, predicted: Complexes, noise: Reals, kept: Flags) -> Reals:
    """Return a score for each slot: on average 1 if it holds the predicted modulation, and -1 if not.

    The real and the imaginary parts are weighted by the inverse of their `noise`.
    """
    weighted = predicted.real / noise[0] + 1j * predicted.imag / noise[1]
    match, full_match = np.real(measured * weighted.conj()), np.real(predicted * weighted.conj())[kept].mean()
    return np.where(kept, 2 * match / (full_match or 1) - 1, -1.0)


def _pure_error(cycle: Cycle, residual: Complexes, places: NDArray[np.intp]) -> float:
    """Return the residual's variance among repeats of one pattern."""
    # Each pilot is one pattern, wherever in the cycle it is played.
    patterns = np.where(cycle.rows == NO_ROW, cycle.slots + cycle.pilots, np.arange(cycle.slots))[places]
    means, counts = group_means(residual, patterns, cycle.slots + len(cycle.pilot_states))
    variance = np.sum(np.abs(residual - means[patterns]) ** 2) / max(len(residual) - np.sum(counts > 0), 1)
    return float(variance)


def _pilot_error(cycle: Cycle, residual: Complexes, places: NDArray[np.intp], variances: Reals) -> float:
    """Return the mean square of the pilots' median residuals, with each part in units of its variance.

    Outliers are not left out here, since every slot of a wrong pilot is one.
    """
    parts, pilots = np.array([residual.real, residual.imag]), cycle.pilots[places]
    medians = np.array([np.median(parts[:, pilots == pilot], axis=1) for pilot in range(PILOT_COUNT)])
    return float(np.mean(medians**2 / variances))


def _without_outliers(residual: Complexes, floor: float) -> Flags:
    """Return which slots to keep: those that no interference or gap in the samples has spoilt."""
    power = np.abs(residual) ** 2
    # Phase noise makes the residual real rather than circular, with longer tails; the 90% point allows that.
    rank = 9 * len(power) // 10
    return power <= _OUTLIER * np.partition(power, rank)[rank] / np.log(10) + floor


def _leaks(neighbours: Complexes, own: Complexes, fields: Complexes, before: Reals) -> Reals:
    """Return the share of each of the (lags, slots) neighbouring fields that `fields` hold besides `own`.

    Only the parts in phase with `own` are fitted, because the tracked phase depends on the neighbours.
    """
    along = own.conj() / (np.abs(own) + 1e-300)
    radial = np.real(neighbours * along)
    residual = np.real((fields - own) * along) - before @ radial
    return np.clip(before + radial @ residual / (np.sum(radial**2, axis=1) + 1e-300), *_LEAKS)
