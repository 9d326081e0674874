"""Runs that go on until they are stopped: `monitor` watches, `track` holds the beam."""

import math
import time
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
from irsctl.search.protocol import Beam, Search
from irsctl.search.tracking.tracker import track
from irsctl_drivers.interfaces import DeviceError
from irsctl_units.arrays import States


def _check_times(duration_s: float | None, interval_s: float) -> None:
    if not (duration_s is None or 0 < duration_s < math.inf) or not 0 <= interval_s <= 86_400:
        raise ValueError(
            "a time is out of range. Give a duration above 0 s, and an interval from 0 s to a day."
        )


def _paced(loop: Loop, duration_s: float | None, interval_s: float) -> Iterator[None]:
    """Yield now, then every `interval_s`, until `duration_s` has passed."""
    began = time.monotonic()
    end = began + (duration_s or math.inf)
    while began < end:
        yield
        loop.controls.wait(max(0.0, min(began + interval_s, end) - time.monotonic()))
        began = time.monotonic()


def _take_clicks(loop: Loop, patterns: list[States]) -> None:
    while not loop.controls.clicks.empty():
        index, row, column = loop.controls.clicks.get()
        surface = loop.layout.surfaces[index]
        down, across = surface.wiring.block
        top, left = row - row % down, column - column % across
        patterns[index][top : top + down, left : left + across] = (
            patterns[index][row, column] + 1
        ) % 2**surface.bits


def monitor_bench(
    bench: BenchFile,
    users: Sequence[str],
    duration_s: float | None,
    interval_s: float,
    callbacks: RunCallbacks,
) -> Summary:
    _check_times(duration_s, interval_s)
    with connected(bench, "monitor", users or bench.user_names) as devices:
        devices.require_all()
        start = start_line(devices, "monitor", {"duration_s": duration_s, "interval_s": interval_s})
        with new_recording(devices, start, callbacks) as recording:
            loop, total = recording.loop, np.zeros(len(devices.users))
            patterns = loop.read_back()
            for _ in _paced(loop, duration_s, interval_s):
                _take_clicks(loop, patterns)
                total += 10 ** (np.array(loop.measure(patterns, "hold").power_db) / 10)
            means = zip(devices.users, 10 * np.log10(total / loop.readings), devices.units, strict=True)
            found = {name: {"power_db": power_db, "unit": unit} for name, power_db, unit in means}
            return recording.conclude({"users": found, **loop.layout.summary(patterns)})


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
        rng = np.random.default_rng([self.seed, 1])
        tracker = track(rig_of(loop.devices, known), self.goal(loop.devices), beam, rng)
        acquired, held, total, probe = loop.readings, 0, 0.0, next(tracker)
        try:
            for _ in _paced(loop, self.duration_s, self.interval_s):
                while probe.purpose != "hold":  # probing takes the beam away, so it is not paced
                    probe = tracker.send(loop.observe(probe))
                seen = loop.observe(probe)
                beam = replace(beam, states=probe.states, power_db=seen.power_db)
                held, total = held + 1, total + 10 ** (seen.power_db[0] / 10)
                probe = tracker.send(seen)
        except KeyboardInterrupt:
            with suppress(DeviceError):
                loop.leave(loop.layout.expand(beam.states))
            raise
        beam = replace(beam, predicted_db=None, left_db=None, stop_reason="the time was up")
        more = {
            "held": held,
            "probes": loop.readings - acquired - held,
            "mean_power_db": 10 * math.log10(total / held),
        }
        return self.conclude(recording, beam, more)
