"""Working out which axis of a user's channel matrices counts realisations, users, elements and antennas."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from irsctl_calibration.io.channel_orders import ORDERS
from irsctl_units.wording import counted

FIRST, LAST = "realisations-first", "realisations-last"
AXES = (FIRST, LAST, *ORDERS)
LAYOUT = (
    "Give G as (R, N, Nt), Hr as (R, K, N) and Hd as (R, K, Nt), with or without the leading axis of "
    "R realisations."
)

_Array = NDArray[Any]


@dataclass(frozen=True)
class Source:
    """The array that holds one channel matrix, and what to do to it."""

    name: str
    transpose: str = ""  # "H" for the conjugate transpose, "T" for the plain one

    def __str__(self) -> str:
        return f"{self.name}:{self.transpose}" if self.transpose else self.name


@dataclass(frozen=True, eq=False)
class Layout:
    """One way to read the arrays in which all their sizes agree."""

    sources: Mapping[str, Source]  # of G, Hr and maybe Hd
    axes: str
    G: _Array  # (R or 1, N, Nt)
    Hr: _Array  # (R or 1, K, N)
    Hd: _Array  # (R or 1, K, Nt)

    @property
    def count(self) -> int:
        return max(len(self.G), len(self.Hr), len(self.Hd))

    @property
    def is_usual(self) -> bool:
        """Whether the surface has at least as many elements as there are users, and as antennas."""
        return self.G.shape[1] >= max(self.Hd.shape[1:])

    @property
    def sizes(self) -> str:
        (users, elements), antennas = self.Hr.shape[1:], self.G.shape[2]
        counts = {"element": elements, "antenna": antennas, "user": users, "realisation": self.count}
        return ", ".join(counted(count, noun) for noun, count in counts.items())

    @property
    def options(self) -> str:
        """What to type to get this layout."""
        words = [f"--use {role}={source}" for role, source in self.sources.items()]
        return " ".join([*words, f"--axes {self.axes}"] if self.count > 1 or self.axes in ORDERS else words)


def _matrices(array: _Array, role: str, axes: str, are_vectors: bool) -> list[_Array]:
    """Return each way of reading the array as (R, rows, columns); none if it has too many axes.

    With `are_vectors`, an array of two axes holds one vector for each realisation.
    """
    if axes in ORDERS and (found := ORDERS[axes].matrices(array)):
        return found
    if array.ndim == 3:
        return [np.moveaxis(array, -1, 0) if axes == LAST else array]
    if array.ndim < 2 or (array.ndim == 2 and are_vectors):
        vectors = np.atleast_2d(array.T if axes == LAST else array)
        if role == "Hd" and are_vectors and 1 in vectors.shape:
            vectors = vectors.reshape(-1, 1)
        return [vectors[:, :, None] if role == "G" else vectors[:, None, :]]
    return [array[None]] if array.ndim == 2 else []


def _transposed(readings: list[_Array], how: str) -> list[_Array]:
    swapped = [matrices.swapaxes(1, 2) for matrices in readings] if how else readings
    return [matrices.conj() for matrices in swapped] if how == "H" else swapped


def spread(array: _Array, shape: tuple[int, ...], optional_axes: int) -> _Array | None:
    """Return `array` broadcast to `shape`, if it lacks only some leading axes and any axes of length 1."""
    for missing in range(optional_axes + 1):
        if array.squeeze().shape == tuple(length for length in shape[missing:] if length > 1):
            return np.broadcast_to(array.reshape(shape[missing:]), shape)
    return None


def _direct(array: _Array, how: str, axes: str, are_vectors: bool, shape: tuple[int, ...]) -> _Array | None:
    """Return the direct path as (R or 1, K, Nt), or None if it does not fit the (R, K, Nt) of the hops."""
    for matrices in _transposed(_matrices(array, "Hd", axes, are_vectors), how):
        if matrices.shape[1:] == shape[1:] and len(matrices) in (1, shape[0]):
            return matrices
    return (
        None
        if how
        else spread(array.T if axes == LAST and array.ndim == 2 > min(shape[1:]) else array, shape, 1)
    )


def layout_of(
    arrays: Mapping[str, _Array], sources: Mapping[str, Source], axes: str, are_vectors: bool = False
) -> Layout | None:
    """Return the arrays read in this way, or None if their sizes then disagree."""
    given = {role: arrays[source.name] for role, source in sources.items()}
    found = []
    for Hr in _transposed(_matrices(given["Hr"], "Hr", axes, are_vectors), sources["Hr"].transpose):
        # MATLAB drops a last axis of length 1, so with one antenna G may be (R, N).
        one_antenna = axes == FIRST and given["Hr"].ndim == 3 and given["G"].shape == (len(Hr), Hr.shape[2])
        first = _matrices(given["G"], "G", axes, are_vectors or one_antenna)
        for G in _transposed(first, sources["G"].transpose):
            if G.shape[1] != Hr.shape[2] or len({len(G), len(Hr)} - {1}) > 1:
                continue
            shape = (max(len(G), len(Hr)), Hr.shape[1], G.shape[2])
            Hd = (
                _direct(given["Hd"], sources["Hd"].transpose, axes, are_vectors, shape)
                if "Hd" in given
                else np.broadcast_to(0.0, shape)
            )
            found += [] if Hd is None else [Layout(sources, axes, G, Hr, Hd)]
    return max(found, key=lambda layout: layout.is_usual, default=None)


def transposed_layouts(
    arrays: Mapping[str, _Array], sources: Mapping[str, Source], axes: str
) -> Iterator[Layout]:
    """Yield the layouts that fit once some of the matrices are transposed.

    Papers that store the users' channels as columns do so for Hr and Hd alike, so that is tried first.
    """
    for first, second in product(("", "H"), repeat=2):
        for direct in (second, "" if second else "H"):
            how = {"G": first, "Hr": second, "Hd": direct}
            turned = {role: Source(source.name, how[role]) for role, source in sources.items()}
            if layout := layout_of(arrays, turned, axes):
                if any(source.transpose for source in turned.values()):
                    yield layout
                break
