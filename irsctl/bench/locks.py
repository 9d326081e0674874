"""One irsctl per device. The operating system frees a lock when its holder dies."""

import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from irsctl_drivers.interfaces import DeviceError


def _lock(address: str) -> FileLock:
    folder = Path(tempfile.gettempdir()) / "irsctl-locks"
    with suppress(FileExistsError):
        folder.mkdir()
        folder.chmod(0o777)  # the people in a lab share its devices
    # A port may go by several names, such as /dev/ttyUSB0 and a link in /dev/serial/by-id.
    device = os.path.realpath(address) if address.startswith("/") else address.lower()
    if device.startswith("/dev/pts/"):  # such a number is given out again at once, to something else
        device = address
    return FileLock(
        folder / f"{hashlib.sha256(device.encode()).hexdigest()[:16]}.lock", timeout=0, mode=0o666
    )


@contextmanager
def holding(address: str, command: str) -> Iterator[None]:
    """Hold `address` for `command`, or raise a DeviceError that names whoever has it."""
    lock = _lock(address)
    owner = Path(lock.lock_file).with_suffix(".owner")
    try:
        lock.acquire()
    except Timeout:
        holder = "another irsctl"
        with suppress(OSError):
            holder = owner.read_text(encoding="utf-8")[:200] or holder
        raise DeviceError(f"{address} is in use by {holder}. Wait for it to end, or stop it.") from None
    try:
        with suppress(OSError):  # the name is a courtesy, and must not stop `safe` on a full disk
            owner.unlink(missing_ok=True)
            owner.write_text(f"`irsctl {command}` (process {os.getpid()})", encoding="utf-8")
        yield
    finally:
        lock.release()
