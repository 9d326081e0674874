"""Users' own channels in a .npz, .mat or HDF5 file, brought to one layout."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from irsctl_calibration.io.array_files import describe_arrays, find_array, load_arrays, with_complex_pairs
from irsctl_calibration.io.channel_axes import (
    AXES,
    FIRST,
    LAST,
    LAYOUT,
    Layout,
    Source,
    layout_of,
    spread,
    transposed_layouts,
)
from irsctl_calibration.io.channel_names import LIKELY_POWERS, ROLES, hop_names, named, plain_name
from irsctl_calibration.io.channel_orders import (
    CFR,
    CIR,
    DEEPMIMO,
    ORDERS,
    QUADRIGA,
    USERS_LAST,
    joined_parts,
)
from irsctl_calibration.io.headings import quantity
from irsctl_calibration.io.settings import unknown
from irsctl_units.decibels import db_to_power

MAX_REALISATIONS = 1_000_000

_DB_TO_WATTS = {"dbm": -30.0, "dbw": 0.0, "db": 0.0}
_NONE = "none"
_MOST_OFFERED = 4
# As in `user.channel(2:4):T`: an array, some entries along its first axes, and a transpose.
_CHOICE = re.compile(r"(?P<name>.*?)(?:\((?P<entries>[\d:, ]+)\))?(?::(?P<transpose>[^:})]*))?", re.DOTALL)

_Array = NDArray[Any]
_Arrays = Mapping[str, _Array]


@dataclass(frozen=True, eq=False)
class Channels:
    """R realisations, for N elements, Nt transmit antennas and K users."""

    G: _Array  # (R, N, Nt)
    Hr: _Array  # (R, K, N)
    Hd: _Array  # (R, K, Nt)
    weights: _Array  # (R, K)
    power: _Array  # (R,)
    noise: _Array  # (R, K)
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.G)

    def realisation(self, index: int) -> dict[str, _Array]:
        return {name: getattr(self, name)[index] for name in ROLES}


def read_channels(path: Path, use: Sequence[str] = (), axes: str | None = None) -> Channels:
    arrays = load_arrays(path)
    try:
        return channels_from(arrays, use, axes)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def channels_from(arrays: _Arrays, use: Sequence[str] = (), axes: str | None = None) -> Channels:
    """Return the channels in `arrays`, with notes on how they were read and on what was not used.

    Each of `use` is ROLE=ARRAY, as in `Hr=H`, `Hr=H:H`, `Hd=none` or `noise=-85dBm`. `axes` is one of AXES.
    """
    if axes is not None and axes not in AXES:
        raise unknown("--axes", axes, AXES)
    arrays = {name: array for name, array in arrays.items() if array.size or array.dtype.kind == "V"}
    arrays = with_complex_pairs(arrays)
    chosen = _choices(use)
    chosen = chosen if {"G", "Hr"} & {*chosen} else _cao_convention(arrays) | chosen
    arrays |= _picked(arrays, chosen)
    assignments = _assignments(arrays, chosen)
    hops = {source.name: arrays[source.name] for source in assignments[0].values()}
    joined, pair_notes = joined_parts(hops, (assignments[0]["G"].name, assignments[0]["Hr"].name))
    arrays |= joined
    layout, notes = _layout(arrays, assignments, chosen, axes)
    count, (users, elements), antennas = layout.count, layout.Hr.shape[1:], layout.G.shape[2]
    if count > MAX_REALISATIONS:
        raise ValueError(f"it has {count:,} realisations, past the limit of {MAX_REALISATIONS:,}. Split it.")
    used, values = {role: str(source) for role, source in layout.sources.items()}, {}
    for role, shape in {"weights": (count, users), "power": (count,), "noise": (count, users)}.items():
        values[role], name = _scalars(arrays, role, chosen.get(role), shape, layout.axes)
        used |= {role: name} if name else {}
    return Channels(
        np.broadcast_to(layout.G, (count, elements, antennas)),
        np.broadcast_to(layout.Hr, (count, users, elements)),
        np.broadcast_to(layout.Hd, (count, users, antennas)),
        **values,
        notes=(*_reading_notes(arrays, used, layout), *pair_notes, *notes),
    )


def _choices(use: Sequence[str]) -> dict[str, str]:
    roles, chosen = {role.lower(): role for role in ROLES}, {}
    for text in use:
        role, _, name = (part.strip() for part in text.partition("="))
        if role.lower() not in roles or not name:
            raise ValueError(f"--use {text} is not ROLE=ARRAY, as in Hr=H. The roles are {', '.join(ROLES)}.")
        chosen[roles[role.lower()]] = name
    return chosen


def _cao_convention(arrays: _Arrays) -> dict[str, str]:
    """Return the roles in the code of Cao, Lv and Ni (PIMRC 2020), if the file has its variables."""
    is_theirs = {"G", "H", "P_max", "sigma"} <= {*arrays} and "Hr" not in arrays
    if is_theirs and arrays["G"].shape[:1] == arrays["H"].shape[:1] and arrays["H"].ndim == 2:
        return {"G": "G", "Hr": "H:H", "power": "P_max", "noise": "sigma"}
    return {}


def _numbers(arrays: _Arrays, name: str) -> _Array:
    array = arrays[name]
    if array.dtype.kind not in "biufc":
        raise ValueError(
            f"{describe_arrays({name: array})} does not hold numbers. Give real or complex values."
        )
    if not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise ValueError(f"{name} holds NaN or infinity, first at {place}. Replace or remove those values.")
    return array


def _picked(arrays: _Arrays, chosen: Mapping[str, str]) -> dict[str, _Array]:
    """Return the parts of arrays that were chosen as in `channel(2)` or `channel(1,2:4)`, counting from 1."""
    picked = {}
    for match in filter(None, map(_CHOICE.fullmatch, chosen.values())):
        if match["entries"] is None:
            continue
        array, index = arrays[name := find_array(arrays, match["name"])], list[int | slice]()
        for text, length in zip_longest(match["entries"].replace(" ", "").split(","), array.shape):
            first, colon, last = (text or ":").partition(":")
            start, stop = int(first or 1), int(last) if last.isdecimal() else length if colon else int(first)
            if length is None or ":" in last or not 1 <= start <= stop <= length:
                raise ValueError(
                    f"{describe_arrays({name: array})} has no entries ({match['entries']}). Count from 1."
                )
            index.append(slice(start - 1, stop) if colon else start - 1)
        picked[f"{name}({match['entries']})"] = np.asarray(array[tuple(index)])
    return picked


def _source(arrays: _Arrays, text: str) -> Source:
    match = _CHOICE.fullmatch(text)
    transpose = match["transpose"] if match else None
    name = text if transpose is None else text.rpartition(":")[0]
    if (transpose or "").upper() not in ("", "H", "T"):
        raise ValueError(f"'{text}' is not understood. Write {name}:H or {name}:T to transpose it.")
    return Source(find_array(arrays, name), (transpose or "").upper())


def _assignments(arrays: _Arrays, chosen: Mapping[str, str]) -> list[dict[str, Source]]:
    """Return each way that the names allow of giving the roles G, Hr and Hd to arrays."""
    given = {role: _source(arrays, chosen[role]) for role in ROLES[:3] if chosen.get(role, _NONE) != _NONE}
    first, second = (given[role].name if role in given else None for role in ("G", "Hr"))
    direct = None if "Hd" in chosen else named(arrays, "Hd")
    is_complex = any(array.dtype.kind == "c" for array in arrays.values())
    if direct and plain_name(direct) == "d" and is_complex and arrays[direct].dtype.kind != "c":
        direct = None  # a real `d` or `D` is more often a distance or a count
    pairs = hop_names([name for name in arrays if arrays[name].size > 1 or name in ROLES], first, second)
    if {"G_sig", "Hr_sig", "Hd_w"} <= {*arrays} and not pairs:
        raise ValueError(
            "it holds the random draws of the code of Guo et al., without path loss or line of sight. "
            "Save the G, Hr and Hd that its loop builds from them, with Pt and omega."
        )
    if not pairs:
        missing = "Hr" if first or "G" in arrays else "G"
        raise ValueError(
            f"it has no array {missing}, only: {describe_arrays(arrays) or 'none'}. "
            "Name the hop to the surface with --use G=ARRAY, the hop from it with --use Hr=ARRAY, "
            "and a direct path with --use Hd=ARRAY."
        )
    found = [{"G": Source(g), "Hr": Source(h)} | ({"Hd": Source(direct)} if direct else {}) for g, h in pairs]
    for source in (found[0] | given).values():
        _numbers(arrays, source.name)
    return [sources | given for sources in found]


def _guessed(arrays: _Arrays, assignments: Sequence[dict[str, Source]]) -> list[Layout]:
    """Return the usual layouts of arrays of more than three axes, in the orders that sizes can tell apart."""
    if all(arrays[source.name].ndim <= 3 for source in assignments[0].values()):
        return []
    first = arrays[assignments[0]["G"].name]
    # DeepMIMO's first axis counts receivers, and the surface is one. QuaDRiGa's counts its elements.
    orders = (DEEPMIMO,) if first.ndim == 4 and len(first) == 1 else (USERS_LAST, QUADRIGA, DEEPMIMO)
    ways = ((each, order) for order in orders for each in assignments)
    return [layout for way in ways if (layout := layout_of(arrays, *way)) and layout.is_usual]


def _possible_axes(arrays: _Arrays, assignments: Sequence[dict[str, Source]]) -> list[str]:
    names = [source.name for source in assignments[0].values()]
    deepest = max((arrays[name] for name in names), key=np.ndim)
    if all(
        arrays[n].ndim > 2 and arrays[n].shape[-1] == 2 and arrays[n].dtype.kind != "c" for n in names[:2]
    ):
        stored = layout_of(arrays, {"G": Source(names[0]), "Hr": Source(names[1])}, FIRST)
        if stored is None:
            raise ValueError(
                f"{names[0]} and {names[1]} are real, with a last axis of 2. If that holds real and "
                f"imaginary parts, save complex arrays. If it counts realisations, give --axes {LAST}."
            )
    if deepest.ndim <= 3:
        return [FIRST, LAST] if deepest.ndim == 3 else [FIRST]
    if guessed := _guessed(arrays, assignments):
        return list(dict.fromkeys(layout.axes for layout in guessed))
    if deepest.ndim in (5, 6, 7):
        has_delays = any(plain_name(name).startswith("tau") for name in arrays)
        if has_delays or all(arrays[name].shape[-2:] == (1, 1) for name in names):
            return [CIR]
    raise ValueError(
        f"{describe_arrays({name: arrays[name] for name in names})} have more than three axes. "
        f"If they are in Sionna's order, give --axes {CIR} for paths, which are summed, or --axes {CFR} for "
        f"subcarriers. Their sizes fit neither DeepMIMO's order nor QuaDRiGa's. {LAYOUT}"
    )


def _layout(
    arrays: _Arrays, assignments: Sequence[dict[str, Source]], chosen: Mapping[str, str], axes: str | None
) -> tuple[Layout, list[str]]:
    """Return the one layout that names and sizes allow, and notes on it; else say what may be typed."""
    names = [source.name for source in assignments[0].values()]
    if axes is None and any(plain_name(name) == "hsiso" for name in names):  # SimRIS 1.0
        axes, assignments = LAST, assignments[-1:]
    are_vectors = axes in (FIRST, LAST) and all(arrays[name].ndim <= 2 for name in names)
    orders = [axes] if axes else _possible_axes(arrays, assignments)
    ways = [(each, order) for order in orders for each in assignments]
    stored = [layout for way in ways if (layout := layout_of(arrays, *way, are_vectors))]
    if len(stored) == 1 and {"G", "Hr"} <= {*chosen}:
        return stored[0], []
    usual = [layout for layout in stored if layout.is_usual]
    # With one antenna and one user, the two hops may be swapped without changing their product.
    if len(usual) == 1 or (
        usual and all(e.axes == usual[0].axes and e.Hd.shape[1:] == (1, 1) for e in usual)
    ):
        return usual[0], []
    # Realisations first is the documented layout, and a first axis of 1 leaves the users to the last one.
    if (
        usual
        and len(assignments) == 1
        and (orders[0] == FIRST or (orders[0], len(arrays[names[1]])) == (USERS_LAST, 1))
    ):
        return usual[0], [f"The sizes also fit --axes {usual[1].axes}, as {usual[1].sizes}."]
    others = [] if usual else _guessed(arrays, assignments) or _other_layouts(arrays, ways)
    if len(stored) == 1 and not any(layout.is_usual for layout in others):
        return stored[0], []
    offered = (
        usual or [layout for layout in others if layout.is_usual][: _MOST_OFFERED - 1] + stored or others
    )
    raise ValueError(_unclear(arrays, assignments[0], offered[:_MOST_OFFERED]))


def _other_layouts(arrays: _Arrays, ways: Sequence[tuple[dict[str, Source], str]]) -> list[Layout]:
    """Return the layouts that fit with the two hops swapped, or with matrices transposed."""
    swapped = [layout_of(arrays, each | {"G": each["Hr"], "Hr": each["G"]}, axes) for each, axes in ways]
    found = [*filter(None, swapped), *(layout for way in ways for layout in transposed_layouts(arrays, *way))]
    sources = ways[0][0]
    if len({arrays[sources[role].name].shape for role in ("G", "Hr")}) == 1 and len(ways) == 1:
        vectors = (layout_of(arrays, sources, axes, are_vectors=True) for axes in (FIRST, LAST))
        found += [layout for layout in vectors if layout and layout.count > 1]
    return found


def _unclear(arrays: _Arrays, sources: Mapping[str, Source], offered: Sequence[Layout]) -> str:
    found = describe_arrays({source.name: arrays[source.name] for source in sources.values()})
    if not offered:
        hops = layout_of(arrays, {role: sources[role] for role in ("G", "Hr")}, FIRST)
        if hops is None or "Hd" not in sources:
            return f"the sizes of {found} disagree. {LAYOUT}"
        direct, shape = sources["Hd"].name, hops.Hd.shape
        return (
            f"{direct} has shape {arrays[direct].shape}. Give it as {shape} or {shape[1:]}, "
            "or leave it out with --use Hd=none."
        )
    lines = [f"the layout of {found} is ambiguous. {LAYOUT} Or add the options that describe it:"]
    lines += [f"  {layout.options}    for {layout.sizes}" for layout in offered]
    if any(source.transpose for layout in offered for source in layout.sources.values()):
        lines.append("ARRAY:H is the conjugate transpose (MATLAB's '). Write ARRAY:T for the plain one (.').")
    return "\n".join(lines)


def _scalars(
    arrays: _Arrays, role: str, choice: str | None, shape: tuple[int, ...], axes: str
) -> tuple[_Array, str | None]:
    """Return the weights, power or noise at `shape`, linear, and where they came from; else ones."""
    name = choice or named(arrays, role)
    if name is None or name == _NONE:
        return np.ones(shape), None
    number, unit = quantity(name)
    if np.isfinite(number) and unit in ("", "w", *_DB_TO_WATTS):
        values = np.array(number)
    else:
        name = find_array(arrays, name)
        values = _numbers(arrays, name).T if axes == LAST else _numbers(arrays, name)
        unit = next((unit for unit in _DB_TO_WATTS if plain_name(name).endswith(unit)), "")
    if unit in _DB_TO_WATTS:
        values = db_to_power(np.clip(values.real + _DB_TO_WATTS[unit], -600, 600))
    if role != "weights" and values.dtype.kind in "if" and np.any(values < 0):
        raise ValueError(
            f"{name} is negative, so it is no linear {role}. If it is in dBm, give it as in "
            f"--use {role}={values.min():g}dBm."
        )
    found = spread(values, shape, len(shape))
    if choice is None and role == "weights" != plain_name(name) and (found is None or values.size == 1):
        return np.ones(shape), None  # `omega` has other meanings too
    if found is not None:
        return found, name
    wanted = " or ".join(str(shape[missing:] or "one number") for missing in range(len(shape) + 1))
    raise ValueError(f"{name} has shape {values.shape}. Give it as {wanted}, or give --use {role}=NUMBER.")


def _reading_notes(arrays: _Arrays, used: Mapping[str, str], layout: Layout) -> list[str]:
    notes = []
    renamed = [f"{role}={name}" for role, name in used.items() if plain_name(name) != role.lower()]
    if renamed or layout.axes != FIRST:
        notes.append(
            f"Read {layout.sizes}, with {', '.join(renamed + [layout.axes] * (layout.axes != FIRST))}."
        )
    if layout.axes in ORDERS and ORDERS[layout.axes].note:
        notes.append(ORDERS[layout.axes].note)
    if unstated := [role for role in ("power", "noise") if role not in used]:
        likely = [n for n in arrays if plain_name(n) in LIKELY_POWERS and arrays[n].size == 1]
        values = {"power": next(iter(likely), "VALUE"), "noise": "VALUE"}
        cure = " ".join(f"--use {role}={values[role]}" for role in unstated)
        notes.append(f"The file gives no {' and '.join(unstated)}, so 1 was assumed. To change that: {cure}.")
    taken = {*used.values(), *(source.name for source in layout.sources.values())}
    taken |= {name.rpartition("(")[0] for name in taken}
    if unused := {name: array for name, array in arrays.items() if name not in taken}:
        notes.append(f"Not used: {describe_arrays(unused)}.")
    for name in unused if "Hd" not in used else ():
        as_direct = {**layout.sources, "Hd": Source(name, layout.sources["Hr"].transpose)}
        if arrays[name].dtype.kind == "c" and layout_of(arrays, as_direct, layout.axes):
            notes.append(
                f"{name} has the size of a direct path. If it is one, give --use Hd={as_direct['Hd']}."
            )
    return notes
