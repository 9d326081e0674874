"""The Pluto as a meter of one tone's power."""

import math
from collections import deque

import numpy as np
from numpy.typing import NDArray

from irsctl_drivers.interfaces import NO_TONE, DeviceError, Identity, Reading, SetupError, Shared
from irsctl_drivers.pluto.radio import RX, RX_LO, TX_LO, shared_radio
from irsctl_drivers.pluto.tone import FULL_SCALE, ToneTracker

_DEFAULT_REFERENCE_DB = 30.0
_LEAST_HEADROOM_DB = 1.0  # nearer to full scale than this counts as clipped
_STEP_DOWN_DB = 12.0

# Real gain steps are not exact, so the gain goes up only after many readings with much to spare.
_SPARE_HEADROOM_DB = 24.0
_WANTED_HEADROOM_DB = 15.0
_QUIET_READINGS = 32


class PlutoReceiver:
    """Reads the power of the tone near `frequency_hz`.

    Readings are dBFS at one reference gain, `gain_db` or else 30 dB, whatever gain is in use; with
    `offset_db` added they are dBm. The gain never exceeds `gain_db`; without it, it is automatic.
    """

    def __init__(
        self,
        *,
        uri: str,
        frequency_hz: float,
        gain_db: float | None = None,
        offset_db: float | None = None,
        samples: int = 4096,
        timeout_s: float = 1.0,
        shared: Shared | None = None,
    ) -> None:
        if gain_db is not None and not -10 <= gain_db <= 73:
            raise ValueError(
                f"gain_db = {gain_db:g} is outside every Pluto's range. Give -10 to 73 dB "
                "(less in some bands), or leave it out for automatic gain."
            )
        if offset_db is not None and not abs(offset_db) <= 200:
            raise ValueError(
                f"offset_db = {offset_db:g} is out of range. Give dBm minus dBFS, within 200 dB."
            )
        if not 1024 <= samples <= 2**20 or samples % 4:
            raise ValueError(
                f"samples = {samples} cannot be captured. Give a multiple of 4, 1024 to {2**20}."
            )
        self._radio = shared_radio(uri, timeout_s, shared)
        self._frequency_hz = frequency_hz
        self._asked_gain_db = gain_db
        self._reference_db = _DEFAULT_REFERENCE_DB if gain_db is None else gain_db
        self._offset_db = offset_db
        self._samples = samples
        self._gain_db = self._reference_db
        self._gain_limits_db = (self._gain_db, self._gain_db)
        self._gain_chosen = gain_db is not None
        self._headrooms_db: deque[float] = deque(maxlen=_QUIET_READINGS)
        self._session: int | None = None  # the connection on which the settings were made
        self._tuning: tuple[float, float] | None = None
        self._tracker: ToneTracker

    @property
    def address(self) -> str:
        return self._radio.uri

    @property
    def unit(self) -> str:
        return "dBFS" if self._offset_db is None else "dBm"

    def open(self) -> Identity:
        identity = self._radio.acquire(self)
        with self._radio.talking("setting up the receiver"):
            self._set_up()
        return identity | {"reference_gain_db": f"{self._reference_db:g}"}

    def close(self) -> None:
        self._radio.drop_buffer()
        self._radio.release(self)

    def read(self) -> Reading:
        if not self._radio.held_by(self):
            raise DeviceError(f"The Pluto at {self.address} is not open. Open it before reading.")
        with self._radio.talking("capturing samples"):
            if self._session != self._radio.session:
                self._set_up()
            counts, headroom_db, notes = self._capture_in_range()
        power_dbfs, moved = self._tracker.measure(counts, self._gain_db)
        if self._tracker.offset_hz is None:
            notes.append(NO_TONE)
        elif moved:
            notes.append(f"tone found {self._tracker.offset_hz / 1e3:+.1f} kHz from frequency_hz")
        power_db = power_dbfs + self._reference_db - self._gain_db + (self._offset_db or 0.0)
        return Reading(power_db, headroom_db=headroom_db, notes=tuple(notes))

    def _set_up(self) -> None:
        radio = self._radio
        radio.drop_buffer()
        tone_hz = radio.tune_beside(RX_LO, self._frequency_hz)
        if self._tuning != (radio.sample_rate_hz, tone_hz):  # otherwise keep what is known of the tone
            self._tuning = (radio.sample_rate_hz, tone_hz)
            self._tracker = ToneTracker(self._samples, radio.sample_rate_hz, tone_hz)
        radio.offer(RX, "rf_bandwidth", round(radio.sample_rate_hz))
        self._stop_own_leakage(self._frequency_hz - tone_hz)
        radio.write(RX, "gain_control_mode", "manual")
        if (mode := radio.text(RX, "gain_control_mode")) != "manual":
            raise OSError(f"its gain control stays in {mode} mode")
        self._gain_limits_db = low_db, high_db = self._usable_gains_db()
        self._set_gain(min(max(self._gain_db, low_db), high_db))
        self._session = radio.session

    def _stop_own_leakage(self, oscillator_hz: float) -> None:
        """An idle transmit oscillator near the tone would be taken for it. Ours is never that near."""
        radio = self._radio
        if radio.has(TX_LO, "frequency") and self._tracker.covers(
            radio.number(TX_LO, "frequency") - oscillator_hz
        ):
            radio.offer(TX_LO, "powerdown", 1)

    def _usable_gains_db(self) -> tuple[float, float]:
        low_db, high_db = self._radio.limits(RX, "hardwaregain") or _gain_range_db(self._frequency_hz)
        if self._asked_gain_db is None:
            return low_db, high_db
        if not low_db <= self._asked_gain_db <= high_db:
            raise SetupError(
                f"gain_db = {self._asked_gain_db:g} is outside the range of the Pluto at {self.address}. At "
                f"{self._frequency_hz / 1e6:g} MHz give {low_db:g} to {high_db:g} dB, or leave it out."
            )
        return low_db, self._asked_gain_db

    def _set_gain(self, gain_db: float) -> None:
        wanted_db = math.floor(gain_db)  # the gain table has whole decibels
        self._radio.drop_buffer()
        self._radio.write(RX, "hardwaregain", wanted_db)
        actual_db = self._radio.number(RX, "hardwaregain")
        if abs(actual_db - wanted_db) > 1:
            raise OSError(f"its gain is {actual_db:g} dB after being set to {wanted_db} dB")
        self._gain_db = actual_db
        self._headrooms_db.clear()

    def _capture_in_range(self) -> tuple[NDArray[np.complex128], float, list[str]]:
        """Unclipped samples, their headroom, and a note if the gain had to change."""
        low_db, high_db = self._gain_limits_db
        first_gain_db = self._gain_db
        counts, headroom_db = self._capture()
        if (rise_db := min(self._spare_gain_db(headroom_db), high_db - self._gain_db)) >= 1:
            self._set_gain(self._gain_db + rise_db)
            counts, headroom_db = self._capture()
        while headroom_db < _LEAST_HEADROOM_DB:
            if self._gain_db <= low_db + 1:
                raise DeviceError(
                    f"The Pluto at {self.address} clips even at {self._gain_db:g} dB gain. "
                    "Transmit less power, or add an attenuator."
                )
            self._set_gain(max(self._gain_db - _STEP_DOWN_DB, low_db))
            counts, headroom_db = self._capture()
        if self._gain_db == first_gain_db:
            return counts, headroom_db, []
        change = "clipping: gain lowered" if self._gain_db < first_gain_db else "gain raised"
        return counts, headroom_db, [f"{change} from {first_gain_db:g} to {self._gain_db:g} dB"]

    def _spare_gain_db(self, headroom_db: float) -> float:
        """How much more gain the recent readings allow. The first alone decides an automatic gain."""
        self._headrooms_db.append(headroom_db)
        enough_seen = len(self._headrooms_db) == _QUIET_READINGS or not self._gain_chosen
        self._gain_chosen = True
        least_db = min(self._headrooms_db)
        return least_db - _WANTED_HEADROOM_DB if enough_seen and least_db > _SPARE_HEADROOM_DB else 0.0

    def _capture(self) -> tuple[NDArray[np.complex128], float]:
        counts = self._radio.capture(self._samples)
        if (gain_db := self._radio.number(RX, "hardwaregain")) != self._gain_db:
            self._session = None
            raise DeviceError(
                f"The gain of the Pluto at {self.address} went from {self._gain_db:g} to {gain_db:g} dB "
                "by itself. Close any other program that uses it."
            )
        peak = max(np.abs(counts.real).max(), np.abs(counts.imag).max(), 1.0)
        return counts, 20 * math.log10(FULL_SCALE / peak)


def _gain_range_db(frequency_hz: float) -> tuple[float, float]:
    """The AD936x gain tables, for firmware that does not state its range."""
    if frequency_hz <= 1.3e9:
        return -1.0, 73.0
    return (-3.0, 71.0) if frequency_hz <= 4e9 else (-10.0, 62.0)
