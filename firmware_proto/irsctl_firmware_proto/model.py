"""The board's side of the protocol in Python: the reference for the C and Verilog cores."""

from collections.abc import Callable

import numpy as np

from irsctl_firmware_proto import cycle, messages
from irsctl_firmware_proto.framing import DELIMITER, Frame, decode, encode, frame_splitter
from irsctl_firmware_proto.messages import (
    CHUNK_BYTES,
    DIGEST_BYTES,
    ERROR,
    FIRST_SLOT,
    NONCE_BYTES,
    OUTPUTS,
    READY,
    REPLY,
    STAGING,
    UNASKED,
    Burst,
    Command,
    ErrorCode,
    Hello,
)


class _Refused(Exception):
    def __init__(self, code: ErrorCode) -> None:
        self.code = code


def _require(condition: bool, code: ErrorCode = ErrorCode.BAD_ARGUMENT) -> None:
    if not condition:
        raise _Refused(code)


class BoardModel:
    """Takes bytes and returns replies. `on_latch` gets the packed pattern at each latch of the outputs.

    The model has no clock. It tells `on_burst` when a burst starts, and its owner calls `tick` once a slot.
    Without `shortest_slot_us` it is a board that plays no bursts.
    """

    burst: Burst | None  # the one being played
    _buffers: list[bytearray]

    def __init__(
        self,
        hello: Hello,
        on_latch: Callable[[bytes], None],
        shortest_slot_us: int | None = None,
        on_burst: Callable[[Burst], None] = lambda burst: None,
    ) -> None:
        messages.check_shape(hello.rows, hello.columns, hello.bits)
        if not 0 <= hello.slots <= messages.MAX_SLOTS:
            raise ValueError(f"slots is {hello.slots}. Give 0 to {messages.MAX_SLOTS}.")
        self._hello = hello
        self._on_latch = on_latch
        self._on_burst = on_burst
        self._shortest_slot_us = shortest_slot_us or 0
        self._last_chunk = (hello.pattern_bytes - 1) // CHUNK_BYTES
        self._handlers: dict[int, Callable[[Frame], bytes]] = {
            Command.HELLO: self._greet,
            Command.WRITE: self._write,
            Command.SET: self._set,
            Command.RECALL: self._recall,
            Command.STATUS: self._status,
            Command.READ: self._read,
        }
        if shortest_slot_us and hello.bits <= cycle.MAX_BITS:
            self._handlers |= {
                Command.SHORTEST_SLOT: self._state_shortest_slot,
                Command.BURST: self._start_burst,
            }
        self._clear()

    def reset(self) -> bytes:
        """Forget everything and latch zeros. Returns what the board then sends."""
        self._clear()
        self._on_latch(bytes(self._buffers[OUTPUTS]))
        return DELIMITER + encode(Frame(READY, UNASKED))

    def feed(self, data: bytes) -> bytes:
        """Take bytes from the host. Returns the replies to the frames that they complete."""
        replies = b""
        while data:
            self._end_burst()  # any byte ends one, even a byte that arrives with the BURST request
            head, delimiter, data = data.partition(DELIMITER)
            for piece in self._splitter.feed(head + delimiter):
                replies += encode(self._answer(decode(piece)))
        return replies

    def tick(self) -> None:
        """Latch the burst's next slot, or after its last the pattern that the board held before."""
        if self.burst is None or self._slots_played == self.burst.slots:
            self._end_burst()
            return
        hello = self._hello
        states = cycle.burst_cycle(hello.rows * hello.columns, hello.bits).states(
            np.array([self._slots_played])
        )
        self._slots_played += 1
        self._on_latch(messages.pack(states[0], hello.bits))

    def _end_burst(self) -> None:
        if self.burst is not None:
            self.burst = None
            self._on_latch(bytes(self._buffers[OUTPUTS]))

    def _clear(self) -> None:
        self.burst = None
        self._slots_played = 0
        self._splitter = frame_splitter()
        self._buffers = [bytearray(self._hello.pattern_bytes) for _ in range(FIRST_SLOT + self._hello.slots)]
        self._latched_by = UNASKED

    def _answer(self, request: Frame | None) -> Frame:
        if request is None:
            return Frame(ERROR, UNASKED, bytes([ErrorCode.BAD_FRAME]))
        try:
            _require(request.kind in self._handlers, ErrorCode.UNKNOWN_COMMAND)
            return Frame(request.kind | REPLY, request.sequence, self._handlers[request.kind](request))
        except _Refused as refusal:
            return Frame(ERROR, request.sequence, bytes([refusal.code]))

    def _greet(self, request: Frame) -> bytes:
        _require(len(request.body) == NONCE_BYTES)
        return request.body + self._hello.to_bytes()

    def _write(self, request: Frame) -> bytes:
        _require(len(request.body) > 2 and request.body[0] != OUTPUTS)
        self._store(request.body[0], request.body[1], request.body[2:])
        return b""

    def _set(self, request: Frame) -> bytes:
        self._store(STAGING, self._last_chunk, request.body[DIGEST_BYTES:])
        self._latch(STAGING, request.body[:DIGEST_BYTES], request.sequence)
        return b""

    def _recall(self, request: Frame) -> bytes:
        _require(len(request.body) == 1 + DIGEST_BYTES)
        self._latch(request.body[0], request.body[1:], request.sequence)
        return b""

    def _status(self, request: Frame) -> bytes:
        _require(len(request.body) == 1)
        return bytes([self._latched_by]) + messages.digest(bytes(self._buffer(request.body[0])))

    def _read(self, request: Frame) -> bytes:
        _require(len(request.body) == 2)
        return bytes(self._chunk(request.body[0], request.body[1]))

    def _state_shortest_slot(self, request: Frame) -> bytes:
        _require(not request.body)
        return self._shortest_slot_us.to_bytes(messages.SLOT_US_BYTES, "big")

    def _start_burst(self, request: Frame) -> bytes:
        burst = Burst.from_bytes(request.body)
        if burst is None:
            raise _Refused(ErrorCode.BAD_ARGUMENT)
        _require(self._shortest_slot_us <= burst.slot_us <= messages.MAX_SLOT_US)
        _require(1 <= burst.duration_ms <= messages.MAX_BURST_MS)
        self.burst, self._slots_played = burst, 0
        self._on_burst(burst)
        return b""

    def _buffer(self, number: int) -> bytearray:
        _require(number < len(self._buffers))
        return self._buffers[number]

    def _chunk(self, buffer: int, chunk: int) -> memoryview:
        _require(chunk <= self._last_chunk)
        return memoryview(self._buffer(buffer))[chunk * CHUNK_BYTES : (chunk + 1) * CHUNK_BYTES]

    def _store(self, buffer: int, chunk: int, data: bytes) -> None:
        place = self._chunk(buffer, chunk)
        _require(len(data) == len(place))
        place[:] = data

    def _latch(self, buffer: int, digest: bytes, sequence: int) -> None:
        packed = bytes(self._buffer(buffer))
        _require(messages.digest(packed) == digest, ErrorCode.WRONG_DIGEST)
        self._buffers[OUTPUTS][:] = packed
        self._latched_by = sequence
        self._on_latch(packed)
