"""One connection to a Pluto, which its receiver and its transmitter share."""

import contextlib
import math
import re
import traceback
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from irsctl_drivers.interfaces import DeviceError, Identity, SetupError, Shared
from irsctl_drivers.pluto.library import import_iio, quiet_libiio, unless_refused
from irsctl_drivers.pluto.stream import Counts, Overflow, Stream
from irsctl_drivers.pluto.uri import check_uri, resolve_uri
from irsctl_drivers.waiting import check_timeout, interruptibly

_SAMPLE_RATE_HZ = 3_000_000  # half of what USB carries
_TONE_OFFSET_HZ = 700_000  # over twice the default search, so that no oscillator or image falls inside it
_TUNING_TOLERANCE_HZ = 1_000  # far above the synthesiser's step, and far below a refused tuning's error
_CALIBRATION_S = 5.0  # a new sample rate makes the chip calibrate itself
_NUMBER = re.compile(r"-?\d+(?:\.\d+)?")
_IDENTITY_ATTRIBUTES = {"model": "hw_model", "serial_number": "hw_serial", "firmware": "fw_version"}

# The range of a gain depends on the frequency, and a gain can be set only in manual mode.
_RESTORING_ORDER = {"frequency": -1, "gain_control_mode": 1, "powerdown": 1}


@dataclass(frozen=True)
class Channel:
    name: str
    output: bool
    device: Literal["_ctrl", "_txdac", "_rxadc"] = "_ctrl"  # pyadi's names for transceiver, DDS and ADC core


RXS = (Channel("voltage0", output=False), Channel("voltage1", output=False))
RX_LO = Channel("altvoltage0", output=True)
TX_LO = Channel("altvoltage1", output=True)
ADC = Channel("voltage0", output=False, device="_rxadc")
DEBUG = Channel("debug", output=False)  # stands for the transceiver's debug attributes
# Each antenna has four: two tones on I, then two on Q.
DDS = tuple(Channel(f"altvoltage{index}", output=True, device="_txdac") for index in range(8))
_FIR = (Channel("out", output=False), "voltage_filter_fir_en")


def shared_radio(uri: str, timeout_s: float, shared: Shared | None) -> "Radio":
    """Return the bench's connection to `uri`, not yet open. It has the longest time-out asked for."""
    check_uri(uri)
    radio: Radio = Radio(uri) if shared is None else shared.setdefault(uri, Radio(uri))
    radio.timeout_s = max(radio.timeout_s, check_timeout(timeout_s))
    return radio


