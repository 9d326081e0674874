"""Hamlib's real rotctld, with its dummy rotator, which turns at 6 degrees a second."""

import shutil
import socket
import subprocess
import time

import pytest


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture
def rotctld():
    """The address of a daemon of this test's own."""
    if not shutil.which("rotctld"):
        pytest.skip("needs rotctld, from Debian's libhamlib-utils")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = ["rotctld", "-m", "1", "-T", "127.0.0.1", "-t", str(port)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as daemon:
        try:
            while not _listens(port):
                assert daemon.poll() is None, "rotctld did not start"
                time.sleep(0.02)
            yield f"127.0.0.1:{port}"
        finally:
            daemon.kill()
