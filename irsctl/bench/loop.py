"""The one loop that touches devices: set the pattern, settle, read, confirm, record."""

import time
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from irsctl.bench.controls import Controls
from irsctl.bench.devices import Connection, Devices
from irsctl.bench.recovery import Recovery, blaming
from irsctl.bench.timing import HORIZON_S, MAX_LAG, NO_TONE_PROBLEM, Finding, Timing, TimingSurvey
from irsctl.runs.entries import Burst, Event, Measured
from irsctl.runs.writer import Recorder
from irsctl.search.protocol import Observation, Probe
from irsctl_calibration.model.link import LinkModel, pairs
from irsctl_drivers.interfaces import NO_TONE, DeviceError, PatternTable, Reading, Receiver
from irsctl_units.arrays import Complexes, Reals, States
from irsctl_units.decibels import amplitude_to_db, mean_db

_SILENT_PATTERNS = 16  # with no tone in so many, there is none
# One read of noise scatters by 100%, and the mean of 64 by 0.5 dB. A slow receiver stops sooner.
_MOST_NOISE_READS, _FEWEST_NOISE_READS, _NOISE_TIME_S = 64, 8, 1.0


def stated_timing(devices: Devices) -> Timing:
    """What the bench file says about taking a reading."""
    settles_s = [surface.spec.table.settle_s for surface in devices.surfaces]
    users = [receiver.spec.table for receiver in devices.receivers]
    stated_s = [settle_s for settle_s in settles_s if settle_s is not None]
    return Timing(
        max(stated_s, default=None),
        tuple(user.lag for user in users),
        tuple(user.averages or 1 for user in users),
    )


def mean_reading(reads: Sequence[Reading]) -> Reading:
    """The mean in watts; coherent reads are averaged as fields, which also averages the noise away."""
    if len(reads) == 1:
        return reads[0]
    fields = [read.field for read in reads if read.field is not None]
    field = sum(fields, 0j) / len(reads)
    if field and len(fields) == len(reads):
        return Reading(float(amplitude_to_db(field)), field)
    return Reading(float(mean_db([read.power_db for read in reads])))


def observation(probe: Probe, measured: Measured) -> Observation:
    """What a strategy is told. It is made from the record's entry, so that a replay tells it the same."""
    field = None
    if measured.field is not None:
        field = np.array([complex(*pair) if pair else complex("nan") for pair in measured.field])
    saved = measured.burst.links if measured.burst else ()
    links = tuple(LinkModel.from_json(link) if link else None for link in saved)
    return Observation(probe, np.array(measured.power_db), field, links=links)


