"""A Pluto on the loopback interface: iiod's text protocol, as libiio 0.x speaks it."""

import math
import socket
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import BinaryIO, ClassVar, Self

import numpy as np

from irsctl_drivers.emulators.ad936x import ADC, RX_GAIN, RX_LO, TX_LO, TX_POWERDOWN, Ad936x, Key
from irsctl_drivers.emulators.faults import Faults
from irsctl_drivers.emulators.front_end import STEP, Line, Signal, receive, with_phase_noise
from irsctl_drivers.emulators.site import Site
from irsctl_drivers.emulators.tcp import HOST, LoopbackServer
from irsctl_units.arrays import Complexes, Reals
from irsctl_units.decibels import db_to_amplitude, db_to_power

_OK, _NO_SUCH_ATTRIBUTE, _INVALID = b"0\n", b"-2\n", b"-22\n"
_MAX_LINE = 1024
_MAX_VALUE = 65_536
_MAX_BLOCK_BYTES = 2**24  # the kernel's default limit
_MAX_QUEUED_BYTES = 2**28  # a Pluto's memory for DMA
_USB_BYTES_PER_S = 24e6  # 6 MS/s of one channel
_CHANNELS = {"00000003": (0,), "0000000c": (1,), "0000000f": (0, 1)}  # by the mask of I and Q
_KERNEL_BUFFERS = 4
_MAX_WANDER_HZ = 100e3
_MAX_DRIFT_HZ = 20e3
_LATEST_START_S = 0.05  # of a capture, after the start of a burst
_CHANGE_S = 0.01  # the time from one pattern to the next, for the tone's drift
_READING_BANDWIDTH_HZ = 3662.0  # of the driver's default reading, to which a room's noise refers


@dataclass(frozen=True)
class Antenna:
    """What one receive channel hears, in sqrt(mW)."""

    field: Callable[[float], complex]  # now, given the carrier's frequency
    fields: Callable[[Reals], Complexes] | None = None  # at times counted from now; None if it keeps still
    noise_mw_hz: float = 0.0  # beside the chip's own


@dataclass(frozen=True)
class _Block:
    signal: Signal
    first: int  # its first sample within the signal
    full_at: float


@dataclass
class _Stream:
    """An open buffer. The kernel fills each block as soon as it is free, and then waits."""

    samples: int
    mask: str
    unbroken: int  # how many of the blocks queued at the opening are still to be sent
    blocks: deque[_Block] = field(default_factory=deque)

    @property
    def block_bytes(self) -> int:
        return 4 * len(_CHANNELS[self.mask]) * self.samples


