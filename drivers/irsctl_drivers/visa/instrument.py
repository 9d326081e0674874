"""The SCPI habits that receivers and generators share: set-up, waiting, the error queue, the RF switch."""

import atexit
import contextlib
import time
from collections.abc import Callable
from typing import TypeVar

from irsctl_drivers.interfaces import DeviceError, Identity, SetupError
from irsctl_drivers.visa.connection import Connection
from irsctl_drivers.visa.profiles import Profile, fill
from irsctl_drivers.visa.replies import parse_error, parse_flag, parse_number

_MAX_QUEUED_ERRORS = 100
_FREQUENCY_TOLERANCE_HZ = 1e3
_LONGEST_POLL_S = 0.02

_Value = TypeVar("_Value")
Refusal = tuple[int, str]  # the code, and the whole entry


class Instrument:
    def __init__(self, connection: Connection, profile: Profile, frequency_hz: float) -> None:
        self.connection, self.profile = connection, profile
        self.notes: list[str] = []  # optional commands that the last set-up was refused
        self._frequency_hz = frequency_hz
        self._held = False

    def open(self) -> Identity:
        """Connect and set up, with the RF output off."""
        identity = self.connection.open()
        self._held = True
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
        self.notes = [
            f"{self._fill(command)} was refused: {refusal[1]}"
            for command in self.profile.optional
            if (refusal := self.refusal(command))
        ]
        for command in self.profile.user_setup:
            self.require(command)
        self.run("")
        if (tuned_hz := self.wrong_frequency()) is not None:
            raise SetupError(
                f"{self.connection.resource} went to {tuned_hz / 1e6:.9g} MHz when set to "
                f"{self._frequency_hz / 1e6:.9g} MHz. Give a frequency_hz within its range."
            )

    def wrong_frequency(self) -> float | None:
        """The instrument's frequency, if it states one that is not the bench's."""
        if not self.profile.frequency_query:
            return None
        tuned_hz = self.ask(self.profile.frequency_query, parse_number)
        return tuned_hz if abs(tuned_hz - self._frequency_hz) > _FREQUENCY_TOLERANCE_HZ else None

    def ask(self, query: str, parse: Callable[[str], _Value], after: str = "") -> _Value:
        return self.connection.ask(self._fill(query), parse, self._fill(after))

    def run(self, command: str) -> None:
        """Send `command`, if any, and wait until the instrument has finished."""
        query = self.profile.done_query
        if not query:
            if command:
                self.connection.send(self._fill(command))
            return
        deadline, pause_s = time.monotonic() + self.connection.timeout_s, 0.001
        done = self.ask(query, parse_flag, after=command)
        while not done:
            if time.monotonic() > deadline:
                raise DeviceError(
                    f"{self.connection.resource} had not finished {command or 'its set-up'} after "
                    f"{self.connection.timeout_s:g} s. Check its trigger, or raise timeout_s."
                )
            time.sleep(pause_s)
            pause_s = min(2 * pause_s, _LONGEST_POLL_S)
            done = self.ask(query, parse_flag)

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

    def _fill(self, command: str) -> str:
        return fill(command, frequency_hz=self._frequency_hz)


def _entry(reply: str) -> Refusal:
    return parse_error(reply), "".join(filter(str.isprintable, reply[:120]))
