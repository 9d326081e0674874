"""Patterns as a user's program gives them, checked against the bench's surfaces."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from irsctl.config.layout import Layout, Mounted
from irsctl_calibration.io.patterns import as_states, pattern_from_hex
from irsctl_calibration.io.settings import unknown
from irsctl_units.arrays import States

Pattern = ArrayLike | str | Mapping[str, ArrayLike | str]


def checked_patterns(layout: Layout, given: Pattern) -> list[States]:
    """Return one (rows, columns) pattern per surface.

    One surface takes a grid, a flat row or hex. Several take a mapping by name, hex texts with commas
    between them, or one flat row: row by row, one surface after the other. An array may have one state for
    each ganged block, in place of one for each element.
    """
    surfaces = layout.surfaces
    names = [surface.name for surface in surfaces]
    parts: list[ArrayLike | str]
    if isinstance(given, Mapping):
        for name in given.keys() - set(names):
            raise unknown("surface", str(name), names)
        parts = [given[name] for name in names if name in given]
    elif len(surfaces) == 1:
        parts = [given]
    elif isinstance(given, str):
        parts = [*given.split(",")]
    else:
        flat, sizes = _array(given), [panel.size for panel in layout.panels]
        if flat.shape != (sum(sizes),):
            sizes = [math.prod(surface.shape) for surface in surfaces]
        parts = [*np.split(flat, np.cumsum(sizes)[:-1])] if flat.shape == (sum(sizes),) else []
    if len(parts) != len(surfaces):
        raise ValueError(
            f"the bench has the surfaces {', '.join(names)}. "
            "Give a pattern for each, by name or as one flat row."
        )
    return [_checked(surface, part) for surface, part in zip(surfaces, parts, strict=True)]


def _array(given: ArrayLike) -> States:
    try:
        return np.asarray(given)
    except ValueError:
        raise ValueError("the pattern's rows are not all of one length. Give a full grid.") from None


def _checked(surface: Mounted, given: ArrayLike | str) -> States:
    (rows, columns), wiring = surface.shape, surface.wiring
    if isinstance(given, str):
        states = pattern_from_hex(given, rows * columns, surface.bits)
    else:
        states = _array(given)
        grids = (surface.shape, wiring.control_shape)
        if states.shape not in (*grids, *((math.prod(grid),) for grid in grids)):
            raise ValueError(
                f"the pattern has the shape {states.shape}, but '{surface.name}' has {rows} x {columns} "
                "elements. Give one state for each; measure_many takes several patterns."
            )
        if states.dtype.kind not in "biu" or int(np.bitwise_or.reduce(states, axis=None)) >> surface.bits:
            as_states(states, surface.bits, "the pattern")  # slower, but it names the wrong value
        states = states.astype(np.uint8)
    if states.size < rows * columns:
        return wiring.expand(states.ravel())
    if wiring.block != (1, 1):
        wiring.reduce(states)  # refuses a pattern that splits a ganged block
    return states.reshape(surface.shape)
