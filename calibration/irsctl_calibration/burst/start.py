"""Find the slot of the cycle with which a capture begins, by correlation with the elements' patterns."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from irsctl_calibration.burst.carrier import phasors
from irsctl_calibration.burst.phase import PILOT_PERIOD
from irsctl_calibration.burst.walsh import Design
from irsctl_firmware_proto.cycle import PILOT_SPACING
from irsctl_units.arrays import Complexes, Reals

_ALIASES = (0, 1, -1, 2, -2, 3, -3)  # multiples of the pilots' rate by which the frequency may be off
_STEADY = 0.2  # magnitudes that vary by less show a direct path, from which the frequency is already exact
_ELEMENTS = (64, 256)  # that are correlated, in turn: few are quick, and many find a weaker burst
_CLEAR_PEAK = 7.0  # standard deviations of a Gaussian score; a start that scores so much ends the search


def find_start(design: Design, fields: Complexes, phase_rad: Reals) -> tuple[int, Reals]:
    """Return the cycle's slot with which `fields` begin, and `phase_rad` with its ambiguity resolved."""
    best = (-1.0, 0, 0)
    for elements, alias, folded in _trials(design, fields, phase_rad):
        # Starts that put the pilots in the same slots score alike, so each is compared with those.
        scores = design.start_scores(folded, elements).reshape(-1, PILOT_SPACING)
        scores = (scores - scores.mean(axis=0)).ravel()
        deviation = np.delete(scores, scores.argmax()).std() or 1
        best = max(best, (scores.max() / deviation, int(scores.argmax()), alias))
        if best[0] > _CLEAR_PEAK * (1 + 1 / np.sqrt(elements)):  # few elements give a score longer tails
            break
    _, start, alias = best
    return start, phase_rad + 2 * np.pi * alias / PILOT_PERIOD * np.arange(len(fields))


def _trials(design: Design, fields: Complexes, phase_rad: Reals) -> Iterator[tuple[int, int, Complexes]]:
    """Yield the number of elements, the alias and the (slots,) mean cycle of each trial, likeliest first."""
    slots, magnitudes = design.cycle.slots, np.abs(fields)
    folded = _folded(fields * np.exp(-1j * phase_rad), slots)
    for elements in sorted({min(count, design.cycle.elements) for count in _ELEMENTS}):
        for alias in _ALIASES:
            yield elements, alias, folded * phasors(-alias / PILOT_PERIOD, slots)
            # Beside a very strong direct path, phase noise may leave only the magnitudes of use.
            if alias == 0 and magnitudes.std() < _STEADY * magnitudes.mean():
                yield elements, 0, _folded(magnitudes + 0j, slots)


def _folded(fields: Complexes, slots: int) -> Complexes:
    """Return the mean of the cycles in `fields`, without the pilots and the direct path, at unit peak."""
    folded, counts = group_means(fields, np.arange(len(fields)) % slots, slots)
    repeating, _ = group_means(folded[counts > 0], np.flatnonzero(counts) % PILOT_PERIOD, PILOT_PERIOD)
    folded = (folded - np.resize(repeating, slots)) * (counts > 0)
    return folded / (np.abs(folded).max() or 1)


def group_means(values: Complexes, groups: NDArray[np.intp], size: int) -> tuple[Complexes, NDArray[np.intp]]:
    """Return each group's mean, which is 0 for an empty group, and its count."""
    sums = np.bincount(groups, values.real, size) + 1j * np.bincount(groups, values.imag, size)
    counts = np.bincount(groups, minlength=size)
    return np.asarray(sums / np.maximum(counts, 1), complex), counts
