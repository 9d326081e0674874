"""Pausing and stopping a run from another thread: a live view, or a request from `irsctl safe`."""

import queue
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

# Waits are made of short sleeps, since on Windows Ctrl-C does not interrupt a wait for a lock or an event.
POLL_S = 0.05


class Controls:
    """Any thread may call these; the loop acts on them between readings."""

    def __init__(self) -> None:
        self.paused = False
        self.clicks: queue.SimpleQueue[tuple[int, int, int]] = queue.SimpleQueue()
        self.stop_reason = ""
        self._stopped = False
        self._check: Callable[[], None] = lambda: None

    def pause(self, paused: bool) -> None:
        self.paused = paused

    def stop(self, reason: str = "") -> None:
        """End the run as Ctrl-C does. `reason` is a sentence for whoever started it."""
        self.stop_reason, self._stopped = reason, True

    def click(self, surface: int, row: int, column: int) -> None:
        """Step one element to its next state. Only `monitor` heeds it."""
        self.clicks.put((surface, row, column))

    @contextmanager
    def checking(self, check: Callable[[], None]) -> Iterator[None]:
        """Within this block every wait keeps calling `check`, which may end it by raising."""
        before, self._check = self._check, check
        try:
            yield
        finally:
            self._check = before

    def sleep(self, seconds: float) -> None:
        """Sleep, but raise KeyboardInterrupt once the run is stopped."""
        end = time.perf_counter() + seconds
        while not self._stopped:
            self._check()
            left_s = end - time.perf_counter()
            if left_s <= 0:
                return
            time.sleep(min(left_s, POLL_S))
        interrupt = KeyboardInterrupt()
        if self.stop_reason:
            interrupt.add_note(self.stop_reason)
        raise interrupt

    def wait(self, seconds: float = 0.0) -> None:
        """Sleep as `sleep` does, and go on sleeping while the run is paused."""
        self.sleep(seconds)
        while self.paused:
            self.sleep(POLL_S)


# Entered with the run's folder once its start line is written, and left after its end line.
Watch = Callable[[Path, Controls], AbstractContextManager[object]]
