"""Fit a link model to readings from scratch, in time and memory that grow linearly with their number.

Logs enter here, and so does a search whose running fit may sit in a false minimum. Descents from several
starts find the mode, and the Gauss-Newton steps that a search takes after every round then refine it.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from irsctl_calibration.fit.descent import Descent, Lifted
from irsctl_calibration.fit.inference import refine, suggests_compression, with_compression
from irsctl_calibration.fit.parameters import Elements, Parameters
from irsctl_calibration.fit.readings import Readings, typical_amplitude
from irsctl_calibration.fit.state import FitState, Variances
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Complexes, Reals, States

_CHANNELS = 3  # of a lifted start; more remove few more false minima, and each costs as much again
_PENALTIES = (0.0, 0.003, 0.03)  # on the spare channels, in turn; a sudden one would freeze a false minimum
_START_ROWS_PER_GAIN = 24  # so many show the right minimum; any more only refine it
_FEWEST_START_ROWS = 2_000  # a small panel can afford so many, and they make its start safer
_ENTRIES_OF_ALL_STARTS = 600_000  # rows times elements times random starts: about half a second
_MOST_REFINED = 1e9  # rows times parameters squared. Larger fits stay at the descent's mode, to save time
_FLOOR_SHARE = 0.5  # of the typical power: a lowest tenth of the readings above it may be a noise floor


def fit_link(
    states: States,
    values: Reals | Complexes,
    cells: tuple[Complexes, ...],
    sizes: tuple[int, ...],
    rng: np.random.Generator,
    most_starts: int = 4,
) -> LinkModel:
    """Return the model of (M,) amplitudes, or complex fields, that were read for (M, N) patterns.

    `cells` are first guesses, one per surface. The receiver's floor, cut-off and compression are fitted.
    """
    unit, elements = typical_amplitude(values), Elements(cells, sizes, np.ones(sum(sizes)))
    readings = Readings(states, values / unit, np.zeros(len(values)))
    state, spread = find_mode(elements, readings, rng, most_starts)
    if len(values) * len(state.parameters.values) ** 2 <= _MOST_REFINED:
        fit = refine(state, readings, rng, rounds=3)
        return (with_compression(fit, rng) if suggests_compression(fit) else fit).link(unit, rng)
    noise = state.variances.noise * (1 + readings.coherent) + state.parameters.floor * (not readings.coherent)
    return state.parameters.link(unit, spread, noise, readings.cutoff)


def find_mode(
    elements: Elements, readings: Readings, rng: np.random.Generator, most_starts: int
) -> tuple[FitState, Reals]:
    """Return the best state that descents from several starts reach, and the (N,) deviation of its gains."""
    count = len(readings.values)
    most = max(_START_ROWS_PER_GAIN * elements.size, _FEWEST_START_ROWS)
    descent = Descent(elements, readings if count <= most else readings.take(rng.permutation(count)[:most]))
    best = min(
        (_settled(descent, start, 3) for start in _starts(descent, rng, most_starts)), key=descent.misfit
    )
    if count > most:
        descent = Descent(elements, readings)
    best = _settled(descent, best, 2)
    return FitState.start(best.parameters, best.variances, count, best.variances.noise), descent.spread(best)


def _settled(descent: Descent, estimate: Lifted, rounds: int) -> Lifted:
    for _ in range(rounds):
        estimate = descent.with_variances(descent.improved(estimate, 45))
    return estimate


def _starts(descent: Descent, rng: np.random.Generator, most: int) -> Iterator[Lifted]:
    """Yield estimates of one channel: from random lifted starts, and from the strongest reading."""
    elements, readings, size = descent.elements, descent.readings, descent.elements.size
    variances = Variances(np.full(len(elements.sizes), 1 / size), noise=0.02, jitter=0.005)
    empty = Lifted(Parameters.start(elements, 0), variances, np.zeros((size + 1, 0), complex))
    if readings.coherent:  # the readings are linear in the gains, so there is no false minimum
        yield replace(empty, variances=replace(variances, noise=1.0))
        return
    # A sweep of beams over a noise floor: most rows show nothing, and the strongest is nearly matched.
    power = np.abs(readings.values) ** 2
    if (floor := float(np.quantile(power, 0.1))) > _FLOOR_SHARE:
        pattern = empty.parameters.table.take(elements.places(readings.states[power.argmax()]))
        gains = pattern.conj() * np.sqrt(power.max() - floor) / size
        gains *= np.exp(0.2j * rng.normal(size=size))  # off the saddle that real gains sit on with one bit
        yield empty.with_channels(np.append(gains, 0.1)[:, None], floor=floor)
        most = 1
    for _ in range(int(np.clip(_ENTRIES_OF_ALL_STARTS / readings.states.size, 1, most))):
        channels = rng.normal(size=(size + 1, 2 * _CHANNELS)).view(complex) / np.sqrt(2 * _CHANNELS)
        channels[:-1] *= 0.3 / np.sqrt(size)
        estimate = empty.with_channels(channels, floor=1e-3)
        for penalty in _PENALTIES:
            estimate = descent.improved(estimate.principal(_CHANNELS), 60, penalty)
        yield estimate.principal(1)
