"""A measurement log from named arrays: a user's .npz, .mat or HDF5 file, or one of our exports."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from irsctl_calibration.io.array_files import describe_arrays, field_name, find_array, with_complex_pairs
from irsctl_calibration.io.headings import Heading
from irsctl_calibration.io.settings import unknown
from irsctl_calibration.logs.codebooks import Codebook, read_codebook
from irsctl_calibration.logs.log import (
    AMPLITUDE,
    EXPORT_FORMAT,
    EXPORTED_SETTINGS,
    NOT_COMPARABLE,
    Log,
    LoggedSurface,
    LogOptions,
    burst_note,
    check_log_size,
    check_version,
    choose_user,
    dropped_note,
    names_phase,
    phases_in_radians,
    power_candidates,
    powers_in_db,
    stored_unit,
)
from irsctl_calibration.logs.numbered import look_up
from irsctl_calibration.logs.outliers import without_gross_errors
from irsctl_calibration.logs.patterns import (
    INDEX_WORDS,
    names_pattern,
    pattern_axis,
    stacked_states,
    states_of_phases,
    texts,
)
from irsctl_calibration.logs.setups import ANY, Setting, check_one_setup, conditions, kept_note
from irsctl_units.arrays import Flags, Reals, States

_Array = NDArray[Any]
_Arrays = Mapping[str, _Array]


@dataclass(frozen=True, eq=False)
class _Rows:
    """A log's rows before any is dropped."""

    states: States
    values: Reals
    unit: str
    phase_rad: Reals | None
    columns: _Arrays  # the other arrays with one entry for each row
    comparable: Flags
    notes: Sequence[str] = ()
    heading: Heading | None = None  # of a user's readings


def _setting(name: str, array: _Array) -> Setting:
    return Setting.of(name, Heading.parse(field_name(name)), texts(array))


def _is_vector(array: _Array, length: int) -> bool:
    return array.size == length and array.squeeze().ndim <= 1 and array.dtype.kind in "biufU"


def _declared_surfaces(arrays: _Arrays) -> list[LoggedSurface]:
    shapes, bits = arrays["shapes"].reshape(-1, 2).astype(int), arrays["bits"].ravel().astype(int)
    blocks = arrays.get("gangs", np.ones_like(shapes)).reshape(-1, 2).astype(int)
    described = zip(texts(arrays["surfaces"]), shapes.tolist(), bits.tolist(), blocks.tolist(), strict=True)
    return [LoggedSurface(name, tuple(shape), depth, tuple(block)) for name, shape, depth, block in described]


def _exported_rows(arrays: _Arrays, surfaces: Sequence[LoggedSurface], options: LogOptions) -> _Rows:
    users = texts(arrays["users"])
    user = choose_user(users, options.user)
    values = arrays["power_db"].reshape(-1, len(users))[:, user]
    phase_rad = np.angle(arrays["field"].reshape(-1, len(users))[:, user]) if "field" in arrays else None
    columns = {name: array for name, array in arrays.items() if _is_vector(array, len(values))}
    states, unit = (
        stacked_states(arrays["states"], surfaces, len(values)),
        texts(arrays["units"])[user].lower(),
    )
    return _Rows(
        states,
        values,
        unit,
        phase_rad,
        columns,
        arrays["comparable"].ravel() != 0,
        burst_note(texts(arrays["purpose"])) if "purpose" in arrays else (),
    )


def _only(arrays: _Arrays, candidates: Sequence[str], what: str, flag: str) -> str:
    if len(candidates) == 1:
        return candidates[0]
    found = describe_arrays({name: arrays[name] for name in candidates or arrays}) or "no arrays"
    example = f", as in {flag} {candidates[0]}" if candidates else f" with {flag}"
    raise ValueError(f"it holds {found}. Choose the {what}{example}.")


def _readings_name(arrays: _Arrays, options: LogOptions) -> str:
    if given := options.power_column or options.user:
        return find_array(arrays, given)
    names = [name for name, array in arrays.items() if array.size > 1 and array.dtype.kind in "iufc"]
    found: list[int] = []
    for spelled in (map(field_name, names), names):
        found = found or power_candidates([Heading.parse(name) for name in spelled])
    candidates = [names[n] for n in found] or [name for name in names if arrays[name].dtype.kind == "c"]
    return _only(arrays, candidates, "readings", "--power-column")


