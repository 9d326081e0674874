"""One irsctl per device, and asking the one that has a device to let go of it.

The operating system frees a lock when its holder dies. A request to stop is a file beside the lock, which
the holder looks for: that works on every system, and no process is ever signalled by its number.
"""

import hashlib
import os
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from irsctl.bench.controls import POLL_S
from irsctl_drivers.interfaces import DeviceError

_LOOK_EVERY_S = 0.1


def lock_path(address: str) -> Path:
    """Return the lock file of a device's address or of a run's folder."""
    folder = Path(tempfile.gettempdir()) / "irsctl-locks"
    with suppress(FileExistsError):
        folder.mkdir()
        folder.chmod(0o777)  # the people in a lab share its devices
    # A port may go by several names, such as /dev/ttyUSB0 and a link in /dev/serial/by-id.
    device = os.path.realpath(address) if address.startswith("/") else address.lower()
    if device.startswith("/dev/pts/"):  # such a number is given out again at once, to something else
        device = address
    return folder / f"{hashlib.sha256(device.encode()).hexdigest()[:16]}.lock"


def _acquire(path: Path) -> BaseFileLock | None:
    lock = FileLock(path, timeout=0, mode=0o666, thread_local=False)
    try:
        lock.acquire()
    except Timeout:
        return None
    return lock


def _holder(path: Path) -> str:
    with suppress(OSError, ValueError):
        return path.with_suffix(".owner").read_text(encoding="utf-8")[:200] or "another irsctl"
    return "another irsctl"


@contextmanager
def holding(address: str, command: str) -> Iterator[Path]:
    """Hold `address` for `command`, or raise a DeviceError that names whoever has it.

    Yields the file whose appearance asks the holder to stop.
    """
    path = lock_path(address)
    lock = _acquire(path)
    if lock is None:
        holder = _holder(path)
        cure = "Wait for it to end, or stop it with `irsctl safe`."
        if command == "safe":
            cure = "It did not stop when asked. End that process, and run `irsctl safe` again."
        elif holder == _name("connect"):
            cure = "That is this program: call close() on its Bench first."
        raise DeviceError(f"{address} is in use by {holder}. {cure}")
    try:
        with suppress(OSError):  # the name is a courtesy, and must not stop `safe` on a full disk
            path.with_suffix(".stop").unlink(missing_ok=True)
            path.with_suffix(".owner").unlink(missing_ok=True)
            path.with_suffix(".owner").write_text(_name(command), encoding="utf-8")
        yield path.with_suffix(".stop")
    finally:
        lock.release()


def _name(command: str) -> str:
    return f"`irsctl {command}` (process {os.getpid()})"


@contextmanager
def heeding(requests: list[Path], stop: Callable[[], None]) -> Iterator[None]:
    """Call `stop` from another thread once one of the files `requests` appears. The list may grow."""
    ended = threading.Event()

    def watch() -> None:
        while not ended.wait(_LOOK_EVERY_S):
            if any(request.exists() for request in tuple(requests)):
                stop()
                return

    threading.Thread(target=watch, name="irsctl stop requests", daemon=True).start()
    try:
        yield
    finally:
        ended.set()


def _is_held(path: Path) -> bool:
    if lock := _acquire(path):
        lock.release()
    return lock is None


def stop_holders(addresses: Iterable[str], patience_s: float) -> list[str]:
    """Ask whoever holds one of `addresses` to stop, wait for that, and return the names of those who did."""
    held = {path: _holder(path) for path in map(lock_path, addresses) if _is_held(path)}
    waiting, deadline = list(held), time.perf_counter() + patience_s
    while waiting and time.perf_counter() < deadline:
        for path in waiting:
            with suppress(OSError):  # another user's request is already there
                path.with_suffix(".stop").touch()
        time.sleep(POLL_S)
        waiting = [path for path in waiting if _is_held(path)]
    return sorted(set(held.values()) - {held[path] for path in waiting})
