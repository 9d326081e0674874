"""Estimate the level of a held beam, the noise of its readings, and their mean."""

from collections import deque
from collections.abc import Iterable
from math import sqrt
from statistics import median

import numpy as np
from scipy.special import stdtrit

from irsctl_units.decibels import DB_PER_RATIO, db_to_power, power_to_db

_TOLERANCE_DB = 0.5  # the least fall to act on: a lower one holds the beam closer, with more probes
_SHORTEST_WINDOW, _LONGEST_WINDOW = 3, 64  # readings: a longer median is steadier, but sees a fall later
_MEDIAN_DIFFERENCE = 0.6745 * sqrt(6)  # median |second difference| of Gaussian noise of unit deviation
_BATCHES = 8  # the fewest that a long mean's error rests on: more are shorter, so less independent


class LevelMeter:
    """A running median of the level, over as few readings as the noise allows."""

    def __init__(self) -> None:
        self._levels: deque[float] = deque(maxlen=_LONGEST_WINDOW)
        self._differences: deque[float] = deque(maxlen=_LONGEST_WINDOW)
        self.noise_db = 0.0

    def add(self, level_db: float) -> None:
        # Second differences, so that a steady fall is not taken for noise.
        if len(self._levels) >= 2:
            self._differences.append(abs(level_db - 2 * self._levels[-1] + self._levels[-2]))
            self.noise_db = median(self._differences) / _MEDIAN_DIFFERENCE
        self._levels.append(level_db)

    def restart(self) -> None:
        """Discard the levels, and keep the estimate of the noise."""
        self._levels.clear()

    @property
    def settled(self) -> bool:
        return len(self._levels) >= self._window

    @property
    def level_db(self) -> float:
        """The median of the window, or of the last three readings if those are clearly lower."""
        levels = list(self._levels)
        slow, quick = median(levels[-self._window :]), median(levels[-_SHORTEST_WINDOW:])
        return quick if slow - quick > 3 * self.noise_db else slow

    @property
    def tolerance_db(self) -> float:
        """The smallest fall that is worth acting on."""
        return max(_TOLERANCE_DB, 5 * self.noise_db / sqrt(self._window))

    @property
    def _window(self) -> int:
        return int(min(max((4 * self.noise_db / _TOLERANCE_DB) ** 2, _SHORTEST_WINDOW), _LONGEST_WINDOW))


class RunningMean:
    """The mean in watts of any number of readings, with its error by the method of batch means.

    Readings that drift together would make the usual standard error too small. Means of long batches do not.
    """

    def __init__(self, levels_db: Iterable[float] = ()) -> None:
        self.count = 0
        self._batch_size = 1
        self._sums: list[float] = []  # the last batch may be incomplete
        for level_db in levels_db:
            self.add(level_db)

    def add(self, level_db: float) -> None:
        if self.count == 2 * _BATCHES * self._batch_size:
            self._sums = np.reshape(self._sums, (-1, 2)).sum(axis=1).tolist()
            self._batch_size *= 2
        if self.count % self._batch_size == 0:
            self._sums.append(0.0)
        self._sums[-1] += db_to_power(level_db)
        self.count += 1

    @property
    def mean_db(self) -> float:
        return float(power_to_db(sum(self._sums) / self.count))

    @property
    def error_db(self) -> float | None:
        """The half-width of a 95% interval, or None if there is only one reading."""
        whole = np.array(self._sums[: self.count // self._batch_size])
        if len(whole) < 2:
            return None
        relative = whole.std(ddof=1) / whole.mean() / sqrt(len(whole))
        return float(DB_PER_RATIO * stdtrit(len(whole) - 1, 0.975) * relative)
