"""How a live view steers a run."""

import queue
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path


class Controls:
    """Any thread may call these; the loop acts on them between readings."""

    def __init__(self) -> None:
        self.paused = False
        self.clicks: queue.SimpleQueue[tuple[int, int, int]] = queue.SimpleQueue()
        self._stopped = threading.Event()

    def pause(self, paused: bool) -> None:
        self.paused = paused

    def stop(self) -> None:
        """End the run as Ctrl-C does."""
        self._stopped.set()

    def click(self, surface: int, row: int, column: int) -> None:
        """Step one element to its next state. Only `monitor` heeds it."""
        self.clicks.put((surface, row, column))

    def wait(self, seconds: float = 0.0) -> None:
        """Sleep, and go on sleeping while paused. Raises KeyboardInterrupt once stopped."""
        while not self._stopped.wait(seconds):
            if not self.paused:
                return
            seconds = 0.05
        raise KeyboardInterrupt


# Entered with the run's folder once its start line is written, and left after its end line.
Watch = Callable[[Path, Controls], AbstractContextManager[object]]
