"""Estimate the level of a held beam, and the noise of its readings."""

from collections import deque
from math import sqrt
from statistics import median

_TOLERANCE_DB = 0.5  # the least fall to act on: a lower one holds the beam closer, with more probes
_SHORTEST_WINDOW, _LONGEST_WINDOW = 3, 64  # readings: a longer median is steadier, but sees a fall later
_MEDIAN_DIFFERENCE = 0.6745 * sqrt(6)  # median |second difference| of Gaussian noise of unit deviation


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
