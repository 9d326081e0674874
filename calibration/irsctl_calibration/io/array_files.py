"""Named arrays in NumPy's and MATLAB's files. Nothing is ever unpickled."""

import io
import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from irsctl_calibration.io.atomic import replacing
from irsctl_calibration.io.text import check_size

ARRAY_SUFFIXES = (".npz", ".mat", ".npy")
ARRAY_LIMIT_BYTES = 2 * 2**30

_MAT_HEADER_BYTES = 128
_MAT_COMPRESSED = 15
_RESAVE = "In MATLAB or Octave, save it with: save('-v7', 'name.mat')"

Arrays = dict[str, NDArray[Any]]


class _UnreadableError(ValueError):
    """A fault that is already explained, unlike the ValueErrors of the libraries."""


def load_arrays(path: Path, limit_bytes: int = ARRAY_LIMIT_BYTES) -> Arrays:
    """Every array of a .npz or .mat file, or the one of a .npy file under the file's stem.

    MATLAB has no vectors, so its arrays of numbers have at least two axes. The fields of a struct
    count as variables, and a cell array of strings as an array of strings.
    """
    check_size(path, path.stat().st_size, limit_bytes)
    with path.open("rb") as stream:
        head = stream.read(_MAT_HEADER_BYTES)
        stream.seek(0)
        try:
            if head.startswith(b"PK"):
                return _load_npz(stream, path, limit_bytes)
            if head.startswith(b"\x93NUMPY"):
                return {path.stem: _load_npy(stream, path, path.stat().st_size)}
            return _load_mat(stream, head, path, limit_bytes)
        except _UnreadableError:
            raise
        except Exception as error:  # the parsers raise a dozen types on damaged input
            raise ValueError(f"{path} is damaged or cut short ({error}). Copy or save it again.") from error


def check_arrays_path(path: Path) -> None:
    """Refuse, before any long work, a name under which several arrays cannot be saved."""
    if path.suffix.lower() not in (".npz", ".mat"):
        raise ValueError(f"cannot save these arrays as {path.name}. End the name in .npz or .mat.")
    if not path.parent.is_dir():
        raise ValueError(f"cannot save {path}: there is no folder {path.parent}. Create it first.")


def save_arrays(path: Path, arrays: Mapping[str, ArrayLike]) -> None:
    """Save in the format that the suffix names. A .npy file holds one array, without its name."""
    values: dict[str, Any] = {name: np.asarray(array) for name, array in arrays.items()}
    suffix = path.suffix.lower()
    if suffix != ".npy" or len(values) != 1:
        check_arrays_path(path)
    for name, array in values.items():
        if array.dtype.hasobject:
            raise ValueError(f"cannot save '{name}': it holds Python objects. Use numbers or strings.")
    with replacing(path) as stream:
        if suffix == ".npy":
            np.save(stream, next(iter(values.values())), allow_pickle=False)
        elif suffix == ".npz":
            np.savez_compressed(stream, **values)
        else:
            from scipy.io import savemat

            savemat(stream, values, do_compression=True, long_field_names=True, oned_as="column")


def _check_inflated(path: Path, size_bytes: int, limit_bytes: int) -> None:
    if size_bytes > limit_bytes:
        raise _UnreadableError(
            f"{path} unpacks to more than the limit of {limit_bytes / 2**20:g} MiB. Split it."
        )


def _load_npy(stream: IO[bytes], path: Path, size_bytes: int) -> NDArray[Any]:
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise _UnreadableError(
            f"{path} holds pickled Python objects, which are unsafe to load. Save plain arrays of numbers."
        )
    if math.prod(shape) * max(dtype.itemsize, 1) > size_bytes:
        raise EOFError(f"too few bytes for an array of shape {shape}")
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def _load_npz(stream: IO[bytes], path: Path, limit_bytes: int) -> Arrays:
    with zipfile.ZipFile(stream) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise _UnreadableError(f"{path} is an archive with no arrays in it. Save it with numpy.savez.")
        _check_inflated(path, sum(member.file_size for member in members), limit_bytes)
        arrays = {}
        for member in members:
            with archive.open(member) as content:
                arrays[member.filename.removesuffix(".npy")] = _load_npy(content, path, member.file_size)
    return arrays


def _mat_variable_sizes(stream: IO[bytes], byte_order: str) -> Iterator[int]:
    """Each variable's size in bytes, from its tag alone."""
    position = stream.seek(_MAT_HEADER_BYTES)
    end = stream.seek(0, io.SEEK_END)
    while position + 8 <= end:
        stream.seek(position)
        kind, size = struct.unpack(byte_order + "II", stream.read(8))
        position += 8 + size
        if position > end:
            raise EOFError("it ends inside a variable")
        if kind == _MAT_COMPRESSED:
            _, size = struct.unpack(byte_order + "II", zlib.decompressobj().decompress(stream.read(4096), 8))
        yield size


def _load_mat(stream: IO[bytes], head: bytes, path: Path, limit_bytes: int) -> Arrays:
    if head.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise _UnreadableError(f"{path} is a v7.3 (HDF5) file, which irsctl does not read. {_RESAVE}")
    byte_order = {b"IM": "<", b"MI": ">"}.get(head[126:])
    if byte_order is None:
        cure = _RESAVE if path.suffix.lower() == ".mat" else "Check the path, or save it with numpy.savez."
        raise _UnreadableError(f"{path} is not a .npz, .npy or binary .mat file. {cure}")
    _check_inflated(path, sum(_mat_variable_sizes(stream, byte_order)), limit_bytes)

    from scipy.io import loadmat

    stream.seek(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about variables that are skipped anyway, such as function handles
        variables = loadmat(stream)
    return _plain_arrays({name: value for name, value in variables.items() if not name.startswith("__")})


def _plain_arrays(variables: Mapping[str, Any]) -> Arrays:
    arrays: Arrays = {}
    fields: Arrays = {}
    for name, value in variables.items():
        if not isinstance(value, np.ndarray):
            continue
        if value.dtype.names:
            if value.size == 1:
                fields |= _plain_arrays({field: value[field].item() for field in value.dtype.names})
        elif not value.dtype.hasobject:
            arrays[name] = value
        elif all(isinstance(item, np.ndarray) and item.dtype.kind == "U" for item in value.flat):
            arrays[name] = np.array(["".join(item.flat) for item in value.flat], dtype=str)
    return fields | arrays
