"""One connection to a Pluto, which its receiver and its transmitter share."""

import contextlib
import math
import re
import traceback
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from irsctl_drivers.interfaces import DeviceError, Identity, SetupError, Shared
from irsctl_drivers.pluto.library import import_iio
from irsctl_drivers.pluto.uri import check_uri, resolve_uri

_SAMPLE_RATE_HZ = 3_000_000  # half of what USB carries
_TONE_OFFSET_HZ = 600_000  # more than twice the search span, so no oscillator or image falls inside it
_TUNING_TOLERANCE_HZ = 1_000
_DEFAULT_KERNEL_BUFFERS = 4
_NUMBER = re.compile(r"-?\d+(?:\.\d+)?")
_IDENTITY_ATTRIBUTES = {"model": "hw_model", "serial_number": "hw_serial", "firmware": "fw_version"}


@dataclass(frozen=True)
class Channel:
    name: str
    output: bool
    dds: bool = False  # on the DDS core and not on the transceiver


RX = Channel("voltage0", output=False)
RX_LO = Channel("altvoltage0", output=True)
TX_LO = Channel("altvoltage1", output=True)


def shared_radio(uri: str, timeout_s: float, shared: Shared | None) -> "Radio":
    """The bench's connection to `uri`, not yet open. It has the longest time-out asked for."""
    check_uri(uri)
    if not 0.01 <= timeout_s <= 600:
        raise ValueError(f"timeout_s = {timeout_s} is out of range. Give 0.01 to 600 seconds.")
    radio: Radio = Radio(uri) if shared is None else shared.setdefault(uri, Radio(uri))
    radio.timeout_s = max(radio.timeout_s, timeout_s)
    return radio


