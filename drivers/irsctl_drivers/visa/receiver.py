"""A spectrum analyser, network analyser or power meter as a receiver."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial

from irsctl_drivers.interfaces import DeviceError, Identity, Reading, SetupError
from irsctl_drivers.visa.connection import Connection, Termination
from irsctl_drivers.visa.instrument import Instrument
from irsctl_drivers.visa.profiles import SWEEP_QUERIES, Reply, load_profile, profile_names
from irsctl_drivers.visa.replies import Sweep, parse_flag, parse_number, parse_reading

_UNKNOWN_COMMAND = range(-199, -99)  # SCPI's command errors
_AT_ONE_FREQUENCY = ("CW", "POIN")  # types of sweep
_NO_PHASE = "the trace is averaged in power, so readings have no phase; sweep one frequency for that"


class VisaReceiver:
    """One triggered measurement per reading, by a profile's commands or the user's own.

    `setup` is sent after the profile's; each other command replaces the profile's, and "" drops it.
    """

    emulator = "irsctl_drivers.emulators.scpi:ScpiEmulator"

    def __init__(
        self,
        *,
        resource: str,
        frequency_hz: float,
        profile: str | None = None,
        timeout_s: float = 5.0,
        library: str = "",
        baud_rate: int | None = None,
        read_termination: Termination | None = None,
        write_termination: Termination = "\n",
        setup: Sequence[str] = (),
        trigger: str | None = None,
        done_query: str | None = None,
        peak: str | None = None,
        query: str | None = None,
        reply: Reply | None = None,
        reply_field: int | None = None,
        wait_s: float = 0.0,
        error_query: str | None = None,
        identity_query: str | None = None,
        frequency_query: str | None = None,
        state_query: str | None = None,
        watch: Sequence[str] | None = None,
    ) -> None:
        if reply_field is not None and reply_field < 1:
            raise ValueError(f"reply_field = {reply_field} is no field. Count them from 1.")
        if not 0 <= wait_s <= 600:
            raise ValueError(f"wait_s = {wait_s:g} is out of range. Give 0 to 600 seconds.")
        own = {"trigger": trigger, "peak": peak, "query": query, "reply": reply}
        own |= {"done_query": done_query, "error_query": error_query, "state_query": state_query}
        own |= {"identity_query": identity_query, "frequency_query": frequency_query}
        self._profile = load_profile("receiver", profile, setup, own, watch)
        if not self._profile.query:
            raise ValueError(
                f"A VISA receiver needs a profile ({', '.join(profile_names('receiver'))}), "
                'or a query of its own, such as query = "READ?".'
            )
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
        self._reply_field, self._wait_s = reply_field, wait_s
        self._peak = self._profile.peak
        self._sweep_s = 0.0
        self._sweep: Sweep = "unknown"
        # The user's own commands may change settings, and have done so once the first reading is taken.
        self._unsettled = bool({"trigger", "peak", "query"} & self._profile.given)
        self._ready = False  # set up, and with no fault since
        self._source_on = False
        self._notes: list[str] = []

    @property
    def address(self) -> str:
        return self._instrument.connection.resource

    @property
    def unit(self) -> str:
        return "dB" if self._profile.reply in ("db", "complex") else "dBm"

    @property
    def coherent(self) -> bool:
        """Whether the phase of a reading holds from one to the next, as a network analyser's does."""
        return self._profile.reply == "complex" and self._sweep != "span"

    def open(self) -> Identity:
        self._ready = False
        identity = self._instrument.open()
        self._finish_set_up()
        self._ready = True
        return identity

    def close(self) -> None:
        self._ready = False
        self._instrument.close()

    def retune(self, frequency_hz: float) -> float:
        profile = self._profile
        own = (*profile.user_setup, profile.trigger, profile.query)
        if self._sweep == "span" and not any("{frequency_hz}" in command for command in own):
            raise SetupError(
                f"No command moves the span of {self.address}. "
                'Add "SENS1:FREQ:CENT {frequency_hz}" to setup.'
            )
        with self._set_up():
            return self._instrument.retune(frequency_hz)

    def read(self) -> Reading:
        with self._set_up():
            return self._measure(self._peak)

    def read_noise(self) -> Reading:
        """Leave the marker where it is: a peak search would find the highest of the span's noise."""
        with self._set_up():
            return self._measure(peak="")

    @contextmanager
    def _set_up(self) -> Iterator[None]:
        """Set the instrument up again after any fault, which may have been a restart or a preset."""
        was_ready, self._ready = self._ready, False
        if self._instrument.reconnect() or not was_ready:
            self._instrument.set_up()
            self._finish_set_up()
        yield
        self._ready = True

    def _measure(self, peak: str) -> Reading:
        instrument, profile = self._instrument, self._instrument.profile
        if self._unsettled:
            self._require_unchanged()
        if profile.on and not self._source_on:
            instrument.require(profile.on)
            self._source_on = True
        if profile.trigger:
            instrument.run(profile.trigger)
        if wait_s := self._sweep_s + self._wait_s:
            time.sleep(wait_s)
        parse = partial(parse_reading, reply=profile.reply, field=self._reply_field, sweep=self._sweep)
        reading = instrument.ask(profile.query, parse, peak)
        instrument.check_errors(profile.query)  # after a refused trigger, the reply is the last pattern's
        if self._unsettled:
            instrument.settings.accept()
            self._unsettled = False
        self._require_unchanged()
        if profile.state_query and not instrument.ask(profile.state_query, parse_flag):
            raise DeviceError(f"The source of {self.address} went off by itself. Close programs that use it.")
        if self.coherent and reading.field is None:
            self._sweep = "span"
            self._notes.append(_NO_PHASE)
        notes, self._notes = self._notes, []
        return replace(reading, notes=(*notes, *reading.notes))

    def _require_unchanged(self) -> None:
        if change := self._instrument.change():
            raise DeviceError(
                f"{self.address} changed by itself: {change}. If this recurs, set that back, keep others "
                "from its front panel, and close programs that use it."
            )

    def _learn_sweep(self) -> None:
        """Find from its settings whether a network analyser's points are all at one frequency."""
        settings = self._instrument.settings.expected
        kind, points, start, stop = (settings.get(query, "") for query in SWEEP_QUERIES)
        one_point = self._reply_field or "MARK" in self._profile.query.upper()
        if self._sweep == "unknown" and kind and not one_point:  # otherwise the traces must show it
            if kind.upper().startswith(_AT_ONE_FREQUENCY) or (kind.upper() == "LIN" and start == stop != ""):
                self._sweep = "one frequency"
            else:
                with suppress(ValueError):
                    self._sweep = "span" if parse_number(points) > 1 else "one frequency"
        if self._sweep == "span":
            self._notes.append(_NO_PHASE)

    def _finish_set_up(self) -> None:
        instrument, profile = self._instrument, self._instrument.profile
        self._notes, self._peak, self._source_on = list(instrument.notes), profile.peak, False
        # Other errors here say only that there is no peak yet.
        refusal = instrument.refusal(profile.peak) if profile.peak else None
        if refusal and refusal[0] in _UNKNOWN_COMMAND:
            if "peak" in profile.given:
                raise SetupError(f"{self.address} refused {profile.peak} ({refusal[1]}). Correct peak.")
            self._peak = ""
            self._notes.append(
                f"{profile.peak} was refused, so the marker stays at frequency_hz: {refusal[1]}"
            )
        if profile.reply == "complex":
            self._learn_sweep()
        if profile.sweep_time_query:
            sweep_s = instrument.ask(profile.sweep_time_query, parse_number)
            if not 0 <= sweep_s <= instrument.connection.timeout_s:
                raise SetupError(
                    f"A sweep of {self.address} takes {sweep_s:g} s. Raise timeout_s above that."
                )
            self._sweep_s = sweep_s
