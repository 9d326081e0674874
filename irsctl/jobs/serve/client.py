"""One client of `irsctl serve`: the lines that it has sent, and whether it is still there."""

import re
import socket
import time
from collections import deque
from contextlib import suppress

from irsctl.bench.controls import POLL_S
from irsctl.bench.loop import Loop
from irsctl.jobs.serve.instrument import Instrument
from irsctl.jobs.serve.status import ScpiError

MAX_LINE_BYTES = 65_536  # five times the longest pattern

_MAX_QUEUED_BYTES = 2**24  # read ahead, to see the end of the connection behind them; more have to wait
_PARTING_COMMANDS = 16  # settings still made for a client that sent them and left at once
_SEND_PATIENCE_S = 10.0  # for a client that asks and never reads
# A web page can make a browser send a request here, with commands in its body. These open HTTP and TLS.
_FROM_A_BROWSER = re.compile(rb"(?:GET|HEAD|POST|PUT|OPTIONS) +/|.* HTTP/\d|(?i:host|origin): |\x16\x03")


class _Gone(BaseException):
    """Ends the command under way, as Ctrl-C would. Its text is a note for the record."""


class Client:
    """Once it has gone, nothing more is turned, transmitted or read for it."""

    def __init__(self, connection: socket.socket, instrument: Instrument, loop: Loop) -> None:
        connection.setblocking(False)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket, self._instrument, self._loop = connection, instrument, loop
        self._lines: deque[bytes] = deque()  # the first is being carried out
        self._queued_bytes = self._queries = 0  # in those lines
        self._pending = b""  # the part of a line that has come so far
        self._skipping = False  # the rest of a line that was too long
        self._ended = self._closed = False  # it sends no more; it reads no more either
        self._parting_commands = 0

    @property
    def waiting(self) -> bool:
        """Whether a whole line of it has yet to be carried out."""
        return bool(self._lines)

    def serve(self) -> bool:
        """Carry out its next line, if that has arrived whole, and return whether the client stays."""
        self._receive()
        if self._lines:
            try:
                with self._loop.controls.checking(self._require_presence):
                    self._take(self._lines[0])
            except _Gone as gone:
                self._loop.log("note", str(gone))
                return False
            self._count(self._lines.popleft(), -1)
        return self.waiting or not (self._ended or self._closed)

    def _take(self, line: bytes) -> None:
        if _FROM_A_BROWSER.match(line):
            raise _Gone("a web request was dropped")
        if len(line) > MAX_LINE_BYTES:
            cause = f"a line may have {MAX_LINE_BYTES} bytes."
            self._instrument.refuse(ScpiError(-363, "Input buffer overrun", cause))
        elif (reply := self._instrument.answer(line, self._before_command)) is not None:
            self._send(reply.encode() + b"\n")

    def _before_command(self, attended: bool) -> None:
        if not attended and not self._present() and self._parting_commands < _PARTING_COMMANDS:
            self._parting_commands += 1
        else:
            self._loop.controls.wait()

    def _require_presence(self) -> None:
        if not self._present():
            raise _Gone("the client had gone, and what was left of its commands was dropped")

    def _present(self) -> bool:
        """Return False if it has closed, or has stopped sending and is owed no reply."""
        self._receive()
        if self._ended and self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            self._closed = True
        return not self._closed and not (self._ended and not self._queries)

    def _receive(self) -> None:
        """Queue every whole line that has arrived."""
        while not (self._ended or self._closed) and self._queued_bytes < _MAX_QUEUED_BYTES:
            try:
                received = self.socket.recv(MAX_LINE_BYTES)
            except BlockingIOError:
                return
            except OSError:
                self._closed = True
                return
            if received:
                self._queue(received)
            else:
                self._end()

    def _queue(self, received: bytes) -> None:
        *lines, self._pending = (self._pending + received).split(b"\n")
        if self._skipping and lines:
            self._skipping, lines = False, lines[1:]
        if len(self._pending) > MAX_LINE_BYTES:
            lines += [] if self._skipping else [self._pending]
            self._pending, self._skipping = b"", True
        for line in lines:
            self._lines.append(line)
            self._count(line, 1)

    def _count(self, line: bytes, sign: int) -> None:
        self._queued_bytes += sign * (len(line) + 1)
        self._queries += sign * line.count(b"?")

    def _end(self) -> None:
        """Find out whether it still reads, as `nc -N` does, or has closed: both look the same so far.

        A closed socket answers any byte with a reset. One that reads does not see an urgent byte.
        """
        self._ended = True
        if self._queries:
            with suppress(OSError):
                self.socket.send(b" ", socket.MSG_OOB)

    def _send(self, data: bytes) -> None:
        deadline = time.perf_counter() + _SEND_PATIENCE_S
        while data:
            try:
                data = data[self.socket.send(data) :]
            except OSError as error:
                if not isinstance(error, BlockingIOError) or time.perf_counter() > deadline:
                    raise _Gone("the client did not take its reply") from error
                self._loop.controls.sleep(POLL_S)
