"""Named arrays in NumPy's, MATLAB's and HDF5 files. Nothing is ever unpickled."""

import math
import re
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from irsctl_calibration.io import matlab
from irsctl_calibration.io.atomic import check_destination, replacing
from irsctl_calibration.io.mat_tags import HEADER_BYTES
from irsctl_calibration.io.matlab import Arrays, UnreadableError
from irsctl_calibration.io.settings import listed, unknown
from irsctl_calibration.io.text import check_size

ARRAY_SUFFIXES = (".npz", ".mat", ".npy")  # that irsctl writes
ARRAY_LIMIT_BYTES = 2 * 2**30

_REAL_PART = re.compile(r"(?:(.+)[._])?(re|real)|(?:(.+)\.)?(i)", re.IGNORECASE)
_IMAGINARY_PARTS = {"re": "im", "real": "imag", "i": "q"}
_RESAVE = "In MATLAB or Octave, save it with: save('-v7', 'name.mat')"


def is_array_file(path: Path) -> bool:
    return path.suffix.lower() in (*ARRAY_SUFFIXES, ".h5", ".hdf5")


def load_arrays(path: Path, limit_bytes: int = ARRAY_LIMIT_BYTES) -> Arrays:
    """Return every array of a .npz, .mat or HDF5 file, or the one of a .npy file under the file's stem.

    MATLAB has no vectors, so its arrays of numbers have at least two axes. A struct's field is named
    `struct.field`, or just `field` if that struct is all that the file holds.
    """
    check_size(path, path.stat().st_size, limit_bytes)
    with path.open("rb") as stream:
        try:
            arrays = _load(stream, path, limit_bytes)
        except UnreadableError as error:
            raise ValueError(f"{path} {error}") from None
        except Exception as error:  # the parsers raise a dozen types on damaged input
            raise ValueError(f"{path} is damaged or cut short ({error}). Copy or save it again.") from error
    if all("." in name for name in arrays) and len({name.partition(".")[0] for name in arrays}) == 1:
        return {name.partition(".")[2]: array for name, array in arrays.items()}
    return arrays


def with_complex_pairs(arrays: Mapping[str, NDArray[Any]]) -> Arrays:
    """Return the arrays with each pair such as `G_re` and `G_im`, or `I` and `Q`, joined into one."""
    joined, by_lower_case = dict(arrays), {name.lower(): name for name in arrays}
    for match in filter(None, map(_REAL_PART.fullmatch, arrays)):
        real, part = match[0], match[2] or match[4]
        imaginary = by_lower_case.get(real[: -len(part)].lower() + _IMAGINARY_PARTS[part.lower()], "")
        name = match[1] or match[3] or "IQ"
        parts = [joined[each] for each in (real, imaginary) if each in joined]
        is_pair = len(parts) == 2 and parts[0].shape == parts[1].shape and parts[0].size > 1
        if is_pair and name not in joined and {each.dtype.kind for each in parts} <= {*"iuf"}:
            with np.errstate(invalid="ignore"):
                joined[name] = joined.pop(real) + 1j * joined.pop(imaginary)
    return joined


def field_name(name: str) -> str:
    """Return an array's name without those of the structs that hold it."""
    return name.rpartition(".")[2]


def find_array(names: Iterable[str], wanted: str) -> str:
    """Return the full name of the array that a user called `wanted`, with or without its structs.

    Cells may be spelt as in MATLAB: `data{2}.user{:}.channel` is `data.2.user.channel`.
    """
    known = list(names)
    if wanted in known:
        return wanted
    dotted = "." + re.sub(r"\{(\d+)\}", r".\1", wanted.replace("{:}", "")).lower()
    found = [name for name in known if f".{name}".lower().endswith(dotted)]
    if "{" in wanted:  # a file's only variable is left out of its arrays' names
        found = found or [name for name in known if name.lower() == dotted[1:].partition(".")[2]]
    if len(found) > 1:
        raise ValueError(f"'{wanted}' may be {listed(found)}. Give the whole name.")
    if not found:
        raise unknown("array", wanted, known[:40])
    return found[0]


def describe_arrays(arrays: Mapping[str, NDArray[Any]]) -> str:
    """Return the arrays' names and sizes for a message, as in `G (16 x 4), power`."""

    def describe(name: str) -> str:
        if arrays[name].dtype.kind == "V":
            return f"{name} (a MATLAB object: convert it with table2struct, cellstr or full)"
        return name if arrays[name].size == 1 else f"{name} ({' x '.join(map(str, arrays[name].shape))})"

    return listed([describe(name) for name in sorted(arrays, key=lambda name: arrays[name].size == 1)], 40)


def check_arrays_path(path: Path) -> None:
    """Refuse, before any long work, a name under which several arrays cannot be saved."""
    if path.suffix.lower() not in (".npz", ".mat"):
        raise ValueError(f"cannot save these arrays as {path.name}. End the name in .npz or .mat.")
    check_destination(path)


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


def _load(stream: IO[bytes], path: Path, limit_bytes: int) -> Arrays:
    head = stream.read(HEADER_BYTES)
    stream.seek(0)
    if head.startswith(b"PK"):
        return _load_npz(stream, limit_bytes)
    if head.startswith(b"\x93NUMPY"):
        return _load_npy(stream, path.stem.replace(".", "_"), path.stat().st_size)
    if head.startswith((b"MATLAB 7.3", b"\x89HDF")) or head[124:] in (b"\0\2IM", b"\2\0MI"):
        return matlab.load_hdf5(stream, head.startswith(b"MATLAB"), limit_bytes)
    if byte_order := {b"IM": "<", b"MI": ">"}.get(head[126:]):
        return matlab.load_mat(stream, byte_order, limit_bytes)
    cure = _RESAVE if path.suffix.lower() == ".mat" else "Check the path, or save it with numpy.savez."
    raise UnreadableError(f"is not a .npz, .npy or binary .mat file. {cure}")


def _load_npy(stream: IO[bytes], name: str, size_bytes: int) -> Arrays:
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise UnreadableError(
            "holds pickled Python objects, which are unsafe to load. Save plain arrays of numbers."
        )
    if math.prod(shape) * max(dtype.itemsize, 1) > size_bytes:
        raise EOFError(f"too few bytes for an array of shape {shape}")
    stream.seek(0)
    return matlab.joined({name: matlab.flattened(npy.read_array(stream, allow_pickle=False))})


def _load_npz(stream: IO[bytes], limit_bytes: int) -> Arrays:
    with zipfile.ZipFile(stream) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise UnreadableError("is an archive with no arrays in it. Save it with numpy.savez.")
        matlab.check_unpacked_size(sum(member.file_size for member in members), limit_bytes)
        arrays: Arrays = {}
        for member in members:
            with archive.open(member) as content:
                arrays |= _load_npy(content, member.filename.removesuffix(".npy"), member.file_size)
    return arrays
