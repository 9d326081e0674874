"""Fit a link model to many rows at once, in time and memory that grow linearly with the rows."""

from dataclasses import replace

import numpy as np

from irsctl_calibration.fit.descent import Descent, Estimate
from irsctl_calibration.fit.pattern_matrix import PatternMatrix
from irsctl_calibration.fit.readings import typical_amplitude
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Complexes, Reals, States

_LAYERS = 3
_SQUEEZES = (0.0, 0.003, 0.03)
_SEARCH_ROWS_PER_GAIN = 24  # so many show the right minimum; any more only refine it
_FEWEST_SEARCH_ROWS = 2_000
_ENTRIES_OF_ALL_STARTS = 600_000


def fit_amplitudes(
    states: States,
    amplitudes: Reals,
    cells: tuple[Complexes, ...],
    sizes: tuple[int, ...],
    rng: np.random.Generator,
    most_starts: int = 4,
) -> LinkModel:
    """The model of (M,) amplitudes read for (M, N) patterns. `cells` are first guesses, one per surface."""
    unit, levels = typical_amplitude(amplitudes), tuple(map(len, cells))
    steps = np.array([np.resize(cell - cell[0], max(levels))[1:] for cell in cells])

    def descent_on(rows: np.ndarray | slice) -> Descent:
        return Descent(PatternMatrix(states[rows], max(levels)), amplitudes[rows] / unit, sizes, steps)

    most = max(_SEARCH_ROWS_PER_GAIN * states.shape[1], _FEWEST_SEARCH_ROWS)
    descent = descent_on(rng.permutation(len(states))[:most])
    starts = int(np.clip(_ENTRIES_OF_ALL_STARTS / descent.matrix.states.size, 1, most_starts))
    best = min((_from_afar(descent, steps, rng) for _ in range(starts)), key=descent.misfit)
    if len(states) > most:
        descent = descent_on(slice(None))
    for _ in range(2):
        best = descent.rescaled(descent.improved(best, 40))
    return descent.link(best, unit, levels)


def _from_afar(descent: Descent, steps: Complexes, rng: np.random.Generator) -> Estimate:
    """From a random start in several layers, down to one."""
    size = descent.matrix.size
    draws = rng.normal(size=(size + 1, 2 * _LAYERS)).view(complex) / np.sqrt(2 * _LAYERS)
    gains = draws[1:] * 0.3 / np.sqrt(size)
    estimate = Estimate(draws[0], gains, steps, floor=1e-3, noise=0.02, jitter=0.005, prior=1 / size)
    estimate = replace(estimate, offset=draws[0] - descent.mean_field(estimate))
    for squeeze in _SQUEEZES:
        estimate = descent.improved(estimate.narrowed(_LAYERS), 60, squeeze)
    estimate = estimate.narrowed(1)
    for _ in range(3):
        estimate = descent.rescaled(descent.improved(estimate, 50))
    return estimate
