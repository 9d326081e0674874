"""Measuring patterns x azimuths x frequencies, from the start or from a record."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from irsctl.bench.devices import build_devices, connected
from irsctl.bench.loop import Loop
from irsctl.bench.recording import Recording, RunCallbacks, Summary, new_recording, start_line
from irsctl.bench.turning import check_azimuth, check_turns
from irsctl.config.file import BenchFile
from irsctl.config.schema import checked_frequency
from irsctl.jobs.job import saying_what_is_kept
from irsctl.jobs.pattern_source import named_pattern_list
from irsctl.runs.entries import REFERENCE, Measured
from irsctl.runs.reader import read_outline
from irsctl.runs.scans import ScanPlan, drift_of
from irsctl_drivers.interfaces import Tunable
from irsctl_units.arrays import Reals, States
from irsctl_units.wording import with_error

REFERENCE_EVERY_S = 60.0  # shorter shows drift in more detail, and takes more time

_REFERENCE_REPEATS = 5  # readings in one visit, whose scatter gives the error of the drift
_REFERENCE_SHARE = 0.1  # of the scan's time at most, since each visit may turn the table there and back
_REFERENCE_TRIALS = 16  # patterns tried as the reference; more find a stronger one, and delay the start
# How far from 0 degrees and from the bench's frequency a signal is expected. Less costs more scans a move.
_NEAR_DEG, _NEAR_SHARE = 60.0, 0.1
_NOTED_DRIFT_DB = 0.5  # less is usual while radios warm up, and is only reported in the summary


def run_scan(
    bench: BenchFile,
    sources: Sequence[str],
    azimuths: str | None,
    frequencies: str | None,
    callbacks: RunCallbacks,
    *,
    users: Sequence[str] = (),
    surface: str | None = None,
    reference_every_s: float = REFERENCE_EVERY_S,
    out: Path | None = None,
) -> Summary:
    """Scan the patterns that `sources` name, or else the one on the boards. `out` is noted for a resume."""
    if not 0 <= reference_every_s <= 86_400:
        raise ValueError(
            "the time between references is out of range. Give 0 for none, or up to a day in seconds."
        )
    axes = ScanPlan.parse([[]], [""], azimuths, frequencies)
    lists = [named_pattern_list(source, bench.layout, surface) for source in sources]
    labels = [label for _, each in lists for label in each] or ["on the board"]
    check_reach(bench, users or bench.user_names, replace(axes, patterns=[[]] * len(labels)))
    with connected(bench, "scan", users or bench.user_names, turn=azimuths is not None) as devices:
        devices.require_all()
        check_turns(devices, axes.azimuths_deg)
        layout = bench.layout
        held = dict(zip((each.name for each in layout.surfaces), Loop(devices).read_back(), strict=True))
        patterns = [
            layout.to_hex([given[name][index] if name in given else old for name, old in held.items()])
            for given, names in lists or [({}, labels)]
            for index in range(len(names))
        ]
        plan = replace(axes, patterns=patterns, labels=labels)
        arguments = {
            "patterns": patterns,
            "labels": labels,
            "azimuths": azimuths,
            "frequencies": frequencies,
            "points": plan.size,
            "reference_every_s": reference_every_s,
            "out": out and out.absolute(),
        }
        with new_recording(devices, start_line(devices, "scan", arguments), callbacks) as recording:
            return continue_scan(recording, plan, reference_every_s)


def check_reach(bench: BenchFile, users: Sequence[str], plan: ScanPlan) -> None:
    """Refuse angles and frequencies that the devices cannot reach, as far as that shows without them."""
    if plan.azimuths_deg is not None:
        for azimuth_deg in (plan.azimuths_deg.min(), plan.azimuths_deg.max()):
            check_azimuth(bench, azimuth_deg)
    if plan.frequencies_hz is not None:
        radios = build_devices(bench, users).radios
        for frequency_hz in map(checked_frequency, (plan.frequencies_hz.min(), plan.frequencies_hz.max())):
            for radio in radios:
                if isinstance(radio.driver, Tunable) and not radio.spec.simulated:
                    radio.spec.build(**radio.context | {"frequency_hz": frequency_hz, "shared": {}})


class _Tally:
    """What a scan must remember of its readings. It does not grow with them, but for a flag each."""

    def __init__(self, points: int, users: int) -> None:
        self.done = np.zeros(points, dtype=bool)
        self.references: list[Measured] = []
        self.strongest: list[Measured | None] = [None] * users

    def add(self, reading: Measured) -> None:
        if reading.purpose == REFERENCE:
            self.references.append(reading)
            return
        self.done[reading.point] = True
        for user, best in enumerate(self.strongest):
            if best is None or reading.power_db[user] > best.power_db[user]:
                self.strongest[user] = reading


def _nearest_set_up(plan: ScanPlan, frequency_hz: float) -> tuple[float | None, float | None]:
    """Return a scanned azimuth and frequency at which a signal can be expected.

    Each is the scan's first, which costs no move, unless that is far from where the bench was set up.
    """

    def chosen(axis: Reals, distances: Reals, near: float) -> float:
        return float(axis[0 if distances[0] <= near else distances.argmin()])

    azimuths, frequencies = plan.azimuths_deg, plan.frequencies_hz
    return (
        None if azimuths is None else chosen(azimuths, abs((azimuths + 180) % 360 - 180), _NEAR_DEG),
        None
        if frequencies is None
        else chosen(frequencies, abs(frequencies / frequency_hz - 1), _NEAR_SHARE),
    )


class _Scanner:
    def __init__(self, recording: Recording, plan: ScanPlan, reference_every_s: float) -> None:
        self._recording, self._loop, self._plan = recording, recording.loop, plan
        self._every_s, self._due_s = reference_every_s, 0.0
        self._patterns = lru_cache(maxsize=4096)(self._decode)
        self._reference_at = _nearest_set_up(plan, self._loop.layout.frequency_hz)
        self.tally = _Tally(plan.size, len(self._loop.devices.users))
        read_outline(recording.recorder.folder, self.tally.add)

    def run(self) -> None:
        loop, plan, done = self._loop, self._plan, self.tally.done
        if not (loop.timing_known or done.all()):
            self._go_to(*self._reference_at)
            self._recording.learn_timing()
        for point in range(plan.size):
            if not done[point]:
                azimuth_deg, frequency_hz, pattern = plan.setting(point)
                if self._reference_is_due(azimuth_deg):
                    self._visit_reference(point)
                self._go_to(azimuth_deg, frequency_hz)
                self.tally.add(loop.measure(self._patterns(pattern), "scan", point=point))
        if self._every_s and self._may_visit(loop.azimuth_deg):
            self._visit_reference(plan.size)

    def _decode(self, pattern: int) -> list[States]:
        return self._loop.layout.from_hex(self._plan.patterns[pattern])

    def _go_to(self, azimuth_deg: float | None, frequency_hz: float | None) -> None:
        if azimuth_deg is not None and azimuth_deg != self._loop.azimuth_deg:
            self._loop.turn(azimuth_deg)
        if frequency_hz is not None:
            self._loop.tune(frequency_hz)

    def _reference_is_due(self, next_deg: float | None) -> bool:
        """Return whether to visit the reference before a point: first, when it is time, and in passing."""
        if not self._every_s:
            return False
        if not self.tally.references or next_deg == self._reference_at[0] != self._loop.azimuth_deg:
            return True
        return self._recording.recorder.time_s >= self._due_s and self._may_visit(next_deg)

    def _may_visit(self, next_deg: float | None) -> bool:
        """Return False if the reference takes a turn by hand, or by motor in a scan that is still short."""
        table = self._loop.devices.positioner
        if not table or table.spec.simulated or self._reference_at[0] in (self._loop.azimuth_deg, next_deg):
            return True
        return table.spec.table.driver != "manual" and self._recording.recorder.time_s >= self._every_s

    def _visit_reference(self, next_point: int) -> None:
        recorder = self._recording.recorder
        began_s, first = recorder.time_s, not self.tally.references
        self._go_to(*self._reference_at)
        patterns = self._reference_patterns()
        for _ in range(_REFERENCE_REPEATS):
            self.tally.add(self._loop.measure(patterns, REFERENCE, point=next_point))
        cost_s = 0.0 if first else 2 * (recorder.time_s - began_s)  # there and back
        self._due_s = recorder.time_s + max(self._every_s, cost_s / _REFERENCE_SHARE)

    def _reference_patterns(self) -> list[States]:
        """Return the patterns of earlier visits; at first, those of a sample that no user hears weakly."""
        if self.tally.references:
            return self._loop.layout.from_hex(self.tally.references[0].patterns)
        count = len(self._plan.patterns)
        sample = [self._patterns(index) for index in range(0, count, math.ceil(count / _REFERENCE_TRIALS))]
        levels_db = np.array([self._loop.repeat(1, patterns)[0] for patterns in sample])
        return sample[int((levels_db - levels_db.max(axis=0)).min(axis=1).argmax())]


def continue_scan(recording: Recording, plan: ScanPlan, reference_every_s: float) -> Summary:
    """Measure every point that the record lacks, and record the result."""
    devices, scanner = recording.loop.devices, _Scanner(recording, plan, reference_every_s)
    with saying_what_is_kept(recording, resumable=True):
        scanner.run()
    if (
        plan.frequencies_hz is not None
        and devices.transmitter is None
        and not all(
            each.spec.simulated or field
            for each, field in zip(devices.receivers, _fields(scanner.tally), strict=True)
        )
    ):
        recording.note(
            "The bench has no [transmitter], so only the receivers were retuned. Unless your own source "
            "followed them, they read noise at the other frequencies."
        )
    users = _user_summaries(recording, plan, scanner.tally)
    azimuths, frequencies, patterns = plan.shape
    counts = {"azimuths": azimuths, "frequencies": frequencies, "patterns": patterns}
    return recording.conclude({"points": plan.size, "counts": counts, "users": users})


def _fields(tally: _Tally) -> list[bool]:
    """Return which users report a field: a network analyser does, and it has a source of its own."""
    return [bool(best and best.field and best.field[user]) for user, best in enumerate(tally.strongest)]


def _user_summaries(recording: Recording, plan: ScanPlan, tally: _Tally) -> dict[str, Summary]:
    devices, drift = recording.loop.devices, drift_of(tally.references)
    if drift is None:
        recording.note(
            "Drift was not measured, since the scan did not come back to its reference. A motor-driven "
            "table does once --reference-every has passed; or scan the first angle again, as in 0,30,60,0."
        )
    users = {}
    for index, (name, unit, best) in enumerate(
        zip(devices.users, devices.units, tally.strongest, strict=True)
    ):
        assert best is not None and best.point is not None
        drift_db = error_db = None
        if drift:
            drift_db, error_db = max(drift.change_db[:, index], key=abs), drift.error_db[index]
            if abs(drift_db) - error_db > _NOTED_DRIFT_DB:
                recording.note(
                    f"{name} drifted by {with_error(drift_db, error_db, 'dB')} during the scan, and the "
                    "readings are not corrected for it. Let the radios warm up, and keep the room still."
                )
        strongest = {
            "power_db": best.power_db[index],
            "azimuth_deg": best.azimuth_deg,
            "tuned_hz": best.tuned_hz or devices.bench.frequency_hz,
            "pattern": plan.labels[plan.setting(best.point)[2]],
        }
        users[name] = {"unit": unit, "strongest": strongest, "drift_db": drift_db, "drift_error_db": error_db}
    return users
