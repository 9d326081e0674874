"""Reading a run record, whole or as it grows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from irsctl.runs.entries import REFERENCE, End, Entry, Event, Measured, Result, Start, decode
from irsctl_units.arrays import Flags, Reals, States

RECORD = "record.jsonl"


class Tail:
    """Follows a record. A line still being written waits for the next call; a torn one is skipped."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / RECORD
        self._offset = 0
        self._cycle: list[list[str]] | None = None

    def new_entries(self) -> Iterator[Entry]:
        """Entries not yet seen. The caller may stop early and call again."""
        with self._path.open("rb") as stream:
            stream.seek(self._offset)
            for line in stream:
                entry = decode(line)
                if entry is None and not line.endswith(b"\n"):
                    return
                self._offset += len(line)
                if isinstance(entry, Measured) and entry.burst:
                    self._cycle = entry.burst.patterns or self._cycle
                    entry = replace(entry, burst=replace(entry.burst, patterns=self._cycle))
                if entry is not None:
                    yield entry


def grids(start: Start, patterns: list[str]) -> list[States]:
    """Return one (rows, columns) pattern per surface, from the hex of a reading."""
    return [info.grid(text) for info, text in zip(start.surfaces, patterns, strict=True)]


@dataclass(frozen=True, eq=False)
class Run:
    """Everything that a run recorded."""

    folder: Path
    start: Start
    readings: list[Measured]
    events: list[tuple[int, Event]]  # each with the number of readings before it
    result: Result | None
    end: End | None  # None while it runs, or if it was killed
    time_s: float
    references: list[Measured] = field(default_factory=list)  # a scan's; they are not among `readings`

    @property
    def name(self) -> str:
        return self.folder.name

    @property
    def status(self) -> str:
        return self.end.status if self.end else "unfinished"

    @property
    def first_valid(self) -> int:
        """Readings before this one were taken in a room that has changed since."""
        return max((count for count, event in self.events if event.kind == "restart"), default=0)

    @cached_property
    def shows_pattern(self) -> Flags:
        """(readings,) which readings are of their pattern, and not of the noise or of a burst."""
        return np.array([reading.shows_pattern for reading in self.readings], dtype=bool)

    @cached_property
    def power_db(self) -> Reals:
        """(readings, users)"""
        return np.array([reading.power_db for reading in self.readings]).reshape(-1, len(self.start.users))

    @cached_property
    def states(self) -> States:
        """(readings, elements), row by row and one surface after the other."""
        size = sum(info.rows * info.columns for info in self.start.surfaces)
        states = np.empty((len(self.readings), size), dtype=np.uint8)
        for row, reading in zip(states, self.readings, strict=True):
            row[:] = np.concatenate([grid.ravel() for grid in grids(self.start, reading.patterns)])
        return states


def read_start(folder: Path) -> Start:
    start = next(Tail(folder).new_entries(), None)
    if not isinstance(start, Start):
        raise ValueError(f"{folder / RECORD} is not a run record: it has no start line. Pick another run.")
    return start


@dataclass(frozen=True)
class Outline:
    """A run without its readings, which may be too many to hold."""

    folder: Path
    start: Start
    readings: int
    bursts: int  # among those readings
    faults: int
    first_valid: int  # readings before this one were taken in a room that has changed since
    result: Result | None
    status: str
    time_s: float


def read_outline(folder: Path, each_reading: Callable[[Measured], object] = lambda _: None) -> Outline:
    """Go through a record in constant memory, calling `each_reading` with its readings and references."""
    start = read_start(folder)
    readings = bursts = faults = first_valid = 0
    result, status, time_s = None, "unfinished", 0.0
    for entry in Tail(folder).new_entries():
        if isinstance(entry, Start):
            continue
        time_s, status = entry.time_s, entry.status if isinstance(entry, End) else "unfinished"
        if isinstance(entry, Measured):
            readings += entry.purpose != REFERENCE
            bursts += entry.burst is not None
            each_reading(entry)
        elif isinstance(entry, Event):
            faults += entry.kind == "fault"
            first_valid = readings if entry.kind == "restart" else first_valid
        elif isinstance(entry, Result):
            result = entry
    return Outline(folder, start, readings, bursts, faults, first_valid, result, status, time_s)


def read_run(folder: Path) -> Run:
    start = read_start(folder)
    readings: list[Measured] = []
    references: list[Measured] = []
    events: list[tuple[int, Event]] = []
    result, end, time_s = None, None, 0.0
    for entry in Tail(folder).new_entries():
        if isinstance(entry, Start):
            continue
        time_s = entry.time_s
        end = entry if isinstance(entry, End) else None
        if isinstance(entry, Measured):
            (references if entry.purpose == REFERENCE else readings).append(entry)
        elif isinstance(entry, Event):
            events.append((len(readings), entry))
        elif isinstance(entry, Result):
            result = entry
    return Run(folder, start, readings, events, result, end, time_s, references)
