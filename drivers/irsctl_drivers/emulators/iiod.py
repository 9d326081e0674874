"""A Pluto on the loopback interface: iiod's text protocol, as libiio 0.x speaks it."""

import socket
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import BinaryIO, ClassVar

import numpy as np
from numpy.typing import NDArray

from irsctl_drivers.emulators.ad936x import ADC, RX_GAIN, RX_LO, TX_LO, TX_POWERDOWN, Ad936x, Key
from irsctl_drivers.emulators.faults import Faults
from irsctl_drivers.emulators.front_end import Line, digitise
from irsctl_drivers.emulators.tcp import HOST, LoopbackServer

_OK, _NO_SUCH_ATTRIBUTE, _INVALID = b"0\n", b"-2\n", b"-22\n"
_MAX_LINE = 1024
_MAX_VALUE = 65_536
_MAX_SAMPLES = 2**22
_KERNEL_BUFFERS = 4
_MAX_WANDER_HZ = 100e3


@dataclass
class _Stream:
    """An open buffer. The kernel fills each block as soon as it is free, and then waits."""

    samples: int
    mask: str
    blocks: deque[bytes]


class PlutoEmulator(LoopbackServer):
    """Receives `field(frequency_hz)`, in sqrt(mW), and reports its own tone to `on_transmit`.

    `carrier_hz` is where the received tone should be; by default, at this Pluto's own while that is
    on. It arrives `tone_offset_hz` away. `spurs` are steady lines, as (Hz, dBm). `wide_range` is the
    AD9364 tuning range. `without` names attributes to leave out, and `ignores_buffer_count` makes
    the server acknowledge a count but keep four buffers.
    """

    FAULTS: ClassVar[dict[str, str]] = {
        "pluto-stale-buffers": "a new connection is refused its buffer count, and four stay queued",
        "pluto-clipping": "a burst beside the tone overloads the converter for one reading",
        "pluto-gain-refused": "a receive gain is refused as out of range",
        "pluto-frequency-refused": "an oscillator frequency is refused as out of range",
        "pluto-tx-powered-down": "a new connection finds the transmit oscillator powered down",
        "pluto-stall": "the samples stop in mid-buffer for stall_s",
        "pluto-restart": "the server is away for restart_s, and comes back with every setting lost",
        "pluto-drift": "the tone moves by drift_step_hz, up or down",
    }

    def __init__(
        self,
        field: Callable[[float], complex] | None = None,
        on_transmit: Callable[[float, NDArray[np.complex128]], None] | None = None,
        faults: Faults | None = None,
        *,
        carrier_hz: float | Callable[[], float] | None = None,
        antennas: int = 1,
        wide_range: bool = True,
        noise_dbm_hz: float = -165.0,
        tone_offset_hz: float = 37e3,
        drift_hz_per_s: float = 0.0,
        drift_step_hz: float = 8e3,
        stall_s: float = 5.0,
        restart_s: float = 1.0,
        spurs: Sequence[tuple[float, float]] = (),
        without: Collection[str] = (),
        ignores_buffer_count: bool = False,
        seed: int = 0,
        port: int = 0,
    ) -> None:
        super().__init__(port)
        self.chip = Ad936x(antennas, wide_range, without)
        self.faults = faults or Faults()
        self.tone_offset_hz = tone_offset_hz
        self._field = field or (lambda frequency_hz: 1e-3)
        self._on_transmit = on_transmit
        self._carrier_hz = carrier_hz
        self._noise_dbm_hz = noise_dbm_hz
        self._drift_hz_per_s, self._drift_step_hz = drift_hz_per_s, drift_step_hz
        self._stall_s, self._restart_s = stall_s, restart_s
        self._spurs: list[Line] = [(hz, 10 ** (dbm / 20)) for hz, dbm in spurs]
        self._ignores_buffer_count = ignores_buffer_count
        self._rng = np.random.default_rng(seed)
        self._lock = threading.RLock()
        self._kernel_buffers = _KERNEL_BUFFERS
        self._radiated = self.chip.radiated()
        self._wander_hz = 0.0
        self._burst_buffers = 0
        self._started_at = time.monotonic()

    @property
    def uri(self) -> str:
        return f"ip:{HOST}:{self.port}"

    def restart(self) -> None:
        """Lose every connection and setting, as when the power fails."""
        with self._lock:
            self.go_away(self._restart_s)
            self.chip.restart()
            self._kernel_buffers = _KERNEL_BUFFERS
            self._report_tone()

    def serve(self, connection: socket.socket) -> None:
        stream: _Stream | None = None
        with connection.makefile("rb") as reader:
            while line := reader.readline(_MAX_LINE):
                match line.decode("ascii", "replace").split():
                    case []:
                        pass
                    case ["EXIT"]:
                        return
                    case ["OPEN", device, samples, mask] if device == ADC and samples.isdigit():
                        stream = self._open(int(samples), mask)
                        connection.sendall(_OK if stream else _INVALID)
                    case ["READBUF", _, size] if stream and size == str(4 * stream.samples):
                        self._send_block(connection, stream)
                    case ["CLOSE", _]:
                        stream = None
                        connection.sendall(_OK)
                    case words:
                        connection.sendall(self._control(words, reader))

    def _control(self, words: list[str], reader: BinaryIO) -> bytes:
        match words:
            case ["VERSION"]:
                return b"0.24.emulate\n"
            case ["PRINT"]:
                return self._greet()
            case ["TIMEOUT", _]:
                return _OK
            case ["SET", _, "BUFFERS_COUNT", count] if count.isdigit() and 1 <= int(count) <= 64:
                return self._set_buffer_count(int(count))
            case ["READ", *place] if len(place) in (2, 4):
                with self._lock:
                    text = self.chip.read(_key(place))
                return _NO_SUCH_ATTRIBUTE if text is None else _counted(text + "\0")
            case ["WRITE", *place, size] if (
                len(place) in (2, 4) and size.isdigit() and int(size) <= _MAX_VALUE
            ):
                text = reader.read(int(size)).decode("ascii", "replace").strip("\0\n ")
                return f"{size}\n".encode() if self._write(_key(place), text) else _INVALID
        return _INVALID

    def _greet(self) -> bytes:
        if self.faults.fires("pluto-tx-powered-down"):
            self._write(TX_POWERDOWN, "1")
        return _counted(self.chip.describe())

    def _set_buffer_count(self, count: int) -> bytes:
        refused = self.faults.fires("pluto-stale-buffers")
        self._kernel_buffers = _KERNEL_BUFFERS if refused or self._ignores_buffer_count else count
        return _INVALID if refused else _OK

    def _write(self, key: Key, text: str) -> bool:
        if key == RX_GAIN and self.faults.fires("pluto-gain-refused"):
            return False
        if key in (RX_LO, TX_LO) and self.faults.fires("pluto-frequency-refused"):
            return False
        with self._lock:
            taken = self.chip.write(key, text)
            self._report_tone()
        return taken

    def _report_tone(self) -> None:
        was_hz, was = self._radiated
        self._radiated = frequency_hz, amplitudes = self.chip.radiated()
        changed = (amplitudes != was).any() or (amplitudes.any() and frequency_hz != was_hz)
        if changed and self._on_transmit:
            self._on_transmit(frequency_hz, amplitudes.copy())

    def _open(self, samples: int, mask: str) -> _Stream | None:
        if mask != "00000003" or not 0 < samples <= _MAX_SAMPLES:  # I and Q of the first receiver
            return None
        return _Stream(samples, mask, deque(self._capture(samples) for _ in range(self._kernel_buffers)))

    def _send_block(self, connection: socket.socket, stream: _Stream) -> None:
        if self.faults.fires("pluto-restart"):
            self.restart()
            return
        if self.faults.fires("pluto-drift"):
            step_hz = self._drift_step_hz * self._rng.choice((-1, 1))
            self._wander_hz += step_hz if abs(self._wander_hz + step_hz) <= _MAX_WANDER_HZ else -step_hz
        if self.faults.fires("pluto-clipping"):
            self._burst_buffers = 2
        stream.blocks.append(self._capture(stream.samples))
        block = stream.blocks.popleft()
        reply = f"{len(block)}\n{stream.mask}\n".encode() + block
        if self.faults.fires("pluto-stall"):
            connection.sendall(reply[: len(reply) // 2])
            self.pause(self._stall_s)
            reply = reply[len(reply) // 2 :]
        connection.sendall(reply)

    def _capture(self, samples: int) -> bytes:
        with self._lock:
            lines = list(self._spurs)
            if (carrier_hz := self._carrier()) is not None:
                drift_hz = self._wander_hz + self._drift_hz_per_s * (time.monotonic() - self._started_at)
                lines.append((carrier_hz + self.tone_offset_hz + drift_hz, self._field(carrier_hz)))
            if self._burst_buffers:
                self._burst_buffers -= 1
                lines.append((self.chip.number(RX_LO) - 100e3, 10 ** (-self.chip.number(RX_GAIN) / 20)))
            return digitise(self.chip, lines, self._noise_dbm_hz, samples, self._rng)

    def _carrier(self) -> float | None:
        if self._carrier_hz is None:
            frequency_hz, amplitudes = self._radiated
            return frequency_hz if amplitudes.any() else None
        return self._carrier_hz() if callable(self._carrier_hz) else self._carrier_hz


def _key(place: list[str]) -> Key:
    if len(place) == 2:
        return place[0], "", "", place[1]
    return place[0], place[1], place[2], place[3]


def _counted(text: str) -> bytes:
    return f"{len(text)}\n{text}\n".encode()
