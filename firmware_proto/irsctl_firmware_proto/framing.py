"""Frames of the wire protocol: a kind, a sequence number, a body and a CRC-16, encoded in COBS."""

from binascii import crc_hqx
from dataclasses import dataclass

DELIMITER = b"\x00"
MAX_ENCODED_BYTES = 63  # with its delimiter, a frame fits a 64-byte receive buffer
MAX_BODY_BYTES = MAX_ENCODED_BYTES - 5  # less the COBS byte, kind, sequence number and CRC


@dataclass(frozen=True)
class Frame:
    kind: int
    sequence: int
    body: bytes = b""


def crc16(data: bytes) -> int:
    """Return the CRC-16/GENIBUS. Without its final inversion, a frame with a zero added would still pass."""
    return crc_hqx(data, 0xFFFF) ^ 0xFFFF


def encode(frame: Frame) -> bytes:
    """Return the frame as it goes on the wire, delimiter included."""
    if len(frame.body) > MAX_BODY_BYTES:
        raise ValueError(f"A frame holds {MAX_BODY_BYTES} bytes, not {len(frame.body)}. Send it in chunks.")
    content = bytes([frame.kind, frame.sequence]) + frame.body
    content += crc16(content).to_bytes(2, "big")
    # No frame is long enough to need COBS's special code for a run of 254 bytes.
    return b"".join(bytes([len(run) + 1]) + run for run in content.split(b"\x00")) + DELIMITER


def decode(encoded: bytes) -> Frame | None:
    """Return the frame that stood between two delimiters, or None if it is damaged."""
    if len(encoded) > MAX_ENCODED_BYTES or 0 in encoded:
        return None
    runs, start = [], 0
    while start < len(encoded):
        end = start + encoded[start]
        runs.append(encoded[start + 1 : end])
        start = end
    content = b"\x00".join(runs)
    if (
        start != len(encoded)
        or len(content) < 4
        or crc16(content[:-2]) != int.from_bytes(content[-2:], "big")
    ):
        return None
    return Frame(content[0], content[1], content[2:-2])


class Splitter:
    """Cuts a byte stream at a delimiter, in bounded memory.

    A piece longer than `limit` comes out cut to `limit + 1` bytes, so that it is still too long.
    """

    def __init__(self, delimiter: bytes, limit: int) -> None:
        self._delimiter = delimiter
        self._keep = limit + 1
        self.pending = b""

    def feed(self, data: bytes) -> list[bytes]:
        """Return the pieces that `data` completes, without their delimiters or the empty ones."""
        *pieces, rest = (self.pending + data).split(self._delimiter)
        self.pending = rest[: self._keep]
        return [piece[: self._keep] for piece in pieces if piece]


def frame_splitter() -> Splitter:
    return Splitter(DELIMITER, MAX_ENCODED_BYTES)
