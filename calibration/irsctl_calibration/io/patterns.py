"""Patterns as hex text and in files. The top-left element is the most significant, row by row."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from irsctl_calibration.io.array_files import ARRAY_SUFFIXES, is_array_file, load_arrays, save_arrays
from irsctl_calibration.io.atomic import check_destination, save_text
from irsctl_calibration.io.csv_writer import write_csv
from irsctl_calibration.io.text import read_text
from irsctl_units.arrays import Reals, States

MAX_ELEMENTS = 65_536
MAX_BITS = 8
PATTERN_LIMIT_BYTES = 16 * 2**20
CODEBOOK_VERSION = 1

_PREFIX = re.compile(r"'?\s*[!#]?\s*(?:0[xX])?")
_HEX = re.compile(r"[0-9a-fA-F]+")
_ROUNDED = re.compile(r"\d(?:[.,]\d+[eE]\+?|[eE]\+)\d+")
_COMMENT = re.compile(r"\s*(?:%|//|```|[#!](?!0[xX]))")


def parse_shape(text: str) -> tuple[int, int]:
    """Return rows and columns from `16x16`. A single number is one row."""
    match = re.fullmatch(r"(?:(\d{1,9})\s*[x\u00d7*,]\s*)?(\d{1,9})", text.strip().lower())
    rows, columns = (int(match[1] or 1), int(match[2])) if match else (0, 0)
    if not 0 < rows * columns <= MAX_ELEMENTS:
        raise ValueError(
            f"{text[:40]!r} is not a shape of 1 to {MAX_ELEMENTS:,} elements. "
            "Write rows x columns, like 16x16."
        )
    return rows, columns


def hex_length(size: int, bits: int) -> int:
    return -(-size * bits // 4)


def hex_digits(text: str) -> str | None:
    """Return the digits of `0x..`, `!0X..`, `#0X..` or bare hex; None for any other text."""
    digits = _PREFIX.sub("", text.strip(), count=1)
    if not _HEX.fullmatch(digits):
        digits = re.sub(r"[\s_]", "", digits)
    return digits if _HEX.fullmatch(digits) else None


def is_rounded(text: str) -> bool:
    """Return whether a spreadsheet took the pattern for a number, as in `1.1E+63`."""
    return _ROUNDED.fullmatch(text.strip()) is not None


def pattern_to_hex(states: ArrayLike, bits: int) -> str:
    """Return `0x` and the states as one hex number, with `bits` bits for each element."""
    flat = np.asarray(states, dtype=np.uint8).ravel()
    if flat.max() >> bits:
        raise ValueError(f"state {flat.max()} does not fit in {bits} bit(s). Use 0 to {2**bits - 1}.")
    stream = flat if bits == 1 else np.unpackbits(flat).reshape(-1, 8)[:, 8 - bits :].ravel()
    number = int.from_bytes(np.packbits(stream).tobytes()) >> (-stream.size % 8)
    return f"0x{number:0{hex_length(flat.size, bits)}X}"


def states_from_bytes(packed: bytes, size: int, bits: int) -> States:
    """Return (M, size) states from M big-endian numbers, each in the fewest whole bytes that hold it."""
    rows = np.frombuffer(packed, dtype=np.uint8).reshape(-1, -(-size * bits // 8))
    planes = np.unpackbits(rows, axis=1)[:, -size * bits :]
    states = planes[:, ::bits].copy()
    for bit in range(1, bits):
        states <<= 1
        states |= planes[:, bit::bits]
    return states


def bytes_from_hex(text: str, size: int, bits: int) -> bytes:
    """Return the bytes of one pattern for `states_from_bytes`, after checking that it has the right size."""
    digits, length = hex_digits(text), hex_length(size, bits)
    if digits is None:
        if is_rounded(text):
            raise ValueError(
                f"a spreadsheet rounded the pattern to {text.strip()}. "
                "Use the original file, or write patterns with 0x in front."
            )
        raise ValueError(f"{text[:40]!r} is not a pattern. Write 0x and {length} hex digits.")
    if len(digits) != length:
        raise ValueError(
            f"the pattern has {len(digits)} hex digits, but {size} elements of {bits} bit(s) take {length}. "
            "Check the pattern, the shape and the bits."
        )
    if int(digits[0], 16) >> (size * bits - 4 * (length - 1)):
        raise ValueError(
            f"the pattern has more than the {size * bits} bits of {size} elements. Put spare zero bits first."
        )
    return bytes.fromhex("0" * (length % 2) + digits)


def pattern_from_hex(text: str, size: int, bits: int) -> States:
    """Return (size,) states; the inverse of `pattern_to_hex`."""
    return states_from_bytes(bytes_from_hex(text, size, bits), size, bits)[0]


def as_states(values: NDArray[Any], bits: int, source: object) -> States:
    """Return `values` as states, after checking that each one is a whole number that fits in `bits`."""
    if values.dtype.kind not in "biuf":
        raise ValueError(
            f"{source} holds {values.dtype.name} values. Give state numbers, 0 to {2**bits - 1}."
        )
    wrong = (values < 0) | (values > 2**bits - 1)
    if values.dtype.kind == "f":
        wrong |= values != np.round(values)
    if wrong.any():
        raise ValueError(
            f"{source} holds {values[wrong][0]:g}, but {bits} bit(s) give states 0 to {2**bits - 1}. "
            "Use state numbers, or check the bits."
        )
    return values.astype(np.uint8, copy=False)


def content_lines(lines: Iterable[str]) -> list[tuple[int, str]]:
    """Return the lines that are neither empty nor comments, each with its number."""
    return [(n, line) for n, line in enumerate(lines, 1) if line.strip(' \t,;"') and not _COMMENT.match(line)]


def _file_lines(path: Path) -> list[tuple[int, str]]:
    return content_lines(read_text(path, PATTERN_LIMIT_BYTES).split("\n"))


def numbers_in(line: str) -> list[float] | None:
    """Return the numbers of a line that holds nothing else; otherwise None."""
    separators = r"[;\s]+" if re.search(r"\d[\"\s]*[;\t][\"\s]*\d", line) else r"[,;\s]+"
    cells = re.split(separators, re.sub(r"[\"'\[\]]", "", line))
    try:
        return [float(cell.replace(",", ".")) for cell in cells if cell.strip(",")]
    except ValueError:
        return None


def text_grid(path: Path, lines: Iterable[tuple[int, str]], width: int) -> Reals:
    """Return the numbers in the numbered `lines` of a file, which must form rows of one length."""
    rows: list[list[float]] = []
    for number, line in lines:
        is_unspaced = len(line.strip()) == width > 2 and line.strip().isdecimal()  # one digit an element
        row = numbers_in(" ".join(line) if is_unspaced else line)
        # Text above the grid is a title, unless it is a row with one cell spoilt.
        if row is None and (rows or len(re.findall(r"(?<![\w.])\d+(?![\w.])", line)) >= width - 1 > 3):
            raise ValueError(f"{path}, line {number}: {line[:40]!r} is not a row of numbers. Correct it.")
        if row and rows and len(row) != len(rows[0]):
            raise ValueError(
                f"{path}, line {number} has {len(row)} numbers and the first row {len(rows[0])}. "
                "Make them equal."
            )
        if row:
            rows.append(row)
    if not rows:
        raise ValueError(f"{path} holds no numbers. Write one line for each row of the surface.")
    return np.array(rows)


def _array_grid(path: Path) -> NDArray[Any]:
    arrays = load_arrays(path, PATTERN_LIMIT_BYTES)
    for name in ("best_states", "states", "pattern", *(arrays if len(arrays) == 1 else ())):
        if name in arrays:
            return arrays[name]
    raise ValueError(f"{path} holds {', '.join(arrays) or 'no arrays'}. Name the one to use 'states'.")


def read_grid(path: Path, shape: tuple[int, int]) -> NDArray[np.int64]:
    """Return a grid of whole numbers from a text or array file. A single row or column is folded."""
    grid = _array_grid(path) if is_array_file(path) else text_grid(path, _file_lines(path), shape[1])
    if grid.dtype.kind not in "biuf" or not np.all((np.abs(grid) < 2**31) & (grid == np.round(grid * 1.0))):
        raise ValueError(f"{path} holds values other than whole numbers. Use numbers counted from 0.")
    if grid.squeeze().shape != shape and (grid.squeeze().ndim > 1 or grid.size != shape[0] * shape[1]):
        found = " x ".join(map(str, grid.shape))
        raise ValueError(
            f"{path} holds {found} numbers, but the surface has {shape[0]} x {shape[1]} elements. "
            "Give one grid of that size, with no row or column labels."
        )
    return grid.reshape(shape).astype(np.int64)


def _hex_in_file(path: Path, size: int, bits: int) -> str | None:
    """Return the hex text of a file that is not a grid. It may run over several lines, below a title."""
    lines = [line.strip(' \t,;"') for _, line in _file_lines(path)]
    while lines and hex_digits(lines[0]) is None and numbers_in(lines[0]) is None:
        del lines[0]
    if len(lines) == 1 and is_rounded(lines[0]):
        return lines[0]
    parts = [hex_digits(word) or "" for line in lines for word in re.split(r"[\s,;]+", line)]
    digits, length = "".join(parts), hex_length(size, bits)
    is_marked = "0x" in "".join(lines).lower()
    # Bare decimal digits are states, unless they are as many as the hex digits of a pattern.
    if not (parts and all(parts)) or not (is_marked or len(digits) == length or not digits.isdecimal()):
        return None
    if len(parts) > 1 and all(len(part) == length for part in parts):
        raise ValueError(f"{path} holds {len(parts)} patterns. Keep one, or give its hex digits instead.")
    is_small_grid = not is_marked and digits.isdecimal() and max(map(len, parts)) == 1 < len(parts)
    return None if is_small_grid else digits


def read_pattern(source: str, shape: tuple[int, int], bits: int) -> States:
    """Return (rows, columns) states from hex digits, or from a file of hex text, a grid or an array."""
    size = shape[0] * shape[1]
    digits = hex_digits(source)
    is_literal = digits is not None and (len(digits) >= hex_length(size, bits) or not Path(source).exists())
    if is_literal or (re.match(r"[!#]?0[xX]", source) and "." not in source):
        return pattern_from_hex(source, size, bits).reshape(shape)
    path = Path(source)
    if not path.exists():
        raise ValueError(f"there is no file {source}. Give a pattern file, or 0x and hex digits.")
    text = None if is_array_file(path) else _hex_in_file(path, size, bits)
    if text is None:
        return as_states(read_grid(path, shape), bits, path)
    try:
        return pattern_from_hex(text, size, bits).reshape(shape)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def check_pattern_path(path: Path) -> None:
    """Refuse, before any long work, a name that `write_pattern` would refuse."""
    if path.suffix.lower() not in (".hex", ".txt", ".csv", *ARRAY_SUFFIXES):
        raise ValueError(f"cannot save a pattern as {path.name}. Use .hex, .txt, .csv, .npy, .npz or .mat.")
    check_destination(path)


def write_pattern(path: Path, states: States, bits: int) -> None:
    """Save (rows, columns) states: hex in .hex or .txt, a grid in .csv, or `states` in an array file."""
    check_pattern_path(path)
    grid = as_states(np.atleast_2d(states), bits, "the pattern")
    if path.suffix.lower() in ARRAY_SUFFIXES:
        save_arrays(path, {"states": grid})
    elif path.suffix.lower() == ".csv":
        write_csv(path, None, grid.tolist())
    else:
        save_text(path, pattern_to_hex(grid, bits) + "\n")


def check_codebook_path(path: Path) -> None:
    """Refuse, before any long work, a name that `write_codebook` would refuse."""
    if path.suffix.lower() not in (".csv", ".npz", ".mat"):
        raise ValueError(f"cannot save a codebook as {path.name}. End the name in .csv, .npz or .mat.")


def write_codebook(path: Path, patterns: States, bits: int, labels: Mapping[str, ArrayLike]) -> None:
    """Save (M, rows, columns) patterns as .csv, .npz or .mat, with (M,) values under each label."""
    check_codebook_path(path)
    columns = {name: np.asarray(values) for name, values in labels.items()}
    if path.suffix.lower() in (".npz", ".mat"):
        save_arrays(path, {"format_version": CODEBOOK_VERSION, "states": patterns, "bits": bits, **columns})
    else:
        texts = [pattern_to_hex(pattern, bits) for pattern in patterns]
        rows = zip(range(len(texts)), *(values.tolist() for values in columns.values()), texts, strict=True)
        write_csv(path, ["index", *columns, "pattern"], rows)
