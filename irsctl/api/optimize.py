"""The beam search for a rig that is only a Python function."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from irsctl._plain import plain
from irsctl.api.meter import MAX_FAILURES, Meter
from irsctl.search.adaptive.aperture import SMALLEST
from irsctl.search.adaptive.beam import find_beam
from irsctl.search.adaptive.explorer import MAX_CONTROLS
from irsctl.search.gain import gain_db, shows_effect, with_errors
from irsctl.search.protocol import Goal, Panel, Rig, drive
from irsctl.solvers.checks import numbers
from irsctl_calibration.cells.cell import ideal_reflection
from irsctl_calibration.model.coupling import MOST_ELEMENTS, Coupling
from irsctl_units.arrays import Complexes, Reals, States

_MAX_BITS = 3
_MAX_BUDGET = 1_000_000


@dataclass(frozen=True, eq=False)
class Optimum:
    """What `optimize` found. Powers are in the unit that `measure` returns."""

    states: States  # (rows, columns); the last pattern that `measure` was given
    power_db: float  # mean, in watts, of fresh readings of `states`
    gain_db: float | None  # over the mean power of random patterns; None, with a note, if not measured
    zeros_db: float  # the all-zeros pattern; NaN if the budget left no room for it
    left_db: float | None  # how much more the search thinks there is to gain
    readings: int  # calls of `measure`
    stop_reason: str
    notes: tuple[str, ...]
    patterns: States = field(repr=False)  # (readings, rows, columns), in the order measured
    readings_db: Reals = field(repr=False)  # (readings,); NaN where `measure` failed
    power_error_db: float | None = None  # half-width of a 95% interval
    gain_error_db: float | None = None  # likewise
    coupling: dict[str, Any] | None = field(default=None, repr=False)  # None where it explains nothing


def optimize(
    measure: Callable[[States], Any],
    shape: tuple[int, int],
    bits: int = 1,
    budget: int | None = None,
    seed: int | None = 0,
    *,
    pitch_wavelengths: float | tuple[float, float] = 0.5,
    cell: ArrayLike | None = None,
    method: str = "auto",
    coupling: Mapping[str, Any] | None = None,
) -> Optimum:
    """Find the pattern for which `measure(states)`, a power in dB, is greatest.

    `states` is a uint8 array of `shape` (rows, columns) with values below `2**bits`. `measure` may return
    None or NaN for a reading that failed. It is called at most `budget` times; with no budget, until
    little is left to gain. `pitch_wavelengths` is the element spacing, or the pair (across, down). `cell`
    gives each state's complex reflection, if it is known. `coupling` is the `coupling` of an earlier result
    with the same panel, in any room; it is a plain dictionary, which JSON can hold. A search learns it, if
    the panel has any, on a budget of five readings per element or more: eight are best.

    If the search is interrupted, or `measure` raises, the exception has the readings so far as its
    attributes `patterns` and `readings_db`.
    """
    if not callable(measure):
        raise ValueError(
            "measure is not a function. Pass one that takes a pattern and returns a power in dB."
        )
    rows, columns = _shape(shape)
    table = _cell(bits, cell)
    known = None if coupling is None else _coupling(coupling, rows * columns, len(table))
    rig = Rig((Panel(rows, columns, table, _pitch(pitch_wavelengths), coupling=known),))
    limit = None if budget is None else _whole("budget", budget, 1, _MAX_BUDGET)
    rng = np.random.default_rng(None if seed is None else _whole("seed", seed, 0, 2**128))
    meter = Meter(measure, (rows, columns), min(limit or MAX_FAILURES, MAX_FAILURES))
    try:
        with threadpool_limits(1):  # the matrices are small, so more threads only contend
            beam = drive(find_beam(rig, Goal(), rng, method=method, budget=limit), meter.observe)
        meter.refuse_linear()
    except BaseException as error:
        if meter.readings_db:
            vars(error).update(patterns=meter.patterns, readings_db=np.array(meter.readings_db))
            error.add_note("The readings so far are this exception's `patterns` and `readings_db`.")
        raise
    beam, doubtful = with_errors(beam, meter.seen, Goal()), meter.linear_note()
    gain, gain_error = gain_db(beam, 0) if shows_effect(beam, 0) and not doubtful else (None, None)
    multiport = beam.links[0].multiport if beam.links else None
    return Optimum(
        states=beam.states.reshape(rows, columns).astype(np.uint8),
        power_db=float(beam.power_db[0]),
        gain_db=gain,
        zeros_db=float(beam.zeros_db[0]),
        left_db=beam.left_db,
        readings=len(meter.readings_db),
        stop_reason=beam.stop_reason,
        notes=(doubtful, *beam.notes) if doubtful else beam.notes,
        patterns=meter.patterns,
        readings_db=np.array(meter.readings_db),
        power_error_db=None if beam.power_error_db is None else plain(beam.power_error_db[0]),
        gain_error_db=gain_error,
        coupling=multiport.coupling.to_json() if multiport else None,
    )


def _whole(name: str, value: Any, lowest: int, highest: int) -> int:
    if not isinstance(value, Integral) or not lowest <= int(value) <= highest:
        upto = f"from {lowest} to {highest:,}" if highest < 2**32 else f"of {lowest} or more"
        raise ValueError(f"{name} is {value!r}. Give a whole number {upto}.")
    return int(value)


def _shape(shape: Any) -> tuple[int, int]:
    if np.shape(shape) != (2,):
        raise ValueError(f"shape is {shape!r}. Give (rows, columns), such as (16, 16).")
    rows = _whole("the number of rows", shape[0], 1, MAX_CONTROLS)
    columns = _whole("the number of columns", shape[1], 1, MAX_CONTROLS)
    if rows * columns > MAX_CONTROLS:
        raise ValueError(f"{rows} x {columns} is over {MAX_CONTROLS:,} elements. Gang them into blocks.")
    return rows, columns


def _cell(bits: Any, cell: ArrayLike | None) -> Complexes:
    count = 2 ** _whole("bits", bits, 1, _MAX_BITS)
    if cell is None:
        return ideal_reflection(count)
    table = numbers("cell", cell).astype(complex)
    if table.shape != (count,) or np.all(table == table[0]):
        raise ValueError(
            f"cell must hold {count} different reflections, one for each state. Check it and bits."
        )
    return table


def _coupling(saved: object, size: int, states: int) -> Coupling:
    if not SMALLEST <= size <= MOST_ELEMENTS:
        raise ValueError(
            f"coupling is modelled for {SMALLEST} to {MOST_ELEMENTS} elements, not {size:,}. Leave it out."
        )
    return Coupling.from_json(saved, states)


def _pitch(pitch: Any) -> tuple[float, float]:
    values = numbers("pitch_wavelengths", pitch)
    if values.shape not in ((), (2,)) or values.dtype.kind == "c" or (values <= 0).any():
        raise ValueError(f"pitch_wavelengths is {pitch!r}. Give a positive number, or two: across and down.")
    across, down = np.broadcast_to(values, 2)
    return float(across), float(down)
