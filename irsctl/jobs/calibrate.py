"""Learning and saving every user's model."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, ClassVar

import numpy as np

from irsctl.bench.devices import Devices
from irsctl.bench.fingerprint import bench_setup, receiver_setups
from irsctl.bench.recheck import Change, recheck
from irsctl.bench.recording import Recording, Summary
from irsctl.config.file import BenchFile
from irsctl.config.layout import Layout
from irsctl.jobs.check import DRIFT_SHARE, survey_summary
from irsctl.jobs.job import Job, answering, rig_of
from irsctl.runs.calibrations import Calibration, SavedUser, model_to_json, save_calibration
from irsctl.runs.entries import Measured
from irsctl.runs.reader import Tail
from irsctl.search.adaptive.calibrate import learn_links
from irsctl.search.adaptive.health import map_elements
from irsctl.search.protocol import Observation, Probe, Search, drive
from irsctl.search.rates.antennas import learn_cascaded
from irsctl.search.relay import counted
from irsctl_calibration.health.element_map import Health, Verdict
from irsctl_drivers.interfaces import DeviceError

_EARLY = 24  # drift is judged on the strongest of so many first patterns


@dataclass(frozen=True)
class CalibrateJob(Job):
    command: ClassVar[str] = "calibrate"

    elements: bool = False

    def users(self, bench: BenchFile) -> list[str]:
        return bench.user_names

    def _rechecks(self, devices: Devices) -> int:
        """Readings kept for measuring drift: one a user, but little of a small budget."""
        return len(devices.users) if self.budget is None else min(len(devices.users), self.budget // 32)

    def search(self, devices: Devices, known: Calibration | None) -> Search[tuple[Any, Health | None]]:
        rig, rng = rig_of(devices), np.random.default_rng(self.seed)
        budget = None if self.budget is None else self.budget - self._rechecks(devices)
        if rig.antennas > 1:
            if self.elements:
                raise ValueError(
                    "--elements works with one transmit antenna. Set antennas = 1 while mapping."
                )
            return (yield from learn_cascaded(rig, rng, budget=budget)), None
        if not self.elements:
            return (yield from learn_links(rig, rng, budget=budget)), None
        learned, spent = yield from counted(learn_links(rig, rng, budget=budget and budget // 2))
        return learned, (yield from map_elements(rig, learned.links, rng, budget=budget and budget - spent))

    def perform(self, recording: Recording, known: Calibration | None, replay: Sequence[Measured]) -> Summary:
        loop, devices = recording.loop, recording.loop.devices
        answer = answering(loop, replay)

        def observe(probe: Probe) -> Observation:
            if len(problems := loop.problems) == len(devices.users):
                raise DeviceError("\n".join(f"{user}: {problem}" for user, problem in problems.items()))
            return answer(probe)

        learned, health = drive(self.search(devices, None), observe)
        drift = self._drift(recording, replay)
        for note in learned.notes:
            recording.note(note)
        for user, problem in loop.problems.items():
            recording.note(f"{user} is not calibrated: {problem}")
        calibration = _calibration(recording, learned, health)
        users = survey_summary(loop, drift)
        for index, found in enumerate(users.values()):
            found |= {
                "check_rms_db": learned.check_rms_db[index],
                "random_mean_db": learned.random_mean_db[index],
            }
        summary = {
            "calibration": save_calibration(calibration),
            "settle_s": loop.timing.settle_s or 0.0,
            "users": users,
            "elements": _health_summary(health, loop.layout) if health else None,
        }
        return recording.conclude(summary, {name: user.model for name, user in calibration.users.items()})

    def _drift(self, recording: Recording, replay: Sequence[Measured]) -> Change | None:
        devices = recording.loop.devices
        if not self._rechecks(devices):
            return None
        recorded = (
            entry for entry in Tail(recording.recorder.folder).new_entries() if isinstance(entry, Measured)
        )
        change = recheck(
            recording.loop, replay[:_EARLY] or list(islice(recorded, _EARLY)), self._rechecks(devices)
        )
        for user, level_db, drifted in zip(
            devices.users, change.level_db, change.beyond(DRIFT_SHARE), strict=True
        ):
            if drifted:
                recording.note(
                    f"{user} drifted by {level_db:+.1f} dB during the calibration, so its model will age. "
                    "Let the radios warm up and keep the room still, or use `irsctl track`."
                )
        return change


def _calibration(recording: Recording, learned: Any, health: Health | None) -> Calibration:
    loop, timing = recording.loop, recording.loop.timing
    users = {
        name: SavedUser(
            receiver,
            model_to_json(learned.links[index]),
            float(learned.random_mean_db[index]),
            timing.lags[index],
            timing.averages[index],
        )
        for index, (name, receiver) in enumerate(receiver_setups(loop.devices).items())
        if name not in loop.problems
    }
    elements = health.to_json() if health else None
    return Calibration(
        recording.recorder.folder.name, bench_setup(loop.devices), timing.settle_s, users, elements
    )


def _health_summary(health: Health, layout: Layout) -> Summary:
    faulty = [
        {
            "surface": surface.name,
            "row": row,
            "column": column,
            "verdict": Verdict(verdicts[row, column]).label,
        }
        for surface, verdicts in zip(layout.surfaces, layout.expand(health.verdicts), strict=True)
        for row, column in np.argwhere(verdicts >= Verdict.STUCK_BIT)
    ]
    return {"counts": health.counts(), "faulty": faulty, **health.to_json()}
