"""The one loop that touches devices: set the pattern, settle, read, confirm, record."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from irsctl.bench.bursts import BurstSupport, burst_support, take_burst
from irsctl.bench.devices import Devices
from irsctl.bench.receivers import Receivers, mean_reading
from irsctl.bench.recovery import blaming
from irsctl.bench.state import BenchState
from irsctl.bench.timing import HORIZON_S, MAX_LAG, NO_TONE_PROBLEM, Finding, Timing, TimingEstimator
from irsctl.runs.entries import REFERENCE, Burst, Measured
from irsctl.runs.writer import Recorder
from irsctl.search.protocol import Observation, Probe, Rig
from irsctl_calibration.model.link import LinkModel, pairs
from irsctl_drivers.interfaces import TONE_IN_DOUBT, DeviceError, Reading
from irsctl_units.arrays import Complexes, Reals, States

_SILENT_PATTERNS = 16  # with no tone in so many, there is none
_MOST_DOUBTS = 8  # of one reading; without a transmitter, each is met with another random pattern
# A burst that decodes shows that the surfaces settle within a few slots. The readings that follow it wait
# so many slots and flush the receivers, which is quicker than measuring the timing unless they are many.
_SETTLING_SLOTS, _FLUSHED_READINGS = 10, 64
_BURST_SUPPORT = "burst support"  # its key in `Devices.shared`, so that the boards are asked only once

_Value = TypeVar("_Value")


def stated_timing(devices: Devices) -> Timing:
    """Return what the bench file says about taking a reading."""
    settles_s = [surface.spec.table.settle_s for surface in devices.surfaces]
    users = [receiver.spec.table for receiver in devices.receivers]
    stated_s = [settle_s for settle_s in settles_s if settle_s is not None]
    return Timing(
        max(stated_s, default=None),
        tuple(user.lag for user in users),
        tuple(user.averages or 1 for user in users),
    )


def observation(probe: Probe, measured: Measured) -> Observation:
    """Return what a strategy is told. It is made from the record's entry, so a replay tells it the same."""
    field = None
    if measured.field is not None:
        field = np.array([complex(*pair) if pair else complex("nan") for pair in measured.field])
    if measured.relative_phase:
        return Observation(probe, np.array(measured.power_db), relative_field=field)
    if measured.burst is None:
        return Observation(probe, np.array(measured.power_db), field)
    links = tuple(LinkModel.from_json(link) if link else None for link in measured.burst.links)
    return Observation(
        replace(probe, capture_s=measured.burst.capture_s), np.array(measured.power_db), links=links
    )


