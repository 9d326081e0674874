"""Measuring lag, settling time and noise on the first patterns of a run, at no cost in patterns.

Each of those patterns is read several times. The last reads give its level. Where the earlier ones lie
between the previous pattern's level and this one's, pooled over patterns, shows how stale they were.
Lag comes first, after a wait that outlasts any settling; then settling, with the lag taken out.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from irsctl_drivers.interfaces import NO_TONE, Reading
from irsctl_units.arrays import Flags, Reals

HORIZON_S = 0.15  # the longest settling time that is measured
_SLOTS_S = (0.0, 0.001, 0.002, 0.004, 0.008, 0.016, 0.032, 0.064, 0.1)
MAX_LAG, _TAIL = 6, 4
_LAG_STEPS, _SETTLE_STEPS, _SILENT_STEPS = 32, 6, 12
_WANTED_SNR_DB, _MAX_AVERAGES = 12, 16

ReadAll = Callable[[Sequence[int]], list[Reading]]  # every receiver, after discarding so many reads of each


@dataclass(frozen=True)
class Timing:
    """How to take a reading. None stands for not known yet."""

    settle_s: float | None
    lags: tuple[int | None, ...]  # per user: stale reads to discard
    averages: tuple[int, ...]


@dataclass(frozen=True)
class Finding:
    """What the survey saw of one receiver."""

    lag: int
    averages: int
    snr_db: float  # for the patterns surveyed
    repeat_db: float  # standard deviation of repeated reads
    headroom_db: float | None
    problem: str | None


@dataclass(frozen=True, eq=False)
class Burst:
    reads: list[list[Reading]]  # (reads, users); the last _TAIL are settled
    times_s: list[float]  # since the latch, when each of the others began

    @property
    def amplitudes(self) -> Reals:
        return 10 ** (np.array([[read.power_db for read in row] for row in self.reads]) / 20)

    @property
    def level(self) -> Reals:
        return self.amplitudes[-_TAIL:].mean(axis=0)


class _Steps:
    """Bursts that each followed a change of pattern."""

    def __init__(self, limit: int, resolution: float) -> None:
        self.bursts: list[Burst] = []
        self._steps: list[Reals] = []
        self._limit, self._resolution = limit, resolution

    def add(self, burst: Burst, before: Reals) -> None:
        self.bursts.append(burst)
        self._steps.append(before - burst.level)

    @property
    def noise(self) -> Reals:
        """(users,) standard deviation of one read's amplitude."""
        variance = np.mean([burst.amplitudes[-_TAIL:].var(axis=0, ddof=1) for burst in self.bursts], axis=0)
        return np.maximum(np.sqrt(variance), 1e-3 * np.mean([burst.level for burst in self.bursts], axis=0))

    @property
    def uncertainty(self) -> Reals:
        """(users,) standard deviation of `staleness`."""
        return self.noise / np.maximum(np.linalg.norm(self._steps, axis=0), 1e-3 * self.noise)

    @property
    def enough(self) -> bool:
        count = len(self.bursts)
        silent = count >= _SILENT_STEPS and all(NO_TONE in read.notes for read in self.bursts[-1].reads[-1])
        return (
            silent
            or count >= self._limit
            or (count >= 2 and bool(np.all(self.uncertainty < self._resolution)))
        )

    @property
    def staleness(self) -> Reals:
        """(reads, users): 1 where a read showed the previous pattern, 0 where it showed the new one."""
        steps = np.array(self._steps)
        offsets = np.array([burst.amplitudes[:-_TAIL] - burst.level for burst in self.bursts])
        return np.einsum("tu,tru->ru", steps, offsets) / np.maximum((steps**2).sum(axis=0), 1e-300)

    @property
    def effect(self) -> Flags:
        """(users,) whether the levels vary twice as much as noise alone would make them."""
        levels = [self.bursts[0].level + self._steps[0], *(burst.level for burst in self.bursts)]
        return np.var(levels, axis=0, ddof=1) > 2 * self.noise**2 / _TAIL


