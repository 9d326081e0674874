"""Runs that go on until they are stopped: `monitor` watches, `track` holds the beam."""

import math
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from irsctl.bench.devices import Devices, connected
from irsctl.bench.loop import Loop
from irsctl.bench.recording import Recording, RunCallbacks, Summary, new_recording, start_line
from irsctl.config.file import BenchFile
from irsctl.jobs.beam import BeamJob
from irsctl.jobs.job import rig_of
from irsctl.runs.calibrations import Calibration
from irsctl.runs.entries import Measured
from irsctl.search.protocol import Beam, Probe, Search
from irsctl.search.tracking.level import RunningMean
from irsctl.search.tracking.tracker import track
from irsctl_drivers.interfaces import DeviceError
from irsctl_units.arrays import States

_NOTED_DB = 0.5  # a beam whose level has changed by more is no longer in the room of its start
_LAST_READINGS = 8  # whose mean is the final power: more would be steadier, but older


class Stopped(KeyboardInterrupt):
    """The user ended a run that goes on until then. It has a summary all the same."""

    def __init__(self, summary: Summary) -> None:
        super().__init__()
        self.summary = summary


def _check_times(duration_s: float | None, interval_s: float) -> None:
    if not (duration_s is None or 0 < duration_s < math.inf) or not 0 <= interval_s <= 86_400:
        raise ValueError(
            "a time is out of range. Give a duration above 0 s, and an interval from 0 s to a day."
        )


def _paced(loop: Loop, duration_s: float | None, interval_s: float) -> Iterator[None]:
    """Yield now, then every `interval_s`, until `duration_s` has passed."""
    began = time.perf_counter()
    end = began + (duration_s or math.inf)
    while began < end:
        yield
        loop.controls.wait(max(0.0, min(began + interval_s, end) - time.perf_counter()))
        began = time.perf_counter()


def _take_clicks(loop: Loop, patterns: list[States]) -> bool:
    """Step each element that was clicked to its next state, and return whether there were any."""
    clicked = False
    while not loop.controls.clicks.empty():
        clicked = True
        index, row, column = loop.controls.clicks.get()
        surface = loop.layout.surfaces[index]
        down, across = surface.wiring.block
        top, left = row - row % down, column - column % across
        patterns[index][top : top + down, left : left + across] = (
            patterns[index][row, column] + 1
        ) % 2**surface.bits
    return clicked


def monitor_bench(
    bench: BenchFile,
    users: Sequence[str],
    duration_s: float | None,
    interval_s: float,
    callbacks: RunCallbacks,
) -> Summary:
    """Read the users again and again. The result is their mean power since the pattern last changed."""
    _check_times(duration_s, interval_s)
    with connected(bench, "monitor", users or bench.user_names) as devices:
        devices.require_all()
        start = start_line(devices, "monitor", {"duration_s": duration_s, "interval_s": interval_s})
        with new_recording(devices, start, callbacks) as recording:
            return _monitor(recording, duration_s, interval_s)


def _monitor(recording: Recording, duration_s: float | None, interval_s: float) -> Summary:
    loop, devices = recording.loop, recording.loop.devices
    patterns = loop.read_back()
    means: list[RunningMean] = []

    def conclude() -> Summary:
        users = {
            name: {"power_db": mean.mean_db, "power_error_db": mean.error_db, "unit": unit}
            for name, mean, unit in zip(devices.users, means, devices.units, strict=True)
        }
        return recording.conclude(
            {"users": users, "averaged": means[0].count, **loop.layout.summary(patterns)}
        )

    try:
        for _ in _paced(loop, duration_s, interval_s):
            wanted = [pattern.copy() for pattern in patterns]
            changed = _take_clicks(loop, wanted)
            levels_db = loop.measure(wanted, "hold").power_db
            if changed or not means:
                patterns, means = wanted, [RunningMean([level_db]) for level_db in levels_db]
            else:
                for mean, level_db in zip(means, levels_db, strict=True):
                    mean.add(level_db)
    except KeyboardInterrupt as interrupt:
        if not means:
            raise
        raise Stopped(conclude()) from interrupt
    return conclude()


class _Held:
    """The readings of a beam in service."""

    def __init__(self, beam: Beam) -> None:
        self.states, self.mean = beam.states, RunningMean()
        self.last_db: deque[float] = deque(maxlen=_LAST_READINGS)

    def add(self, probe: Probe, level_db: float) -> None:
        self.states = probe.states
        self.mean.add(level_db)
        self.last_db.append(level_db)


@dataclass(frozen=True)
class TrackJob(BeamJob):
    command: ClassVar[str] = "track"
    resumable: ClassVar[bool] = False

    duration_s: float | None = None
    interval_s: float = 0.02

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_times(self.duration_s, self.interval_s)

    def search(self, devices: Devices, known: Calibration | None) -> Search[Beam]:
        if devices.antennas > 1:
            raise ValueError("track works with one transmit antenna. Set antennas = 1 under [transmitter].")
        return super().search(devices, known)

    def perform(self, recording: Recording, known: Calibration | None, replay: Sequence[Measured]) -> Summary:
        loop, beam = recording.loop, self.find(recording, known, replay)
        rig = rig_of(loop.devices, known)
        if self.budget is not None:
            rig = replace(rig, burst_slot_s=None)
        tracker = track(rig, self.goal(loop.devices), beam, np.random.default_rng([self.seed, 1]))
        acquired, held, probe = loop.readings, _Held(beam), next(tracker)

        def conclude(reason: str) -> Summary:
            count = held.mean.count
            more = {
                "held": count,
                "probes": loop.readings - acquired - count,
                "mean_power_db": held.mean.mean_db if count else None,
                "mean_power_error_db": held.mean.error_db,
            }
            last = replace(_as_last_held(beam, held), stop_reason=reason)
            if not np.array_equal(last.states, beam.states) or abs(last.power_db - beam.power_db) > _NOTED_DB:
                recording.note(
                    "The model and the levels of random patterns and of all zeros are from the start of "
                    "the run. The gain's error includes the change in the beam's level since then."
                )
            return self.conclude(recording, last, more)

        try:
            for _ in _paced(loop, self.duration_s, self.interval_s):
                while probe.purpose != "hold":  # probing takes the beam away, so it is not paced
                    probe = tracker.send(loop.observe(probe))
                seen = loop.observe(probe)
                held.add(probe, float(seen.power_db[0]))
                probe = tracker.send(seen)
        except KeyboardInterrupt as interrupt:
            with suppress(DeviceError):
                loop.leave(loop.layout.expand(held.states))
            raise Stopped(conclude("it was stopped")) from interrupt
        return conclude("the time was up")


def _as_last_held(first: Beam, held: _Held) -> Beam:
    """Return the first beam with the last pattern and its power, and without figures that no longer hold."""
    last = RunningMean(held.last_db)
    if not last.count:
        return first
    error_db = last.error_db
    # The random patterns were read at the start. They may since have changed by as much as the beam has.
    change_db = abs(last.mean_db - first.power_db)
    return replace(
        first,
        states=held.states,
        power_db=np.array([last.mean_db]),
        power_error_db=None if error_db is None else np.array([error_db]),
        gain_error_db=None
        if first.gain_error_db is None
        else np.hypot(first.gain_error_db, error_db or 0) + change_db,
        predicted_db=None,
        left_db=None,
        sinr_db=None,
        predicted_sinr_db=None,
    )
