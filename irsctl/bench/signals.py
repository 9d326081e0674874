"""Turning the signals that end a program into an orderly stop."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from types import FrameType

_ENDING = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)
]


@contextmanager
def _handled_by(handler: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    numbers = _ENDING if threading.current_thread() is threading.main_thread() else []
    # Under nohup a hang-up is ignored, and must stay so.
    kept = [
        number for number in numbers if number.name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN
    ]
    before = {number: signal.signal(number, handler) for number in numbers if number not in kept}
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, previous)


def interruptible() -> AbstractContextManager[None]:
    """The first ending signal raises KeyboardInterrupt. Later ones cannot cut the clean-up short."""
    raised = False

    def interrupt(_number: int, _frame: FrameType | None) -> None:
        nonlocal raised
        if not raised:
            raised = True
            raise KeyboardInterrupt

    return _handled_by(interrupt)


def uninterrupted() -> AbstractContextManager[None]:
    """For a clean-up that ends within a bounded time, with the run about to end anyway."""
    return _handled_by(lambda _number, _frame: None)
