"""What the serial surface drivers share: opening, resynchronising after a fault, and checking patterns."""

import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

from irsctl_drivers.boards.serial_port import SerialPort
from irsctl_drivers.interfaces import DeviceError, Identity, SetupError
from irsctl_firmware_proto import messages
from irsctl_firmware_proto.framing import Splitter

_BOOT_WAIT_S = 4.0  # a boot loader is deaf for up to 3 s
_CALL_INTERVAL_S = 0.25  # shorter finds a booted board sooner, but queues more stale replies


class SerialBoard(ABC):
    """A Surface that answers one command at a time. A subclass supplies the commands."""

    def __init__(
        self,
        rows: int,
        columns: int,
        bits: int,
        port: SerialPort,
        splitter: Splitter,
        serial_number: int | None,
    ) -> None:
        messages.check_shape(rows, columns, bits)
        self._rows, self._columns, self._bits = rows, columns, bits
        self._pattern_bytes = messages.pattern_bytes(rows * columns, bits)
        self._port = port
        self._splitter = splitter
        self._serial_number = serial_number
        self._replies: deque[bytes] = deque()  # at most those of one read from the port
        self._in_step = False  # no reply to an earlier command can still arrive
        self._pattern_unknown = False  # there was a fault since the last pattern was acknowledged

    @property
    def address(self) -> str:
        return self._port.name

    def open(self) -> Identity:
        self._in_step = False
        self._port.open()
        try:
            identity = self._handshake()
        except BaseException:
            self.close()
            raise
        self._in_step = True
        return identity

    def close(self) -> None:
        self._port.close()

    def write(self, states: NDArray[np.uint8]) -> None:
        packed = self._pack(states)
        with self._talking():
            self._latch(packed)
        self._pattern_unknown = False

    def confirm(self) -> None:
        """Raise DeviceError unless the board holds the last pattern written, or that found on opening."""
        if self._pattern_unknown:
            raise DeviceError(f"After its fault, {self.address} may hold any pattern. Write it again.")
        try:
            with self._talking():
                self._check_held()
        except KeyboardInterrupt:
            self._pattern_unknown = False  # a question changes no pattern, and Ctrl-C is no fault
            raise

    def read_back(self) -> NDArray[np.uint8]:
        with self._talking():
            return messages.unpack(self._read_outputs(), self._rows * self._columns, self._bits)

    @abstractmethod
    def _identify(self) -> Identity:
        """Synchronise with a board just opened, and check it against the settings."""

    @abstractmethod
    def _synchronise(self) -> None:
        """End any half-received command, and read past every reply to earlier ones."""

    @abstractmethod
    def _latch(self, packed: bytes) -> None: ...

    @abstractmethod
    def _check_held(self) -> None: ...

    @abstractmethod
    def _read_outputs(self) -> bytes: ...

    def _handshake(self) -> Identity:
        """Identify the board, and retry for a while: one that has just booted may garble an answer."""
        deadline = time.perf_counter() + _BOOT_WAIT_S
        while True:
            self._forget_input()
            try:
                return self._identify()
            except DeviceError as error:
                if isinstance(error, SetupError) or not self._port.is_open or time.perf_counter() > deadline:
                    raise

    @contextmanager
    def _talking(self) -> Iterator[None]:
        """Resynchronise first if an earlier exchange failed, and remember it if this one fails."""
        try:
            if not self._in_step:
                self._forget_input()
                self._synchronise()
                self._in_step = True
            yield
        except BaseException:  # Ctrl-C too leaves a reply on its way
            self._in_step, self._pattern_unknown = False, True
            raise

    def _forget_input(self) -> None:
        self._replies.clear()
        self._splitter.pending = b""

    def _replies_within(self, wait_s: float) -> Iterator[bytes]:
        deadline = time.perf_counter() + wait_s
        expired = False
        while True:
            while self._replies:
                yield self._replies.popleft()
            if expired:
                return
            # One read always follows the deadline, in case it was this process that was held up.
            expired = time.perf_counter() > deadline
            self._replies.extend(self._splitter.feed(self._port.receive()))

    @contextmanager
    def _exchange(self, command: bytes, reply_bytes: int) -> Iterator[Iterator[bytes]]:
        """Send `command`, and yield the replies that arrive before its time-out."""
        byte_count = len(command) + reply_bytes
        started = time.perf_counter()
        self._port.send(command)
        try:
            yield self._replies_within(self._port.time_allowed_s(byte_count))
        finally:
            self._port.note_delay(time.perf_counter() - started - self._port.wire_time_s(byte_count))

    def _keep_calling(self, command: bytes, reply_bytes: int) -> Iterator[bytes]:
        """Repeat `command` for as long as a board may take to boot, and yield every reply."""
        byte_count = len(command) + reply_bytes
        allowed_s = self._port.time_allowed_s(byte_count)
        interval_s = min(allowed_s, self._port.wire_time_s(byte_count) + _CALL_INTERVAL_S)
        deadline = time.perf_counter() + max(_BOOT_WAIT_S, 2 * allowed_s)
        while time.perf_counter() < deadline:
            self._port.send(command)
            yield from self._replies_within(interval_s)

    def _pack(self, states: NDArray[np.uint8]) -> bytes:
        states = np.asarray(states)
        elements, highest = self._rows * self._columns, 2**self._bits - 1
        if states.shape != (elements,):
            raise ValueError(f"The pattern has shape {states.shape}. Give {elements} states in a row.")
        if states.dtype.kind not in "biu" or states.min() < 0 or states.max() > highest:
            raise ValueError(f"The pattern has states that the board lacks. Give integers 0 to {highest}.")
        return messages.pack(states.astype(np.uint8), self._bits)

    def _check_shape(self, rows: int, columns: int, bits: int) -> None:
        if (rows, columns, bits) != (self._rows, self._columns, self._bits):
            raise SetupError(
                f"The board on {self.address} is {rows} x {columns} with {bits} bit(s), but the bench file "
                f"says {self._rows} x {self._columns} with {self._bits}. "
                f"Set rows = {rows}, columns = {columns} and bits = {bits}."
            )

    def _check_serial_number(self, found: int) -> None:
        """Raise SetupError unless this is the board in the settings, or else the first one seen."""
        if self._serial_number not in (None, found):
            raise SetupError(
                f"The board on {self.address} has serial number {found}, not {self._serial_number}. "
                "Plug in the right board, or correct port or serial_number."
            )
        self._serial_number = found

    def _silence(self, command: str) -> DeviceError:
        return DeviceError(
            f"No answer to {command} from {self.address}. Check the board's power and cable, and that "
            f"driver and baud_rate ({self._port.baud_rate}) match its firmware."
        )

    def _restart(self) -> DeviceError:
        return DeviceError(
            f"The board on {self.address} restarted and lost its pattern. Check its power supply."
        )
