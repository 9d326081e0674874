"""A spectrum analyser, network analyser or power meter as a receiver."""

import time
from collections.abc import Sequence
from dataclasses import replace

from irsctl_drivers.interfaces import Identity, Reading, SetupError
from irsctl_drivers.visa.connection import Connection
from irsctl_drivers.visa.instrument import Instrument
from irsctl_drivers.visa.profiles import Reply, load_profile, profile_names
from irsctl_drivers.visa.replies import parse_number, parse_reading

_UNKNOWN_COMMAND = range(-199, -99)  # SCPI's command errors


class VisaReceiver:
    """One triggered measurement per reading, by a profile's commands or the user's own.

    `setup` is sent after the profile's; each other command replaces the profile's, and "" drops it.
    """

    def __init__(
        self,
        *,
        resource: str,
        frequency_hz: float,
        profile: str | None = None,
        timeout_s: float = 5.0,
        library: str = "",
        setup: Sequence[str] = (),
        trigger: str | None = None,
        done_query: str | None = None,
        peak: str | None = None,
        query: str | None = None,
        reply: Reply | None = None,
        error_query: str | None = None,
    ) -> None:
        own = {"trigger": trigger, "peak": peak, "query": query, "reply": reply}
        own |= {"done_query": done_query, "error_query": error_query}
        self._profile = load_profile("receiver", profile, setup, own)
        if not self._profile.query:
            raise ValueError(
                f"A VISA receiver needs a profile ({', '.join(profile_names('receiver'))}), "
                'or a query of its own, such as query = "READ?".'
            )
        self._instrument = Instrument(Connection(resource, timeout_s, library), self._profile, frequency_hz)
        self._peak_is_optional = peak is None
        self._peak = self._profile.peak
        self._sweep_s = 0.0
        self._ready = False  # set up, and with no fault since
        self._source_on = False
        self._notes: list[str] = []

    @property
    def address(self) -> str:
        return self._instrument.connection.resource

    @property
    def unit(self) -> str:
        return "dB" if self._profile.reply in ("db", "complex") else "dBm"

    def open(self) -> Identity:
        self._ready = False
        identity = self._instrument.open()
        self._finish_set_up()
        return identity

    def close(self) -> None:
        self._ready = False
        self._instrument.close()

    def read(self) -> Reading:
        instrument, was_ready, self._ready = self._instrument, self._ready, False
        if instrument.reconnect() or not was_ready:  # the fault may have been a restart or a preset
            instrument.set_up()
            self._finish_set_up()
            self._ready = False
        reading = self._measure()
        self._ready = True
        notes, self._notes = self._notes, []
        return replace(reading, notes=(*notes, *reading.notes))

    def _measure(self) -> Reading:
        instrument, profile = self._instrument, self._profile
        if profile.on and not self._source_on:
            instrument.require(profile.on)
            self._source_on = True
        if profile.trigger:
            instrument.run(profile.trigger)
        if self._sweep_s:
            time.sleep(self._sweep_s)
        reading = instrument.ask(profile.query, lambda text: parse_reading(text, profile.reply), self._peak)
        instrument.check_errors(profile.query)  # after a refused trigger, the reply is the last pattern's
        return reading

    def _finish_set_up(self) -> None:
        instrument, profile = self._instrument, self._profile
        self._notes, self._peak, self._source_on = list(instrument.notes), profile.peak, False
        # Other errors here say only that there is no peak yet.
        refusal = instrument.refusal(profile.peak) if profile.peak else None
        if refusal and refusal[0] in _UNKNOWN_COMMAND:
            if not self._peak_is_optional:
                raise SetupError(f"{self.address} refused {profile.peak} ({refusal[1]}). Correct peak.")
            self._peak = ""
            self._notes.append(
                f"{profile.peak} was refused, so the marker stays at frequency_hz: {refusal[1]}"
            )
        if profile.sweep_time_query:
            sweep_s = instrument.ask(profile.sweep_time_query, parse_number)
            if not 0 <= sweep_s <= instrument.connection.timeout_s:
                raise SetupError(
                    f"A sweep of {self.address} takes {sweep_s:g} s. Raise timeout_s above that."
                )
            self._sweep_s = sweep_s
        self._ready = True
