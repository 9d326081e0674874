"""The board's end of an emulated serial cable: a pty, or a loopback socket where there are none."""

import os
import select
import shutil
import socket
import struct
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Protocol

if sys.platform != "win32":
    import fcntl
    import termios
    import tty

_READ_BYTES = 4096


class SerialEnd(Protocol):
    @property
    def port(self) -> str:
        """What to give pyserial. It stays the same across a replug."""

    def receive(self, wait_s: float) -> bytes | None:
        """Bytes from the host, which may be none, or None to say that it has just opened the port."""

    def send(self, data: bytes) -> None:
        """Never blocks: like a UART, it loses what nobody reads."""

    def unplug(self) -> None: ...

    def plug_in(self) -> None: ...

    def close(self) -> None: ...


if sys.platform != "win32":

    class PtyEnd:
        """A pty behind a symbolic link, which moves on a replug as those in /dev/serial/by-id do."""

        def __init__(self) -> None:
            self._link = Path(tempfile.mkdtemp(prefix="irsctl-")) / "board"
            self._master, self._slave = self._new_pty()
            self.plug_in()

        @property
        def port(self) -> str:
            return str(self._link)

        def receive(self, wait_s: float) -> bytes | None:
            if not select.select([self._master], [], [], wait_s)[0]:
                return b""
            try:
                packet = os.read(self._master, _READ_BYTES)
            except BlockingIOError:
                return b""
            # A pty has no DTR. The only sign of pyserial opening it is that it flushes the input.
            return None if packet[0] & termios.TIOCPKT_FLUSHREAD else packet[1:]

        def send(self, data: bytes) -> None:
            with suppress(BlockingIOError):
                os.write(self._master, data)

        def unplug(self) -> None:
            self._link.unlink()
            replacement = self._new_pty()  # made while the old one exists, so that its name differs
            self._close_pty()
            self._master, self._slave = replacement

        def plug_in(self) -> None:
            self._link.symlink_to(os.ttyname(self._slave))

        def close(self) -> None:
            self._close_pty()
            shutil.rmtree(self._link.parent, ignore_errors=True)

        def _close_pty(self) -> None:
            os.close(self._master)
            os.close(self._slave)

        @staticmethod
        def _new_pty() -> tuple[int, int]:
            master, slave = os.openpty()  # the slave is kept open, or reads would fail between hosts
            tty.setraw(slave)
            fcntl.ioctl(master, termios.TIOCPKT, struct.pack("i", 1))
            os.set_blocking(master, False)
            return master, slave


class SocketEnd:
    """A server on 127.0.0.1 for pyserial's socket:// URL. The newest client has the board."""

    def __init__(self) -> None:
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._port = f"socket://127.0.0.1:{self._listener.getsockname()[1]}"
        self._client: socket.socket | None = None
        self._plugged_in = True

    @property
    def port(self) -> str:
        return self._port

    def receive(self, wait_s: float) -> bytes | None:
        if not self._plugged_in:  # a client that connects meanwhile waits in the backlog
            time.sleep(wait_s)
            return b""
        watched = [self._listener] if self._client is None else [self._listener, self._client]
        ready = select.select(watched, [], [], wait_s)[0]
        if self._listener in ready:
            self._accept()
            return None
        if not ready:
            return b""
        with suppress(OSError):
            if data := ready[0].recv(_READ_BYTES):
                return data
        self._hang_up()
        return b""

    def send(self, data: bytes) -> None:
        if self._client is not None:
            with suppress(OSError):
                self._client.send(data)

    def unplug(self) -> None:
        self._plugged_in = False
        self._hang_up()

    def plug_in(self) -> None:
        self._plugged_in = True

    def close(self) -> None:
        self._hang_up()
        self._listener.close()

    def _accept(self) -> None:
        self._hang_up()
        with suppress(OSError):
            self._client = self._listener.accept()[0]
            self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._client.setblocking(False)

    def _hang_up(self) -> None:
        if self._client is not None:
            self._client.close()
            self._client = None


def new_end(use_socket: bool) -> SerialEnd:
    """Return a pty, unless a socket is asked for or the system has no ptys."""
    if sys.platform != "win32" and not use_socket:
        return PtyEnd()
    return SocketEnd()
