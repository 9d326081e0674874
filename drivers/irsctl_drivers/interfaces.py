"""What the loop needs of a surface, a receiver, a transmitter and a positioner.

A driver is a class whose keyword-only constructor arguments are its keys in the bench file, checked
there against their annotations. An argument with one of these names is filled in by the bench
instead: `frequency_hz`, `shared`, and for a surface `rows`, `columns` and `bits`. The constructor
touches no device and raises ValueError for a bad setting.

A driver reports a fault by raising DeviceError, within a bounded time, and does not retry. The loop
records the fault and calls again; if that fails too it calls `close`, then `open`.

A class attribute `emulator` names the driver's stand-in for `irsctl emulate`; see `emulators.site`.
"""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

Identity = dict[str, str]  # model, serial number, firmware and the like, for the run record
Shared = dict[str, Any]  # one per bench, for drivers that share a connection; keyed by address

NO_TONE = "no tone found"  # in `Reading.notes` while a receiver that looks for the carrier has seen none
TONE_IN_DOUBT = "tone in doubt"  # in `Reading.notes` while the line that it reads may be a spur


class DeviceError(Exception):
    """A device failed or answered wrongly. The message names the command, the cause and the cure."""


class SetupError(DeviceError):
    """The device is not what the bench file says, or cannot do what it asks."""


@dataclass(frozen=True)
class Reading:
    power_db: float  # finite, in the receiver's unit, and unaffected by any gain change it made
    field: complex | None = None  # from a coherent receiver, scaled so that |field|^2 is the power
    headroom_db: float | None = None  # how far the input is from overload, if known
    notes: tuple[str, ...] = ()  # what the driver did or saw, such as a gain change, for the record
    relative_phase: bool = False  # `field` has its phase against the device's first channel, not the carrier


class Device(Protocol):
    @property
    def address(self) -> str:
        """The port, URI or resource. One program at a time may hold it."""

    def open(self) -> Identity:
        """Connect, check the device against the settings and prepare it. Transmits nothing."""

    def close(self) -> None:
        """Let go of the device. Never raises, and may be called in any state."""


class Surface(Device, Protocol):
    """Patterns here are flat, in the order of the wire. Closing leaves the pattern on the board."""

    def write(self, states: NDArray[np.uint8]) -> None:
        """Return once the board has acknowledged latching `states`."""

    def confirm(self) -> None:
        """Raise DeviceError unless the board has held the last pattern written ever since."""

    def read_back(self) -> NDArray[np.uint8]:
        """Return the pattern that the board holds now."""


@runtime_checkable
class PatternTable(Protocol):
    """A surface that can hold patterns ready, so that `write` takes only a few bytes for them."""

    def preload(self, patterns: list[NDArray[np.uint8]]) -> None:
        """Upload as many of `patterns` as fit, leaving the outputs as they are."""


class Receiver(Device, Protocol):
    """One whose fields keep their phase from one reading to the next also has `coherent = True`."""

    @property
    def unit(self) -> str:
        """One of "dBm", "dBFS" and "dB"."""

    def read(self) -> Reading:
        """Take one measurement, begun after this call."""


@runtime_checkable
class NoiseMeter(Protocol):
    """A receiver that searches for the tone, and so must be told when there is none to find."""

    def read_noise(self) -> Reading:
        """Measure with the carrier off: at the frequency, bandwidth and gain of the last `read`."""


@runtime_checkable
class Flushable(Protocol):
    """A receiver that can discard what it has queued. After a burst, that spares measuring its lag."""

    def flush(self) -> None:
        """Make certain that the next `read` holds nothing from before this call. It may be slow."""


@runtime_checkable
class Multichannel(Protocol):
    """A receiver that may be one of several channels that a device samples at once."""

    def simultaneous(self) -> AbstractContextManager[None]:
        """Within this block, the n-th `read` or `capture` of each channel comes from the same samples."""


@contextmanager
def simultaneously(receivers: Iterable[Receiver]) -> Iterator[None]:
    """Let the channels of one device share their samples. Nothing on the bench may change meanwhile."""
    with ExitStack() as stack:
        for receiver in receivers:
            if hasattr(receiver, "simultaneous"):  # isinstance with a protocol is slow for every reading
                stack.enter_context(receiver.simultaneous())
        yield


@dataclass(frozen=True, eq=False)
class Capture:
    """Unbroken complex samples, scaled so that |sample|^2 is the power in the receiver's unit."""

    samples: NDArray[np.complex64]
    sample_rate_hz: float
    centre_hz: float  # the radio frequency that lies at 0 Hz in the samples
    full_scale: float | None = None  # the size of I or Q at which the converter clips, if known


@runtime_checkable
class Capturing(Protocol):
    """A receiver that can record samples, and so can hear a burst."""

    def capture(self, duration_s: float) -> Capture:
        """Record for `duration_s`, beginning after this call. Receivers may capture in several threads."""


@runtime_checkable
class BurstPlayer(Protocol):
    """A surface that may be able to play the burst cycle by its own clock."""

    def shortest_slot_s(self) -> float | None:
        """Return the shortest slot that the board can hold, or None if its firmware plays no bursts."""

    def start_burst(self, slot_s: float, duration_s: float) -> None:
        """Start the cycle and return. Any later request ends it, and the held pattern comes back."""


@runtime_checkable
class Tunable(Protocol):
    """A receiver or transmitter that can change frequency while open. Any other is opened anew."""

    def retune(self, frequency_hz: float) -> float:
        """Tune to a carrier frequency and return the one read back. The carrier stays on or off."""


class Positioner(Device, Protocol):
    """A turntable under the surfaces. The bench polls `azimuth` until the table has arrived."""

    def move(self, azimuth_deg: float) -> None:
        """Start turning to an angle. It may return before the table is there."""

    def azimuth(self) -> float:
        """Return the angle at which the table stands now, in degrees."""

    def stop(self) -> None:
        """Halt the table where it is."""


@runtime_checkable
class Ranged(Protocol):
    """A positioner that knows, once it is open, which angles it can reach."""

    def check_reach(self, azimuth_deg: float) -> None:
        """Raise SetupError if `move` would refuse the angle, or take it for another. Sends nothing."""


class Transmitter(Device, Protocol):
    """`close` also switches the carrier off, if the device can still be reached."""

    @property
    def antennas(self) -> int: ...

    def start(self, precoder: NDArray[np.complex128] | None = None) -> None:
        """Switch the carrier on, or change its (antennas,) weights, whose norm is at most 1."""

    def confirm(self) -> None:
        """Raise DeviceError unless the carrier is on as `start` left it."""

    def stop(self) -> None:
        """Switch the carrier off, whoever switched it on; DeviceError if that is not certain."""