def _patterns_name(arrays: _Arrays, readings: str, surface: LoggedSurface) -> str:
    """Return the array of patterns; of several, the one whose name is most like that of the readings."""

    def fits(array: _Array) -> bool:
        counts = arrays[readings].shape
        if array.dtype.kind in "US":
            return array.size in counts
        return array.dtype.kind in "biufc" and any(
            pattern_axis(array, [surface], n) is not None for n in counts if n > 1
        )

    others = {name: array for name, array in arrays.items() if name != readings}
    named = [name for name in others if names_pattern(Heading.parse(name))]
    found = [name for name in named if fits(others[name])] or [n for n in others if fits(others[n])] or named
    shared = {name: len({*Heading.parse(name).words} & {*Heading.parse(readings).words}) for name in found}
    return _only(
        others, [n for n in found if shared[n] == max(shared.values())], "patterns", "--pattern-column"
    )


def _stacked(
    arrays: _Arrays, name: str, surface: LoggedSurface, count: int | None
) -> tuple[States, list[str]]:
    """Return the (M, N) states of an array of state numbers, phases or reflections, and a note on which."""
    if (converted := states_of_phases(arrays[name], surface.bits)) is None:
        return stacked_states(arrays[name], [surface], count), []
    note = (
        f"{name} was read as {converted[1]}: state 0 is 0 degrees, and state 1 is {360 / 2**surface.bits:g}."
    )
    return stacked_states(converted[0], [surface], count), [note]


def _patterns(
    arrays: _Arrays, readings: str, surface: LoggedSurface, options: LogOptions
) -> tuple[States, Sequence[str | None], Sequence[str]]:
    """Return the (M, N) patterns, the arrays that they came from, and notes."""
    counts = [length for length in arrays[readings].shape if length > 1] or [1]
    name = None if options.pattern_column is None else find_array(arrays, options.pattern_column)
    vectors = [n for n, a in arrays.items() if n != readings and any(_is_vector(a, m) for m in counts)]
    if options.patterns is not None:
        book, stack = read_codebook(Path(options.patterns), surface), None
        vectors = [name] if name else vectors
    else:
        stack = name or _patterns_name(arrays, readings, surface)
        count = next((n for n in counts if pattern_axis(arrays[stack], [surface], n) is not None), None)
        if arrays[stack].dtype.kind in "US" and arrays[stack].size in counts:
            count = arrays[stack].size
        vectors = [n for n in vectors if n != stack and {*Heading.parse(n).words} & INDEX_WORDS]
        if name or not vectors or (count and "codebook" not in stack.lower()):
            states, notes = _stacked(arrays, stack, surface, count or counts[0])
            return states, [stack], notes
        states, notes = _stacked(arrays, stack, surface, count)
        book = Codebook(stack, states, notes=tuple(notes))
    decoded, name = look_up(book, {each: texts(arrays[each]) for each in vectors}, counts[0], options)
    for row, fault in decoded.faults.items():
        raise ValueError(f"reading {row + 1}: {fault}")
    return decoded.states, [name, stack], decoded.notes


def _axis_choice(arrays: _Arrays, number: int, length: int, where: dict[str, str]) -> tuple[Flags, str]:
    """Return which entries to keep along one more axis of the readings, and that axis's name.

    A vector of the axis's length labels it, such as the frequencies. The condition used leaves `where`.
    """
    vectors = [name for name, array in arrays.items() if _is_vector(array, length)]
    settings = [_setting(name, arrays[name]) for name in vectors]
    settings.sort(key=lambda setting: not setting.is_frequency)
    settings.append(_setting(f"axis{number}", np.arange(1, length + 1)))
    for setting in settings:
        for typed in where:
            if setting.is_called(typed):
                return setting.rows(where.pop(typed)), setting.name
    raise settings[0].mixed(range(len(settings[0].values)))


