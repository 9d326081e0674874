"""Importing pyadi-iio, which needs a C library that no wheel ships, and living with that library."""

import contextlib
import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from functools import cache
from importlib import import_module
from types import ModuleType

_INSTALL_LIBIIO = (
    "Debian and Ubuntu: sudo apt install libiio0. Windows: run the setup .exe of libiio 0.25, and macOS: "
    "its .pkg, from https://github.com/analogdevicesinc/libiio/releases"
)


def import_iio() -> tuple[ModuleType, ModuleType]:
    """Return the modules `iio` and `adi`, or raise an ImportError that gives the cure."""
    try:
        return import_module("iio"), import_module("adi")
    except ImportError as error:
        raise ImportError(
            f'The Pluto needs pyadi-iio ({error}). Run: pip install "irsctl[pluto]"\n'
            f"It needs libiio too. {_INSTALL_LIBIIO}"
        ) from error
    except (OSError, AttributeError, TypeError) as error:
        raise ImportError(
            f"The Pluto needs the libiio library, which is missing or does not match pylibiio ({error}).\n"
            f'{_INSTALL_LIBIIO}. Then run: pip install "pylibiio>=0.25,<1"'
        ) from error


@contextlib.contextmanager
def unless_refused() -> Iterator[None]:
    """Go on if the server says no, but not if the connection fails."""
    try:
        yield
    except OSError as error:
        # The server's numbers are Linux's on every client: ENOENT, EFAULT, EBUSY, ENODEV, EINVAL,
        # ERANGE, ENOSYS, EOPNOTSUPP.
        if error.errno not in (2, 14, 16, 19, 22, 34, 38, 95):
            raise


class _QuietStream:
    """Points one of C's FILE variables at the null device, for as long as any thread is inside."""

    def __init__(self, libc: ctypes.CDLL, name: str) -> None:
        libc.fopen.restype = ctypes.c_void_p
        self._variable = ctypes.c_void_p.in_dll(libc, name)
        self._usual = self._variable.value
        self._null = libc.fopen(os.fsencode(os.devnull), b"w") or self._usual
        self._lock, self._inside = threading.Lock(), 0

    def __enter__(self) -> None:
        self._count(1)

    def __exit__(self, *exception: object) -> None:
        self._count(-1)

    def _count(self, change: int) -> None:
        with self._lock:
            self._inside += change
            self._variable.value = self._null if self._inside else self._usual


@cache
def quiet_libiio() -> contextlib.AbstractContextManager[None]:
    """Return a context in which libiio's own ERROR lines are dropped; its error codes say the same.

    Python does not write through C's `stderr`, so nothing of ours or the user's is lost. Only glibc and
    macOS let that variable be replaced.
    """
    if sys.platform != "win32":
        libc = ctypes.CDLL(None)
        if hasattr(libc, "gnu_get_libc_version") or sys.platform == "darwin":
            return _QuietStream(libc, "__stderrp" if sys.platform == "darwin" else "stderr")
    return contextlib.nullcontext()
