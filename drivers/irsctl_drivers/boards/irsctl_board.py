"""Driver for boards that speak the irsctl wire protocol (firmware_proto/README.md)."""

import math
from secrets import token_bytes

import numpy as np
from numpy.typing import NDArray

from irsctl_drivers.boards.serial_board import SerialBoard
from irsctl_drivers.boards.serial_port import SerialPort
from irsctl_drivers.interfaces import DeviceError, Identity, SetupError
from irsctl_firmware_proto import messages
from irsctl_firmware_proto.framing import DELIMITER, MAX_ENCODED_BYTES, Frame, decode, encode, frame_splitter
from irsctl_firmware_proto.messages import (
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

_SLOTS_SEARCHED = 4  # for a pattern already there; asking about more costs as much as sending it


class _WrongDigest(DeviceError):
    """The buffer does not hold the pattern asked for, so the board latched nothing."""


class _UnknownCommand(DeviceError):
    """The board's firmware is older than the command."""


_REFUSALS: dict[int, type[DeviceError]] = {
    ErrorCode.WRONG_DIGEST: _WrongDigest,
    ErrorCode.UNKNOWN_COMMAND: _UnknownCommand,
}


class IrsctlBoard(SerialBoard):
    """A Surface that is also a PatternTable and a BurstPlayer."""

    emulator = "irsctl_drivers.emulators.boards:IrsctlBoardEmulator"

    def __init__(
        self,
        *,
        rows: int,
        columns: int,
        bits: int,
        port: str,
        baud_rate: int = 115200,
        timeout_s: float | None = None,
        serial_number: int | None = None,
    ) -> None:
        link = SerialPort(port, baud_rate, timeout_s)
        super().__init__(rows, columns, bits, link, frame_splitter(), serial_number)
        self._sequence = 0
        self._slots = 0
        self._held: dict[bytes, int] = {}  # packed pattern -> the buffer believed to hold it
        self._expected_status: bytes | None = None

    def preload(self, patterns: list[NDArray[np.uint8]]) -> None:
        """Upload as many patterns as the table holds, skipping those that are in it already."""
        batch = list(dict.fromkeys(self._pack(states) for states in patterns))[: self._slots]
        self._held = {packed: self._held[packed] for packed in batch if packed in self._held}
        with self._talking():
            for packed in batch:
                if packed not in self._held:
                    self._held[packed] = self._place(packed)

    def shortest_slot_s(self) -> float | None:
        """Ask the board for its shortest slot. Returns None if its firmware plays no bursts."""
        with self._talking():
            try:
                reply = self._ask(Command.SHORTEST_SLOT, b"", messages.SLOT_US_BYTES)
            except _UnknownCommand:
                return None
        return int.from_bytes(reply, "big") / 1e6

    def start_burst(self, slot_s: float, duration_s: float) -> None:
        """Start a burst. The slot must be whole microseconds; the duration is rounded up to milliseconds."""
        longest_slot_s, longest_s = messages.MAX_SLOT_US / 1e6, messages.MAX_BURST_MS / 1e3
        if not (1e-6 <= slot_s <= longest_slot_s and math.isclose(slot_s * 1e6, round(slot_s * 1e6))):
            raise ValueError(
                f"The slot is {slot_s:g} s. Give whole microseconds, up to {longest_slot_s:g} s."
            )
        if not 0 < duration_s <= longest_s:
            raise ValueError(f"The burst would last {duration_s:g} s. Give up to {longest_s:g} s.")
        burst = Burst(round(slot_s * 1e6), max(1, math.ceil(round(duration_s * 1e3, 6))))
        with self._talking():
            self._ask(Command.BURST, burst.to_bytes())

    def _place(self, packed: bytes) -> int:
        """Find the pattern in the table, or upload it. Returns its buffer.

        The digest picks the slot to try first, so a later process looks in the right place.
        """
        digest, blank = messages.digest(packed), messages.digest(bytes(len(packed)))
        home, claimed = int.from_bytes(digest, "big"), set(self._held.values())
        order = (FIRST_SLOT + (home + step) % self._slots for step in range(self._slots))
        candidates = [buffer for buffer in order if buffer not in claimed][:_SLOTS_SEARCHED]
        chosen = candidates[0]
        for buffer in candidates:
            found = self._status(buffer)[1:]
            if found == digest:
                return buffer
            if found == blank:
                chosen = buffer
                break
        self._upload(chosen, messages.chunks(packed))
        return chosen

    def _identify(self) -> Identity:
        hello = self._greet()
        if self._expected_status is None:
            self._expected_status = self._status(OUTPUTS)
        return {
            "model": "irsctl board",
            "protocol": str(messages.VERSION),
            "serial_number": str(hello.serial_number),
            "table_slots": str(hello.slots),
        }

    def _synchronise(self) -> None:
        self._greet()

    def _greet(self) -> Hello:
        # Replies come in order, so whatever precedes the echo of a fresh nonce is stale.
        nonce = token_bytes(NONCE_BYTES)
        request = DELIMITER + encode(self._next_request(Command.HELLO, nonce))
        for piece in self._keep_calling(request, MAX_ENCODED_BYTES):
            reply = decode(piece)
            if reply and reply.kind == Command.HELLO | REPLY and reply.body.startswith(nonce):
                return self._accept(reply.body[NONCE_BYTES:])
        raise self._silence(Command.HELLO.name)

    def _accept(self, description: bytes) -> Hello:
        try:
            hello = Hello.from_bytes(description)
        except ValueError as error:
            raise SetupError(f"Cannot use {self.address}: {error}. Flash this irsctl's firmware.") from error
        self._check_shape(hello.rows, hello.columns, hello.bits)
        self._check_serial_number(hello.serial_number)
        self._slots = min(hello.slots, messages.MAX_SLOTS)
        self._held = {packed: at for packed, at in self._held.items() if at < FIRST_SLOT + self._slots}
        return hello

    def _latch(self, packed: bytes) -> None:
        digest = messages.digest(packed)
        if not self._recall(packed, digest):
            *leading, last = messages.chunks(packed)
            self._upload(STAGING, leading)
            self._ask(Command.SET, digest + last)
        self._expected_status = bytes([self._sequence]) + digest

    def _recall(self, packed: bytes, digest: bytes) -> bool:
        if packed not in self._held:
            return False
        try:
            self._ask(Command.RECALL, bytes([self._held[packed]]) + digest)
        except _WrongDigest:  # a reset emptied the table
            self._held.clear()
            return False
        return True

    def _check_held(self) -> None:
        status = self._status(OUTPUTS)
        if status == self._expected_status:
            return
        if status[0] == UNASKED:
            raise self._restart()
        raise DeviceError(f"The pattern on {self.address} was changed. Close other programs that use it.")

    def _read_outputs(self) -> bytes:
        blank = messages.chunks(bytes(self._pattern_bytes))
        packed = b"".join(
            self._ask(Command.READ, bytes([OUTPUTS, number]), len(chunk))
            for number, chunk in enumerate(blank)
        )
        if self._status(OUTPUTS)[1:] != messages.digest(packed):
            raise DeviceError(f"The pattern on {self.address} changed during READ. Read it again.")
        return packed

    def _upload(self, buffer: int, chunks: list[bytes]) -> None:
        for number, chunk in enumerate(chunks):
            self._ask(Command.WRITE, bytes([buffer, number]) + chunk)

    def _status(self, buffer: int) -> bytes:
        """Return the sequence number that last latched the outputs, then the digest of `buffer`."""
        return self._ask(Command.STATUS, bytes([buffer]), 1 + DIGEST_BYTES)

    def _next_request(self, command: Command, body: bytes) -> Frame:
        self._sequence = self._sequence % 255 + 1
        return Frame(command, self._sequence, body)

    def _ask(self, command: Command, body: bytes, reply_bytes: int = 0) -> bytes:
        request = self._next_request(command, body)
        # Checking and shifting a pattern is allowed as long as sending it would take.
        with self._exchange(encode(request), MAX_ENCODED_BYTES + self._pattern_bytes) as pieces:
            for piece in pieces:
                reply = decode(piece)
                if reply is None or reply.sequence in (request.sequence, UNASKED):
                    return self._body_of(reply, command, reply_bytes)
        raise self._silence(command.name)

    def _body_of(self, reply: Frame | None, command: Command, size: int) -> bytes:
        if reply and (reply.kind, reply.sequence, len(reply.body)) == (command | REPLY, self._sequence, size):
            return reply.body
        if reply and reply.kind == READY:
            raise self._restart()
        if reply is None or reply.kind != ERROR or len(reply.body) != 1:
            raise DeviceError(
                f"The reply to {command.name} from {self.address} was damaged. Check the cable."
            )
        code = reply.body[0]
        name = {known.value: known.name for known in ErrorCode}.get(code, f"error {code}")
        damaged = code in (ErrorCode.BAD_FRAME, ErrorCode.WRONG_DIGEST)
        cure = "Check the cable." if damaged else "Flash this irsctl's firmware."
        if (command, code) == (Command.BURST, ErrorCode.BAD_ARGUMENT):
            cure = "Give a longer slot."
        fault = _REFUSALS.get(code, DeviceError)
        raise fault(f"The board on {self.address} refused {command.name}: {name}. {cure}")
