"""Finding and decoding the patterns in a log's table."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from irsctl_calibration.io.headings import Heading, is_number, quantity
from irsctl_calibration.io.patterns import (
    MAX_BITS,
    as_states,
    bytes_from_hex,
    hex_digits,
    hex_length,
    is_rounded,
    states_from_bytes,
)
from irsctl_calibration.io.tables import Table
from irsctl_calibration.logs.log import LoggedSurface, check_log_size
from irsctl_units.arrays import States

PATTERN_WORDS = {
    "pattern",
    "patterns",
    "config",
    "configuration",
    "codeword",
    "hex",
    "states",
    "mask",
    "muster",
    "codebook",
    "codewords",
    "configs",
    "configurations",
    "masks",
}
INDEX_WORDS = {"id", "ids", "n", "no", "nr", "num", "number", "index", "idx"}
_LABEL_WORDS = {*INDEX_WORDS, "name", "names", "label", "labels", "type"}
_LISTED = re.compile(r"""[\s,;\[\]()"']|^0b""")
_NUMBERED = re.compile(r"(\D*)(\d{1,6})")
_SAMPLE_ROWS = 200  # that decide what a column holds; more are slower, fewer trust a damaged start
_MOST_OTHER_COLUMNS = 64
_PHASE_ROUNDING = 0.01  # of a step between states; enough for phases written to two decimals

NUMBERS_HINT = "If the log numbers its patterns, give their table with --patterns FILE."


@dataclass(frozen=True, eq=False)
class Decoded:
    states: States  # (rows, N); zeros where a row is damaged
    faults: dict[int, str]  # what is wrong, by row
    notes: tuple[str, ...] = ()

    def only(self, rows: NDArray[np.intp]) -> "Decoded":
        faults = {new: self.faults[old] for new, old in enumerate(rows.tolist()) if old in self.faults}
        return Decoded(self.states[rows], faults, self.notes)


def names_pattern(heading: Heading) -> bool:
    return bool({*heading.words} & PATTERN_WORDS) and not {*heading.words} & _LABEL_WORDS


def holds_numbers_only(table: Table) -> bool:
    """Return whether no cell of the first row could be a pattern."""
    whole = [cell for cell in table.rows[0] if cell.isdecimal() or not is_number(cell)]
    return not any(len(cell) > 15 or (hex_digits(cell) and not cell.isdecimal()) for cell in whole)


def element_columns(headings: Sequence[Heading], size: int | None = None) -> list[int]:
    """Return columns such as e0, e1 ... that hold one element each, in the order of their numbers."""
    series: dict[str, list[tuple[int, int]]] = {}
    for column, heading in enumerate(headings):
        if numbered := _NUMBERED.fullmatch("".join(heading.words)):
            series.setdefault(numbered[1], []).append((int(numbered[2]), column))
    longest = max(series.values(), key=len, default=[])
    return [column for _, column in sorted(longest)] if len(longest) == (size or max(len(longest), 4)) else []


def state_columns(table: Table, surface: LoggedSurface) -> list[int]:
    """Return the adjacent columns that hold nothing but states, if there is one such for each element."""
    sample, states = table.only([True] * _SAMPLE_ROWS), {*range(2**surface.bits)}
    if not surface.size < sample.width < surface.size + _MOST_OTHER_COLUMNS:
        return []
    runs = groupby(range(sample.width), lambda n: {quantity(c)[0] for c in {*sample.cells(n)}} <= states)
    found = [columns for are_states, run in runs if are_states and len(columns := [*run]) == surface.size]
    return found[0] if len(found) == 1 else []


def states_of_phases(given: NDArray[Any], bits: int) -> tuple[NDArray[Any], str] | None:
    """Return the states that stand for evenly spaced phases or reflections, and which of those they were."""
    if given.dtype.kind not in "ifc" or not given.size or not np.isfinite(given).all():
        return None
    if given.dtype.kind != "c" and np.all((given == np.round(given)) & (given >= 0) & (given < 2**bits)):
        return None
    turns = {"reflections": np.angle(given) / (2 * np.pi)} if np.allclose(abs(given), 1, atol=0.01) else {}
    if given.dtype.kind != "c":
        turns |= {"phases in radians": given / (2 * np.pi), "phases in degrees": given / 360}
    for kind, turn in turns.items():
        steps = np.round(turn * 2**bits)
        if np.abs(turn * 2**bits - steps).max() < _PHASE_ROUNDING and np.ptp(steps % 2**bits):
            return steps % 2**bits, kind
    return None


def pattern_candidates(table: Table, surface: LoggedSurface) -> list[int]:
    """Return the columns that may hold the pattern, judged by heading and by content."""
    sample = table.rows[:_SAMPLE_ROWS]
    lengths = (hex_length(surface.size, surface.bits), surface.size)

    def looks_right(cell: str) -> bool:
        digits = hex_digits(cell) or ""
        if not digits and cell.startswith("["):
            return _packed_states(cell, surface) is not None
        return "x" in cell[:3].lower() and bool(digits) if len(digits) < 8 else len(digits) in lengths

    hits = Counter(column for row in sample for column, cell in enumerate(row) if looks_right(cell))
    by_content = sorted(column for column, count in hits.items() if 2 * count > len(sample))
    named = [column for column, heading in enumerate(table.headings) if names_pattern(heading)]
    return [column for column in named if column in by_content] or by_content or named


