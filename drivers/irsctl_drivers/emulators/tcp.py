"""A threaded TCP server on the loopback interface, for emulators to build on."""

import contextlib
import os
import re
import socket
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Self

HOST = "127.0.0.1"
_MAX_LINE_BYTES = 4096
_POLL_S = 0.05  # how soon the listener notices `stop` where a shutdown does not wake it


class LoopbackServer(ABC):
    """Calls `serve` in a thread of its own for each client. Use it as a context manager."""

    def __init__(self, port: int = 0) -> None:
        self.port = port  # 0 takes a free one at the first `start`, which is then kept
        self._listener: socket.socket | None = None
        self._acceptor: threading.Thread | None = None
        self._clients: dict[socket.socket, threading.Thread] = {}
        self._clients_lock = threading.Lock()
        self._stopping = threading.Event()
        self._back_at = 0.0

    @abstractmethod
    def serve(self, connection: socket.socket) -> None:
        """Talk to one client. The connection is closed on return, or on an OSError."""

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()

    def start(self) -> None:
        """Listen; after `stop`, on the same port again."""
        self._stopping.clear()
        self._back_at = 0.0
        self._listener = socket.socket()
        if os.name == "posix":  # on Windows this option would share a port that is in use
            self._listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            self._listener.bind((HOST, self.port))
        except OSError:
            self._listener.close()
            self._listener = None
            raise
        self._listener.listen()
        self._listener.settimeout(_POLL_S)
        self.port = self._listener.getsockname()[1]
        self._acceptor = threading.Thread(target=self._accept, args=(self._listener,), daemon=True)
        self._acceptor.start()

    def stop(self) -> None:
        """Close the port and every connection, and wait for their threads."""
        if self._listener is None or self._acceptor is None:
            return
        self._stopping.set()
        _shut_down(self._listener)
        self._acceptor.join()
        self._listener.close()
        self._listener = None
        for thread in self._drop_clients():
            thread.join()

    def go_away(self, duration_s: float) -> None:
        """Drop every client, and new ones for `duration_s`. May be called from `serve`.

        The port stays bound meanwhile, so that no other program can take it.
        """
        self._back_at = time.perf_counter() + duration_s
        self._drop_clients()

    def pause(self, duration_s: float) -> None:
        """Sleep, but not past `stop`."""
        self._stopping.wait(duration_s)

    def _drop_clients(self) -> list[threading.Thread]:
        with self._clients_lock:
            for connection in self._clients:
                _shut_down(connection)
            return list(self._clients.values())

    def _accept(self, listener: socket.socket) -> None:
        while not self._stopping.is_set():
            try:
                connection, _ = listener.accept()
            except OSError:
                continue
            if time.perf_counter() < self._back_at:
                connection.close()
                continue
            thread = threading.Thread(target=self._run_client, args=(connection,), daemon=True)
            with self._clients_lock:
                self._clients[connection] = thread
                thread.start()

    def _run_client(self, connection: socket.socket) -> None:
        try:
            with contextlib.suppress(OSError):  # the client has gone
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self.serve(connection)
        finally:
            with self._clients_lock:
                del self._clients[connection]
                connection.close()


def lines_from(connection: socket.socket) -> Iterator[str]:
    """Yield each line that is not blank, whether CR or LF ends it. A line without end drops the client."""
    pending = b""
    while len(pending) < _MAX_LINE_BYTES and (data := connection.recv(_MAX_LINE_BYTES)):
        *lines, pending = re.split(rb"[\r\n]", pending + data)
        yield from (line.decode("ascii", "replace").strip() for line in lines if line.strip())


def _shut_down(connection: socket.socket) -> None:
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