class TimingSurvey:
    """Finds whatever `stated` leaves open. If `thorough`, it measures all, and `stated` is only a floor."""

    def __init__(self, stated: Timing, thorough: bool = False, horizon_s: float = HORIZON_S) -> None:
        self.timing = stated
        self.findings: list[Finding] = []
        self._thorough, self._horizon_s = thorough, horizon_s
        self._times_settling = horizon_s > 0 and (thorough or stated.settle_s is None)
        self._wait_s = max(stated.settle_s or 0.0, horizon_s if self._times_settling else 0.0)
        self._lag_steps, self._settle_steps = _Steps(_LAG_STEPS, 1 / 8), _Steps(_SETTLE_STEPS, 1 / 20)
        self._level: Reals | None = None
        self.done = not (thorough or self._times_settling or None in stated.lags)

    def take(self, read_all: ReadAll, changed: bool) -> Burst:
        """Read the pattern just latched. The burst's last read can be trusted."""
        latched = time.monotonic()
        reads: list[list[Reading]] = []
        times_s: list[float] = []
        if not self.findings:
            time.sleep(self._wait_s if changed else 0)
            return Burst([read_all([0] * len(self.timing.lags)) for _ in range(MAX_LAG + _TAIL)], [])
        lags = [lag or 0 for lag in self.timing.lags]
        for slot_s in _SLOTS_S:
            time.sleep(max(0.0, latched + slot_s - time.monotonic()))
            if times_s and times_s[-1] > self._horizon_s:  # a slow receiver has already outlasted the horizon
                reads.append(reads[-1])
                times_s.append(times_s[-1])
            else:
                times_s.append(time.monotonic() - latched)
                reads.append(read_all(lags))
        time.sleep(max(0.0, latched + self._wait_s - time.monotonic()))
        return Burst(reads + [read_all(lags) for _ in range(_TAIL)], times_s)

    def learn(self, burst: Burst, stepped: bool) -> None:
        """`stepped` says that the pattern changed, once and without a fault, since the previous burst."""
        before, self._level = self._level, burst.level
        if before is None or not stepped:
            return
        steps = self._settle_steps if self.findings else self._lag_steps
        steps.add(burst, before)
        if not steps.enough:
            return
        if self.findings:
            self._conclude_settling()
            self.done = True
        else:
            self._conclude_lag()
            self.done = not self._times_settling or all(finding.problem for finding in self.findings)

    def break_sequence(self) -> None:
        """Leave out the step to the next pattern: something other than the pattern has changed the level."""
        self._level = None

    def _conclude_lag(self) -> None:
        self.findings = [self._finding(user) for user in range(len(self.timing.lags))]
        lags, averages = zip(*((each.lag, each.averages) for each in self.findings), strict=True)
        self.timing = Timing(self.timing.settle_s, lags, averages)

    def _finding(self, user: int) -> Finding:
        steps = self._lag_steps
        reads = [row[user] for burst in steps.bursts for row in burst.reads[-_TAIL:]]
        amplitude = math.sqrt(np.mean([burst.level[user] ** 2 for burst in steps.bursts]))
        scatter = float(steps.noise[user] / amplitude)
        snr_db = -10 * math.log10(2 * scatter**2)
        problem = _problem(reads, bool(steps.effect[user]), scatter)
        stale = np.flatnonzero(steps.staleness[:, user] > np.clip(4 * steps.uncertainty[user], 0.15, 0.5))
        lag = int(stale[-1]) + 1 if len(stale) and not problem else 0
        averages = self.timing.averages[user]
        if self._thorough and not problem:
            averages = max(averages, min(_MAX_AVERAGES, math.ceil(10 ** ((_WANTED_SNR_DB - snr_db) / 10))))
        headrooms = [read.headroom_db for read in reads if read.headroom_db is not None]
        repeat_db = 20 * math.log10(1 + scatter)
        lag = max(lag, self.timing.lags[user] or 0)
        return Finding(lag, averages, snr_db, repeat_db, min(headrooms, default=None), problem)

    def _conclude_settling(self) -> None:
        steps = self._settle_steps
        usable = [not finding.problem for finding in self.findings]
        unsettled = (steps.staleness > np.maximum(0.05, 4 * steps.uncertainty))[:, usable].any(axis=1)
        times_s = np.append(np.median([burst.times_s for burst in steps.bursts], axis=0), self._horizon_s)
        first_good = int(np.argmin(np.append(unsettled, False)))
        # Noise hides the last of the settling, hence the margin.
        settle_s = round(1.5 * min(float(times_s[first_good]), self._horizon_s), 4) if first_good else 0.0
        self.timing = Timing(
            max(settle_s, self.timing.settle_s or 0.0), self.timing.lags, self.timing.averages
        )


NO_TONE_PROBLEM = "there is no tone, only noise. Check the transmitter, the antennas and frequency_hz."


def _problem(reads: list[Reading], effect: bool, scatter: float) -> str | None:
    # The amplitude of noise alone scatters by half its mean.
    if all(NO_TONE in read.notes for read in reads) or (not effect and scatter > 0.3):
        return NO_TONE_PROBLEM
    if not effect:
        return (
            "the surface has no effect on the reading. Check its supply, that both antennas face it, "
            "and that there is a tone above the noise floor."
        )
    return None
