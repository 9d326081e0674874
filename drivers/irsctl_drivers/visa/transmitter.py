"""A signal generator as the transmitter."""

import math
from collections.abc import Sequence

import numpy as np

from irsctl_drivers.interfaces import DeviceError, Identity, SetupError
from irsctl_drivers.visa.connection import Connection, Termination
from irsctl_drivers.visa.instrument import Instrument
from irsctl_drivers.visa.profiles import fill, load_profile, query_of
from irsctl_drivers.visa.replies import parse_flag, parse_number
from irsctl_units.arrays import Complexes
from irsctl_units.decibels import amplitude_to_db

_DEFAULT_POWER_DBM = -10.0  # enough across a room, and harms no receiver that is cabled directly
_LEVEL_TOLERANCE_DB = 0.11  # generators round to 0.1 dB; a larger difference is a clamped level


class VisaTransmitter:
    """An unmodulated carrier of `power_dbm` at `frequency_hz`.

    `setup` is sent after the profile's; each other command replaces the profile's, and "" drops it.
    With `on` and `off` of the user's own, no profile is assumed.
    """

    emulator = "irsctl_drivers.emulators.scpi:ScpiEmulator"

    def __init__(
        self,
        *,
        resource: str,
        frequency_hz: float,
        profile: str | None = None,
        power_dbm: float | None = None,
        timeout_s: float = 5.0,
        library: str = "",
        baud_rate: int | None = None,
        read_termination: Termination | None = None,
        write_termination: Termination = "\n",
        setup: Sequence[str] = (),
        level: str | None = None,
        on: str | None = None,
        off: str | None = None,
        state_query: str | None = None,
        done_query: str | None = None,
        error_query: str | None = None,
        identity_query: str | None = None,
        frequency_query: str | None = None,
        watch: Sequence[str] | None = None,
    ) -> None:
        if power_dbm is not None and not -150 <= power_dbm <= 40:
            raise ValueError(f"power_dbm = {power_dbm:g} is beyond any generator. Give -150 to 40.")
        if profile is None and not (on and off):
            profile = "scpi-generator"
        own = {"level": level, "on": on, "off": off, "state_query": state_query}
        own |= {"done_query": done_query, "error_query": error_query}
        own |= {"identity_query": identity_query, "frequency_query": frequency_query}
        self._profile = load_profile("transmitter", profile, setup, own, watch)
        if not (self._profile.on and self._profile.off):
            raise ValueError('A generator must be switched on and off. Give both, such as off = "OUTP OFF".')
        if power_dbm is not None and not self._profile.level:
            raise ValueError('No command sets power_dbm. Add one, such as level = "POW {power_dbm}".')
        connection = Connection(
            resource,
            timeout_s,
            library,
            self._profile.identity_query,
            baud_rate,
            read_termination,
            write_termination,
        )
        self._instrument = Instrument(connection, self._profile, frequency_hz)
        self._level_query = self._profile.level_query if level is None else ""
        self._power_dbm = _DEFAULT_POWER_DBM if power_dbm is None else power_dbm
        self._radiated_dbm: float | None = None  # None until started; -inf for a weight of zero
        self._ready = False  # set up, and with no fault since

    @property
    def address(self) -> str:
        return self._instrument.connection.resource

    @property
    def antennas(self) -> int:
        return 1

    def open(self) -> Identity:
        self._radiated_dbm, self._ready = None, False
        identity = self._instrument.open()
        self._set_level(self._power_dbm)
        self._ready = True
        notes = self._instrument.notes
        return identity | ({"notes": "; ".join(notes)} if notes else {})

    def close(self) -> None:
        self._radiated_dbm = None
        self._instrument.close()

    def start(self, precoder: Complexes | None = None) -> None:
        """Switch on. The weight's size scales the level; one antenna's phase means nothing."""
        weights = np.ones(1) if precoder is None else np.abs(precoder)
        if weights.shape != (1,) or not weights[0] <= 1 + 1e-6:
            raise ValueError(
                "The precoder of a signal generator must be one finite weight, of size 1 at most."
            )
        if not self._profile.level and 0 < weights[0] < 1 - 1e-6:
            raise ValueError(
                'This generator cannot be turned down. Add level = "POW {power_dbm}" or the like.'
            )
        instrument, was_ready, self._ready = self._instrument, self._ready, False
        if instrument.reconnect() or not was_ready:
            instrument.set_up()
        if weights[0] == 0:
            instrument.switch_off()
            self._radiated_dbm = -math.inf
        else:
            self._radiated_dbm = round(self._power_dbm + float(amplitude_to_db(weights[0])), 2)
            self._set_level(self._radiated_dbm)
            instrument.require(self._profile.on)
            instrument.run("")
        self._ready = True
        self.confirm()

    def retune(self, frequency_hz: float) -> float:
        instrument, was_ready, self._ready = self._instrument, self._ready, False
        reconnected = instrument.reconnect()
        tuned_hz = instrument.retune(frequency_hz)
        if "{frequency_hz}" in self._profile.level and self._radiated_dbm not in (None, -math.inf):
            self._set_level(self._radiated_dbm or 0.0)
        self._ready = was_ready and not reconnected
        return tuned_hz

    def confirm(self) -> None:
        was_ready, self._ready = self._ready, False
        reconnected = self._instrument.reconnect()
        if difference := self._difference():
            raise DeviceError(
                f"The carrier of {self.address} is not as it should be: {difference}. "
                "Look at its screen, and close other programs that use it."
            )
        self._instrument.check_errors("its carrier")  # such as an unlevelled output
        self._ready = was_ready and not reconnected

    def stop(self) -> None:
        self._radiated_dbm, self._ready = None, False
        self._instrument.switch_off()

    def _set_level(self, power_dbm: float) -> None:
        if self._profile.level:
            self._instrument.require(fill(self._profile.level, power_dbm=power_dbm))
            self._instrument.settings.accept(only=query_of(self._profile.level))
        if (actual_dbm := self._wrong_level(power_dbm)) is not None:
            raise SetupError(
                f"{self.address} went to {actual_dbm:g} dBm when set to {power_dbm:g} dBm. "
                "Give a power_dbm within its range."
            )

    def _wrong_level(self, power_dbm: float) -> float | None:
        if not self._level_query:
            return None
        actual_dbm = self._instrument.ask(self._level_query, parse_number)
        return actual_dbm if abs(actual_dbm - power_dbm) > _LEVEL_TOLERANCE_DB else None

    def _difference(self) -> str | None:
        if self._radiated_dbm is None:
            return "it was not started"
        wanted_on, query = self._radiated_dbm > -math.inf, self._profile.state_query
        if query and self._instrument.ask(query, parse_flag) != wanted_on:
            return f"the output is {'off' if wanted_on else 'on'}"
        if change := self._instrument.change():
            return change
        if wanted_on and (actual_dbm := self._wrong_level(self._radiated_dbm)) is not None:
            return f"it is at {actual_dbm:g} dBm"
        return None
