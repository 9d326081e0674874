"""The one loop that touches devices: set the pattern, settle, read, confirm, record."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from irsctl.bench.bursts import BurstSupport, burst_support, take_burst
from irsctl.bench.devices import Devices
from irsctl.bench.receivers import Receivers, mean_reading
from irsctl.bench.recovery import Recovery, blaming
from irsctl.bench.timing import HORIZON_S, MAX_LAG, NO_TONE_PROBLEM, Finding, Timing, TimingEstimator
from irsctl.bench.turning import Turntable, check_azimuth
from irsctl.runs.entries import REFERENCE, Burst, Event, EventKind, Measured
from irsctl.runs.writer import Recorder
from irsctl.search.protocol import Observation, Probe, Rig
from irsctl_calibration.model.link import LinkModel, pairs
from irsctl_drivers.interfaces import DeviceError, PatternTable, Reading, SetupError, Tunable
from irsctl_units.arrays import Complexes, Reals, States

_SILENT_PATTERNS = 16  # with no tone in so many, there is none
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
    if measured.burst is None:
        return Observation(probe, np.array(measured.power_db), field)
    links = tuple(LinkModel.from_json(link) if link else None for link in measured.burst.links)
    return Observation(
        replace(probe, capture_s=measured.burst.capture_s), np.array(measured.power_db), links=links
    )


class Loop:
    """A reading counts only once every board, the carrier and the table are confirmed to have held.

    The carrier comes on with the first reading. It goes off, and the table stops, when the `with` block ends.
    """

    def __init__(
        self,
        devices: Devices,
        timing: Timing | None = None,
        *,
        thorough: bool = False,
        recorder: Recorder | None = None,
    ) -> None:
        bench = devices.bench
        instant = all(surface.simulated for surface in bench.surfaces) and not bench.room.settle_s
        self.devices, self.layout, self.controls = devices, bench.layout, devices.controls
        self.recovery = Recovery(self.log, self.controls, bench.patience_s)
        self.table = Turntable(devices, devices.positioner) if devices.positioner else None
        self.tuned_hz: float | None = None  # None until the first retuning
        self.readings = self.bursts = 0  # a burst is also one reading
        self.on_reading: Callable[[], None] = lambda: None
        self._estimator = self.survey = TimingEstimator(
            timing or stated_timing(devices), thorough, 0.0 if instant else HORIZON_S, self.controls.sleep
        )
        self._receivers = Receivers(devices.receivers, self.log)
        self._recorder, self._thorough = recorder, thorough
        self._held: list[States | None] = [None] * len(devices.surfaces)
        self._carrier: tuple[complex, ...] | None = None  # the precoder in force; () for the default one
        self._transmitted = self._unsettled = self._mistuned = False
        self._flushed_readings_left = 0

    def __enter__(self) -> "Loop":
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        self.rest(error)

    def rest(self, error: BaseException | None = None) -> None:
        """Stop the table and switch the carrier off. A later reading switches it on again.

        If that fails, it is noted on `error`, the exception under way; without one it is raised.
        """
        failures = []
        for step in (self.table and self.table.halt, self._transmitted and self.silence):
            try:
                if step:
                    step()
            except DeviceError as failure:
                failures.append(str(failure))
        if failures and error is None:
            raise DeviceError("\n".join(failures))
        if failures and error is not None:
            error.add_note("\n".join(failures))

    def silence(self) -> None:
        """Switch the carrier off, whoever switched it on."""
        self._carrier = None
        self.devices.silence()
        self._transmitted = False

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

        self.controls.wait()
        return self._record("noise", patterns, self.recovery.persist(attempt))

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

    def leave(self, patterns: Sequence[States]) -> None:
        """Make sure that the boards hold `patterns`, without a reading."""

        def attempt(again: bool) -> None:
            self._write(patterns, again)
            self._confirm_boards()

        self.recovery.persist(attempt)

    def transmit(self, precoder: Complexes | None = None) -> None:
        """Switch the carrier on, without a reading."""

        def attempt(again: bool) -> None:
            self._retune()
            self._set_carrier(precoder, again)

        self.recovery.persist(attempt)

    def turn(self, azimuth_deg: float) -> None:
        """Turn the table, and return once it has arrived and settled."""
        check_azimuth(self.devices.bench, azimuth_deg)
        assert self.table is not None, "the positioner was not opened"
        table = self.table
        table.aim(azimuth_deg)
        self._estimator.break_sequence()
        try:
            self.recovery.persist(lambda _again: table.arrive(), refusals_last=True)
        except DeviceError:
            with suppress(DeviceError):  # the end of the run tries again, and tells
                table.halt()
            raise

    def tune(self, frequency_hz: float) -> None:
        """Retune the transmitter and every receiver. If one refuses, all stay at the old frequency."""
        transmitter, before_hz = self.devices.transmitter, self.tuned_hz
        if frequency_hz == (before_hz or self.layout.frequency_hz):
            self.tuned_hz = frequency_hz
            return
        if transmitter and not (
            isinstance(transmitter.driver, Tunable) or transmitter.spec.takes("frequency_hz")
        ):
            raise ValueError(
                "the transmitter's driver has one fixed frequency. Give it a method `retune`, or the "
                "argument frequency_hz."
            )
        self.tuned_hz, self._mistuned = frequency_hz, True
        self._estimator.break_sequence()
        try:
            self.recovery.persist(lambda _again: self._retune(), refusals_last=True)
        except BaseException as error:
            self.tuned_hz = before_hz  # at the latest, the next reading goes back there
            if isinstance(error, ValueError | SetupError):
                self.recovery.persist(lambda _again: self._retune())
            raise

    def read_back(self) -> list[States]:
        """Return the pattern that each board holds."""

        def attempt(_again: bool) -> list[States]:
            patterns = []
            for surface, mounted in zip(self.devices.surfaces, self.layout.surfaces, strict=True):
                with blaming(surface):
                    patterns.append(mounted.wiring.from_wire(surface.driver.read_back()))
            return patterns

        return self.recovery.persist(attempt)

    def preload(self, controls: Sequence[States]) -> None:
        """Offer patterns to each board that has a table for them."""
        by_surface = list(zip(*(self.layout.expand(states) for states in controls), strict=True))

        def attempt(_again: bool) -> None:
            for surface, mounted, patterns in zip(
                self.devices.surfaces, self.layout.surfaces, by_surface, strict=True
            ):
                if isinstance(surface.driver, PatternTable):
                    with blaming(surface):
                        surface.driver.preload([mounted.wiring.to_wire(pattern) for pattern in patterns])

        self.recovery.persist(attempt)

    def reconnect(self) -> None:
        """Close and open every device. After an interrupt, one may still owe the reply to an old request."""
        self._held, self._carrier = [None] * len(self._held), None
        for device in reversed(self.devices.all):  # all first, since some share a connection
            device.driver.close()
        for device in self.devices.all:
            self.recovery.reconnect(device)

    @property
    def burst_support(self) -> BurstSupport:
        """Whether the devices can take bursts, and at what slot."""
        shared = self.devices.shared
        if _BURST_SUPPORT not in shared:
            shared[_BURST_SUPPORT] = self.recovery.persist(lambda _again: burst_support(self.devices))
        return shared[_BURST_SUPPORT]

    @property
    def transmitting(self) -> bool:
        return self._carrier is not None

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

    def log(self, kind: EventKind, message: str, device: str = "") -> None:
        if self._recorder:
            self._recorder.append(Event(self._recorder.time_s, kind, message, device))

    def _take(self, patterns: Sequence[States], precoder: Complexes | None) -> list[Reading]:
        self.controls.wait()
        if self.timing_known or self._flushed_readings_left:
            reads = self.holding(patterns, self._read_timed, precoder)
            self._flushed_readings_left = max(self._flushed_readings_left - 1, 0)
        else:
            reads = self.recovery.persist(partial(self._read_step_response, patterns, precoder))
        self._receivers.count_silence()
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
            self.table.target_deg if self.table else None,
            self.tuned_hz,
            point,
            burst,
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

    def _prepare(self, patterns: Sequence[States], precoder: Complexes | None, again: bool) -> None:
        """Bring every device to the state that a reading needs. `again` trusts nothing set before."""
        self._retune()
        if self.table:
            self.table.arrive()
        self._set_carrier(precoder, again)
        self._write(patterns, again)

    def _retune(self) -> None:
        if self._mistuned:
            self._carrier = None  # a transmitter that is opened anew starts with its carrier off
            for radio in self.devices.radios:
                with blaming(radio):
                    radio.tune(self.tuned_hz or self.layout.frequency_hz)
            self._mistuned = False

    def _set_carrier(self, precoder: Complexes | None, again: bool) -> None:
        transmitter, wanted = self.devices.transmitter, () if precoder is None else tuple(precoder)
        if transmitter and (again or wanted != self._carrier):
            self._carrier, self._transmitted, self._unsettled = None, True, True
            with blaming(transmitter):
                transmitter.driver.start(precoder)
            self._carrier = wanted

    def _write(self, patterns: Sequence[States], again: bool) -> None:
        for index, (surface, pattern) in enumerate(zip(self.devices.surfaces, patterns, strict=True)):
            held = self._held[index]
            if again or held is None or not np.array_equal(held, pattern):
                self._held[index], self._unsettled = None, True
                with blaming(surface):
                    surface.driver.write(self.layout.surfaces[index].wiring.to_wire(pattern))
                self._held[index] = pattern.copy()

    def _confirm_boards(self) -> None:
        for surface in self.devices.surfaces:
            with blaming(surface):
                surface.driver.confirm()

    def _confirm(self) -> None:
        self._confirm_boards()
        if self.devices.transmitter and self._carrier is not None:
            with blaming(self.devices.transmitter):
                self.devices.transmitter.driver.confirm()
        if self.table:
            self.table.confirm()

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
        self._estimator.learn(response, stepped=changed and not again)
        if self.timing_known:
            timing = self.timing
            self.log(
                "note",
                f"settling {timing.settle_s or 0:g} s, stale reads {list(timing.lags)}, "
                f"averages {list(timing.averages)}",
            )
        return [mean_reading([row[user] for row in rows[:count]]) for user, count in enumerate(averages)]
