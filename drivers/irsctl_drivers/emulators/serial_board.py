"""Serves a board's firmware on a serial port, with the faults of real boards and cables."""

import random
import threading
import time
from abc import ABC, abstractmethod
from typing import ClassVar, Protocol, Self, TypedDict

from irsctl_drivers.emulators.faults import Faults
from irsctl_drivers.emulators.serial_ends import new_end
from irsctl_drivers.emulators.site import Site
from irsctl_firmware_proto.framing import Splitter
from irsctl_firmware_proto.messages import MAX_PATTERN_BYTES

_POLL_S = 0.02
_MAX_COMMAND_BYTES = 2 * MAX_PATTERN_BYTES + 8


class Firmware(Protocol):
    def reset(self) -> bytes:
        """Latch zeros and forget all input. Returns the banner."""

    def feed(self, data: bytes) -> bytes:
        """Take bytes from the host. Returns the reply, if any."""


class LineOptions(TypedDict, total=False):
    """The keywords of `SerialBoardEmulator`."""

    deaf_s: float  # how long a boot loader ignores the line
    reboot_s: float
    unplugged_s: float
    resets_on_open: bool
    use_socket: bool
    real_time: bool  # every byte takes its time on the wire
    baud_rate: int


class SerialBoardEmulator(ABC):
    """A context manager that serves in a thread. Each fault has one chance per pattern or burst command."""

    FAULTS: ClassVar[dict[str, str]] = {
        "board-deaf": "resets as an Arduino does on opening: deaf for 2 s, then a banner",
        "board-ignored": "a pattern command is lost whole",
        "board-corrupt-command": "one bit of a pattern command is flipped",
        "board-dropped-command": "one byte of a pattern command is lost",
        "board-doubled-command": "one byte of a pattern command arrives twice",
        "board-corrupt-reply": "one bit of the acknowledgement is flipped",
        "board-dropped-reply": "one byte of the acknowledgement is lost",
        "board-doubled-reply": "one byte of the acknowledgement arrives twice",
        "board-repeated-reply": "the whole acknowledgement arrives twice",
        "board-late-reply": "the acknowledgement is held back until the next command",
        "board-reboot": "reboots just after the acknowledgement, losing the pattern",
        "board-unplugged": "is unplugged, and comes back blank under another name",
    }
    _DELIMITER: ClassVar[bytes]

    def __init__(
        self,
        firmware: Firmware,
        faults: Faults | None,
        *,
        deaf_s: float = 2.0,
        reboot_s: float = 0.2,
        unplugged_s: float = 0.5,
        resets_on_open: bool = False,
        use_socket: bool = False,
        real_time: bool = False,
        baud_rate: int = 115200,
    ) -> None:
        self.bytes_received = self.bytes_sent = 0
        self._firmware = firmware
        self._faults = faults or Faults()
        self._deaf_s, self._reboot_s, self._unplugged_s = deaf_s, reboot_s, unplugged_s
        self._resets_on_open = resets_on_open
        self._use_socket = use_socket
        self._byte_time_s = 10 / baud_rate if real_time else 0.0  # 8N1 has ten bits a byte
        self._random = random.Random(0)
        self._commands = Splitter(self._DELIMITER, _MAX_COMMAND_BYTES)
        self._held_back = b""  # a late reply, or the banner of a board that is still booting
        self._boots_at: float | None = None
        self._stopping = threading.Event()
        self._crash: Exception | None = None

    @property
    def port(self) -> str:
        return self._end.port

    def __enter__(self) -> Self:
        self._end = new_end(self._use_socket)
        self._stopping.clear()
        self._thread = threading.Thread(target=self._serve, name=type(self).__name__, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._thread.join()
        self._end.close()
        if self._crash is not None:
            raise self._crash

    @abstractmethod
    def _sets_pattern(self, command: bytes) -> bool: ...

    def _plugged_in_at(self, site: Site) -> Self:
        """Start serving for as long as the emulation lasts, and point the surface's table at this port."""
        site.stack.enter_context(self)
        site.keys.pop("serial_number", None)
        site.keys["port"] = self.port
        return self

    def _serve(self) -> None:
        try:
            while not self._stopping.is_set():
                self._step()
        except Exception as error:  # from on_latch; its owner must hear of it
            self._crash = error

    def _step(self) -> None:
        data = self._end.receive(_POLL_S)
        if self._boots_at is not None and time.perf_counter() >= self._boots_at:
            self._boots_at = None
            self._send(b"")
        if data is None:
            if self._resets_on_open:
                self._reboot(self._deaf_s)
            return
        self.bytes_received += len(data)
        self._wait_for_wire(data)
        *ended, rest = data.split(self._DELIMITER)
        for part in ended:
            if self._boots_at is None:
                self._take(b"".join(self._commands.feed(part + self._DELIMITER)))
        if self._boots_at is None:
            self._commands.feed(rest)

    def _take(self, command: bytes) -> None:
        if not self._sets_pattern(command):
            self._send(self._firmware.feed(command + self._DELIMITER))
            return
        fired = {name for name in self.FAULTS if self._faults.fires(name)}
        if "board-unplugged" in fired:
            self._replug()
        elif "board-deaf" in fired:
            self._reboot(self._deaf_s)
        elif "board-ignored" not in fired:
            reply = self._firmware.feed(self._damage(command + self._DELIMITER, "command", fired))
            self._acknowledge(self._damage(reply, "reply", fired), fired)

    def _acknowledge(self, reply: bytes, fired: set[str]) -> None:
        if "board-repeated-reply" in fired:
            reply *= 2
        if "board-reboot" in fired:
            # The worst case: the pattern is gone by the time the host sees the acknowledgement.
            self._reboot(self._reboot_s)
            self.bytes_sent += len(reply)
            self._end.send(reply)
        elif "board-late-reply" in fired:
            self._held_back = reply
        else:
            self._send(reply)

    def _damage(self, message: bytes, direction: str, fired: set[str]) -> bytes:
        damaged = bytearray(message)
        for how in ("corrupt", "doubled", "dropped"):
            if damaged and f"board-{how}-{direction}" in fired:
                at = self._random.randrange(len(damaged))
                byte, flip = damaged[at], 1 << self._random.randrange(8)
                damaged[at : at + 1] = {"corrupt": [byte ^ flip], "doubled": [byte, byte], "dropped": []}[how]
        return bytes(damaged)

    def _send(self, data: bytes) -> None:
        data, self._held_back = self._held_back + data, b""
        if data:
            self.bytes_sent += len(data)
            self._wait_for_wire(data)
            self._end.send(data)

    def _wait_for_wire(self, data: bytes) -> None:
        if data and self._byte_time_s:
            time.sleep(len(data) * self._byte_time_s)

    def _reboot(self, deaf_s: float) -> None:
        self._commands.pending = b""
        self._held_back = self._firmware.reset()
        self._boots_at = time.perf_counter() + deaf_s

    def _replug(self) -> None:
        self._reboot(self._unplugged_s)
        self._end.unplug()
        self._stopping.wait(self._unplugged_s)
        self._end.plug_in()