def _packed_states(text: str, surface: LoggedSurface) -> bytes | None:
    """Return the bytes of a pattern written state by state, such as `0110` or `[0, 1, 1, 0]`."""
    words = _LISTED.sub(" ", text).split()
    states = words if len(words) == surface.size else "".join(words)
    binary = _binary_of_state(surface.bits)
    if len(states) != surface.size or not {*states} <= binary.keys():
        return None
    return int("".join(map(binary.__getitem__, states)), 2).to_bytes(-(-surface.size * surface.bits // 8))


@cache
def _binary_of_state(bits: int) -> dict[str, str]:
    return {f"{n}{end}": f"{n:0{bits}b}" for n in range(2**bits) for end in ("", ".", ".0")}


def _lacks_leading_zeros(cells: Sequence[str], length: int) -> bool:
    """Return whether the patterns were printed as plain numbers, as Python's hex() does."""
    short = 0
    for cell in cells:
        if cell[:2] in ("0x", "0X") and len(cell) > 3:
            if cell[2] == "0":
                return False
            short += len(cell) - 2 < length
    return 1 < short < len(cells) / 2


def _size_fault(cells: Sequence[str], surface: LoggedSurface) -> str | None:
    """Return what to say if the patterns agree with each other, but not with the surface."""
    lengths = Counter(len(hex_digits(cell) or "") for cell in cells[:_SAMPLE_ROWS] if not is_rounded(cell))
    digits = lengths.most_common(1)[0][0] if lengths else 0
    length = hex_length(surface.size, surface.bits)
    if digits in (0, length):
        return None
    fitting = [bits for bits in range(1, MAX_BITS + 1) if hex_length(surface.size, bits) == digits]
    cure = f"Give --bits {fitting[0]}, or correct --shape." if fitting else "Correct --shape or --bits."
    return f"the patterns have {digits} hex digits, but {surface} take {length}. {cure}"


def decode_patterns(cells: Sequence[str], surface: LoggedSurface) -> Decoded:
    """Decode one pattern from each cell. A ValueError says that the surface is the wrong one."""
    size, bits = surface.size, surface.bits
    length = hex_length(size, bits)
    notes: tuple[str, ...] = ()
    if _lacks_leading_zeros(cells, length):
        cells = ["0x" + cell[2:].zfill(length) if cell[:2] in ("0x", "0X") else cell for cell in cells]
        notes = ("No pattern starts with 0, so shorter ones were taken to lack their leading zeros.",)
    packed, faults = bytearray(), {}
    for row, cell in enumerate(cells):
        try:
            packed += bytes_from_hex(cell, size, bits)
        except ValueError as error:
            listed = _packed_states(cell, surface)
            packed += listed or bytes(-(-size * bits // 8))
            if listed is None:
                faults[row] = str(error)
    if 2 * len(faults) > len(cells) and (fault := _size_fault(cells, surface)):
        raise ValueError(fault)
    return Decoded(states_from_bytes(bytes(packed), size, bits), faults, notes)


def stacked_states(
    given: NDArray[Any], surfaces: Sequence[LoggedSurface], count: int | None = None
) -> States:
    """Return (M, N) states from hex strings, or from numbers with the patterns along the first or last axis.

    `count` is M, where that is known.
    """
    first, size = surfaces[0], sum(surface.size for surface in surfaces)
    if given.dtype.kind in "US" and given.size and len(surfaces) == 1:
        check_log_size("it", given.size, size)
        decoded = decode_patterns(texts(given), first)
        for row, fault in decoded.faults.items():
            raise ValueError(f"pattern {row + 1}: {fault}")
        return decoded.states
    axis = pattern_axis(given, surfaces, count)
    if axis is None:
        rows = "M" if count is None else count
        raise ValueError(
            f"the patterns have shape {given.shape}, but {rows} patterns of {size} elements are needed. "
            f"Store them as {rows} x {size}, or correct the shape of the surface."
        )
    check_log_size("it", given.shape[axis], size)
    flat = np.moveaxis(given, axis, 0).reshape(-1, size)
    parts = np.split(flat, np.cumsum([surface.size for surface in surfaces])[:-1], axis=1)
    return np.hstack([as_states(p, each.bits, "a pattern") for p, each in zip(parts, surfaces, strict=True)])


def pattern_axis(
    given: NDArray[Any], surfaces: Sequence[LoggedSurface], count: int | None = None
) -> int | None:
    """Return the axis, 0 or -1, that counts the patterns in an array; None if it holds no patterns."""
    size = sum(surface.size for surface in surfaces)
    shapes = [_long_axes((size,)), *([_long_axes(surfaces[0].shape)] if len(surfaces) == 1 else [])]
    for axis, rest in ((0, given.shape[1:]), (-1, given.shape[:-1])):
        if given.ndim and given.size and _long_axes(rest) in shapes and count in (None, given.shape[axis]):
            return axis
    return None


def _long_axes(shape: Sequence[int]) -> list[int]:
    return [length for length in shape if length != 1]


def texts(array: NDArray[Any]) -> list[str]:
    """Return an array's entries as text, without the spaces that MATLAB pads with."""
    return [text.rstrip() for text in array.astype(str).ravel().tolist()]


def decode_elements(rows: Sequence[Sequence[str]], columns: Sequence[int], bits: int) -> Decoded:
    """Decode rows that have a cell for each element."""
    known = {str(state): state for state in range(2**bits)}
    states, faults = np.zeros((len(rows), len(columns)), dtype=np.uint8), {}
    for index, row in enumerate(rows):
        cells = [row[column] if column < len(row) else "" for column in columns]
        values = [known[cell] if cell in known else quantity(cell)[0] for cell in cells]
        if {*values} <= {*known.values()}:
            states[index] = values
        else:
            faults[index] = f"a state is not one of 0 to {2**bits - 1}. Correct it, or check --bits."
    return Decoded(states, faults)
