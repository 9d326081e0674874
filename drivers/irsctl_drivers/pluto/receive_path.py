"""The receive side of one Pluto: its tuning, its gain and its samples, which its channels share."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from irsctl_drivers.interfaces import NO_TONE, TONE_IN_DOUBT, Capture, DeviceError, Reading, SetupError
from irsctl_drivers.pluto.radio import ADC, DDS, DEBUG, RX_LO, RXS, TX_LO, Radio
from irsctl_drivers.pluto.stream import Counts
from irsctl_drivers.pluto.tone import FULL_SCALE, ToneTracker
from irsctl_units.decibels import amplitude_to_db, db_to_amplitude

_DEFAULT_REFERENCE_DB = 30.0  # a gain that every band has
_LEAST_HEADROOM_DB = 1.0  # nearer to full scale than this counts as clipped
_STEP_DOWN_DB = 12.0  # after clipping: smaller steps need more captures, and larger ones add noise

# Real gain steps are not exact, so the gain goes up only after many readings with much to spare.
_SPARE_HEADROOM_DB = 24.0
_WANTED_HEADROOM_DB = 15.0  # more leaves room for a beam, and uses less of the converter
_QUIET_READINGS = 32  # fewer would raise the gain in every fade

_PREVIEW_SAMPLES = 8192  # 27 slots of a burst; more would show its peak better, and delay the capture
_CAPTURE_HEADROOM_DB = 9.0  # the peak of 1,000 Rayleigh slots is some 4 dB above that of 27
_CLIPPED_DB = 0.1  # a capture is costly to repeat, so only one that reaches full scale is refused
_MAX_CAPTURE_S = 10.0  # of one channel; it fills half of a Pluto's memory for DMA

# Taken when the first reading at a frequency shows no line. So many find a tone as weak as a reading's noise.
_SEEKING_CAPTURES = 16

# Two crystals of 25 ppm, and a margin. A wider search takes in more spurs.
_SEARCH_PPM, _LEAST_SEARCH_HZ = 55, 250e3

# What a reading depends on, and another program may have left otherwise.
_REQUIRED = (
    (RX_LO, "powerdown", "0"),
    (DEBUG, "loopback", "0"),
    (RXS[0], "rf_port_select", "A_BALANCED"),
    (RXS[0], "quadrature_tracking_en", "1"),
    (RXS[0], "rf_dc_offset_tracking_en", "1"),
    (RXS[0], "bb_dc_offset_tracking_en", "1"),
)


@dataclass(frozen=True)
class PathSettings:
    """The keys that the channels of one Pluto have in common."""

    gain_db: float | None
    samples: int
    search_hz: float | None


class ReceivePath:
    """Measures all of `channels` from the same samples, at one gain, in dBFS at the reference gain.

    Equal gains keep the phase between the channels as it is when the gain changes.
    """

    def __init__(self, radio: Radio, frequency_hz: float, settings: PathSettings) -> None:
        self.radio, self.settings = radio, settings
        self.channels: list[int] = []
        self.reference_db = _DEFAULT_REFERENCE_DB if settings.gain_db is None else settings.gain_db
        self._frequency_hz = frequency_hz
        self._centre_hz = 0.0
        self._gain_db = self.reference_db
        self._gain_limits_db = (self._gain_db, self._gain_db)
        self._gain_chosen = settings.gain_db is not None
        self._headrooms_db: deque[float] = deque(maxlen=_QUIET_READINGS)
        self._capture_clipped = False  # the last one did, although its preview had room to spare
        self._session: int | None = None  # the connection on which the settings were made
        self._tracker: ToneTracker | None = None
        self._seen: list[tuple[float, float]] = []  # the last two frequencies, with the tone's offset there

    def set_up(self) -> None:
        with self.radio.talking("setting up the receiver"):
            self._ready()

    def retune(self, frequency_hz: float) -> float:
        """Tune, and return the frequency at which the tone is now expected. A failure keeps the old one."""
        with self.radio.talking("tuning the receiver"):
            self._ready()
            self._session = None
            tracker = self._tune(frequency_hz)
            self._session = self.radio.session
        return self._centre_hz + tracker.expected_hz

    def read(self, carrier_on: bool) -> list[Reading]:
        """Return a reading of each channel. With the carrier off, the gain and a sure tone's place stay."""
        with self.radio.talking("capturing samples"):
            tracker, first_gain_db = self._ready(), self._gain_db
            counts = self._fresh_counts()
            if carrier_on and self._raise_gain(self._spare_gain_db(_headroom_db(counts))):
                counts = self._fresh_counts()
            while (headroom_db := _headroom_db(counts)) < _LEAST_HEADROOM_DB:
                self._lower_gain()
                counts = self._fresh_counts()
            spectra = tracker.spectra(_complex(counts))
            if carrier_on:
                moved = tracker.follow(spectra, self._gain_db)
                while tracker.offset_hz is None and tracker.captures <= _SEEKING_CAPTURES:
                    moved = tracker.follow(tracker.spectra(_complex(self._fresh_counts())), self._gain_db)
            else:
                tracker.learn_spurs(spectra, self._gain_db)
        notes = []
        if self._gain_db != first_gain_db:
            change = "clipping: gain lowered" if self._gain_db < first_gain_db else "gain raised"
            notes.append(f"{change} from {first_gain_db:g} to {self._gain_db:g} dB")
        if carrier_on:
            if tracker.in_doubt:
                notes.append(TONE_IN_DOUBT)
            elif tracker.offset_hz is None:
                notes.append(NO_TONE)
            elif moved:
                notes.append(f"tone found {tracker.offset_hz / 1e3:+z.1f} kHz from frequency_hz")
        coherent = carrier_on and len(self.channels) > 1
        return [
            Reading(
                float(amplitude_to_db(field)),
                field if coherent else None,
                headroom_db,
                tuple(notes),
                coherent,
            )
            for field in (tracker.amplitudes(spectra) * self._scale).tolist()
        ]

    def capture(self, duration_s: float) -> list[Capture]:
        """Return unbroken samples of each channel, at a gain of their own; readings then go on at theirs."""
        most_s = _MAX_CAPTURE_S / len(self.channels)
        if not 0 < duration_s <= most_s:
            raise ValueError(f"A Pluto cannot capture for {duration_s:g} s. Give up to {most_s:g} s.")
        radio = self.radio
        with radio.talking("capturing a burst"):
            self._ready()
            reading_gain_db = self._gain_db
            self._choose_capture_gain()
            counts = self._checked(radio.record(self.channels, math.ceil(duration_s * radio.sample_rate_hz)))
            self._capture_clipped = _headroom_db(counts) < _CLIPPED_DB
            if self._capture_clipped:
                self._lower_gain()
                raise DeviceError(
                    f"The Pluto at {radio.uri} clipped during a capture, and its gain has been lowered. "
                    "If this recurs, look for another transmitter nearby, or give a lower gain_db."
                )
            scale = self._scale
            if self._gain_db != reading_gain_db:
                self._set_gain(reading_gain_db)
        samples = _complex(counts)
        samples *= scale
        return [Capture(each, radio.sample_rate_hz, self._centre_hz, FULL_SCALE * scale) for each in samples]

    @property
    def _scale(self) -> float:
        """The factor from counts at the gain in use to full scales at the reference gain."""
        return db_to_amplitude(self.reference_db - self._gain_db) / FULL_SCALE

    def _ready(self) -> ToneTracker:
        """Make every setting, unless that was done on this connection."""
        radio = self.radio
        if self._tracker and self._session == radio.session:
            return self._tracker
        if 1 in self.channels and not radio.has(RXS[1], "hardwaregain"):
            raise SetupError(
                f"The Pluto at {radio.uri} has one receive channel. "
                "Leave out channel = 1, or put a revision C or D unit in AD9361 2r2t mode."
            )
        radio.drop_buffer()
        for channel, attribute, value in _REQUIRED:
            radio.ensure(channel, attribute, value)
        radio.ensure(ADC, "sampling_frequency", str(round(radio.sample_rate_hz)))  # no decimation in the FPGA
        if (
            radio.has(ADC, "sampling_frequency")
            and radio.number(ADC, "sampling_frequency") < radio.sample_rate_hz / 2
        ):
            raise OSError("its decimator stays on")
        radio.offer(RXS[0], "rf_bandwidth", round(radio.sample_rate_hz))
        for number in self.channels:
            radio.write(RXS[number], "gain_control_mode", "manual")
            if (mode := radio.text(RXS[number], "gain_control_mode")) != "manual":
                raise OSError(f"its gain control stays in {mode} mode")
        tracker = self._tune(self._frequency_hz)
        self._session = radio.session
        return tracker

    def _tune(self, frequency_hz: float) -> ToneTracker:
        radio, settings, tracker = self.radio, self.settings, self._tracker
        radio.drop_buffer()
        tone_hz = radio.tune_beside(RX_LO, frequency_hz)
        self._gain_limits_db = low_db, high_db = self._usable_gains_db(frequency_hz)
        self._set_gain(min(max(self._gain_db, low_db), high_db))
        tuning = (self._frequency_hz, tracker.sample_rate_hz, tracker.expected_hz) if tracker else None
        if tracker is None or tuning != (frequency_hz, radio.sample_rate_hz, tone_hz):
            search_hz = settings.search_hz or max(_LEAST_SEARCH_HZ, _SEARCH_PPM * 1e-6 * frequency_hz)
            likely_hz = self._likely_offsets_hz(frequency_hz)
            tracker = ToneTracker(settings.samples, radio.sample_rate_hz, tone_hz, search_hz, likely_hz)
        self._stop_own_leakage(tracker, frequency_hz - tone_hz)
        self._tracker, self._frequency_hz, self._centre_hz = tracker, frequency_hz, frequency_hz - tone_hz
        return tracker

    def _likely_offsets_hz(self, frequency_hz: float) -> tuple[float, ...]:
        """Return where the tone may lie: crystals differ by a ratio, a source is off by hertz, or both."""
        if self._tracker and (offset_hz := self._tracker.certain_offset_hz) is not None:
            others = [each for each in self._seen if each[0] != self._frequency_hz]
            self._seen = [*others[-1:], (self._frequency_hz, offset_hz)]
        if not self._seen:
            return ()
        (before_at_hz, before_hz), (last_at_hz, last_hz) = self._seen[0], self._seen[-1]
        slope = (last_hz - before_hz) / (last_at_hz - before_at_hz) if len(self._seen) > 1 else 0.0
        return last_hz * frequency_hz / last_at_hz, last_hz, last_hz + slope * (frequency_hz - last_at_hz)

    def _stop_own_leakage(self, tracker: ToneTracker, centre_hz: float) -> None:
        """Power down an idle transmit oscillator that would be taken for the tone."""
        radio = self.radio
        if radio.transmits or not radio.has(TX_LO, "frequency"):
            return
        if tracker.covers(radio.number(TX_LO, "frequency") - centre_hz):
            radiating = any(radio.has(dds, "scale") and radio.number(dds, "scale") for dds in DDS)
            radio.offer(TX_LO, "powerdown", 1, lasting=radiating)

    def _usable_gains_db(self, frequency_hz: float) -> tuple[float, float]:
        low_db, high_db = self.radio.limits(RXS[0], "hardwaregain") or _gain_range_db(frequency_hz)
        asked_db = self.settings.gain_db
        if asked_db is None:
            return low_db, high_db
        if not low_db <= asked_db <= high_db:
            raise SetupError(
                f"gain_db = {asked_db:g} is outside the range of the Pluto at {self.radio.uri}. At "
                f"{frequency_hz / 1e6:g} MHz give {low_db:g} to {high_db:g} dB, or leave it out."
            )
        return low_db, asked_db

    def _set_gain(self, gain_db: float) -> None:
        wanted_db = math.floor(gain_db)  # the gain table has whole decibels
        self.radio.drop_buffer()
        for number in self.channels:
            self.radio.write(RXS[number], "hardwaregain", wanted_db)
            self._gain_db = self.radio.number(RXS[number], "hardwaregain")
            if abs(self._gain_db - wanted_db) > 1:
                raise OSError(f"its gain is {self._gain_db:g} dB after being set to {wanted_db} dB")
        self._headrooms_db.clear()

    def _raise_gain(self, spare_db: float) -> bool:
        """Add up to `spare_db` of gain. Returns whether there was any to add."""
        if (rise_db := min(spare_db, self._gain_limits_db[1] - self._gain_db)) >= 1:
            self._set_gain(self._gain_db + rise_db)
        return rise_db >= 1

    def _lower_gain(self) -> None:
        low_db = self._gain_limits_db[0]
        if self._gain_db <= low_db + 1:
            raise DeviceError(
                f"The Pluto at {self.radio.uri} clips even at {self._gain_db:g} dB gain. "
                "Transmit less power, or add an attenuator."
            )
        self._set_gain(max(self._gain_db - _STEP_DOWN_DB, low_db))

    def _spare_gain_db(self, headroom_db: float) -> float:
        """Return how much more gain the recent readings allow. The first alone decides an automatic gain."""
        self._headrooms_db.append(headroom_db)
        enough_seen = len(self._headrooms_db) == _QUIET_READINGS or not self._gain_chosen
        self._gain_chosen = True
        least_db = min(self._headrooms_db)
        return least_db - _WANTED_HEADROOM_DB if enough_seen and least_db > _SPARE_HEADROOM_DB else 0.0

    def _choose_capture_gain(self) -> None:
        """Set the gain from short previews of the signal, which must already be playing."""
        while True:
            headroom_db = _headroom_db(self._checked(self.radio.record(self.channels, _PREVIEW_SAMPLES)))
            at_lowest = self._gain_db <= self._gain_limits_db[0] + 1
            if headroom_db >= (_LEAST_HEADROOM_DB if at_lowest else _CAPTURE_HEADROOM_DB):
                break
            self._lower_gain()
        if headroom_db > _SPARE_HEADROOM_DB and not self._capture_clipped:
            self._raise_gain(headroom_db - _WANTED_HEADROOM_DB)

    def _fresh_counts(self) -> Counts:
        return self._checked(self.radio.fresh_block(self.channels, self.settings.samples))

    def _checked(self, counts: Counts) -> Counts:
        """Return `counts`, unless the gain has moved or the converter has stopped."""
        for index, number in enumerate(self.channels):
            if (gain_db := self.radio.number(RXS[number], "hardwaregain")) != self._gain_db:
                self._session = None
                raise DeviceError(
                    f"The gain of the Pluto at {self.radio.uri} went from {self._gain_db:g} to {gain_db:g} "
                    "dB by itself. Close any other program that uses it."
                )
            last = counts[-512:, index]  # even with no input, the converter's own noise moves a count or two
            if (last == last[0]).all():
                raise OSError("its samples are all the same, so its receiver has stalled")
        return counts


def _complex(counts: Counts) -> NDArray[np.complex64]:
    """Turn (samples, channels, 2) counts into (channels, samples)."""
    return counts.transpose(1, 0, 2).astype(np.float32, order="C").view(np.complex64)[:, :, 0]


def _headroom_db(counts: Counts) -> float:
    return float(amplitude_to_db(FULL_SCALE / max(int(counts.max()), -int(counts.min()), 1)))


def _gain_range_db(frequency_hz: float) -> tuple[float, float]:
    """Return the range of the AD936x gain table, for firmware that does not state it."""
    if frequency_hz <= 1.3e9:
        return -1.0, 73.0
    return (-3.0, 71.0) if frequency_hz <= 4e9 else (-10.0, 62.0)
