"""The socket of `irsctl serve`: loopback only, and one client at a time."""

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
from irsctl.jobs.serve.client import Client
from irsctl.jobs.serve.instrument import Instrument

HOST = "127.0.0.1"

_BUSY = b'-200,"Execution error; irsctl serve has another client. Close that one first."\n'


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
        self._client: Client | None = None

    def run(self, duration_s: float | None) -> None:
        began = time.perf_counter()
        try:
            while duration_s is None or time.perf_counter() - began < duration_s:
                self._loop.controls.sleep(0)  # a pause holds up commands, but not a client's leaving
                self._step()
        finally:
            if self._client:
                self._client.socket.close()

    def _step(self) -> None:
        client = self._client
        waiting = client is not None and client.waiting
        sockets = [self._listener, *([client.socket] if client else [])]
        readable = select.select(sockets, [], [], 0 if waiting else POLL_S)[0]
        if client and (waiting or client.socket in readable):  # first: it may have left to connect again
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
            self._client = Client(connection, self._instrument, self._loop)
            self.clients += 1

    def _let_go(self, client: Client) -> None:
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
