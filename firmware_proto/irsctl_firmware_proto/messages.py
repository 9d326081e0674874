"""What the frames mean: commands, error codes, the hello, a burst's timing, and patterns as bytes."""

import math
import struct
import zlib
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

VERSION = 1
CHUNK_BYTES = 32
MAX_PATTERN_BYTES = 256 * CHUNK_BYTES
MAX_BITS = 8
NONCE_BYTES = DIGEST_BYTES = 4
SLOT_US_BYTES = 2
MAX_SLOT_US = 32_767
MAX_BURST_MS = 60_000

REPLY = 0x80  # added to a command to make the kind of its reply
READY = 0x80  # the kind of the frame that a board sends after a reset
ERROR = 0xFF
UNASKED = 0  # the sequence number of a frame that answers no known request

# A board's buffers, each of one pattern.
OUTPUTS, STAGING, FIRST_SLOT = 0, 1, 2
MAX_SLOTS = 256 - FIRST_SLOT


class Command(IntEnum):
    HELLO = 1
    WRITE = 2
    SET = 3
    RECALL = 4
    STATUS = 5
    READ = 6
    SHORTEST_SLOT = 0x10
    BURST = 0x11


class ErrorCode(IntEnum):
    BAD_FRAME = 1
    UNKNOWN_COMMAND = 2
    BAD_ARGUMENT = 3
    WRONG_DIGEST = 4


_HELLO = struct.Struct(">BHHBBI")
_BURST = struct.Struct(">HH")


@dataclass(frozen=True)
class Hello:
    """What a board says of itself."""

    rows: int
    columns: int
    bits: int
    slots: int
    serial_number: int

    @property
    def pattern_bytes(self) -> int:
        return pattern_bytes(self.rows * self.columns, self.bits)

    def to_bytes(self) -> bytes:
        return _HELLO.pack(VERSION, self.rows, self.columns, self.bits, self.slots, self.serial_number)

    @classmethod
    def from_bytes(cls, data: bytes) -> "Hello":
        if data[:1] != bytes([VERSION]) or len(data) != _HELLO.size:
            version = data[0] if data else "none"
            raise ValueError(f"its hello (protocol version {version}) is not that of version {VERSION}")
        return cls(*_HELLO.unpack(data)[1:])


@dataclass(frozen=True)
class Burst:
    """The timing of a burst, which is the body of a BURST request."""

    slot_us: int
    duration_ms: int

    @property
    def slots(self) -> int:
        """How many slots are played: all that begin within the duration."""
        return math.ceil(1000 * self.duration_ms / self.slot_us)

    def to_bytes(self) -> bytes:
        return _BURST.pack(self.slot_us, self.duration_ms)

    @classmethod
    def from_bytes(cls, data: bytes) -> "Burst | None":
        """Return the timing in a request's body, or None if the body has the wrong length."""
        return cls(*_BURST.unpack(data)) if len(data) == _BURST.size else None


def pattern_bytes(elements: int, bits: int) -> int:
    return (elements * bits + 7) // 8


def check_shape(rows: int, columns: int, bits: int) -> None:
    """Raise ValueError unless the protocol can carry patterns of this shape."""
    if not 1 <= bits <= MAX_BITS:
        raise ValueError(f"bits is {bits}. Give 1 to {MAX_BITS}.")
    if not (0 < rows < 2**16 and 0 < columns < 2**16):
        raise ValueError(f"The shape is {rows} x {columns}. Give rows and columns from 1 to 65,535.")
    if pattern_bytes(rows * columns, bits) > MAX_PATTERN_BYTES:
        raise ValueError(
            f"{rows} x {columns} elements of {bits} bit(s) exceed the {8 * MAX_PATTERN_BYTES:,} bits "
            "of one board. Split the surface over several boards."
        )


def pack(states: NDArray[np.uint8], bits: int) -> bytes:
    """Return (elements,) states as bytes, the first element in the top bits of the first byte."""
    return np.packbits(np.unpackbits(states[:, None], axis=1)[:, 8 - bits :]).tobytes()


def unpack(packed: bytes, elements: int, bits: int) -> NDArray[np.uint8]:
    """Return the (elements,) states that `pack` turned into `packed`."""
    stream = np.unpackbits(np.frombuffer(packed, np.uint8), count=elements * bits)
    return np.packbits(stream.reshape(elements, bits), axis=1)[:, 0] >> np.uint8(8 - bits)


def digest(packed: bytes) -> bytes:
    """Return the CRC-32 of a whole pattern, which a board checks before it latches."""
    return zlib.crc32(packed).to_bytes(DIGEST_BYTES, "big")


def chunks(packed: bytes) -> list[bytes]:
    return [packed[start : start + CHUNK_BYTES] for start in range(0, len(packed), CHUNK_BYTES)]