class Radio:
    """Attributes and samples, to be used inside `talking`.

    No libiio object leaves this class, so that disconnecting really frees the USB interface.
    """

    def __init__(self, uri: str) -> None:
        self.uri = uri
        self.timeout_s = 0.0
        self.sample_rate_hz = float(_SAMPLE_RATE_HZ)
        self.session = 0  # counts connections: the Pluto may have restarted between any two
        self._holders: set[object] = set()
        self._resolved_uri: str | None = None
        self._sdr: Any = None
        self._attributes: dict[Channel, dict[str, Any]] = {}
        self._queued_buffers = _DEFAULT_KERNEL_BUFFERS

    def acquire(self, holder: object) -> Identity:
        """Connect afresh, as an existing connection may be to a server that has gone."""
        self._disconnect()
        with self.talking("reading its identity"):
            attributes = dict(self._sdr.ctx.attrs)
        self._holders.add(holder)
        found = {key: attributes[name] for key, name in _IDENTITY_ATTRIBUTES.items() if name in attributes}
        return {"model": "ADALM-Pluto"} | found

    def release(self, holder: object) -> None:
        self._holders.discard(holder)
        if not self._holders:
            self._disconnect()

    def held_by(self, holder: object) -> bool:
        return holder in self._holders

    @contextlib.contextmanager
    def talking(self, doing: str) -> Iterator[None]:
        """Connect if need be, and turn libiio's errors into DeviceError."""
        try:
            if self._sdr is None:
                self._connect()
            yield
        except OSError as error:
            # A late reply would answer the next command, and a restarted server would take a new
            # buffer with all its settings lost. So a connection is never used after an error.
            traceback.clear_frames(error.__traceback__)
            self._disconnect()
            raise DeviceError(
                f"The Pluto at {self.uri} failed while {doing} ({error}). Check its cable and its power."
            ) from error

    def has(self, channel: Channel, attribute: str) -> bool:
        return attribute in self._attributes_of(channel)

    def text(self, channel: Channel, attribute: str) -> str:
        self._require(channel, attribute)
        return str(self._attributes_of(channel)[attribute].value).strip()

    def number(self, channel: Channel, attribute: str) -> float:
        text = self.text(channel, attribute)
        if found := _NUMBER.match(text):
            return float(found[0])
        raise OSError(f"{attribute} reads {text[:40]!r}, which is no number")

    def limits(self, channel: Channel, attribute: str) -> tuple[float, float] | None:
        """The lowest and highest value of `attribute`, if the Pluto states them."""
        if self.has(channel, f"{attribute}_available"):
            with _unless_refused():
                numbers = _NUMBER.findall(self.text(channel, f"{attribute}_available"))
                if len(numbers) == 3:  # [lowest step highest]
                    return float(numbers[0]), float(numbers[2])
        return None

    def write(self, channel: Channel, attribute: str, value: object) -> None:
        self._require(channel, attribute)
        self._attributes_of(channel)[attribute].value = str(value)

    def offer(self, channel: Channel, attribute: str, value: object) -> bool:
        """Write an attribute that may be absent, or a value that may be refused. True if taken."""
        if self.has(channel, attribute):
            with _unless_refused():
                self.write(channel, attribute, value)
                return True
        return False

    def tune_beside(self, oscillator: Channel, frequency_hz: float) -> float:
        """Tune an oscillator off the tone, where its leakage does no harm. Returns tone - oscillator."""
        offset_hz = min(_TONE_OFFSET_HZ, self.sample_rate_hz / 4)
        limits = self.limits(oscillator, "frequency")
        low_hz, high_hz = limits or (0.0, math.inf)
        for wanted_hz in (round(frequency_hz - offset_hz), round(frequency_hz + offset_hz)):
            if not (low_hz <= frequency_hz <= high_hz and low_hz <= wanted_hz <= high_hz):
                continue
            if self.offer(oscillator, "frequency", wanted_hz):
                tuned_hz = self.number(oscillator, "frequency")
                if abs(tuned_hz - wanted_hz) <= _TUNING_TOLERANCE_HZ:
                    return frequency_hz - tuned_hz
            if limits:
                raise OSError(f"it refused {frequency_hz / 1e6:g} MHz, which is within its range")
        own_range = f": its range is {low_hz / 1e6:g} to {high_hz / 1e6:g} MHz" if limits else ""
        raise SetupError(
            f"The Pluto at {self.uri} cannot tune to {frequency_hz / 1e6:g} MHz{own_range}. Correct "
            "frequency_hz; a stock unit covers 325 to 3800 MHz, and one in AD9364 mode 70 to 6000 MHz."
        )

    def capture(self, samples: int) -> NDArray[np.complex128]:
        """(samples,) in ADC counts, all taken after this call began."""
        self._sdr.rx_buffer_size = samples
        for _ in range(self._queued_buffers):  # these filled long ago, and have waited since
            self._sdr.rx()
        counts: NDArray[np.complex128] = self._sdr.rx()
        if len(counts) != samples:
            raise OSError(f"it sent {len(counts)} of {samples} samples")
        return counts

    def drop_buffer(self) -> None:
        """Discard whatever is queued, however many buffers the server really keeps."""
        if self._sdr is not None:
            self._sdr.rx_destroy_buffer()

    def _connect(self) -> None:
        iio, adi = import_iio()
        self._resolved_uri = self._resolved_uri or resolve_uri(self.uri)
        try:
            context = iio.Context(self._resolved_uri)
        except OSError as error:
            raise DeviceError(
                f"No Pluto answers at {self.uri} ({error}). Check the uri and the cable, "
                "and close any other program that uses it."
            ) from error
        try:
            self._sdr = adi.Pluto(context)
        except Exception as error:  # pyadi-iio raises nothing more specific
            raise SetupError(f"The device at {self.uri} is no Pluto ({error}). Correct the uri.") from error
        self.session += 1
        self._set_sample_rate()  # under libiio's long time-out, as the chip recalibrates
        with _unless_refused():
            context.set_timeout(round(self.timeout_s * 1000))
        self._queued_buffers = _DEFAULT_KERNEL_BUFFERS
        with _unless_refused():
            self._sdr._rxadc.set_kernel_buffers_count(1)
            self._queued_buffers = 1

    def _set_sample_rate(self) -> None:
        # Left alone when right, since a change would move the tone of a running DDS.
        if abs(self.number(RX, "sampling_frequency") - _SAMPLE_RATE_HZ) > 10:
            if self.has(Channel("out", output=False), "voltage_filter_fir_en"):
                with _unless_refused(), contextlib.suppress(KeyError):
                    self._sdr.sample_rate = _SAMPLE_RATE_HZ  # loads the matching FIR too
            self.offer(RX, "sampling_frequency", _SAMPLE_RATE_HZ)
        self.sample_rate_hz = self.number(RX, "sampling_frequency")

    def _disconnect(self) -> None:
        self.drop_buffer()  # a buffer that outlives its context crashes libiio
        self._attributes.clear()
        self._sdr = None

    def _attributes_of(self, channel: Channel) -> dict[str, Any]:
        if channel not in self._attributes:
            device = self._sdr._txdac if channel.dds else self._sdr._ctrl
            found = device.find_channel(channel.name, channel.output)
            self._attributes[channel] = found.attrs if found else {}
        return self._attributes[channel]

    def _require(self, channel: Channel, attribute: str) -> None:
        if not self.has(channel, attribute):
            raise SetupError(
                f"The device at {self.uri} has no {attribute} on {channel.name}. "
                "Check that it is a Pluto, and update its firmware."
            )


@contextlib.contextmanager
def _unless_refused() -> Iterator[None]:
    """Go on if the server says no, but not if the connection fails."""
    try:
        yield
    except OSError as error:
        # The server's numbers are Linux's on every client: ENOENT, EFAULT, EBUSY, ENODEV, EINVAL,
        # ERANGE, ENOSYS, EOPNOTSUPP.
        if error.errno not in (2, 14, 16, 19, 22, 34, 38, 95):
            raise
