"""Measuring lag, settling time and noise on the first patterns of a run, at no cost in patterns.

This is a step response, pooled over several changes of pattern. Each of those patterns is read several
times, and the last reads give its level. Where an earlier read lies between the previous pattern's level
and this one's shows how stale it was. Lag comes first, after a wait that outlasts any settling; then
settling, with the lag taken out.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from irsctl_drivers.interfaces import NO_TONE, Reading
from irsctl_units.arrays import Flags, Reals
from irsctl_units.decibels import amplitude_to_db, db_to_amplitude, db_to_power, power_to_db

# The limits of what is measured. Higher ones cover slower benches, and lengthen the start of every run.
HORIZON_S, MAX_LAG = 0.15, 6
NO_TONE_PROBLEM = "there is no tone, only noise. Check the transmitter, the antennas and frequency_hz."

_DELAYS_S = (0.0, 0.001, 0.002, 0.004, 0.008, 0.016, 0.032, 0.064, 0.1)  # at which settling is sampled
_TAIL = 4  # reads that give a pattern's level and the noise
_LAG_STEPS, _SETTLE_STEPS, _SILENT_STEPS = 32, 6, 12  # the most steps to spend on a noisy or silent receiver
_CONFIRMING_STEPS = 7  # before any staleness is believed, so that a few disturbed steps are outvoted
_OUTLIER_SIGMAS = 5.0  # a read so far out is a glitch; fewer would also drop honest reads of a weak link
_SETTLED = 0.05  # of a step that may remain; less is lost in the noise of a few steps
_FADING_SHARE = 0.4  # of a step; fading seldom mimics more, and too short a wait costs more than too long
_LAG_RESOLUTION = 1 / 8  # of a step
_WANTED_SNR_DB, _MAX_AVERAGES = 12, 16  # averaging towards a higher SNR slows every reading

ReadAll = Callable[[Sequence[int]], list[Reading]]  # every receiver, after discarding so many reads of each


@dataclass(frozen=True)
class Timing:
    """How to take a reading. None stands for not known yet."""

    settle_s: float | None
    lags: tuple[int | None, ...]  # per user: stale reads to discard
    averages: tuple[int, ...]

    def in_words(self) -> str:
        lags, averages = (", ".join(map(str, each)) for each in (self.lags, self.averages))
        return f"wait {1000 * (self.settle_s or 0):g} ms; stale reads {lags}; averages {averages}"


@dataclass(frozen=True)
class Finding:
    """What the first patterns showed of one receiver."""

    lag: int
    averages: int
    snr_db: float  # for those patterns
    repeat_db: float  # standard deviation of repeated reads
    headroom_db: float | None
    problem: str | None


@dataclass(frozen=True, eq=False)
class StepResponse:
    """Successive reads of one pattern."""

    reads: list[list[Reading]]  # (reads, users); the last _TAIL are settled
    times_s: list[float]  # since the latch, when each of the others began

    @cached_property
    def amplitudes(self) -> Reals:
        return db_to_amplitude(np.array([[read.power_db for read in row] for row in self.reads]))

    @cached_property
    def level(self) -> Reals:
        return self.amplitudes[-_TAIL:].mean(axis=0)


class _Steps:
    """Step responses, and the staleness that they show together. Arrays end in an axis of users."""

    def __init__(self, limit: int, resolution: float) -> None:
        self.responses: list[StepResponse] = []
        self._steps: list[Reals] = []  # the previous pattern's level less this one's
        self._limit, self._resolution = limit, resolution

    def add(self, response: StepResponse, before: Reals) -> None:
        self.responses.append(response)
        self._steps.append(before - response.level)

    @property
    def noise(self) -> Reals:
        """Standard deviation of one read's amplitude, leaving out responses with a glitch."""
        variances = np.array([each.amplitudes[-_TAIL:].var(axis=0, ddof=1) for each in self.responses])
        variance = variances.mean(
            axis=0, where=variances <= _OUTLIER_SIGMAS**2 * np.median(variances, axis=0)
        )
        return np.maximum(np.sqrt(variance), 1e-3 * np.mean([each.level for each in self.responses], axis=0))

    @property
    def uncertainty(self) -> Reals:
        """Standard deviation of `staleness`."""
        noise = self.noise
        return noise / np.maximum(np.linalg.norm(self._steps, axis=0), 1e-3 * noise)

    @property
    def misfit(self) -> Reals:
        """(reads, users): the standard deviation of `staleness` that its residuals imply.

        It exceeds `uncertainty` where the room fades, which moves a level by more than quick repeats show.
        """
        residuals = self._offsets - self.staleness * np.array(self._steps)[:, None]
        deviation = np.median(abs(residuals), axis=0) / 0.6745  # a robust standard deviation
        return deviation / np.maximum(np.linalg.norm(self._steps, axis=0), 1e-300)

    def enough(self, stale: Callable[[], Flags]) -> bool:
        """Return whether the evidence suffices. `stale` gives the reads that would be taken for stale."""
        count = len(self.responses)
        last_reads = self.responses[-1].reads[-1]
        if count >= self._limit or (
            count >= _SILENT_STEPS and all(NO_TONE in read.notes for read in last_reads)
        ):
            return True
        precise = count >= 3 and bool(np.all(self.uncertainty < self._resolution))
        return precise and (count >= _CONFIRMING_STEPS or not stale().any())

    @property
    def _offsets(self) -> Reals:
        """(responses, reads, users): how far each read lay from its pattern's level."""
        return np.array([each.amplitudes[:-_TAIL] - each.level for each in self.responses])

    @property
    def astray(self) -> Flags:
        """(reads, users): whether most patterns were still off their level, to whichever side."""
        limit = np.maximum(_SETTLED * np.median(np.abs(self._steps), axis=0), 3 * self.noise)
        return np.median(abs(self._offsets), axis=0) > limit

    @property
    def staleness(self) -> Reals:
        """(reads, users): 1 where a read showed the previous pattern, 0 where it showed the new one.

        It is the least-squares slope of each read's offset against the step. Reads far from the median slope
        are left out: a tone that is lost for a moment would otherwise pass for a lag.
        """
        offsets = self._offsets
        steps = np.broadcast_to(np.array(self._steps)[:, None], offsets.shape)
        kept = np.ones(offsets.shape, dtype=bool)
        if len(steps) >= _CONFIRMING_STEPS:
            slopes = np.divide(offsets, steps, out=np.zeros(offsets.shape), where=steps != 0)
            weights = np.minimum(abs(steps), np.median(abs(steps), axis=0)) + 1e-300
            median = np.quantile(slopes, 0.5, axis=0, weights=weights, method="inverted_cdf")
            kept = abs(offsets - median * steps) <= _OUTLIER_SIGMAS * self.noise + 0.1 * abs(steps)
        return np.sum(kept * steps * offsets, axis=0) / np.maximum(np.sum(kept * steps**2, axis=0), 1e-300)

    @property
    def effect(self) -> Flags:
        """Whether the patterns' means vary three times as much as noise alone would make them.

        Stale reads count too: they show the effect of the pattern before.
        """
        means = [each.amplitudes.mean(axis=0) for each in self.responses]
        variance = np.var([self.responses[0].level + self._steps[0], *means], axis=0, ddof=1)
        return variance > 3 * self.noise**2 / len(self.responses[0].reads)


