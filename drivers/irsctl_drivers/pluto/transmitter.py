"""The Pluto as a source of one tone, made by the DDS in its FPGA."""

import atexit
import cmath
import contextlib
import math

import numpy as np

from irsctl_drivers.interfaces import DeviceError, Identity, SetupError, Shared
from irsctl_drivers.pluto.radio import DDS, TX_LO, Channel, shared_radio
from irsctl_units.arrays import Complexes

_MUTED_DB = -89.75  # the AD936x's full attenuation
_DDS_SCALE = 0.9  # at a weight of 1; the interpolation filters need the rest
_OUTPUTS = (Channel("voltage0", output=True), Channel("voltage1", output=True))


class PlutoTransmitter:
    """Radiates at `frequency_hz`. `gain_db` is 0 for full power, and `antennas` 2 in AD9361 mode."""

    emulator = "irsctl_drivers.emulators.iiod:PlutoEmulator"

    def __init__(
        self,
        *,
        uri: str,
        frequency_hz: float,
        gain_db: float = -10.0,
        antennas: int = 1,
        timeout_s: float = 1.0,
        shared: Shared | None = None,
    ) -> None:
        if not _MUTED_DB <= gain_db <= 0:
            raise ValueError(
                f"gain_db = {gain_db:g} is outside the Pluto's transmit range. Give -89.75 to 0 (full power)."
            )
        if antennas not in (1, 2):
            raise ValueError(f"A Pluto cannot have {antennas} antennas. Give 1, or 2 for one in AD9361 mode.")
        self._radio = shared_radio(uri, timeout_s, shared)
        self._radio.transmits = True
        self._frequency_hz = frequency_hz
        self._gain_db = round(gain_db * 4) / 4  # the attenuator's step
        self._antennas = antennas
        self._weights: Complexes | None = None  # None unless the carrier is meant to be on
        self._tone_hz = 0.0  # from the oscillator
        self._session: int | None = None  # the connection on which the carrier was switched on
        self._expected: list[tuple[Channel, str, float]] = []  # read back after `start`; empty when off

    @property
    def address(self) -> str:
        return self._radio.uri

    @property
    def antennas(self) -> int:
        return self._antennas

    def open(self) -> Identity:
        identity = self._radio.acquire(self)
        atexit.unregister(self.close)
        atexit.register(self.close)  # a carrier outlives the program
        with self._radio.talking("setting up the transmitter"):
            self._mute()
            try:
                self._check_antennas()
                self._tune(self._frequency_hz)
            except SetupError:
                self._switch_off()
                raise
            self._switch_off()
        return identity

    def close(self) -> None:
        if self._radio.held_by(self):
            with contextlib.suppress(DeviceError):
                self.stop()
        atexit.unregister(self.close)
        self._radio.release(self)

    def start(self, precoder: Complexes | None = None) -> None:
        weights = self._checked_weights(precoder)
        self._require_open()
        self._weights = weights
        with self._radio.talking("switching the carrier on"):
            running = self._session == self._radio.session and self._difference() is None
            self._session = None
            if not running:
                self._mute()
                self._tune(self._frequency_hz)
            self._set_weights(weights)
            if not running:
                self._unmute()
            self._expected = self._read_state()
            self._session = self._radio.session

    def retune(self, frequency_hz: float) -> float:
        """Tune with the output muted, as the chip calibrates meanwhile. A failure keeps the old tuning."""
        self._require_open()
        weights = self._weights
        try:
            with self._radio.talking("tuning the transmitter"):
                self._mute()
                self._tune(frequency_hz)
        except SetupError:
            self._resume(weights)
            raise
        self._resume(weights)
        with self._radio.talking("reading the transmitter's frequency"):
            tone_hz = abs(self._tone_hz) if weights is None else self._radio.number(DDS[0], "frequency")
            return self._radio.number(TX_LO, "frequency") + math.copysign(tone_hz, self._tone_hz)

    def _resume(self, weights: Complexes | None) -> None:
        if weights is None:
            self.stop()
        else:
            self.start(weights)

    def confirm(self) -> None:
        self._require_open()
        with self._radio.talking("checking the carrier"):
            difference = self._difference() if self._expected else "it was not started"
        if difference:
            raise DeviceError(
                f"The carrier of the Pluto at {self.address} is not as it should be: {difference}. "
                "Check its power, and close any other program that uses it."
            )

    def stop(self) -> None:
        self._require_open()
        # The connection may have died long ago, with the carrier still on: the second try has a new one.
        with contextlib.suppress(DeviceError), self._radio.talking("switching the carrier off"):
            self._switch_off()
            return
        try:
            with self._radio.talking("switching the carrier off"):
                self._switch_off()
        except DeviceError as error:
            raise DeviceError(f"The carrier may still be on. {error}") from error

    def _require_open(self) -> None:
        if not self._radio.held_by(self):
            raise DeviceError(f"The Pluto at {self.address} is not open. Open it before transmitting.")

    def _checked_weights(self, precoder: Complexes | None) -> Complexes:
        if precoder is None:
            return np.full(self._antennas, self._antennas**-0.5, dtype=complex)
        weights = np.asarray(precoder, dtype=complex)
        if weights.shape != (self._antennas,) or not np.linalg.norm(weights) <= 1 + 1e-6:
            raise ValueError(
                f"The precoder must be {self._antennas} finite weights with a norm of at most 1."
            )
        return weights

    def _check_antennas(self) -> None:
        if self._antennas == 2 and not self._radio.has(DDS[4], "scale"):
            raise SetupError(
                f"The Pluto at {self.address} has one transmit channel. "
                "Set antennas = 1, or put a revision C or D unit in AD9361 2r2t mode."
            )

    def _tune(self, frequency_hz: float) -> None:
        self._radio.offer(TX_LO, "powerdown", 0)  # the chip calibrates as it tunes, and needs it running
        self._tone_hz = self._radio.tune_beside(TX_LO, frequency_hz)
        self._frequency_hz = frequency_hz

    def _set_weights(self, weights: Complexes) -> None:
        for antenna, weight in enumerate(weights):
            phase_deg = math.degrees(cmath.phase(weight))
            # Each DDS makes a sine of positive frequency; Q leads I for a tone below the oscillator.
            i_deg, q_deg = (
                (90 + phase_deg, phase_deg) if self._tone_hz > 0 else (90 - phase_deg, 180 - phase_deg)
            )
            for dds, degrees in ((DDS[4 * antenna], i_deg), (DDS[4 * antenna + 2], q_deg)):
                self._radio.write(dds, "frequency", round(abs(self._tone_hz)))
                self._radio.write(dds, "phase", round(degrees * 1000) % 360_000)
                self._radio.write(dds, "scale", f"{_DDS_SCALE * abs(weight):.6f}")

    def _unmute(self) -> None:
        radio = self._radio
        for dds in DDS[: 4 * self._antennas]:
            radio.offer(dds, "raw", 1)
        for output in _OUTPUTS[: self._antennas]:
            radio.write(output, "hardwaregain", self._gain_db)
            if abs(radio.number(output, "hardwaregain") - self._gain_db) > 0.25:
                raise OSError(f"it did not take a gain of {self._gain_db:g} dB")
        if radio.has(TX_LO, "powerdown") and radio.number(TX_LO, "powerdown"):
            raise OSError("its transmit oscillator stays powered down")
        if radio.has(DDS[0], "raw") and not radio.number(DDS[0], "raw"):
            raise OSError("its DDS stays disabled")

    def _mute(self) -> None:
        self._expected, self._session = [], None
        for output in _OUTPUTS:
            self._radio.offer(output, "hardwaregain", _MUTED_DB, lasting=True)
        for dds in DDS:
            self._radio.offer(dds, "scale", 0, lasting=True)
            self._radio.offer(dds, "raw", 0, lasting=True)

    def _switch_off(self) -> None:
        self._weights = None
        self._mute()
        self._radio.offer(TX_LO, "powerdown", 1, lasting=True)
        if self._radio.number(_OUTPUTS[0], "hardwaregain") > _MUTED_DB + 1:
            raise OSError("it did not take full attenuation")

    def _read_state(self) -> list[tuple[Channel, str, float]]:
        """Read the settings that a restart or another program would disturb. Each costs a round trip."""
        watched = [(TX_LO, "powerdown"), (TX_LO, "frequency"), (DDS[0], "raw")]
        for antenna in range(self._antennas):
            watched += [(_OUTPUTS[antenna], "hardwaregain"), (DDS[4 * antenna], "scale")]
        return [(*setting, self._radio.number(*setting)) for setting in watched if self._radio.has(*setting)]

    def _difference(self) -> str | None:
        for channel, attribute, expected in self._expected:
            if (actual := self._radio.number(channel, attribute)) != expected:
                return f"{attribute} of {channel.name} is {actual:.12g}, not {expected:.12g}"
        return None
