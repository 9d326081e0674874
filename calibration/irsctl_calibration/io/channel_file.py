"""Users' own channels in a .npz or .mat file, brought to one layout."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from irsctl_calibration.io.array_files import load_arrays

MAX_REALISATIONS = 1_000_000
_NAMES = ("G", "Hr", "Hd", "weights", "power", "noise")
_LAYOUT = (
    "Give G as (R, N, Nt), Hr as (R, K, N) and Hd as (R, K, Nt), with or without the leading axis of "
    "R realisations."
)

_Array = NDArray[Any]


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
        return {name: getattr(self, name)[index] for name in _NAMES}


def read_channels(path: Path) -> Channels:
    arrays = load_arrays(path)
    try:
        return channels_from(arrays)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def channels_from(arrays: Mapping[str, _Array]) -> Channels:
    found = _by_name(arrays)
    G, Hr = _hops(found["G"], found["Hr"])
    count, users, antennas = max(len(G), len(Hr)), Hr.shape[1], G.shape[2]
    if count > MAX_REALISATIONS:
        raise ValueError(f"it has {count:,} realisations, past the limit of {MAX_REALISATIONS:,}. Split it.")
    unstated = " and ".join(name for name in ("power", "noise") if name not in found)
    return Channels(
        np.broadcast_to(G, (count, *G.shape[1:])),
        np.broadcast_to(Hr, (count, *Hr.shape[1:])),
        _spread("Hd", found.get("Hd", np.zeros((users, antennas))), (count, users, antennas), 1),
        _spread("weights", found.get("weights", np.ones(users)), (count, users), 2),
        _spread("power", found.get("power", np.ones(1)), (count,), 1),
        _spread("noise", found.get("noise", np.ones(users)), (count, users), 2),
        (f"The file gives no {unstated}, so 1 was assumed.",) * bool(unstated),
    )


def _by_name(arrays: Mapping[str, _Array]) -> dict[str, _Array]:
    """Names match in any letter case, with or without underscores. MATLAB's [] is an array left out."""
    plain = {name.lower().replace("_", ""): array for name, array in arrays.items()}
    given = {name: arrays.get(name, plain.get(name.lower())) for name in _NAMES}
    found = {name: array for name, array in given.items() if array is not None and array.size}
    for name in ("G", "Hr"):
        if name not in found:
            raise ValueError(f"it has no array {name}, only: {', '.join(list(arrays)[:20])}. {_LAYOUT}")
    for name, array in found.items():
        if array.dtype.kind not in "biufc":
            raise ValueError(f"{name} does not hold numbers. Give real or complex values.")
        if not np.isfinite(array).all():
            place = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
            raise ValueError(
                f"{name} holds NaN or infinity, first at {place}. Replace or remove those values."
            )
    return found


def _hops(G: _Array, Hr: _Array) -> tuple[_Array, _Array]:
    """Both with three axes. A leading axis of 1 serves every realisation."""
    second = Hr.reshape((1,) * (3 - Hr.ndim) + Hr.shape)
    # MATLAB drops a last axis of length 1, so with one antenna G may be (R, N).
    one_antenna = G.ndim == 1 or (Hr.ndim == 3 and G.shape == (len(Hr), Hr.shape[2]))
    first = G[..., None] if one_antenna else G
    first = first.reshape((1,) * (3 - first.ndim) + first.shape)
    counts = {len(first), len(second)} - {1}
    if first.ndim > 3 or second.ndim > 3 or first.shape[1] != second.shape[2] or len(counts) > 1:
        raise ValueError(f"G has shape {G.shape} and Hr has shape {Hr.shape}, which disagree. {_LAYOUT}")
    return first, second


def _spread(name: str, array: _Array, shape: tuple[int, ...], optional_axes: int) -> _Array:
    """`array` at `shape`, of which it may lack some leading axes, and any axis of length 1."""
    for missing in range(optional_axes + 1):
        if array.squeeze().shape == tuple(length for length in shape[missing:] if length > 1):
            return np.broadcast_to(array.reshape(shape[missing:]), shape)
    wanted = " or ".join(str(shape[missing:]) for missing in range(optional_axes + 1))
    raise ValueError(f"{name} has shape {array.shape}. Give it as {wanted.replace('()', 'one number')}.")
