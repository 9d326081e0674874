"""The window's process: `python -m irsctl.plots.live.window_main FOLDER [editable]`.

It writes `pause`, `continue`, `stop` and `click SURFACE ROW COLUMN` to stdout, a line each. A line on
stdin says that the run is over: `finish` closes the window, and `keep` leaves that to its user. Before
that, the end of stdin says that the parent has died, however it did.
"""

import os
import sys
import threading
from contextlib import suppress
from pathlib import Path

LAST_IMAGE = "live.png"
_LAST_READ_S = 2.0
_NICENESS = 5  # where cores are few, the loop comes first


def _take(descriptor: int) -> int:
    """Move a standard stream to a descriptor of our own.

    No library's print can then pass for a command. And on Windows, loading a DLL hangs for as long as
    another thread is reading the standard input.
    """
    private = os.dup(descriptor)
    nothing = os.open(os.devnull, os.O_RDWR)
    os.dup2(nothing, descriptor)
    os.close(nothing)
    return private


def _follow_parent(descriptor: int, finished: threading.Event, kept: threading.Event) -> None:
    with suppress(OSError):
        while line := os.read(descriptor, 64):
            if line.startswith(b"keep"):
                kept.set()
            finished.set()
            if kept.is_set():
                return
    os._exit(0)


def _fail(kind: type[BaseException], error: BaseException, trace: object) -> None:
    """Qt would go on after an exception, with a frozen plot. Better that the terminal view takes over."""
    print(f"{kind.__name__}: {error}", file=sys.stderr, flush=True)
    os._exit(1)


def main(folder: Path, editable: bool) -> None:
    from_parent, to_parent = _take(0), _take(1)
    finished, kept = threading.Event(), threading.Event()
    threading.Thread(target=_follow_parent, args=(from_parent, finished, kept), daemon=True).start()
    sys.excepthook = _fail
    if sys.platform != "win32":
        os.nice(_NICENESS)

    # Only now: Qt takes a second to load, and the parent may die meanwhile.
    from PySide6.QtCore import QTimer
    from PySide6.QtWidgets import QApplication

    from irsctl.plots.live.history import History
    from irsctl.plots.live.window import RunWindow, save_image

    def send(command: str) -> None:
        if not kept.is_set():
            os.write(to_parent, f"{command}\n".encode())

    application = QApplication(["irsctl"])
    history = History(folder)
    window = RunWindow(history, send, editable)
    window.show()
    poll = QTimer(interval=20)
    poll.timeout.connect(lambda: finished.is_set() and application.exit())
    poll.start()
    application.exec()

    history.catch_up(_LAST_READ_S)
    window.show_all()
    with suppress(OSError, ValueError):  # the record holds everything, and a full disk is reported there
        save_image(window.picture(), folder / LAST_IMAGE)
    if kept.is_set() and window.isVisible():
        poll.stop()
        os.close(to_parent)
        window.pause_button.setEnabled(False)
        window.stop_button.setEnabled(False)
        application.exec()
    os._exit(0)  # tearing Qt down takes time, and is where it is known to crash


if __name__ == "__main__":
    main(Path(sys.argv[1]), editable="editable" in sys.argv[2:])
