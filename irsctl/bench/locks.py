"""One irsctl per device, and asking the one that has a device to let go of it.

The operating system frees a lock when its holder dies. A request to stop is a file beside the lock, which
the holder looks for: that works on every system, and no process is ever signalled by its number. Another
file there names the holder's bench file, and stays behind if the holder is killed.
"""

import hashlib
import os
import shlex
import subprocess
import sys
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


def safe_command(bench: Path | None) -> str:
    """Return the command that makes a bench safe from any folder, as a message quotes it."""
    join = subprocess.list2cmdline if sys.platform == "win32" else shlex.join
    return f"`{join(['irsctl', 'safe', *(['--bench', str(bench)] if bench else [])])}`"


def _folder() -> Path:
    folder = Path(tempfile.gettempdir()) / "irsctl-locks"
    with suppress(FileExistsError):
        folder.mkdir()
        folder.chmod(0o777)  # the people in a lab share its devices
    return folder


def lock_path(address: str) -> Path:
    """Return the lock file of a device's address or of a run's folder."""
    # A port may go by several names, such as /dev/ttyUSB0 and a link in /dev/serial/by-id.
    device = os.path.realpath(address) if address.startswith("/") else address.lower()
    if device.startswith("/dev/pts/"):  # such a number is given out again at once, to something else
        device = address
    return _folder() / f"{hashlib.sha256(device.encode()).hexdigest()[:16]}.lock"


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


def _bench_of(path: Path) -> Path | None:
    with suppress(OSError, ValueError):
        bench = Path(path.with_suffix(".bench").read_text(encoding="utf-8"))
        return bench if bench.is_file() else None
    return None


def unreleased_benches() -> set[Path]:
    """Return the bench files whose real devices are held now, or were held by a run that was killed."""
    return {bench for bench in map(_bench_of, _folder().glob("*.bench")) if bench}


@contextmanager
def holding(address: str, command: str, bench: Path | None = None, switched: bool = False) -> Iterator[Path]:
    """Hold `address` for `command`, or raise a DeviceError that names whoever has it.

    Yields the file whose appearance asks the holder to stop. `switched` says that this is a real device
    that `irsctl safe` acts on, so that `bench` is among the `unreleased_benches` until the block ends.
    """
    path = lock_path(address)
    lock = _acquire(path)
    if lock is None:
        holder = _holder(path)
        cure = f"Wait for it to end, or stop it with {safe_command(_bench_of(path) or bench)}."
        if command == "safe":
            cure = f"It did not stop when asked. End that process, and run {safe_command(bench)} again."
        elif holder == _name("connect"):
            cure = "That is this program: call close() on its Bench first."
        raise DeviceError(f"{address} is in use by {holder}. {cure}")
    try:
        with suppress(OSError):  # the name is a courtesy, and must not stop `safe` on a full disk
            for suffix in (".stop", ".owner", ".bench"):
                path.with_suffix(suffix).unlink(missing_ok=True)
            path.with_suffix(".owner").write_text(_name(command), encoding="utf-8")
            if switched and bench:
                path.with_suffix(".bench").write_text(str(bench), encoding="utf-8", errors="replace")
        yield path.with_suffix(".stop")
    finally:
        with suppress(OSError):
            path.with_suffix(".bench").unlink()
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
