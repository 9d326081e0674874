"""The error queue and the status registers of IEEE 488.2, as `irsctl serve` keeps them."""

import re
from collections import deque

from irsctl_units.ranges import parse_number

_QUEUE_LENGTH = 32
_MESSAGE_LENGTH = 255  # SCPI's limit
# Bits of the event register. An error sets the one that the hundreds of its number stand for.
_OPERATION_COMPLETE, _ERROR_BITS = 1, {1: 32, 2: 16, 3: 8}
_ERROR_WAITING, _EVENT_SUMMARY, _MASTER_SUMMARY = 4, 32, 64  # bits of the status byte


class ScpiError(Exception):
    """An entry for the error queue: SCPI's number and name for it, and then the cause."""

    def __init__(self, code: int, name: str, cause: str) -> None:
        super().__init__(f"{name}; {cause}")
        self.code = code


def quoted(text: str) -> str:
    """Return a SCPI string of printable ASCII. Any other character is escaped, so it cannot end the line."""
    printable = re.sub(r"[^ -~]", lambda match: match[0].encode("unicode_escape").decode(), text)
    return '"' + printable.replace('"', '""') + '"'


class Status:
    """What one client can ask about its own commands."""

    def __init__(self) -> None:
        self.masks = {"*ESE": 0, "*SRE": 0}  # which events reach the status byte, and which bits its summary
        self._errors: deque[str] = deque()
        self._events = 0

    def add_error(self, error: ScpiError) -> None:
        """Queue an error. A full queue keeps its oldest entries, and says in its last that it overflowed."""
        self._events |= _ERROR_BITS[-error.code // 100]
        if len(self._errors) < _QUEUE_LENGTH:
            self._errors.append(f"{error.code},{quoted(str(error)[:_MESSAGE_LENGTH])}")
        else:
            self._errors[-1] = '-350,"Queue overflow"'

    def next_error(self) -> str:
        return self._errors.popleft() if self._errors else '0,"No error"'

    def complete(self) -> None:
        self._events |= _OPERATION_COMPLETE

    def take_events(self) -> str:
        """Return the event register, and clear it."""
        events, self._events = self._events, 0
        return str(events)

    def byte(self) -> str:
        byte = _ERROR_WAITING if self._errors else 0
        if self._events & self.masks["*ESE"]:
            byte |= _EVENT_SUMMARY
        return str(byte | _MASTER_SUMMARY if byte & self.masks["*SRE"] else byte)

    def set_mask(self, name: str, text: str) -> None:
        value = parse_number(text)
        if value not in range(256):
            raise ValueError(f"{name} cannot be {value:g}. Give a whole number from 0 to 255.")
        self.masks[name] = int(value)

    def clear(self) -> None:
        self._errors.clear()
        self._events = 0
