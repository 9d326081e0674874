"""A check of the tags in a MAT-file of version 5 to 7, as SciPy's reader crashes on a damaged one."""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

HEADER_BYTES = 128

_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _TEXT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPLEX_FLAG = 0x800
_MOST_EMPTY_ITEMS = 100_000  # empty text and structs with no fields take no bytes, whatever their size


@dataclass
class _Walk:
    """Steps through one variable as SciPy does, which ignores the byte counts of nested matrices."""

    data: bytes
    byte_order: str
    position: int = 0

    def words(self) -> tuple[int, int]:
        first, second = struct.unpack_from(self.byte_order + "II", self.data, self.position)
        self.position += 8
        return first, second

    def element(self) -> memoryview:
        kind, size = self.words()
        start = self.position
        if kind >> 16:  # up to four bytes stand in the tag itself
            kind, size, start = kind & 0xFFFF, min(kind >> 16, 4), start - 4
        else:
            self.position += size + -size % 8
        if kind not in _DATA_TYPES or start + size > len(self.data):
            raise ValueError("a value has no known type, or is too long")
        return memoryview(self.data)[start : start + size]

    def integers(self) -> tuple[int, ...]:
        raw = self.element()
        return struct.unpack_from(f"{self.byte_order}{min(len(raw) // 4, 32)}i", raw)

    def matrix(self) -> None:
        kind, size = self.words()
        if kind != _MATRIX:
            raise ValueError("an array is missing")
        if not size:
            return
        self.words()
        flags = self.words()[0]
        kind, parts = flags & 0xFF, 1 + bool(flags & _COMPLEX_FLAG)
        shape = (1,) if kind == _OPAQUE else self.integers()
        count = math.prod(shape)
        if not shape or min(shape) < 0 or (kind != _SPARSE and count > len(self.data) + _MOST_EMPTY_ITEMS):
            raise ValueError("an array is larger than the file")
        after_name = {
            _CELL: 0,
            _STRUCT: 0,
            _OBJECT: 1,
            _TEXT: 1,
            _SPARSE: 2 + parts,
            _FUNCTION: 0,
            _OPAQUE: 2,
        }
        for _ in range(1 + after_name.get(kind, parts)):
            self.element()
        if kind in (_STRUCT, _OBJECT):
            name_length = self.integers()[0]
            count *= len(self.element()) // name_length
        for _ in range(count if kind in (_CELL, _STRUCT, _OBJECT) else kind in (_FUNCTION, _OPAQUE)):
            self.matrix()


def _variables(stream: IO[bytes], byte_order: str) -> Iterator[tuple[int, int]]:
    """Yield each variable's type and stored size, with the stream just after its tag."""
    position, end = HEADER_BYTES, stream.seek(0, io.SEEK_END)
    while position + 8 <= end:
        stream.seek(position)
        kind, size = struct.unpack(byte_order + "II", stream.read(8))
        position += 8 + size
        if position > end:
            raise EOFError("it ends inside a variable")
        yield kind, size


def _unpacked_size(head: bytes, byte_order: str) -> int:
    return int(struct.unpack(byte_order + "II", zlib.decompressobj().decompress(head, 8))[1])


def unpacked_bytes(stream: IO[bytes], byte_order: str) -> int:
    """Return the size of all the variables once unpacked, from their tags alone."""
    return sum(
        _unpacked_size(stream.read(4096), byte_order) if kind == _COMPRESSED else size
        for kind, size in _variables(stream, byte_order)
    )


def check_tags(stream: IO[bytes], byte_order: str) -> None:
    """Raise an exception unless every array of the file has the parts that its class calls for."""
    for kind, size in _variables(stream, byte_order):
        data = stream.read(size)
        if kind == _COMPRESSED:
            # Octave's byte counts may fall a little short.
            data = zlib.decompressobj().decompress(data, _unpacked_size(data, byte_order) + 4096)
        else:
            data = struct.pack(byte_order + "II", kind, size) + data
        _Walk(data, byte_order).matrix()
