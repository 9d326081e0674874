"""What a live view knows of a run, kept up to date from its record."""

import math
import time
from pathlib import Path

import numpy as np

from irsctl.plots.captions import printable, role
from irsctl.plots.live.scan_curves import ScanCurves
from irsctl.plots.live.series import best_so_far, outline
from irsctl.runs.entries import REFERENCE, End, Event, Measured, Start
from irsctl.runs.reader import Tail, grids, read_start
from irsctl_units.arrays import Reals, States
from irsctl_units.decibels import db_to_power, power_to_db
from irsctl_units.wording import counted, duration

_BATCH = 4096


def _doubled(values: Reals) -> Reals:
    """Room for twice as many readings. The new half is not touched, so it costs nothing yet."""
    larger = np.empty((*values.shape[:-1], 2 * values.shape[-1]))
    larger[..., : values.shape[-1]] = values
    return larger


class History:
    """Times and powers in arrays, and only the newest pattern, so that a night's run takes little memory."""

    def __init__(self, folder: Path) -> None:
        self.name = printable(folder.name)
        self.start = read_start(folder)
        self.count = 0
        self.time_s = 0.0
        self.fault_times_s: list[float] = []
        self.last_event: Event | None = None
        self.end: End | None = None
        self.scan = ScanCurves(self.start) if self.start.command == "scan" else None
        users = len(self.start.users)
        self._tail = Tail(folder)
        self._newest: Measured | None = None
        self._times_s = np.empty(_BATCH)
        self._power_db = np.empty((users, _BATCH))
        self._best_db = np.empty((users, _BATCH))
        self._first_valid = 0
        self._random_sum, self._random_count = np.zeros(users), 0

    def catch_up(self, budget_s: float = math.inf) -> bool:
        """Take in new entries for at most about `budget_s`. True if none is left."""
        deadline = time.perf_counter() + budget_s
        batch: list[Measured] = []
        for entry in self._tail.new_entries():
            if isinstance(entry, Start):
                continue
            self.time_s = entry.time_s
            self.end = entry if isinstance(entry, End) else None
            if isinstance(entry, Measured) and entry.purpose != REFERENCE:
                batch.append(entry)
                if self.scan:
                    self.scan.add(entry)
            if isinstance(entry, Event) or len(batch) == _BATCH:
                self._add_readings(batch)
                batch = []
            if isinstance(entry, Event):
                self._add_event(entry)
            if time.perf_counter() > deadline:
                self._add_readings(batch)
                return False
        self._add_readings(batch)
        return True

    def _add_event(self, event: Event) -> None:
        self.last_event = event
        if event.kind == "fault":
            self.fault_times_s.append(event.time_s)
        elif event.kind == "restart":
            self._first_valid = self.count
            self._random_sum[:], self._random_count = 0, 0

    def _add_readings(self, batch: list[Measured]) -> None:
        if not batch:
            return
        first, last = self.count, self.count + len(batch)
        if last > len(self._times_s):
            self._times_s = _doubled(self._times_s)
            self._power_db, self._best_db = _doubled(self._power_db), _doubled(self._best_db)
        power_db = np.array([reading.power_db for reading in batch], dtype=float)
        self._times_s[first:last] = [reading.time_s for reading in batch]
        self._power_db[:, first:last] = self._best_db[:, first:last] = power_db.T
        self._best_db[:, first + np.flatnonzero([not each.shows_pattern for each in batch])] = np.nan
        carried = max(first - 1, self._first_valid)
        for user, best_db in zip(self.start.users, self._best_db[:, carried:last], strict=True):
            best_db[:] = best_so_far(best_db, lowest=role(self.start, user) == "null")
        random_db = power_db[[reading.purpose == "random" for reading in batch]]
        self._random_sum += db_to_power(random_db).sum(axis=0)
        self._random_count += len(random_db)
        self.count, self._newest = last, batch[-1]

    def now_db(self, user: int) -> float | None:
        return float(self._power_db[user, self.count - 1]) if self.count else None

    def best_db(self, user: int) -> float | None:
        return float(self._best_db[user, self.count - 1]) if self.count > self._first_valid else None

    def baseline_db(self, user: int) -> float | None:
        """Return the mean power of random patterns: of this run's, else as known beforehand."""
        if self._random_sum[user] > 0:
            return float(power_to_db(self._random_sum[user] / self._random_count))
        return self.start.baseline_db[user] if self.start.baseline_db else None

    def trace(
        self, user: int, buckets: int, span_s: tuple[float, float] = (0, math.inf)
    ) -> tuple[Reals, Reals, Reals]:
        """Time, power and best so far of the readings that outline `span_s`, and one past each end."""
        first, last = np.searchsorted(self._times_s[: self.count], span_s)
        first, last = max(first - 1, 0), min(last + 1, self.count)
        shown = first + outline(self._power_db[user, first:last], buckets)
        return self._times_s[shown], self._power_db[user, shown], self._best_db[user, shown]

    def recent_db(self, user: int, count: int) -> Reals:
        return self._power_db[user, max(self.count - count, 0) : self.count]

    def patterns(self) -> list[States]:
        """Return each surface's (rows, columns) pattern as last read; none before the first reading."""
        return grids(self.start, self._newest.patterns) if self._newest else []

    def progress(self) -> str:
        parts = [counted(self.count, "reading"), duration(self.time_s)]
        if self.scan and 1 < self.count < self.scan.size and not self.end:
            each_s = (self.time_s - self._times_s[0]) / (self.count - 1)
            parts.append(f"about {duration(each_s * (self.scan.size - self.count))} left")
        if self.fault_times_s:
            parts.append(counted(len(self.fault_times_s), "fault"))
        if self.end:
            parts.append(self.end.status)
        return ", ".join(parts)
