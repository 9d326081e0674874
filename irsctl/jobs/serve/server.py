"""The socket of `irsctl serve`: loopback only, one client at a time, and lines of bounded length."""

import re
import select
import socket
import sys
import time
from collections.abc import Callable
from contextlib import suppress

from irsctl.bench.controls import POLL_S
from irsctl.bench.devices import connected
from irsctl.bench.loop import Loop
from irsctl.bench.recording import RunCallbacks, Summary, new_recording, start_line
from irsctl.config.file import BenchFile
from irsctl.jobs.open_bench import Bench
from irsctl.jobs.serve.instrument import Instrument, ScpiError

HOST = "127.0.0.1"
MAX_LINE_BYTES = 65_536  # five times the longest pattern

_SEND_PATIENCE_S = 10.0  # for a client that asks and never reads
_BUSY = b'-200,"Execution error; irsctl serve has another client. Close that one first."\n'
# A web page can make a browser send a request here, with commands in its body. These open HTTP and TLS.
_FROM_A_BROWSER = re.compile(rb"(?:GET|HEAD|POST|PUT|OPTIONS) +/|.* HTTP/\d|(?i:host|origin): |\x16\x03")


class _Client:
    """One connection, and the part of a line that it has sent so far."""

    def __init__(self, connection: socket.socket, instrument: Instrument, loop: Loop) -> None:
        connection.setblocking(False)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket, self._instrument, self._loop = connection, instrument, loop
        self._pending = b""
        self._skipping = False  # the rest of a line that was too long

    def serve(self) -> bool:
        """Carry out the whole lines that have arrived, and return whether the client stays."""
        try:
            received = self.socket.recv(MAX_LINE_BYTES)
        except BlockingIOError:
            return True
        except OSError:
            return False
        *lines, self._pending = (self._pending + received).split(b"\n")
        if not all(self._take(line) for line in lines):
            return False
        if len(self._pending) > MAX_LINE_BYTES:
            stays = self._take(self._pending)
            self._pending, self._skipping = b"", True
            return stays
        return bool(received)

    def _take(self, line: bytes) -> bool:
        if self._skipping:
            self._skipping = False
            return True
        if _FROM_A_BROWSER.match(line):
            self._loop.log("note", "a web request was dropped")
            return False
        if len(line) > MAX_LINE_BYTES:
            cause = f"a line may have {MAX_LINE_BYTES} bytes."
            self._instrument.refuse(ScpiError(-363, "Input buffer overrun", cause))
            return True
        reply = self._instrument.answer(line)
        return reply is None or self._send(reply.encode() + b"\n")

    def _send(self, data: bytes) -> bool:
        deadline = time.perf_counter() + _SEND_PATIENCE_S
        while data and time.perf_counter() < deadline:
            try:
                data = data[self.socket.send(data) :]
            except BlockingIOError:
                self._loop.controls.sleep(POLL_S)
            except OSError:
                return False
        return not data


def _bound(port: int) -> socket.socket:
    listener = socket.socket()
    if sys.platform == "win32":  # there SO_REUSEADDR would let two programs share the port
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_EXCLUSIVEADDRUSE, 1)
    else:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        listener.bind((HOST, port))
    except (OSError, OverflowError) as error:
        listener.close()
        raise ValueError(f"cannot serve on {HOST}:{port}: {error}. Give another --port.") from None
    listener.setblocking(False)
    return listener


class _Server:
    def __init__(self, listener: socket.socket, instrument: Instrument, loop: Loop) -> None:
        self.clients = 0
        self._listener, self._instrument, self._loop = listener, instrument, loop
        self._client: _Client | None = None

    def run(self, duration_s: float | None) -> None:
        began = time.perf_counter()
        try:
            while duration_s is None or time.perf_counter() - began < duration_s:
                self._loop.controls.wait()
                self._step()
        finally:
            if self._client:
                self._client.socket.close()

    def _step(self) -> None:
        client = self._client
        readable = select.select([self._listener, *([client.socket] if client else [])], [], [], POLL_S)[0]
        if client and client.socket in readable:  # first, since it may have left to connect again
            if not client.serve():
                self._let_go(client)
        elif readable:
            with suppress(OSError):  # the caller has hung up already
                self._admit(self._listener.accept()[0])

    def _admit(self, connection: socket.socket) -> None:
        if self._client:
            with connection:
                connection.send(_BUSY)
        else:
            self._client = _Client(connection, self._instrument, self._loop)
            self.clients += 1

    def _let_go(self, client: _Client) -> None:
        self._client = None
        with client.socket:
            self._instrument.end_session()


def serve_bench(
    bench: BenchFile,
    port: int,
    callbacks: RunCallbacks,
    ready: Callable[[int], None],
    users: list[str] | None = None,
    duration_s: float | None = None,
) -> Summary:
    """Serve until the time is up or Ctrl-C. `ready` is told the port once clients can connect."""
    if duration_s is not None and not duration_s > 0:
        raise ValueError(
            f"the duration is {duration_s:g} s. Give one above 0, or none to serve until Ctrl-C."
        )
    with _bound(port) as listener, connected(bench, "serve", users or bench.user_names, turn=True) as devices:
        devices.require_all()
        port = listener.getsockname()[1]
        with new_recording(devices, start_line(devices, "serve", {"port": port}), callbacks) as recording:
            loop = recording.loop
            if not loop.timing_known:  # now, since a client's first query would time out meanwhile
                before = loop.read_back()
                recording.learn_timing()
                loop.leave(before)
                loop.rest()
            instrument = Instrument(Bench(recording), bench.layout)
            server = _Server(listener, instrument, loop)
            with suppress(KeyboardInterrupt):  # that is how serving ends
                listener.listen()
                ready(port)
                server.run(duration_s)
            if loop.controls.stop_reason:
                recording.note(loop.controls.stop_reason)
            return recording.conclude({"port": port, "clients": server.clients, "errors": instrument.errors})
