"""Appending to a run record as things happen."""

import os
import time
from dataclasses import replace
from pathlib import Path

from irsctl.runs.entries import Entry, Measured, Result, encode
from irsctl.runs.reader import RECORD

_SYNC_EVERY_S = 1.0  # shorter loses less in a power cut, and stalls the loop more often


class Recorder:
    """Each entry reaches the operating system before `append` returns, and the disk within a second.

    So a killed process loses nothing, and a power cut loses a second.
    """

    def __init__(self, folder: Path, elapsed_s: float = 0.0) -> None:
        self.folder = folder
        self.has_result = False
        self._file = (folder / RECORD).open("a+b", buffering=0)
        self._zero = time.perf_counter() - elapsed_s
        self._synced = time.perf_counter()
        self._torn = False
        self._cycle: list[list[str]] | None = None  # of the latest burst in the file
        if self._file.seek(0, os.SEEK_END):
            self._file.seek(-1, os.SEEK_END)
            self._torn = self._file.read(1) != b"\n"

    @property
    def time_s(self) -> float:
        return round(time.perf_counter() - self._zero, 4)

    def append(self, entry: Entry) -> None:
        cycle = self._cycle
        if isinstance(entry, Measured) and entry.burst:
            cycle = entry.burst.patterns
            if cycle == self._cycle:
                entry = replace(entry, burst=replace(entry.burst, patterns=None))
        pending = memoryview(b"\n" * self._torn + encode(entry))
        self._torn = True  # until the whole line is out, which a full disk may prevent
        try:
            while pending:
                pending = pending[self._file.write(pending) :]
            self._torn, self._cycle = False, cycle
            self.has_result |= isinstance(entry, Result)
            if time.perf_counter() - self._synced > _SYNC_EVERY_S:
                self.sync()
        except OSError as error:
            raise OSError(
                f"cannot write the record in {self.folder}: {error.strerror}. Free some space"
            ) from error

    def sync(self) -> None:
        os.fsync(self._file.fileno())
        self._synced = time.perf_counter()

    def close(self) -> None:
        self._file.close()
