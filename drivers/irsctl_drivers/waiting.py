"""Waiting for a device: for a bounded time, and never deaf to Ctrl-C."""

import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

_SIGNALS_END_WAITS = sys.platform != "win32"
_POLL_S = 0.1  # the longest that Ctrl-C goes unnoticed

_Value = TypeVar("_Value")


def check_timeout(timeout_s: float) -> float:
    """Return `timeout_s`, or raise ValueError if no device could use it."""
    if not 0.01 <= timeout_s <= 600:
        raise ValueError(f"timeout_s = {timeout_s} is out of range. Give 0.01 to 600 seconds.")
    return timeout_s


def interruptibly(call: Callable[[], _Value]) -> _Value:
    """Return `call()`, which blocks on a device.

    Windows delivers Ctrl-C only once such a call returns, so there it runs in another thread. After an
    interruption the caller must close the connection, which ends that thread.
    """
    if _SIGNALS_END_WAITS:
        return call()
    outcome: Future[_Value] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    worker = threading.Thread(target=run, daemon=True)
    worker.start()
    while worker.is_alive():
        worker.join(_POLL_S)
    return outcome.result()
