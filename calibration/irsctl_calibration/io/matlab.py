"""MATLAB's binary files, v5 to v7.3, and plain HDF5, as flat tables of named arrays.

A struct's field is named `struct.field`. Cells, and arrays of structs, are stacked along a first axis.
"""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from irsctl_calibration.io.mat_tags import check_tags, unpacked_bytes

if TYPE_CHECKING:
    import h5py

Arrays = dict[str, NDArray[Any]]

OBJECT = np.empty(0, dtype="V1")  # stands for a table, string, sparse matrix or other MATLAB object
MAX_DEPTH = 16
MAX_HDF5_ITEMS = 200_000


class UnreadableError(ValueError):
    """A fault that is already explained, unlike the ValueErrors of the libraries."""


def check_unpacked_size(size_bytes: int, limit_bytes: int) -> None:
    if size_bytes > limit_bytes:
        raise UnreadableError(f"unpacks to more than the limit of {limit_bytes / 2**20:g} MiB. Split it.")


def _check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise UnreadableError(f"nests deeper than the limit of {MAX_DEPTH} levels. Save the arrays alone.")


def joined(fields: Mapping[str, Arrays]) -> Arrays:
    """Return the arrays of a struct. Within a field, the name "" stands for the field itself."""
    return {
        f"{field}.{name}".rstrip("."): array for field, own in fields.items() for name, array in own.items()
    }


def _stacked(items: Sequence[Arrays], shape: tuple[int, ...]) -> Arrays:
    """Return the arrays of a cell array. Items that differ in shape are numbered from 1 instead."""
    if len(items) == 1:
        return items[0]
    axes, arrays = tuple(length for length in shape if length > 1), {}
    for name in dict.fromkeys(name for item in items for name in item):
        parts = [item.get(name, OBJECT) for item in items]
        kinds = {part.dtype.kind for part in parts if part.size}
        if kinds == {"U"} and all(part.size <= 1 for part in parts):
            arrays[name] = np.array(["".join(part.flat) for part in parts]).reshape(axes)
        elif kinds <= {*"biufc"} and len({part.shape for part in parts}) == 1 and parts[0].size:
            arrays[name] = np.reshape(parts, axes + (parts[0].shape if parts[0].size > 1 else ()))
        else:
            arrays |= {f"{n}.{name}".rstrip("."): part for n, part in enumerate(parts, 1) if part.size}
    return arrays


def flattened(value: object, depth: int = 0) -> Arrays:
    """Return the plain arrays in a value from `scipy.io.loadmat`, or in a NumPy array with named fields."""
    _check_depth(depth)
    if not isinstance(value, np.ndarray) or type(value).__name__ in ("MatlabOpaque", "MatlabFunction"):
        return {"": OBJECT}
    if value.dtype.names:
        return joined({field: flattened(value[field], depth + 1) for field in value.dtype.names})
    if value.dtype.hasobject:
        return _stacked([flattened(item, depth + 1) for item in value.flat], value.shape)
    return {"": value}


def load_mat(stream: IO[bytes], byte_order: str, limit_bytes: int) -> Arrays:
    """Return the arrays of a MAT-file of version 5 to 7."""
    from scipy.io import loadmat

    check_unpacked_size(unpacked_bytes(stream, byte_order), limit_bytes)
    check_tags(stream, byte_order)
    stream.seek(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about objects, which are marked as such
        variables = loadmat(stream)
    return joined({name: flattened(value) for name, value in variables.items() if name[:2] != "__"})


@dataclass
class _Hdf5Reader:
    """Walks one file within its limits. Links to other files are never followed."""

    file: "h5py.File"
    is_matlab: bool
    limit_bytes: int
    bytes_read: int = 0
    items_read: int = 0

    def read(self, item: "h5py.Group | h5py.Dataset", depth: int = 0) -> Arrays:
        import h5py

        _check_depth(depth)
        self.items_read += 1
        if self.items_read > MAX_HDF5_ITEMS:
            raise UnreadableError(f"has over {MAX_HDF5_ITEMS:,} cells and fields. Save plain arrays.")
        if "MATLAB_object_decode" in item.attrs or "MATLAB_sparse" in item.attrs:
            return {"": OBJECT}
        if isinstance(item, h5py.Group):
            own = [n for n in item if n[0] != "#" and isinstance(item.get(n, getlink=True), h5py.HardLink)]
            return joined({name: self.read(item[name], depth + 1) for name in own})
        if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual or item.shape is None:
            return {"": OBJECT}
        self.bytes_read += math.prod(item.shape) * item.dtype.itemsize
        check_unpacked_size(self.bytes_read, self.limit_bytes)
        if h5py.check_string_dtype(item.dtype):
            return {"": np.array(item.asstr(errors="replace")[()], dtype=str)}
        # MATLAB stores column by column, which HDF5 shows as the axes in reverse.
        values = np.asarray(item[()]).T if self.is_matlab else np.asarray(item[()])
        if h5py.check_ref_dtype(item.dtype):
            return _stacked([self.read(self.file[ref], depth + 1) for ref in values.flat], values.shape)
        return flattened(_matlab_values(values, item.attrs), depth)


def _matlab_values(values: NDArray[Any], attributes: Mapping[str, object]) -> NDArray[Any]:
    if attributes.get("MATLAB_empty"):
        return np.empty((0, 0))
    if attributes.get("MATLAB_class") in (b"char", "char"):
        return np.array([row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in values])
    return values["real"] + 1j * values["imag"] if values.dtype.names == ("real", "imag") else values


def load_hdf5(stream: IO[bytes], is_matlab: bool, limit_bytes: int) -> Arrays:
    """Return the arrays of a MAT-file of version 7.3, or of any other HDF5 file."""
    try:
        import h5py
    except ImportError:
        raise UnreadableError(
            'is an HDF5 or MATLAB v7.3 file, which needs h5py. Run: pip install "irsctl[hdf5]"'
        ) from None
    with h5py.File(stream, "r") as file:
        return _Hdf5Reader(file, is_matlab, limit_bytes).read(file)
