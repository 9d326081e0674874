"""A measurement log from named arrays: a user's .npz or .mat file, or one of our exports."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from irsctl_calibration.io.headings import Heading
from irsctl_calibration.io.patterns import as_states
from irsctl_calibration.io.settings import unknown
from irsctl_calibration.logs.log import (
    EXPORT_FORMAT,
    Log,
    LoggedSurface,
    LogOptions,
    check_log_size,
    check_version,
    choose_user,
    dropped_note,
    power_candidates,
    powers_in_db,
)
from irsctl_calibration.logs.patterns import decode_patterns, names_pattern
from irsctl_units.arrays import States

_Arrays = Mapping[str, NDArray[Any]]


def _texts(array: NDArray[Any]) -> list[str]:
    return [text.rstrip() for text in array.astype(str).ravel().tolist()]  # MATLAB pads with spaces


def _named(arrays: _Arrays, given: str | None, candidates: list[str], flag: str) -> str:
    if given is not None and given not in arrays:
        raise unknown("array", given, arrays)
    if given is None and len(candidates) != 1:
        raise ValueError(
            f"it holds {', '.join(candidates or arrays) or 'no arrays'}. Choose one with {flag}."
        )
    return given or candidates[0]


def _declared_surfaces(arrays: _Arrays) -> list[LoggedSurface]:
    shapes, bits = arrays["shapes"].reshape(-1, 2).astype(int), arrays["bits"].ravel().astype(int)
    described = zip(_texts(arrays["surfaces"]), shapes.tolist(), bits.tolist(), strict=True)
    return [LoggedSurface(name, (rows, columns), depth) for name, (rows, columns), depth in described]


def _powers(arrays: _Arrays, options: LogOptions, is_export: bool) -> tuple[NDArray[Any], str]:
    """(rows,) powers as they are stored, and their unit."""
    if is_export:
        users = _texts(arrays["users"])
        user = choose_user(users, options.user)
        return arrays["power_db"].reshape(-1, len(users))[:, user], _texts(arrays["units"])[user].lower()
    names = list(arrays)
    candidates = [names[n] for n in power_candidates([Heading.parse(name) for name in names])]
    name = _named(arrays, options.power_column or options.user, candidates, "--power-column")
    values = arrays[name]
    if values.dtype.kind not in "iuf" or values.squeeze().ndim > 1:
        raise ValueError(
            f"'{name}' is {values.dtype.name} of shape {values.shape}. Give one real power a row."
        )
    return values.ravel(), Heading.parse(name).unit


def _states(given: NDArray[Any], rows: int, surfaces: tuple[LoggedSurface, ...]) -> States:
    """(rows, N) states, from hex strings or from numbers with the readings along the first or last axis."""
    first, size = surfaces[0], sum(surface.size for surface in surfaces)
    if given.dtype.kind in "US" and given.size == rows and len(surfaces) == 1:
        decoded = decode_patterns(_texts(given), first)
        for row, fault in decoded.faults.items():
            raise ValueError(f"pattern {row + 1}: {fault}")
        return decoded.states
    if given.shape not in ((rows, size), (rows, *first.shape)):
        if given.shape not in ((size, rows), (*first.shape, rows)):
            raise ValueError(
                f"the patterns have shape {given.shape}, but there are {rows} powers for {size} elements. "
                f"Store them as {rows} x {size}, or correct --shape."
            )
        given = np.moveaxis(given, -1, 0)
    parts = np.split(
        given.reshape(rows, size), np.cumsum([surface.size for surface in surfaces])[:-1], axis=1
    )
    return np.hstack(
        [as_states(part, each.bits, "a pattern") for part, each in zip(parts, surfaces, strict=True)]
    )


def _read(arrays: _Arrays, options: LogOptions) -> Log:
    if options.where:
        raise ValueError("--where selects rows of a text table. Leave it out, or use a CSV file.")
    is_export = "format" in arrays and _texts(arrays["format"]) == [EXPORT_FORMAT]
    if is_export:
        check_version("it", arrays["format_version"].item())
    surfaces = options.surfaces("it", _declared_surfaces(arrays) if is_export else [])
    values, stored_unit = _powers(arrays, options, is_export)
    check_log_size("it", len(values), sum(surface.size for surface in surfaces))
    power_db, has_reading, unit = powers_in_db(values.astype(float), [stored_unit], options.unit)
    comparable = arrays["comparable"].ravel() != 0 if is_export else np.ones(len(values), dtype=bool)
    kept = has_reading & comparable
    if not kept.any():
        raise ValueError("it holds no usable readings. Choose another log.")
    candidates = ["states"] if is_export else [name for name in arrays if names_pattern(Heading.parse(name))]
    states = _states(
        arrays[_named(arrays, options.pattern_column, candidates, "--pattern-column")], len(values), surfaces
    )
    reasons = {
        "with no usable power": ~has_reading,
        "from another room or precoder": has_reading & ~comparable,
    }
    notes = tuple(
        dropped_note(reason, (np.flatnonzero(rows) + 1).tolist(), "reading")
        for reason, rows in reasons.items()
        if rows.any()
    )
    simulated = is_export and bool(arrays["simulated"].item())
    return Log(surfaces, states[kept], power_db[kept], unit, int(np.sum(~kept)), notes, simulated)


def log_from_arrays(arrays: _Arrays, source: object, options: LogOptions) -> Log:
    """The log in `arrays`. Errors begin with `source`."""
    try:
        return _read(arrays, options)
    except KeyError as error:
        raise ValueError(f"{source} lacks the array {error}. Export the run again.") from None
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