class Loop(BenchState):
    """A reading counts only once every board, the carrier and the table are confirmed to have held.

    The carrier comes on with the first reading.
    """

    def __init__(
        self,
        devices: Devices,
        timing: Timing | None = None,
        *,
        thorough: bool = False,
        recorder: Recorder | None = None,
    ) -> None:
        super().__init__(devices, recorder)
        bench = devices.bench
        instant = all(surface.simulated for surface in bench.surfaces) and not bench.room.settle_s
        self.readings = self.bursts = 0  # a burst is also one reading
        self.on_reading: Callable[[], None] = lambda: None
        # Each simulated read draws random numbers, so one more or less would change every later reading.
        self.repeatable = bench.emulated or all(user.simulated for user in bench.users)
        horizon_s = 0.0 if instant else HORIZON_S
        self._estimator = TimingEstimator(
            timing or stated_timing(devices), thorough, horizon_s, self.controls.sleep, self.repeatable
        )
        self.first_averages = self.timing.averages
        self._receivers = Receivers(devices.receivers, self.log, self.repeatable)
        self._thorough, self._flushed_readings_left = thorough, 0
        self._stepped_at = self.azimuth_deg, self.tuned_hz  # of the latest step response

    def observe(self, probe: Probe) -> Observation:
        """Answer a strategy's probe."""
        if probe.upcoming:
            self.preload(probe.upcoming)
        patterns = self.layout.expand(probe.states)
        if probe.purpose == "noise":
            return observation(probe, self.measure_noise(patterns))
        if probe.purpose == "burst":
            return observation(probe, self.measure_burst(patterns, probe.capture_s, probe.precoder))
        return observation(probe, self.measure(patterns, probe.purpose, probe.precoder))

    def measure(
        self,
        patterns: Sequence[States],
        purpose: str,
        precoder: Complexes | None = None,
        point: int | None = None,
    ) -> Measured:
        """Put one pattern on each surface, read every receiver and record that."""
        return self._record(purpose, patterns, self._take(patterns, precoder), precoder, point=point)

    def measure_noise(self, patterns: Sequence[States]) -> Measured:
        """Switch the carrier off and record each receiver's noise, as the mean in watts of many reads."""
        self.controls.wait()
        return self._record("noise", patterns, self._read_noise(patterns))

    def measure_burst(
        self, patterns: Sequence[States], capture_s: float, precoder: Complexes | None = None
    ) -> Measured:
        """Let each board play its cycle, and record every user's channel. The boards then hold `patterns`."""
        support = self.burst_support
        if (slot_s := support.slot_s) is None:
            raise ValueError(support.reason)
        self.controls.wait()
        reads, burst = self.holding(
            patterns,
            lambda: take_burst(self.devices, patterns, slot_s, capture_s, partial(self.log, "note")),
            precoder,
        )
        self._unsettled = True
        if any(burst.links) and self._receivers.flushable and not (self.timing_known or self._thorough):
            self._flushed_readings_left = _FLUSHED_READINGS
        return self._record("burst", patterns, reads, precoder, burst=burst)

    def holding(
        self, patterns: Sequence[States], action: Callable[[], _Value], precoder: Complexes | None = None
    ) -> _Value:
        """Return `action()`, done with the patterns set and the carrier on, and again after any fault."""

        def attempt(again: bool) -> _Value:
            self._prepare(patterns, precoder, again)
            self._settle()
            value = action()
            self._confirm()
            return value

        return self.recovery.persist(attempt)

    def repeat(self, count: int, patterns: Sequence[States], precoder: Complexes | None = None) -> Reals:
        """Return (count, users) powers in dB of one pattern, to judge the noise by. They are not recorded."""

        def read() -> list[float]:
            self.controls.wait()
            return [each.power_db for each in self._read_timed()]

        # One at a time: a fault must not throw away a long series, or it might never be finished.
        return np.array([self.holding(patterns, read, precoder) for _ in range(count)])

    def learn_timing(self) -> None:
        """Measure lag and settling now, on random patterns that are not recorded.

        A run needs this if its own patterns may be too few or too much alike to show them. A receiver that
        does not show the patterns' effect is given the longest lag, unless the bench file states its lag.
        """
        stated, rig, rng = stated_timing(self.devices), Rig(self.layout.panels), np.random.default_rng(0)
        while not self.timing_known:
            self._take(self.layout.expand(rig.random_states(rng)), None)
        lags = tuple(
            MAX_LAG if finding.problem and lag is None else finding.lag
            for finding, lag in zip(self.findings, stated.lags, strict=True)
        )
        self._estimator.timing = replace(self.timing, lags=lags)

    @property
    def burst_support(self) -> BurstSupport:
        """Whether the devices can take bursts, and at what slot."""
        shared = self.devices.shared
        if _BURST_SUPPORT not in shared:
            shared[_BURST_SUPPORT] = self.recovery.persist(lambda _again: burst_support(self.devices))
        return shared[_BURST_SUPPORT]

    @property
    def timing(self) -> Timing:
        """How readings are taken: as stated, or as measured so far."""
        return self._estimator.timing

    @property
    def timing_known(self) -> bool:
        return self._estimator.done

    @property
    def findings(self) -> list[Finding]:
        """What measuring the timing showed of each receiver; empty until then."""
        return self._estimator.findings

    @property
    def problems(self) -> dict[str, str]:
        """For each user whose readings are of no use, why."""
        findings = zip(self.devices.users, self.findings, strict=False)
        found = {user: finding.problem for user, finding in findings if finding.problem}
        return found | dict.fromkeys(self.without_tone(), NO_TONE_PROBLEM)

    def without_tone(self, patterns: int = _SILENT_PATTERNS) -> list[str]:
        """Return the users whose receivers have themselves found no tone for the last so many patterns."""
        counts = zip(self.devices.users, self._receivers.silent, strict=True)
        return [user for user, count in counts if count >= patterns]

    def _take(self, patterns: Sequence[States], precoder: Complexes | None) -> list[Reading]:
        """Read a pattern, and again for as long as a receiver may have read a spur."""
        for tries in range(_MOST_DOUBTS + 1):
            if tries:
                self._single_out_tone(patterns, precoder, np.random.default_rng(tries - 1))
            reads = self._take_once(patterns, precoder)
            users = zip(self.devices.receivers, reads, strict=True)
            if not (doubted := [each.spec.place for each, read in users if TONE_IN_DOUBT in read.notes]):
                self._receivers.count_silence()
                return reads
        raise DeviceError(
            f"[{doubted[0]}] cannot tell the tone from other lines. Narrow its search_hz, move "
            "the frequency a little, or let irsctl switch the carrier with a [transmitter]."
        )

    def _single_out_tone(
        self, patterns: Sequence[States], precoder: Complexes | None, rng: np.random.Generator
    ) -> None:
        """Show the receivers which line is the tone: it goes off with the carrier, and a pattern moves it."""
        if self.devices.transmitter:
            self._read_noise(patterns)
        else:
            other = self.layout.expand(Rig(self.layout.panels).random_states(rng))
            self.holding(other, lambda: self._receivers.read(self._estimator.safe_lags), precoder)
        self._estimator.break_sequence()

    def _read_noise(self, patterns: Sequence[States]) -> list[Reading]:
        transmitter = self.devices.transmitter
        if transmitter is None:
            raise ValueError("the noise is measured with the carrier off. Add a [transmitter] to the bench.")

        def attempt(again: bool) -> list[Reading]:
            self._retune()
            self._write(patterns, again)
            self._carrier, self._unsettled = None, True
            with blaming(transmitter):
                transmitter.driver.stop()
            self._settle()
            return self._receivers.read_noise(self._estimator.safe_lags)

        return self.recovery.persist(attempt)

    def _take_once(self, patterns: Sequence[States], precoder: Complexes | None) -> list[Reading]:
        self.controls.wait()
        if self.timing_known or self._flushed_readings_left:
            reads = self.holding(patterns, self._read_timed, precoder)
            self._flushed_readings_left = max(self._flushed_readings_left - 1, 0)
        else:
            reads = self.recovery.persist(partial(self._read_step_response, patterns, precoder))
        return reads

    def _record(
        self,
        purpose: str,
        patterns: Sequence[States],
        reads: Sequence[Reading],
        precoder: Complexes | None = None,
        *,
        point: int | None = None,
        burst: Burst | None = None,
    ) -> Measured:
        fields = [None if read.field is None else pairs(read.field) for read in reads]
        measured = Measured(
            self._recorder.time_s if self._recorder else 0.0,
            purpose,
            self.layout.to_hex(patterns),
            [float(read.power_db) for read in reads],
            fields if any(fields) else None,
            None if precoder is None else pairs(precoder),
            self.azimuth_deg,
            self.tuned_hz,
            point,
            burst,
            any(read.relative_phase for read in reads),
        )
        if self._recorder:
            self._recorder.append(measured)
        if not measured.shows_pattern:
            self._estimator.break_sequence()
        if purpose != REFERENCE:
            self.readings += 1
            self.bursts += burst is not None
            self.on_reading()
        return measured

    def _settle(self) -> None:
        if self._unsettled and self.timing.settle_s:
            self.controls.sleep(self.timing.settle_s)
        if self._unsettled and self._flushed_readings_left:
            self.controls.sleep(_SETTLING_SLOTS * (self.burst_support.slot_s or 0.0))
            self._receivers.flush()
        self._unsettled = False

    def _read_timed(self) -> list[Reading]:
        return self._receivers.read([lag or 0 for lag in self.timing.lags], self.timing.averages)

    def _read_step_response(
        self, patterns: Sequence[States], precoder: Complexes | None, again: bool
    ) -> list[Reading]:
        """Read a pattern while the timing is not known yet, and learn from that."""
        self._prepare(patterns, precoder, again)
        changed, averages = self._unsettled, self.timing.averages
        response = self._estimator.take(self._receivers.read, changed)
        rows = [response.reads[-1]] + [
            self._receivers.read([0] * len(averages)) for _ in range(max(averages) - 1)
        ]
        self._confirm()
        self._unsettled = False
        before, self._stepped_at = self._stepped_at, (self.azimuth_deg, self.tuned_hz)
        self._estimator.learn(response, stepped=changed and not again and before == self._stepped_at)
        if self.timing_known:
            self.log("note", self.timing.in_words())
        return [mean_reading([row[user] for row in rows[:count]]) for user, count in enumerate(averages)]