def _users_rows(arrays: _Arrays, surface: LoggedSurface, options: LogOptions, where: dict[str, str]) -> _Rows:
    name = _readings_name(arrays, options)
    values, heading = arrays[name], Heading.parse(field_name(name))
    if values.dtype.kind not in "iufc":
        raise ValueError(
            f"{describe_arrays({name: values})} holds no readings. Choose them with --power-column."
        )
    states, pattern_names, notes = _patterns(arrays, name, surface, options)
    if len(states) not in values.shape:
        raise ValueError(
            f"there are {len(states):,} patterns, but {describe_arrays({name: values})}. Make them equal."
        )
    others = {each: array for each, array in arrays.items() if each not in (name, *pattern_names)}
    unit, phase_rad = stored_unit(heading, heading.unit, options.unit), None
    phases = [n for n, a in others.items() if a.shape == values.shape and names_phase(Heading.parse(n))]
    if values.dtype.kind == "c":
        values, unit, phase_rad = np.abs(values), AMPLITUDE, np.angle(values)
    elif len(phases) == 1 and others[phases[0]].dtype.kind in "iuf":
        phase_rad = phases_in_radians(others.pop(phases[0]), Heading.parse(phases[0]).unit)
    along, kept = values.shape.index(len(states)), [np.ones(length, bool) for length in values.shape]
    for axis, length in enumerate(values.shape):
        if axis != along and length > 1:
            kept[axis], label = _axis_choice(others, axis + 1, length, where)
            others.pop(label, None)
    check_log_size("it", int(np.prod([each.sum() for each in kept])), surface.size)
    index = np.ix_(*kept)
    rows = np.broadcast_to(index[along], values[index].shape).ravel()
    return _Rows(
        states[rows],
        values[index].ravel(),
        unit,
        None if phase_rad is None else phase_rad[index].ravel(),
        {each: array.ravel()[rows] for each, array in others.items() if _is_vector(array, len(states))},
        np.ones(len(rows), bool),
        [*notes, *[f"Not used: {describe_arrays(others)}."] * bool(others)],
        heading if power_candidates([heading]) else Heading.parse(name),  # `loss.values` is a loss too
    )


def _selected(rows: _Rows, where: Mapping[str, str]) -> tuple[Flags, set[str]]:
    """Return the rows that `--where` keeps, and the columns whose values may be fitted together."""
    kept, pooled = np.ones(len(rows.values), bool), set()
    for typed, wanted in where.items():
        if not rows.columns:
            raise unknown("array of one value for each reading", typed, ())
        name = find_array(rows.columns, typed)
        kept &= _setting(name, rows.columns[name]).rows(wanted)
        pooled |= {name} if wanted.lower() == ANY else set()
    return kept, pooled


def _read(arrays: _Arrays, options: LogOptions) -> Log:
    is_export = "format" in arrays and texts(arrays["format"]) == [EXPORT_FORMAT]
    if is_export:
        check_version("it", arrays["format_version"].item())
    surfaces = options.surfaces("it", _declared_surfaces(arrays) if is_export else [])
    where = dict(conditions(options.where))
    rows = (
        _exported_rows(arrays, surfaces, options)
        if is_export
        else _users_rows(with_complex_pairs(arrays), surfaces[0], options, where)
    )
    selected, pooled = _selected(rows, where)
    power_db, has_reading, unit, read_as = powers_in_db(
        rows.values.astype(float), [rows.unit], options.unit, rows.heading
    )
    kept = selected & has_reading & rows.comparable
    if not kept.any():
        raise ValueError("it holds no usable readings. Choose another log, or check --where.")
    names = [n for n in rows.columns if n not in pooled and (not is_export or n in EXPORTED_SETTINGS)]
    settings = (_setting(name, rows.columns[name].ravel()[kept]) for name in names)
    varying = check_one_setup(settings, rows.states[kept], power_db[kept], is_export)
    reasons = {"with no usable power": ~has_reading, NOT_COMPARABLE: has_reading & ~rows.comparable}
    dropped = [
        dropped_note(reason, (np.flatnonzero(selected & lost) + 1).tolist(), "reading")
        for reason, lost in reasons.items()
        if np.any(selected & lost)
    ]
    numbers = np.flatnonzero(kept)
    kept[numbers], gross = without_gross_errors(
        rows.states[kept], power_db[kept], (numbers + 1).tolist(), "reading"
    )
    return Log(
        surfaces,
        rows.states[kept],
        power_db[kept],
        unit,
        int(np.sum(selected & ~kept)),
        (*read_as, *kept_note(selected, options.where), *dropped, *gross, *rows.notes, *varying),
        is_export and bool(arrays["simulated"].item()),
        None if rows.phase_rad is None else rows.phase_rad[kept],
    )


def log_from_arrays(arrays: _Arrays, source: object, options: LogOptions) -> Log:
    """Return the log in `arrays`. Errors begin with `source`."""
    try:
        return _read(arrays, options)
    except KeyError as error:
        raise ValueError(f"{source} lacks the array {error}. Export the run again.") from None
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