class Loop:
    """A reading counts only once every board and the carrier are confirmed to have held through it.

    The carrier comes on with the first reading, and goes off when the `with` block ends.
    """

    def __init__(
        self,
        devices: Devices,
        timing: Timing | None = None,
        *,
        thorough: bool = False,
        recorder: Recorder | None = None,
        controls: Controls | None = None,
    ) -> None:
        bench = devices.bench
        instant = all(surface.simulated for surface in bench.surfaces) and not bench.room.settle_s
        self.devices, self.layout = devices, bench.layout
        self.survey = TimingSurvey(timing or stated_timing(devices), thorough, 0.0 if instant else HORIZON_S)
        self.controls = controls or Controls()
        self.recovery = Recovery(self.log, self.controls, bench.patience_s)
        self.readings = 0
        self.on_reading: Callable[[], None] = lambda: None
        self._recorder = recorder
        self._held: list[States | None] = [None] * len(devices.surfaces)
        self._carrier: tuple[complex, ...] | None = None  # the precoder in force; () for the default one
        self._transmitted = False
        self._notes = [frozenset[str]()] * len(devices.receivers)
        self._silent = [0] * len(devices.receivers)

    def __enter__(self) -> "Loop":
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        try:
            if self._transmitted:
                self.devices.silence()
        except DeviceError as failure:
            if error is None:
                raise
            error.add_note(str(failure))

    def observe(self, probe: Probe) -> Observation:
        if probe.upcoming:
            self.preload(probe.upcoming)
        patterns = self.layout.expand(probe.states)
        if probe.purpose == "noise":
            return observation(probe, self.measure_noise(patterns))
        return observation(probe, self.measure(patterns, probe.purpose, probe.precoder))

    def measure(
        self, patterns: Sequence[States], purpose: str, precoder: Complexes | None = None
    ) -> Measured:
        """Put one pattern on each surface and read every receiver."""

        def attempt(again: bool) -> list[Reading]:
            changed = self._set_carrier(precoder, again) | self._write(patterns, again)
            if not self.survey.done:
                return self._read_surveying(changed, again)
            self._settle(changed)
            reads = self._read_timed()
            self._confirm()
            return reads

        self.controls.wait()
        reads = self.recovery.persist(attempt)
        self._silent = [
            count + 1 if NO_TONE in notes else 0
            for count, notes in zip(self._silent, self._notes, strict=True)
        ]
        return self._record(purpose, patterns, reads, precoder)

    def measure_noise(self, patterns: Sequence[States]) -> Measured:
        """Switch the carrier off and record each receiver's noise, as the mean in watts of many reads."""
        transmitter = self.devices.transmitter
        if transmitter is None:
            raise ValueError("the noise is measured with the carrier off. Add a [transmitter] to the bench.")

        def attempt(again: bool) -> list[Reading]:
            self._write(patterns, again)
            self._carrier = None
            with blaming(transmitter):
                transmitter.driver.stop()
            self._settle(True)
            return [self._read_noise(index) for index in range(len(self.devices.receivers))]

        self.controls.wait()
        return self._record("noise", patterns, self.recovery.persist(attempt))

    def _read_noise(self, index: int) -> Reading:
        lag = self.survey.timing.lags[index]
        for _ in range(MAX_LAG if lag is None else lag):
            self._read(index, expected=NO_TONE)
        deadline = time.perf_counter() + _NOISE_TIME_S
        levels_db: list[float] = []
        while len(levels_db) < (_MOST_NOISE_READS if time.perf_counter() < deadline else _FEWEST_NOISE_READS):
            levels_db.append(self._read(index, expected=NO_TONE).power_db)
        return Reading(float(mean_db(levels_db)))

    def _record(
        self,
        purpose: str,
        patterns: Sequence[States],
        reads: Sequence[Reading],
        precoder: Complexes | None = None,
        burst: Burst | None = None,
    ) -> Measured:
        fields = [None if read.field is None else pairs(read.field) for read in reads]
        measured = Measured(
            self._recorder.time_s if self._recorder else 0.0,
            purpose,
            self.layout.to_hex(patterns),
            [read.power_db for read in reads],
            fields if any(fields) else None,
            None if precoder is None else pairs(precoder),
            burst=burst,
        )
        if self._recorder:
            self._recorder.append(measured)
        self.readings += 1
        if not measured.shows_pattern:
            self.survey.break_sequence()
        self.on_reading()
        return measured

    def repeat(self, count: int, patterns: Sequence[States], precoder: Complexes | None = None) -> Reals:
        """(count, users) powers in dB of one pattern, to judge the noise by. They are not recorded."""

        def attempt(again: bool) -> Reals:
            self._settle(self._set_carrier(precoder, again) | self._write(patterns, again))
            powers_db = [[read.power_db for read in self._read_timed()] for _ in range(count)]
            self._confirm()
            return np.array(powers_db)

        return self.recovery.persist(attempt)

    def leave(self, patterns: Sequence[States]) -> None:
        """Make sure that the boards hold `patterns`, without a reading."""

        def attempt(again: bool) -> None:
            self._write(patterns, again)
            self._confirm()

        self.recovery.persist(attempt)

    def read_back(self) -> list[States]:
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

    @property
    def timing(self) -> Timing:
        """How readings are taken: as stated, or as measured so far."""
        return self.survey.timing

    @property
    def timing_known(self) -> bool:
        return self.survey.done

    @property
    def findings(self) -> list[Finding]:
        """What measuring the timing showed of each receiver; empty until then."""
        return self.survey.findings

    @property
    def problems(self) -> dict[str, str]:
        """For each user whose readings are of no use, why."""
        users, findings = self.devices.users, self.survey.findings
        found = {
            user: finding.problem for user, finding in zip(users, findings, strict=False) if finding.problem
        }
        return found | dict.fromkeys(self.without_tone(), NO_TONE_PROBLEM)

    def without_tone(self, patterns: int = _SILENT_PATTERNS) -> list[str]:
        """Users whose receivers have themselves found no tone for the last so many patterns."""
        counts = zip(self.devices.users, self._silent, strict=True)
        return [user for user, count in counts if count >= patterns]

    def log(
        self,
        kind: Literal["fault", "recovered", "note", "resumed", "restart"],
        message: str,
        device: str = "",
    ) -> None:
        if self._recorder:
            self._recorder.append(Event(self._recorder.time_s, kind, message, device))

    def _set_carrier(self, precoder: Complexes | None, again: bool) -> bool:
        transmitter, wanted = self.devices.transmitter, () if precoder is None else tuple(precoder)
        if transmitter is None or (wanted == self._carrier and not again):
            return False
        self._carrier, self._transmitted = None, True
        with blaming(transmitter):
            transmitter.driver.start(precoder)
        self._carrier = wanted
        return True

    def _write(self, patterns: Sequence[States], again: bool) -> bool:
        changed = False
        for index, (surface, pattern) in enumerate(zip(self.devices.surfaces, patterns, strict=True)):
            held = self._held[index]
            if again or held is None or not np.array_equal(held, pattern):
                self._held[index] = None
                with blaming(surface):
                    surface.driver.write(self.layout.surfaces[index].wiring.to_wire(pattern))
                self._held[index], changed = pattern.copy(), True
        return changed

    def _confirm(self) -> None:
        for surface in self.devices.surfaces:
            with blaming(surface):
                surface.driver.confirm()
        if self.devices.transmitter and self._carrier is not None:
            with blaming(self.devices.transmitter):
                self.devices.transmitter.driver.confirm()

    def _settle(self, changed: bool) -> None:
        if changed and self.survey.timing.settle_s:
            time.sleep(self.survey.timing.settle_s)

    def _read_timed(self) -> list[Reading]:
        timing = self.survey.timing
        return self._read_all([lag or 0 for lag in timing.lags], timing.averages)

    def _read_all(self, lags: Sequence[int], averages: Sequence[int] | None = None) -> list[Reading]:
        readings = []
        for index, lag in enumerate(lags):
            reads = [self._read(index) for _ in range(lag + (averages[index] if averages else 1))]
            readings.append(mean_reading(reads[lag:]))
        return readings

    def _read(self, index: int, expected: str = "") -> Reading:
        """Read one receiver once, and record its new notes other than the `expected` one."""
        receiver: Connection[Receiver] = self.devices.receivers[index]
        with blaming(receiver):
            read = receiver.driver.read()
            if not abs(read.power_db) < 1000:  # a plug-in may pass on NaN or an instrument's 9.9E37
                raise DeviceError(
                    f"the reading {read.power_db} is no power in dB. Check the instrument's range."
                )
        notes = [note for note in read.notes if note != expected]
        for note in notes:
            if note not in self._notes[index]:
                self.log("note", note, receiver.spec.place)
        self._notes[index] = frozenset(notes)
        return read

    def _read_surveying(self, changed: bool, again: bool) -> list[Reading]:
        burst = self.survey.take(self._read_all, changed)
        self._confirm()
        self.survey.learn(burst, stepped=changed and not again)
        if self.survey.done:
            timing = self.survey.timing
            lags, averages = list(timing.lags), list(timing.averages)
            self.log("note", f"settling {timing.settle_s or 0:g} s, stale reads {lags}, averages {averages}")
        return burst.reads[-1]