class Radio:
    """Attributes and samples, to be used inside `talking`. The last `release` puts back what was changed.

    No libiio object leaves this class, so that disconnecting really frees the USB interface.
    """

    def __init__(self, uri: str) -> None:
        self.uri = uri
        self.timeout_s = 0.0
        self.sample_rate_hz = float(_SAMPLE_RATE_HZ)
        self.session = 0  # counts connections: the Pluto may have restarted between any two
        self.transmits = False  # it is the bench's transmitter
        self._holders: set[object] = set()
        self._resolved_uri: str | None = None
        self._sdr: Any = None
        self._stream = Stream()
        self._attributes: dict[Channel, dict[str, Any]] = {}
        self._found: dict[tuple[Channel, str], str] = {}  # the values that we have replaced
        self._found_rate: tuple[int, bool] | None = None  # and whether the FIR filter was on

    def acquire(self, holder: object) -> Identity:
        """Connect afresh, as an existing connection may be to a server that has gone."""
        self._disconnect()
        with self.talking("reading its identity"):
            attributes = dict(self._sdr.ctx.attrs)
        self._holders.add(holder)
        found = {key: attributes[name] for key, name in _IDENTITY_ATTRIBUTES.items() if name in attributes}
        return {"model": "ADALM-Pluto"} | found

    def release(self, holder: object) -> None:
        was_held = holder in self._holders
        self._holders.discard(holder)
        if self._holders:
            return
        if was_held and (self._found or self._found_rate or self._stream.count_changed):
            for _ in range(1 if self._sdr is None else 2):  # a connection may have died unnoticed
                with contextlib.suppress(DeviceError), self.talking("putting back its settings"):
                    self._restore()
                    break
        self._disconnect()

    def held_by(self, holder: object) -> bool:
        return holder in self._holders

    @contextlib.contextmanager
    def talking(self, doing: str) -> Iterator[None]:
        """Connect if need be, and turn libiio's errors into DeviceError."""
        with quiet_libiio():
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
        """Return the lowest and highest value of `attribute`, if the Pluto states them."""
        if self.has(channel, f"{attribute}_available"):
            with unless_refused():
                numbers = _NUMBER.findall(self.text(channel, f"{attribute}_available"))
                if len(numbers) == 3:  # [lowest step highest]
                    return float(numbers[0]), float(numbers[2])
        return None

    def write(self, channel: Channel, attribute: str, value: object, lasting: bool = False) -> None:
        """Set an attribute. Its old value is put back at the end, unless the new one is `lasting`."""
        self._require(channel, attribute)
        if lasting:
            self._found.pop((channel, attribute), None)
        elif (channel, attribute) not in self._found:
            with unless_refused():
                self._found[channel, attribute] = self.text(channel, attribute).removesuffix(" dB")
        self._attributes_of(channel)[attribute].value = str(value)

    def offer(self, channel: Channel, attribute: str, value: object, lasting: bool = False) -> bool:
        """Write an attribute that may be absent, or a value that may be refused. True if taken."""
        if self.has(channel, attribute):
            with unless_refused():
                self.write(channel, attribute, value, lasting)
                return True
        return False

    def ensure(self, channel: Channel, attribute: str, value: str) -> None:
        """Offer a value only if the attribute has another, since some writes start a calibration."""
        with unless_refused():
            if self.has(channel, attribute) and self.text(channel, attribute) != value:
                self.write(channel, attribute, value)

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

    def fresh_block(self, channels: Sequence[int], samples: int) -> Counts:
        """Return samples that were all taken after this call began, from a buffer that stays open."""
        return self._stream.fresh_block(self._sdr._rxadc, channels, samples)

    def record(self, channels: Sequence[int], samples: int) -> Counts:
        """Return unbroken samples, from a buffer opened for them."""
        # The server gives up after half of the time-out, and one block may hold all the samples.
        duration_s = samples / self.sample_rate_hz
        if long := duration_s > self.timeout_s / 4:
            self._set_timeout(self.timeout_s + 2 * duration_s)
        try:
            counts = self._stream.record(self._sdr._rxadc, channels, samples, duration_s)
        except Overflow as error:
            self._set_timeout(self.timeout_s)
            raise DeviceError(f"The Pluto at {self.uri} {error}") from None
        if long:
            self._set_timeout(self.timeout_s)
        return counts

    def drop_buffer(self) -> None:
        """Discard whatever is queued, however many buffers the server really keeps."""
        with quiet_libiio():
            self._stream.close()

    def _connect(self) -> None:
        iio, adi = import_iio()
        self._resolved_uri = self._resolved_uri or resolve_uri(self.uri)
        try:
            context = interruptibly(lambda: iio.Context(self._resolved_uri))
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
        self._set_timeout(self.timeout_s)

    def _set_timeout(self, timeout_s: float) -> None:
        with unless_refused():
            self._sdr.ctx.set_timeout(round(timeout_s * 1000))

    def _set_sample_rate(self) -> None:
        # Left alone when right, since a change would move the tone of a running DDS.
        if abs((found_hz := self.number(RXS[0], "sampling_frequency")) - _SAMPLE_RATE_HZ) > 10:
            self._found_rate = self._found_rate or (
                round(found_hz),
                self.has(*_FIR) and self.text(*_FIR) == "1",
            )
            self._change_rate(_SAMPLE_RATE_HZ, filtered=True)
        self.sample_rate_hz = self.number(RXS[0], "sampling_frequency")

    def _change_rate(self, rate_hz: int, filtered: bool) -> None:
        if filtered and self.has(*_FIR):
            with unless_refused(), contextlib.suppress(KeyError, ValueError):
                self._sdr.sample_rate = rate_hz  # loads the matching FIR filter too
        else:
            self.offer(*_FIR, 0, lasting=True)
        self.offer(RXS[0], "sampling_frequency", rate_hz, lasting=True)

    def _restore(self) -> None:
        self._stream.restore(self._sdr._rxadc)
        self._set_timeout(max(self.timeout_s, _CALIBRATION_S))
        for (channel, attribute), value in sorted(
            self._found.items(), key=lambda entry: _RESTORING_ORDER.get(entry[0][1], 0)
        ):
            with unless_refused():
                self._attributes_of(channel)[attribute].value = value
        if self._found_rate:
            self._change_rate(*self._found_rate)
        self._found, self._found_rate = {}, None

    def _disconnect(self) -> None:
        with quiet_libiio():
            self._stream.disconnect()  # a buffer that outlives its context crashes libiio
            self._attributes.clear()
            self._sdr = None

    def _attributes_of(self, channel: Channel) -> dict[str, Any]:
        if channel not in self._attributes:
            device = getattr(self._sdr, channel.device)
            found = device.find_channel(channel.name, channel.output)
            self._attributes[channel] = (
                device.debug_attrs if channel is DEBUG else found.attrs if found else {}
            )
        return self._attributes[channel]

    def _require(self, channel: Channel, attribute: str) -> None:
        if not self.has(channel, attribute):
            raise SetupError(
                f"The device at {self.uri} has no {attribute} on {channel.name}. "
                "Check that it is a Pluto, and update its firmware."
            )
