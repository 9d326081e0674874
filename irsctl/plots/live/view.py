"""`--live`: a window on the run where there can be one, else a view in the terminal.

The window has a process of its own, so drawing takes no time from the loop and a Qt abort cannot end
a run. Both views learn of readings only through the run record.
"""

import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path

from irsctl.bench.controls import Controls
from irsctl.plots.captions import printable
from irsctl.plots.live.history import History
from irsctl.plots.live.terminal_view import show_in_terminal

_INSTALL = 'Run: pip install "irsctl[live]"'
_LIBRARIES = (
    "On Debian or Ubuntu, run: sudo apt install libxcb-cursor0 libxcb-icccm4 libxcb-keysyms1 libxcb-shape0 "
    "libxkbcommon-x11-0 libegl1 libgl1 libglib2.0-0 libdbus-1-3 libfontconfig1"
)
_DISPLAY = "Run it on a desktop, or log in with ssh -X"
_CLOSE_WITHIN_S = 8.0


def _why_no_window() -> str | None:
    missing = [module for module in ("PySide6", "pyqtgraph") if find_spec(module) is None]
    if missing:
        return f"{missing[0]} is not installed. {_INSTALL}"
    screens = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    if sys.platform not in ("win32", "darwin") and not any(os.environ.get(name) for name in screens):
        return f"there is no display. {_DISPLAY}"
    return None


def explain_exit(exit_code: int, complaints: str) -> str:
    """Return the cause and the cure, from what the window's process wrote to its stderr."""
    lines = [printable(line).strip() for line in complaints.splitlines() if line.strip()]
    if "could not connect to display" in complaints:
        return f"Qt cannot reach the display '{printable(os.environ.get('DISPLAY', ''))}'. {_DISPLAY}"
    if "Could not find the Qt platform plugin" in complaints:
        return "Qt has no plug-in for this platform. Unset QT_QPA_PLATFORM"
    if "platform plugin" in complaints or "cannot open shared object" in complaints:
        return f"Qt lacks a system library. {_LIBRARIES}"
    if lines and lines[-1].startswith(("ImportError", "ModuleNotFoundError")):
        return f"Qt does not load ({lines[-1]}). {_INSTALL}"
    last_words = f": {lines[-1]}" if lines else ""
    return f"its process ended with code {exit_code}{last_words}. `irsctl report` plots the run afterwards"


class _WindowProcess:
    """Our end of `irsctl.plots.live.window_main`, which describes the two pipes."""

    def __init__(self, folder: Path, editable: bool) -> None:
        self._complaints = tempfile.TemporaryFile()  # noqa: SIM115 (closed by `close`)
        self._dismissed = self._kept = False
        # -P and our own path: the window imports what this process does, and nothing from the working folder.
        command = [sys.executable, "-P", "-m", "irsctl.plots.live.window_main", str(folder.absolute())]
        path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
        self._process = subprocess.Popen(
            [*command, "editable"] if editable else command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._complaints,
            bufsize=0,
            env=os.environ | {"PYTHONPATH": path, "PYQTGRAPH_QT_LIB": "PySide6"},
            # In a group of its own, the terminal's Ctrl-C does not reach it. Each system has its option.
            process_group=None if sys.platform == "win32" else 0,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )

    def relay(self, controls: Controls) -> str | None:
        """Pass on what the user does until the window is gone. Returns why, if it should not have gone."""
        assert self._process.stdout is not None
        stopped = False
        for line in self._process.stdout:
            match line.decode(errors="replace").split():
                case ["pause" | "continue" as word]:
                    controls.pause(word == "pause")
                case ["stop"]:
                    stopped = True
                    controls.stop()
                case ["click", surface, row, column]:
                    controls.click(int(surface), int(row), int(column))
        controls.pause(False)  # nobody is left to press Continue
        if self._kept:
            return None
        exit_code = self._process.wait()
        if exit_code == 0 or stopped or self._dismissed:
            return None
        self._complaints.seek(0)
        return explain_exit(exit_code, self._complaints.read().decode(errors="replace"))

    def finish(self) -> None:
        """Let the window save its last image, but do not wait long for it."""
        assert self._process.stdin is not None
        try:
            with suppress(OSError, subprocess.TimeoutExpired):
                self._process.stdin.write(b"finish\n")
                self._process.wait(_CLOSE_WITHIN_S)
        finally:
            if self._process.poll() is None:
                self._dismissed = True
                self._process.kill()

    def keep(self) -> None:
        """Leave the window open on the finished run, until its user closes it."""
        assert self._process.stdin is not None
        self._kept = True
        with suppress(OSError):
            self._process.stdin.write(b"keep\n")

    def close(self) -> None:
        def reap() -> None:
            with self._complaints, self._process:
                pass

        if self._kept:
            threading.Thread(target=reap, name="kept window", daemon=True).start()
        else:
            reap()


def _someone_watches() -> bool:
    """Return whether a person is at a terminal or in a notebook, with a screen for the window."""
    if os.environ.get("QT_QPA_PLATFORM", "").startswith(("offscreen", "minimal")):
        return False
    return "ipykernel" in sys.modules or all(stream and stream.isatty() for stream in (sys.stdin, sys.stdout))


@contextmanager
def live_view(
    folder: Path, controls: Controls, *, say: Callable[[str], None], editable: bool = False
) -> Iterator[None]:
    """Show the run in `folder` while the block runs. Enter it once the start line is written.

    `say` is called from another thread. With `editable`, a click on an element reaches `controls`.
    For someone at a terminal the window then stays open, without holding up the program.
    """
    ended = threading.Event()
    window, reason = None, _why_no_window()
    if reason is None:
        try:
            window = _WindowProcess(folder, editable)
        except OSError as error:
            reason = f"its process did not start ({error})"

    def watch() -> None:
        why = window.relay(controls) if window else reason
        if why is not None:
            say(f"No live window, so the run is shown here: {why}.")
            if editable:
                say("Clicking an element needs the window; `irsctl apply` sets a pattern.")
            with suppress(OSError):  # the terminal has gone, which is no reason to disturb the run
                show_in_terminal(History(folder), say, ended)

    watcher = threading.Thread(target=watch, name="live view", daemon=True)
    watcher.start()
    try:
        yield
    finally:
        ended.set()
        if window and _someone_watches():
            window.keep()
        elif window:
            window.finish()
        watcher.join(_CLOSE_WITHIN_S)
        if window:
            window.close()