class TimingEstimator:
    """Finds whatever `stated` leaves open. If `thorough`, it measures all, and `stated` is only a floor.

    If `repeatable`, the number of reads never depends on how long they take.
    """

    def __init__(
        self,
        stated: Timing,
        thorough: bool = False,
        horizon_s: float = HORIZON_S,
        sleep: Callable[[float], None] = time.sleep,
        repeatable: bool = False,
    ) -> None:
        self.timing = stated
        self.findings: list[Finding] = []
        self._thorough, self._horizon_s, self._sleep = thorough, horizon_s, sleep
        self._last_read_s = math.inf if repeatable else horizon_s
        self._times_settling = horizon_s > 0 and (thorough or stated.settle_s is None)
        self._wait_s = max(stated.settle_s or 0.0, horizon_s if self._times_settling else 0.0)
        self._lag_steps, self._settle_steps = (
            _Steps(_LAG_STEPS, _LAG_RESOLUTION),
            _Steps(_SETTLE_STEPS, 1 / 20),
        )
        self._level: Reals | None = None
        self.done = not (thorough or self._times_settling or None in stated.lags)

    @property
    def safe_lags(self) -> list[int]:
        """Each receiver's lag, or the longest that is measured while it is not known."""
        return [MAX_LAG if lag is None else lag for lag in self.timing.lags]

    def take(self, read_all: ReadAll, changed: bool) -> StepResponse:
        """Read the pattern just latched. The last read can be trusted."""
        latched = time.perf_counter()
        reads: list[list[Reading]] = []
        times_s: list[float] = []
        if not self.findings:
            self._sleep(self._wait_s if changed else 0)
            beyond = [max(lag - MAX_LAG, 0) for lag in self.safe_lags]  # of a stated lag
            reads = [read_all(beyond)] + [read_all([0] * len(beyond)) for _ in range(MAX_LAG + _TAIL - 1)]
            return StepResponse(reads, [])
        for delay_s in _DELAYS_S:
            self._sleep(max(0.0, latched + delay_s - time.perf_counter()))
            if times_s and times_s[-1] > self._last_read_s:  # a slow receiver has outlasted the horizon
                reads.append(reads[-1])
                times_s.append(times_s[-1])
            else:
                times_s.append(time.perf_counter() - latched)
                reads.append(read_all(self.safe_lags))
        self._sleep(max(0.0, latched + self._wait_s - time.perf_counter()))
        return StepResponse(reads + [read_all(self.safe_lags) for _ in range(_TAIL)], times_s)

    def learn(self, response: StepResponse, stepped: bool) -> None:
        """Add a step response. `stepped` says that the pattern changed once, without a fault, before it."""
        before, self._level = self._level, response.level
        if before is None or not stepped:
            return
        if self.findings:
            self._settle_steps.add(response, before)
            if self._settle_steps.enough(self._unsettled) and not self._may_be_fading():
                self._conclude_settling()
                self.done = True
        else:
            self._lag_steps.add(response, before)
            if self._lag_steps.enough(self._lag_in_doubt):
                self._conclude_lag()
                self.done = not self._times_settling or all(finding.problem for finding in self.findings)

    def break_sequence(self) -> None:
        """Leave out the step to the next pattern: something other than the pattern has changed the level."""
        self._level = None

    def _stale_reads(self) -> NDArray[np.intp]:
        """Return each user's lag: the change point that best parts stale reads from the fresh ones after."""
        evidence = np.clip(self._lag_evidence(), -1, 1)
        return np.argmax(np.pad(evidence, ((1, 0), (0, 0))).cumsum(axis=0), axis=0)

    def _lag_evidence(self) -> Reals:
        """Return (reads, users), above 0 where a read looks stale."""
        steps = self._lag_steps
        return steps.staleness / np.clip(4 * np.maximum(steps.uncertainty, steps.misfit), 0.15, 0.5) - 1

    def _lag_in_doubt(self) -> Flags:
        """Return where a read looks stale, or the noise matters: its first estimate may be half the truth."""
        return (self._lag_evidence() > 0) | (2 * self._lag_steps.uncertainty > _LAG_RESOLUTION)

    def _may_be_fading(self) -> bool:
        """Return whether what looks like settling is within the scatter, and more steps may yet tell."""
        steps = self._settle_steps
        unclear = (steps.staleness[0] > _FADING_SHARE) & (steps.staleness[0] < 4 * steps.misfit[0])
        return len(steps.responses) < _LAG_STEPS // 2 and bool(unclear.any())

    def _unsettled(self) -> Flags:
        """Return (reads,), true at the delays at which the surface had not settled for some user."""
        steps, usable = self._settle_steps, [not finding.problem for finding in self.findings]
        limit = np.maximum(4 * steps.uncertainty, np.clip(4 * steps.misfit, _SETTLED, _FADING_SHARE))
        stale = steps.staleness > limit
        # Between two fields of unlike phase the amplitude dips, and crosses its new level early.
        return (stale | (stale[0] & steps.astray))[:, usable].any(axis=1)

    def _conclude_lag(self) -> None:
        self.findings = [self._finding(user, int(lag)) for user, lag in enumerate(self._stale_reads())]
        lags, averages = zip(*((each.lag, each.averages) for each in self.findings), strict=True)
        self.timing = Timing(self.timing.settle_s, lags, averages)

    def _finding(self, user: int, stale_reads: int) -> Finding:
        steps = self._lag_steps
        reads = [row[user] for each in steps.responses for row in each.reads[-_TAIL:]]
        amplitude = math.sqrt(np.mean([each.level[user] ** 2 for each in steps.responses]))
        scatter = float(steps.noise[user] / amplitude)
        snr_db = -float(power_to_db(2 * scatter**2))
        problem = _problem(reads, bool(steps.effect[user]), scatter)
        averages = self.timing.averages[user]
        if self._thorough and not problem:
            averages = max(averages, min(_MAX_AVERAGES, math.ceil(db_to_power(_WANTED_SNR_DB - snr_db))))
        headrooms = [read.headroom_db for read in reads if read.headroom_db is not None]
        repeat_db = float(amplitude_to_db(1 + scatter))
        lag = max(0 if problem else stale_reads, self.timing.lags[user] or 0)
        return Finding(lag, averages, snr_db, repeat_db, min(headrooms, default=None), problem)

    def _conclude_settling(self) -> None:
        times_s = np.median([each.times_s for each in self._settle_steps.responses], axis=0)
        first_good = int(np.argmin(np.append(self._unsettled(), False)))
        settled_s = min(float(np.append(times_s, self._horizon_s)[first_good]), self._horizon_s)
        settle_s = round(1.5 * settled_s, 4) if first_good else 0.0  # noise hides the last of the settling
        self.timing = Timing(
            max(settle_s, self.timing.settle_s or 0.0), self.timing.lags, self.timing.averages
        )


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
