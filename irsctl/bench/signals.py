"""Turning whatever ends a program into an orderly stop: signals, and on Windows a closed console."""

import _thread
import ctypes
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from traceback import walk_stack
from types import FrameType

_ENDING = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)
]
_CONSOLE_ENDINGS = (2, 5, 6)  # CTRL_CLOSE_EVENT, CTRL_LOGOFF_EVENT and CTRL_SHUTDOWN_EVENT


def in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextmanager
def _handled_by(handler: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    numbers = _ENDING if in_main_thread() else []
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
    """Raise KeyboardInterrupt at the first ending signal, and ignore later ones during clean-up."""
    raised = False

    def interrupt(_number: int, frame: FrameType | None) -> None:
        nonlocal raised
        if not raised and frame and any(each.f_code.co_name == "__del__" for each, _ in walk_stack(frame)):
            threading.Timer(0.01, interrupt_main_thread).start()  # Python would drop an exception there
        elif not raised:
            raised = True
            raise KeyboardInterrupt

    return _handled_by(interrupt)


def uninterrupted() -> AbstractContextManager[None]:
    """Ignore ending signals, for a clean-up that ends within a bounded time."""
    return _handled_by(lambda _number, _frame: None)


def interrupt_main_thread() -> None:
    """Act as Ctrl-C on this program, from another of its threads."""
    if sys.platform == "win32":
        _thread.interrupt_main()
    elif main := threading.main_thread().ident:
        signal.pthread_kill(main, signal.SIGINT)  # unlike `interrupt_main`, this ends a wait for input


_terminations: list[SystemExit] = []  # the latest that `_exit` raised


def _exit(number: int, _frame: FrameType | None) -> None:
    _terminations[:] = [SystemExit(128 + number)]
    raise _terminations[0]


def errors_under_way() -> list[BaseException]:
    """Return the exception being handled, and any that has ended the program, as its exit handlers see it."""
    uncaught = None if hasattr(sys, "ps1") else getattr(sys, "last_value", None)  # a prompt goes on after one
    return [error for error in (sys.exception(), uncaught, *_terminations) if error is not None]


_exiting: list[object] = []  # one for each open `exiting_on_termination`


@contextmanager
def exiting_on_termination() -> Iterator[None]:
    """Turn signals that would kill a user's program outright into SystemExit, so that it cleans up.

    Ctrl-C, and any signal that the program handles itself, are left alone.
    """
    numbers = [number for number in _ENDING if number != signal.SIGINT]
    for number in numbers if in_main_thread() else ():
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, _exit)
    _exiting.append(None)
    try:
        yield
    finally:
        _exiting.pop()
        for number in numbers if in_main_thread() and not _exiting else ():
            if signal.getsignal(number) is _exit:
                signal.signal(number, signal.SIG_DFL)


@contextmanager
def before_console_closes(clean_up: Callable[[], None]) -> Iterator[None]:
    """On Windows, call `clean_up` when the console is closed or the user logs off.

    Windows calls it in a new thread, and ends the program when it returns, or after five seconds.
    Other systems send a signal instead.
    """
    if sys.platform == "win32":

        def handle(event: int) -> bool:
            if event in _CONSOLE_ENDINGS:
                clean_up()
            return False  # the next handler runs too, so Ctrl-C still reaches Python

        handler = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_ulong)(handle)
        ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, True)
        try:
            yield
        finally:
            ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, False)
    else:
        yield
