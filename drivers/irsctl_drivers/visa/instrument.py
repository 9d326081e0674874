"""The SCPI habits that receivers and generators share: set-up, waiting, the error queue, the RF switch."""

import atexit
import contextlib
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from irsctl_drivers.interfaces import DeviceError, Identity, SetupError
from irsctl_drivers.visa.connection import Connection, NoReply
from irsctl_drivers.visa.profiles import Profile, fill
from irsctl_drivers.visa.replies import parse_error, parse_flag, parse_number, parse_status
from irsctl_drivers.visa.settings import Settings

_MAX_QUEUED_ERRORS = 100
_FREQUENCY_TOLERANCE_HZ, _FREQUENCY_TOLERANCE = 1e3, 1e-6  # some instruments answer with seven digits
_LONGEST_POLL_S = 0.02

_LOSSES = {
    "error_query": "refused commands go unnoticed",
    "done_query": "nothing waits for the instrument to finish; wait_s does that for a receiver",
    "frequency_query": "the frequency is not read back",
    "state_query": "the source's switch is not read back",
}

_Value = TypeVar("_Value")
Refusal = tuple[int, str]  # the code, and the whole entry


class Instrument:
    def __init__(self, connection: Connection, profile: Profile, frequency_hz: float) -> None:
        self.connection, self.profile = connection, profile
        self.settings = Settings(connection)
        self._refused: list[str] = []  # notes on the optional commands of the last set-up
        self._unanswered: list[str] = []  # notes on the queries that this instrument lacks
        self._tried: set[str] = set()  # keys of the queries known to be answered, or replaced
        self._frequency_hz = frequency_hz
        self._held = False

    @property
    def notes(self) -> list[str]:
        return [*self._unanswered, *self._refused, *self.settings.notes]

    def open(self) -> Identity:
        """Connect and set up, with the RF output off."""
        identity = self.connection.open()
        self._held = True
        self._try_query("error_query")
        if self.profile.query:  # a generator's switch is never left unread
            self._try_query("state_query")
        if self.profile.off:
            atexit.unregister(self.close)
            atexit.register(self.close)  # a carrier outlives the program
            self.require(self.profile.off)
        self.set_up()
        return identity

    def close(self) -> None:
        if self._held and self.profile.off:
            with contextlib.suppress(DeviceError):
                self.switch_off()
        self._held = False
        atexit.unregister(self.close)
        self.connection.close()

    def reconnect(self) -> bool:
        """Replace a connection that a fault has closed. True if so: any setting may then be lost."""
        if not self._held:
            raise DeviceError(f"{self.connection.resource} is not open. Open it first.")
        if self.connection.is_open:
            return False
        self.connection.open()
        return True

    def set_up(self) -> None:
        self._errors()
        for command in self.profile.setup:
            self.require(command)
        self._refused = [
            f"{self._fill(command)} was refused: {refusal[1]}"
            for command in self.profile.optional
            if (refusal := self.refusal(command))
        ]
        for command in self.profile.user_setup:
            self.require(command)
        self._try_query("done_query")
        self._try_query("frequency_query")
        self._finish_tuning()
        self._keep_settings()

    def _keep_settings(self) -> None:
        """Note the settings at the first set-up. At any later one, put back those that no command sets."""
        profile = self.profile
        if "watch" in self._tried:
            self.settings.restore()
        elif profile.identity_query == "*IDN?":  # an instrument older than SCPI has no rule for queries
            always = "*OPC?" if profile.done_query == "*OPC?" else ""
            self.settings.find(profile.watch, self._fill(profile.frequency_query) or always)
        self._tried.add("watch")
        self._errors()

    def retune(self, frequency_hz: float) -> float:
        """Send again each set-up command that holds the frequency. A failure keeps the old frequency."""
        profile, old_hz = self.profile, self._frequency_hz
        commands = (*profile.setup, *profile.user_setup, profile.trigger, profile.query, profile.level)
        if not any("{frequency_hz}" in command for command in commands):
            raise SetupError(
                f"No command tunes {self.connection.resource}. "
                'Add one to the bench file, such as setup = ["FREQ {frequency_hz}"].'
            )
        if self.settings.expected and self.settings.changed(self.settings.read()):
            self.set_up()  # or the change would pass for an effect of the tuning
        try:
            return self._tune(frequency_hz)
        except DeviceError:
            self._frequency_hz = old_hz
            with contextlib.suppress(DeviceError):  # a generator must not stay where it was clamped
                self._tune(old_hz)
            raise

    def change(self) -> str:
        """Return, in words, the frequency or the settings that are no longer as they were set up."""
        query, settings = self._fill(self.profile.frequency_query), self.settings
        replies = settings.read(also=query)
        try:
            tuned_hz = parse_number(replies[query]) if query else self._frequency_hz
        except ValueError as error:
            self.connection.close()  # it may be the reply to something else
            raise DeviceError(
                f"{self.connection.resource} answered {query} with {replies[query][:60]!r}: {error}."
            ) from error
        if not self._is_right(tuned_hz):
            return f"it is at {tuned_hz / 1e6:.9g} MHz"
        changes = [
            f"{each} gives {replies[each][:80]!r} in place of {settings.expected[each][:80]!r}"
            for each in settings.changed(replies)
        ]
        return ", and ".join(changes)

    def _tune(self, frequency_hz: float) -> float:
        self._frequency_hz, profile = frequency_hz, self.profile
        for command in (*profile.setup, *profile.optional, *profile.user_setup):
            if "{frequency_hz}" in command:
                (self.refusal if command in profile.optional else self.require)(command)
        tuned_hz = self._finish_tuning()
        self.settings.accept()
        return tuned_hz

    def _finish_tuning(self) -> float:
        self.run("")
        if not self._is_right(tuned_hz := self._tuned_hz()):
            raise SetupError(
                f"{self.connection.resource} went to {tuned_hz / 1e6:.9g} MHz when set to "
                f"{self._frequency_hz / 1e6:.9g} MHz. Give a frequency within its range."
            )
        return tuned_hz

    def _tuned_hz(self) -> float:
        query = self.profile.frequency_query
        return self.ask(query, parse_number) if query else self._frequency_hz

    def _is_right(self, tuned_hz: float) -> bool:
        tolerance_hz = max(_FREQUENCY_TOLERANCE_HZ, _FREQUENCY_TOLERANCE * tuned_hz)
        return abs(tuned_hz - self._frequency_hz) <= tolerance_hz

    def ask(self, query: str, parse: Callable[[str], _Value], after: str = "") -> _Value:
        return self.connection.ask(self._fill(query), parse, self._fill(after))

    def run(self, command: str) -> None:
        """Send `command`, if any, and wait until the instrument has finished."""
        query = self.profile.done_query
        if not query:
            if command:
                self.connection.send(self._fill(command))
            return
        deadline, pause_s = time.perf_counter() + self.connection.timeout_s, 0.001
        done = self.ask(query, self._is_done, after=command)
        while not done:
            if time.perf_counter() > deadline:
                raise DeviceError(
                    f"{self.connection.resource} had not finished {command or 'its set-up'} after "
                    f"{self.connection.timeout_s:g} s. Check its trigger, or raise timeout_s."
                )
            time.sleep(pause_s)
            pause_s = min(2 * pause_s, _LONGEST_POLL_S)
            done = self.ask(query, self._is_done)

    def refusal(self, command: str) -> Refusal | None:
        """Send a setting. An error counts only if it comes twice, as the queue may hold others'."""
        errors = self._errors(after=command) and self._errors(after=command)
        return errors[0] if errors else None

    def require(self, command: str) -> None:
        if refusal := self.refusal(command):
            raise SetupError(
                f"{self.connection.resource} refused {self._fill(command)} ({refusal[1]}). "
                "Check that the profile, the commands and the values suit this instrument."
            )

    def check_errors(self, doing: str) -> None:
        if errors := self._errors():
            self.connection.close()  # a stray reply can pass for an entry, and leave the rest out of step
            raise DeviceError(
                f"{self.connection.resource} reported {errors[0][1]} on {doing}. "
                "If this recurs, look at its screen and close other programs that use it."
            )

    def switch_off(self) -> None:
        # The connection may have died long ago, with the carrier still on: the second try has a new one.
        with contextlib.suppress(DeviceError):
            self._switch_off()
            return
        try:
            self._switch_off()
        except DeviceError as error:
            raise DeviceError(f"The carrier may still be on. {error}") from error

    def _switch_off(self) -> None:
        self.reconnect()
        self.require(self.profile.off)
        self.run("")
        if self.profile.state_query and self.ask(self.profile.state_query, parse_flag):
            raise DeviceError(
                f"{self.connection.resource} ignored {self.profile.off}. Switch it off by hand."
            )

    def _errors(self, after: str = "") -> list[Refusal]:
        """Send `after`, if any, and empty the error queue."""
        errors: list[Refusal] = []
        if not self.profile.error_query:
            if after:
                self.connection.send(self._fill(after))
            return errors
        while len(errors) < _MAX_QUEUED_ERRORS:
            entry = self.ask(self.profile.error_query, _entry, after="" if errors else after)
            if entry[0] == 0:
                return errors
            errors.append(entry)
        raise DeviceError(
            f"The error queue of {self.connection.resource} never empties ({errors[-1][1]}). Restart it."
        )

    def _is_done(self, reply: str) -> bool:
        mask = self.profile.busy_mask
        return not parse_status(reply) & mask if mask else parse_flag(reply)

    def _try_query(self, key: str) -> None:
        """Do without a query that the user did not ask for, if the instrument answers *IDN? but not that."""
        profile = self.profile
        query = getattr(profile, key)
        if query and profile.identity_query and key not in self._tried | profile.given:
            try:
                self.ask(query, str)
            except NoReply:
                self.connection.open()
                changes: dict[str, Any] = {key: ""}
                if key == "done_query" and profile.busy_mask:
                    self.profile = replace(profile, done_query="*OPC?", busy_mask=0)
                    return self._try_query(key)
                self.profile = replace(profile, **changes)
                self._unanswered.append(
                    f'{query} gets no answer, so {_LOSSES[key]}. Set {key} = "" to skip this wait'
                )
        return self._tried.add(key)

    def _fill(self, command: str) -> str:
        return fill(command, frequency_hz=self._frequency_hz)


def _entry(reply: str) -> Refusal:
    return parse_error(reply), "".join(filter(str.isprintable, reply[:120]))
