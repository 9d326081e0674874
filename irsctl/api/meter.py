"""Calling the user's measuring function, and noticing when what it returns is no power in dB."""

import math
from collections.abc import Callable

import numpy as np

from irsctl.search.protocol import Observation, Probe
from irsctl_units.arrays import States

MAX_FAILURES = 16  # in a row
_LIMIT_DB = 1000.0  # beyond it a number is no power in dB
_CODE = 1e30  # and from here on it is an instrument's code, such as 9.91E37
_FLOOR_DB = -300.0  # stands for -inf, the logarithm of an exact null
_JUDGED_AFTER = 8  # readings; fewer may be all positive or close together by chance
_MOST_WATTS = 0.1  # levels in dB that all lie between 0 and this would be a coincidence
_WIDEST_SPAN_DB = 150.0  # no receiver has such a range
_LINEAR_RATIO = 0.15  # random patterns read about 1% of a beam's power, and 10% of its amplitude
_CURE = "It must return dB: 10 * log10(power), or 20 * log10(amplitude)."


class Meter:
    """Answers a search's probes from `measure`, and keeps what it returns."""

    def __init__(self, measure: Callable[[States], object], shape: tuple[int, int], patience: int) -> None:
        self._measure, self._shape, self._patience = measure, shape, patience
        self._failures = 0
        self._numbers: list[float] = []  # as returned, without failures and instruments' codes
        self._lowest, self._highest = math.inf, -math.inf
        self.seen: list[Observation] = []
        self.readings_db: list[float] = []

    @property
    def patterns(self) -> States:
        """(readings, rows, columns), in the order measured."""
        return np.array([each.probe.states for each in self.seen], np.uint8).reshape(-1, *self._shape)

    def observe(self, probe: Probe) -> Observation:
        number = _number(self._measure(probe.states.reshape(self._shape).astype(np.uint8)))
        valid = number == -math.inf or abs(number) < _LIMIT_DB
        power_db = max(number, _FLOOR_DB) if valid else _FLOOR_DB
        self.readings_db.append(power_db if valid else math.nan)
        self.seen.append(Observation(probe, np.array([power_db]), valid=valid))
        if abs(number) < _CODE:
            self._numbers.append(number)
            self._lowest, self._highest = min(self._lowest, number), max(self._highest, number)
        if len(self._numbers) >= _JUDGED_AFTER:
            self.refuse_linear()
        self._failures = 0 if valid else self._failures + 1
        if self._failures == self._patience:
            self.refuse_linear()
            raise ValueError(
                f"measure gave no power in {self._failures} calls running. It must return a number in dB."
            )
        return self.seen[-1]

    def refuse_linear(self) -> None:
        """Raise ValueError if the numbers so far cannot be levels in dB."""
        lowest, highest = self._lowest, self._highest
        if not 0 <= lowest < highest:
            return
        span = f"measure returned {lowest:.3g} to {highest:.3g}"
        if highest < _MOST_WATTS and (highest > 2 * lowest or highest < _MOST_WATTS / 100):
            raise ValueError(f"{span}, which looks like watts or another linear unit. {_CURE}")
        # One or two wild numbers may be an instrument's glitches.
        if highest > _WIDEST_SPAN_DB and len(self._numbers) > 2:
            third = np.partition(self._numbers, -3)[-3]
            if third >= _LIMIT_DB or third - lowest > _WIDEST_SPAN_DB:
                raise ValueError(f"{span}, which looks like a linear power. {_CURE}")

    def linear_note(self) -> str | None:
        """Return a warning if the numbers could be levels in dB, but are far more like linear powers."""
        random = [each.power_db[0] for each in self.seen if each.valid and each.probe.purpose == "random"]
        on_a_floor = self._numbers.count(self._lowest) > 1 and self._lowest == 0
        if self._lowest < 0 or on_a_floor or len(self._numbers) < _JUDGED_AFTER or not random:
            return None
        if np.median(random) >= _LINEAR_RATIO * self._highest:
            return None
        # Levels in dB thin out towards their lowest, and linear powers crowd above zero.
        thin_tail = self._lowest > 0.1 and np.quantile(self._numbers, 0.1) > 1.5
        if thin_tail and np.ptp(random) > 2 and self._highest < 40:
            return None
        return (
            f"No gain is given: measure returned only positive numbers, from {self._lowest:.3g} to "
            f"{self._highest:.3g}, which look like a linear power or amplitude. {_CURE} If they are dB, "
            "subtract 100 from them."
        )


def _number(returned: object) -> float:
    """Return what `measure` gave as a float, and NaN for a reading that failed."""
    if returned is None:
        return math.nan
    value = np.asarray(returned)
    if value.size != 1 or value.dtype.kind not in "iuf":
        raise ValueError(f"measure returned {returned!r:.60}. It must return one real number, a power in dB.")
    return float(value.item())
