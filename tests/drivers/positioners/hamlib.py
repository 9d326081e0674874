"""Hamlib's real rotctld: with its dummy rotator, or with a model of a table on a pty."""

import contextlib
import os
import re
import select
import shutil
import socket
import subprocess
import threading
import time

import pytest


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def daemon(model, *options):
    """Yield the address of a daemon of this test's own."""
    if not shutil.which("rotctld"):
        pytest.skip("needs rotctld, from Debian's libhamlib-utils")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = ["rotctld", "-m", str(model), "-T", "127.0.0.1", "-t", str(port), *options]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            deadline = time.monotonic() + 60
            while not _listens(port):
                assert process.poll() is None and time.monotonic() < deadline, "rotctld did not start"
                time.sleep(0.02)
            yield f"127.0.0.1:{port}"
        finally:
            process.kill()


@pytest.fixture
def rotctld():
    """The dummy rotator, which turns at 6 degrees a second."""
    with daemon(1) as address:
        yield address


class Gs232(contextlib.ExitStack):
    """A GS-232 table behind rotctld. It turns by `pace_deg` each time that it is asked its angle.

    Its end stops are at 0 and 450 degrees. With `endless` it has none, and takes the shorter way.
    """

    def __init__(self, model=603, *options, at_deg=0, pace_deg=3, step_deg=1, elevation_deg=0, endless=False):
        super().__init__()
        self.at_deg = self.goal_deg = at_deg
        self.travelled_deg, self.sent, self.elevation_deg = 0, [], elevation_deg
        self._pace_deg, self._step_deg, self._endless = pace_deg, step_deg, endless
        self._reply = "AZ={:03d} EL={:03d}\r\n" if model in (603, 611) else "+{:04d}+{:04d}\r\n"
        self._ours, theirs = os.openpty()
        pytest.importorskip("tty").setraw(theirs)
        self.callback(os.close, theirs)
        self._unplugged, self._thread = threading.Event(), threading.Thread(target=self._serve, daemon=True)
        self._thread.start()
        self.callback(self.unplug)
        port = ["-r", os.ttyname(theirs), "-C", "post_write_delay=0,timeout=20000"]
        self.address = self.enter_context(daemon(model, *port, *options))

    def unplug(self):
        self._unplugged.set()
        self._thread.join()

    def _serve(self):
        pending = b""
        while not self._unplugged.is_set():
            if select.select([self._ours], [], [], 0.02)[0]:
                *lines, pending = (pending + os.read(self._ours, 256)).split(b"\r")
                for line in lines:
                    os.write(self._ours, self._answer(line.decode()).encode())
        os.close(self._ours)

    def _answer(self, line):
        if move := re.fullmatch(r"W(\d{3}) (\d{3})", line):
            self.sent.append((int(move[1]), int(move[2])))
            turn_deg = int(move[1]) // self._step_deg * self._step_deg - self.at_deg
            self.goal_deg = self.at_deg + ((turn_deg + 180) % 360 - 180 if self._endless else turn_deg)
        elif line == "S":
            self.goal_deg = self.at_deg
        elif line == "C2":
            turn_deg = max(-self._pace_deg, min(self._pace_deg, self.goal_deg - self.at_deg))
            self.at_deg += turn_deg
            self.travelled_deg += abs(turn_deg)
            return self._reply.format(self.at_deg % 360 if self._endless else self.at_deg, self.elevation_deg)
        return ""