class PlutoEmulator(LoopbackServer):
    """Receives `field(frequency_hz)`, in sqrt(mW), and reports its own tone to `on_transmit`.

    `carrier_hz` is where the received tone should be; by default, at this Pluto's own while that is
    on. It is seen `tone_offset_hz` away at every frequency, and `tone_offset_ppm` of the frequency more,
    as between two crystals; the sample clock is skewed to match. `spurs` are steady lines, as (Hz, dBm).
    `wide_range` is the AD9364 tuning range. `without` names attributes to leave out, and
    `ignores_buffer_count` makes the server acknowledge a count but keep four buffers. With `real_time`,
    samples take as long to arrive as the converter and USB need. Without it no sample depends on the
    computer's clock. `changes` counts the room's changes: at each the tone drifts a step and the noise is
    seeded anew, so that neither depends on how many buffers a client had the time to read before.

    The blocks queued when a buffer is opened are unbroken, and follow the antennas' `fields`. Each later
    one follows a gap, and holds the field of the moment at which it was queued. The kernel silently
    grants `most_blocks` at most. The overflow flag is found set after idle time. It is set again once
    the unbroken blocks have been sent, at once if they are too few, and with `slow_link` after any block.
    """

    FAULTS: ClassVar[dict[str, str]] = {
        "pluto-stale-buffers": "a buffer count is refused, and four buffers are queued",
        "pluto-few-blocks": "the kernel silently grants a single block, so a capture in several has gaps",
        "pluto-clipping": "a burst beside the tone overloads the converter for one reading",
        "pluto-gain-refused": "a receive gain is refused as out of range",
        "pluto-frequency-refused": "an oscillator frequency is refused as out of range",
        "pluto-tx-powered-down": "a new connection finds the transmit oscillator powered down",
        "pluto-left-changed": "a new connection finds the receive oscillator off and the decimator on",
        "pluto-frozen": "every sample is the same until the buffer is opened again",
        "pluto-stall": "the samples stop in mid-buffer for stall_s",
        "pluto-restart": "the server is away for restart_s, and comes back with every setting lost",
        "pluto-drift": "the tone moves by drift_step_hz, up or down",
    }

    def __init__(
        self,
        field: Callable[[float], complex] | None = None,
        on_transmit: Callable[[float, Complexes], None] | None = None,
        faults: Faults | None = None,
        *,
        carrier_hz: float | Callable[[], float] | None = None,
        antennas: int = 1,
        wide_range: bool = True,
        noise_dbm_hz: float = -165.0,
        tone_offset_hz: float = 37e3,
        tone_offset_ppm: float = 0.0,
        drift_hz_per_s: float = 20.0,
        linewidth_hz: float = 0.5,
        drift_step_hz: float = 8e3,
        stall_s: float = 5.0,
        restart_s: float = 1.0,
        spurs: Sequence[tuple[float, float]] = (),
        without: Collection[str] = (),
        ignores_buffer_count: bool = False,
        most_blocks: int = 64,
        slow_link: bool = False,
        real_time: bool = False,
        seed: int = 0,
        changes: Callable[[], int] = lambda: 0,
        port: int = 0,
    ) -> None:
        super().__init__(port)
        self.chip = Ad936x(antennas, wide_range, without)
        self.faults = faults or Faults()
        self.tone_offset_hz, self.tone_offset_ppm = tone_offset_hz, tone_offset_ppm
        self.most_blocks, self.slow_link = most_blocks, slow_link
        self.inputs = [Antenna(field or (lambda frequency_hz: 1e-3)), Antenna(lambda frequency_hz: 0j)]
        self.on_transmit = on_transmit
        self.kernel_buffers = _KERNEL_BUFFERS
        self._carrier_hz = carrier_hz
        self._noise_mw_hz = db_to_power(noise_dbm_hz)
        self._drift_hz_per_s, self._drift_step_hz = drift_hz_per_s, drift_step_hz
        self._linewidth_hz = linewidth_hz
        self._stall_s, self._restart_s = stall_s, restart_s
        self._spurs = [Line.steady(hz, db_to_amplitude(dbm)) for hz, dbm in spurs]
        self._ignores_buffer_count, self._real_time = ignores_buffer_count, real_time
        self._seed, self._changes = seed, changes
        self._seeded_at, self._generator = 0, np.random.default_rng(seed)
        self._lock = threading.RLock()
        self._radiated = self.chip.radiated()
        self._wander_hz = 0.0
        self._overloaded_buffers = 0
        self._frozen = False
        self._started_at = time.perf_counter()
        self._into_burst_s: float | None = None  # when the open buffer began; None leaves it to the clock

    @property
    def uri(self) -> str:
        return f"ip:{HOST}:{self.port}"

    @property
    def _rng(self) -> np.random.Generator:
        if (changes := self._changes()) != self._seeded_at:
            self._seeded_at, self._generator = changes, np.random.default_rng([self._seed, 3, changes])
        return self._generator

    @classmethod
    def serve_at(cls, site: Site) -> Self:
        """Serve one table. Tables with one uri share a unit; a transmitter with none takes the first."""
        units: dict[str, Self] = site.shared.setdefault("plutos", {})
        keys, room = site.keys, site.room
        uri = keys.get("uri") or (next(iter(units), "") if site.kind == "transmitter" else site.name)
        if uri not in units:
            units[uri] = cls(
                faults=site.faults,
                carrier_hz=lambda: site.carrier.frequency_hz,
                real_time=site.real_time,
                seed=site.seed,
                changes=site.changes,
                **site.outages("restart_s"),
            )
            site.stack.enter_context(units[uri])
        unit = units[uri]
        keys["uri"] = unit.uri
        if site.kind == "transmitter":
            unit.on_transmit = site.carrier.transmit
            keys["antennas"] = site.checked_antennas(most=2)
            keys.setdefault("gain_db", 0)
        else:
            heard = site.name
            unit.inputs[keys.get("channel") or 0] = Antenna(
                lambda _hz: room.field(heard),
                lambda times_s: room.fields(heard, times_s, unit._into_burst_s),
                room.noise_mw(heard) / _READING_BANDWIDTH_HZ,
            )
        if keys.get("channel") == 1 or keys.get("antennas") == 2:
            unit.chip.antennas = 2
            unit.chip.restart()
            unit._radiated = unit.chip.radiated()
        return unit

    def restart(self) -> None:
        """Lose every connection and setting, as when the power fails."""
        with self._lock:
            self.go_away(self._restart_s)
            self.chip.restart()
            self.kernel_buffers = _KERNEL_BUFFERS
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
                    case ["READBUF", _, size] if stream and size == str(stream.block_bytes):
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
            case ["READ", *place] if 2 <= len(place) <= 4:
                with self._lock:
                    text = self.chip.read(_key(place))
                return _NO_SUCH_ATTRIBUTE if text is None else _counted(text + "\0")
            case ["WRITE", *place, size] if (
                2 <= len(place) <= 4 and size.isdigit() and int(size) <= _MAX_VALUE
            ):
                text = reader.read(int(size)).decode("ascii", "replace").strip("\0\n ")
                return f"{size}\n".encode() if self._write(_key(place), text) else _INVALID
        return _INVALID

    def _greet(self) -> bytes:
        if self.faults.fires("pluto-tx-powered-down"):
            self._write(TX_POWERDOWN, "1")
        if self.faults.fires("pluto-left-changed"):
            self.chip.leave_changed()
        return _counted(self.chip.describe())

    def _set_buffer_count(self, count: int) -> bytes:
        refused = self.faults.fires("pluto-stale-buffers")
        self.kernel_buffers = _KERNEL_BUFFERS if refused or self._ignores_buffer_count else count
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
        if changed and self.on_transmit:
            self.on_transmit(frequency_hz, amplitudes.copy())

    def _open(self, samples: int, mask: str) -> _Stream | None:
        count = min(self.kernel_buffers, 1 if self.faults.fires("pluto-few-blocks") else self.most_blocks)
        stream, opened_at = _Stream(samples, mask.lower(), count), time.perf_counter()
        if max(_CHANNELS.get(stream.mask, [2])) >= self.chip.antennas:
            return None
        if not 0 < stream.block_bytes <= min(_MAX_BLOCK_BYTES, _MAX_QUEUED_BYTES / count):
            return None
        self._frozen, self.chip.overflowed, self.chip.dropping = False, True, count < self.kernel_buffers
        self._into_burst_s = None if self._real_time else self._rng.uniform(0, _LATEST_START_S)
        signal = self._listen(_CHANNELS[stream.mask], count * samples)
        for first in range(0, count * samples, samples):
            stream.blocks.append(_Block(signal, first, opened_at + (first + samples) / signal.rate_hz))
        return stream

    def _send_block(self, connection: socket.socket, stream: _Stream) -> None:
        if self.faults.fires("pluto-restart"):
            self.restart()
            return
        if self.faults.fires("pluto-drift"):
            step_hz = self._drift_step_hz * self._rng.choice((-1, 1))
            self._wander_hz += step_hz if abs(self._wander_hz + step_hz) <= _MAX_WANDER_HZ else -step_hz
        if self.faults.fires("pluto-clipping"):
            self._overloaded_buffers = 2
        self._frozen |= self.faults.fires("pluto-frozen")
        asked_at = time.perf_counter()
        signal = self._listen(_CHANNELS[stream.mask])
        full_at = max(asked_at, stream.blocks[-1].full_at) + stream.samples / signal.rate_hz
        stream.blocks.append(_Block(signal, 0, full_at))
        block = stream.blocks.popleft()
        stream.unbroken -= 1
        self.chip.dropping = stream.unbroken <= 0 or self.slow_link
        self.chip.overflowed |= self.chip.dropping
        data = block.signal.render(block.first, stream.samples, self._rng)
        if self._frozen:
            data = data[: len(data) // stream.samples] * stream.samples
        if self._real_time:
            self.pause(max(asked_at, block.full_at) + len(data) / _USB_BYTES_PER_S - time.perf_counter())
        reply = f"{len(data)}\n{stream.mask}\n".encode() + data
        if self.faults.fires("pluto-stall"):
            connection.sendall(reply[: len(reply) // 2])
            self.pause(self._stall_s)
            reply = reply[len(reply) // 2 :]
        connection.sendall(reply)

    def _listen(self, channels: Sequence[int], samples: int = 0) -> Signal:
        """Take in the next `samples` samples, or with 0 the field of this moment."""
        with self._lock:
            inputs, lines = [self.inputs[channel] for channel in channels], list(self._spurs)
            if (carrier_hz := self._carrier()) is not None:
                lines.append(self._tone(inputs, carrier_hz, samples))
            if self._overloaded_buffers:
                self._overloaded_buffers -= 1
                overload = db_to_amplitude(-self.chip.number(RX_GAIN))
                lines.append(Line.steady(self.chip.number(RX_LO) - 100e3, overload))
            noise_mw_hz = np.array([self._noise_mw_hz + each.noise_mw_hz for each in inputs])
            return receive(self.chip, channels, lines, noise_mw_hz, self._rng)

    def _tone(self, inputs: Sequence[Antenna], carrier_hz: float, samples: int) -> Line:
        # The drift is a slow sine, so that it keeps the tone within reach however long the emulator runs.
        elapsed_s = time.perf_counter() - self._started_at if self._real_time else _CHANGE_S * self._changes()
        angle = self._drift_hz_per_s * elapsed_s / _MAX_DRIFT_HZ
        offset_hz = self.tone_offset_hz + 1e-6 * self.tone_offset_ppm * carrier_hz
        seen_hz = carrier_hz + offset_hz + self._wander_hz + _MAX_DRIFT_HZ * math.sin(angle)
        if not samples:
            return Line(seen_hz, np.array([[each.field(carrier_hz)] for each in inputs], dtype=complex))
        step_s = STEP / self.chip.delivered_rate_hz * seen_hz / carrier_hz  # a slow crystal sees it higher
        times_s = step_s * np.arange(samples // STEP + 2, dtype=np.float64)
        amplitudes = [
            each.fields(times_s) if each.fields else np.full(len(times_s), each.field(carrier_hz))
            for each in inputs
        ]
        line = Line(seen_hz, np.array(amplitudes, dtype=np.complex64))
        return with_phase_noise(
            line, step_s, self._drift_hz_per_s * math.cos(angle), self._linewidth_hz, self._rng
        )

    def _carrier(self) -> float | None:
        if self._carrier_hz is None:
            frequency_hz, amplitudes = self._radiated
            return frequency_hz if amplitudes.any() else None
        return self._carrier_hz() if callable(self._carrier_hz) else self._carrier_hz


def _key(place: list[str]) -> Key:
    """Parse `device attribute`, `device DEBUG attribute` or `device direction channel attribute`."""
    device, *middle, attribute = place
    direction, channel = [*middle, "", ""][:2]
    return device, direction, channel, attribute


def _counted(text: str) -> bytes:
    return f"{len(text)}\n{text}\n".encode()
