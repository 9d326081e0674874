"""A VISA connection on which a reply can belong only to the query just sent."""

import contextlib
import re
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Literal, TypeVar, get_args

from irsctl_drivers.interfaces import DeviceError, Identity, SetupError
from irsctl_drivers.visa.replies import MAX_REPLY_BYTES, parse_identity
from irsctl_drivers.waiting import check_timeout, interruptibly

if TYPE_CHECKING:
    from pyvisa.resources import MessageBasedResource

Termination = Literal["\n", "\r", "\r\n"]

_RESOURCE = re.compile(r"[A-Za-z][\w/.-]*(::[\w .,%/\[\]:@#-]+)", re.ASCII)
_CHUNK_BYTES = 512  # holds a usual reply; a longer one takes more reads
_MAX_LATE_REPLIES = 8
_PADDING = b"\0\r\n\t "

_Value = TypeVar("_Value")


class NoReply(DeviceError):
    """The time-out passed without a whole reply."""


class Connection:
    """Any failure in an exchange closes it, since the reply might still come.

    Without `read_termination` a reply may end in LF, CR or both. NULs around a reply are dropped.
    """

    def __init__(
        self,
        resource: str,
        timeout_s: float,
        library: str,
        identity_query: str = "*IDN?",
        baud_rate: int | None = None,
        read_termination: Termination | None = None,
        write_termination: Termination = "\n",
    ) -> None:
        if not _RESOURCE.fullmatch(resource):
            raise ValueError(
                f"resource = {resource[:80]!r} does not name one instrument. "
                'Give its VISA address, such as "TCPIP::192.168.1.20::5025::SOCKET".'
            )
        self._is_socket = resource.upper().endswith("::SOCKET")
        self._is_serial = resource.upper().startswith(("ASRL", "COM"))
        if baud_rate is not None and not (self._is_serial and 50 <= baud_rate <= 12_000_000):
            raise ValueError(
                f"baud_rate = {baud_rate} cannot be used. Give 50 to 12000000, and only for a serial "
                'resource, such as "ASRL3::INSTR".'
            )
        if not {read_termination or "\n", write_termination} <= set(get_args(Termination)):
            raise ValueError(r'A termination is unknown. Give "\n", "\r" or "\r\n", in double quotes.')
        self.resource = resource
        self.timeout_s = check_timeout(timeout_s)
        self._library, self._identity_query, self._baud_rate = library, identity_query, baud_rate
        self._read_end = (read_termination or "\n")[-1]
        self._write_end = write_termination
        # GPIB, USB and VXI-11 mark the end of a message themselves; a stream of bytes does not.
        self._seeks_end = read_termination is None and (self._is_socket or self._is_serial)
        self._answered_with_lf: set[str] = set()  # queries whose replies need not be read byte by byte
        self._handle: MessageBasedResource | None = None

    @property
    def is_open(self) -> bool:
        return self._handle is not None

    def open(self) -> Identity:
        self.close()
        self._handle = self._open_resource()
        query = self._identity_query
        with self._exchange(query or "opening") as handle:
            if not self._is_socket:
                with contextlib.suppress(Exception):  # serial ports and some back ends have no device clear
                    interruptibly(handle.clear)
            if not query:
                return {}
            # Opening succeeds on a closed port; only a reply proves anything.
            self._write(handle, ["*CLS", query] if query == "*IDN?" else [query])
            # Behind a serial line or a bridge, a late reply survives reconnecting.
            for _ in range(_MAX_LATE_REPLIES):
                with contextlib.suppress(ValueError):
                    return parse_identity(self._read_reply(handle, query))
            raise OSError("no reply names an instrument")

    def close(self) -> None:
        handle, self._handle = self._handle, None
        self._answered_with_lf.clear()
        if handle is not None:
            with contextlib.suppress(Exception):
                handle.close()

    def send(self, command: str) -> None:
        with self._exchange(command) as handle:
            self._write(handle, [command])

    def ask(self, query: str, parse: Callable[[str], _Value], after: str = "") -> _Value:
        """Send `after`, if any, and `query`; return the parsed reply."""
        commands = [after, query] if after else [query]
        with self._exchange(", then ".join(commands)) as handle:
            self._write(handle, commands)
            reply = self._read_reply(handle, query)
        try:
            return parse(reply)
        except ValueError as error:
            self.close()  # it may be the reply to something else
            raise DeviceError(f"{self.resource} answered {query} with {reply[:60]!r}: {error}.") from error

    def _open_resource(self) -> "MessageBasedResource":
        try:
            pyvisa = import_module("pyvisa")
            manager = pyvisa.ResourceManager(self._library)
        except (ImportError, ValueError, OSError) as error:
            raise ImportError(
                f"VISA instruments need pyvisa and a VISA library ({_first_line(error)}). "
                'Run: pip install "irsctl[visa]"'
            ) from error
        timeout_ms, kind = round(self.timeout_s * 1000), pyvisa.resources.MessageBasedResource
        try:
            handle: MessageBasedResource = interruptibly(
                lambda: manager.open_resource(self.resource, open_timeout=timeout_ms, resource_pyclass=kind)
            )
            handle.timeout, handle.read_termination = timeout_ms, self._read_end
            if self._baud_rate is not None:
                handle.set_visa_attribute(pyvisa.constants.ResourceAttribute.asrl_baud_rate, self._baud_rate)
        except Exception as error:  # pyvisa-py raises the base class too
            unusable = isinstance(error, ValueError) or "VI_ERROR_INV_RSRC_NAME" in str(error)
            raise (SetupError if unusable else DeviceError)(
                f"{self.resource} cannot be opened ({_first_line(error)}). Check the address and the cable; "
                "USB and GPIB need the maker's VISA library, or what `pyvisa-info` says is missing."
            ) from error
        return handle

    @contextlib.contextmanager
    def _exchange(self, commands: str) -> Iterator["MessageBasedResource"]:
        if self._handle is None:
            raise DeviceError(f"{self.resource} is not open. Open it before sending {commands}.")
        try:
            yield self._handle
        except Exception as error:  # each back end has errors of its own
            self.close()
            check = "baud_rate, write_termination" if self._is_serial else "the address"
            raise (NoReply if "VI_ERROR_TMO" in str(error) else DeviceError)(
                f"{self.resource} failed on {commands} ({_first_line(error)}). "
                f"Check {check} and the cable; if it is slow, raise timeout_s from {self.timeout_s:g}."
            ) from error
        except BaseException:  # Ctrl-C
            self.close()
            raise

    def _write(self, handle: "MessageBasedResource", commands: list[str]) -> None:
        # Separate messages, as an instrument may drop what follows a refused command after a ";".
        # On a socket they share a packet, or the second would wait 40 ms for the first's ACK.
        for message in [self._write_end.join(commands)] if self._is_socket else commands:
            interruptibly(partial(handle.write_raw, (message + self._write_end).encode("ascii")))

    def _read_reply(self, handle: "MessageBasedResource", query: str) -> str:
        bytewise = self._seeks_end and query not in self._answered_with_lf
        line = interruptibly(lambda: self._read_line(handle, bytewise))
        if line.endswith(b"\n") and "?" in query:  # commands with numbers in them never repeat
            self._answered_with_lf.add(query)
        return line.strip(_PADDING).decode("ascii", "replace")

    def _read_line(self, handle: "MessageBasedResource", bytewise: bool) -> bytes:
        """Read up to the end of the next line that is not blank, within limits of time and size."""
        size, ends = (1, (b"\n", b"\r")) if bytewise else (_CHUNK_BYTES, (self._read_end.encode(),))
        deadline, line = time.perf_counter() + self.timeout_s, bytearray()
        while True:
            chunk = handle.read_bytes(size, break_on_termchar=True)
            line += chunk
            if (chunk.endswith(ends) or len(chunk) < size) and line.strip(_PADDING):
                return bytes(line)
            if len(line) >= MAX_REPLY_BYTES or time.perf_counter() > deadline:
                raise OSError(f"the reply had not ended after {len(line)} bytes")


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__
