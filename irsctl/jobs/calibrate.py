"""Learning and saving every user's model."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from irsctl.bench.devices import Devices
from irsctl.bench.fingerprint import bench_setup, receiver_setups
from irsctl.bench.loop import Loop
from irsctl.bench.recheck import Change, recheck
from irsctl.bench.recording import Recording, Summary
from irsctl.bench.timing import NO_TONE_PROBLEM
from irsctl.config.file import BenchFile
from irsctl.config.layout import Layout
from irsctl.jobs.check import DRIFT_SHARE, survey_summary
from irsctl.jobs.job import Job, answering, rig_of
from irsctl.jobs.wiring_check import WiringValue, suggest_wiring
from irsctl.runs.calibrations import Calibration, Model, SavedUser, model_to_json, save_calibration
from irsctl.runs.couplings import save_coupling
from irsctl.runs.entries import Measured
from irsctl.runs.reader import Tail
from irsctl.search.adaptive.calibrate import learn_links, rms_interval
from irsctl.search.adaptive.coupled.learn import readings_needed
from irsctl.search.adaptive.health import map_elements
from irsctl.search.gain import keeping
from irsctl.search.protocol import Observation, Probe, Search, drive
from irsctl.search.rates.antennas import learn_cascaded
from irsctl.search.relay import counted
from irsctl_calibration.fit.parameters import spans_of
from irsctl_calibration.health.element_map import Health, Verdict
from irsctl_calibration.model.link import LinkModel
from irsctl_drivers.interfaces import DeviceError

_EARLY = 24  # drift is judged on the strongest of so many first patterns
_PATIENCE = 256  # readings, at least, before a surface that shows no effect is given up
_KEPT_FROM_LEARNING = 64  # readings, at most, that check the models and the drift, or fail
_EFFECT = 2.0  # variance of the readings over that of repeats; noise alone stays under about 1.5


@dataclass(frozen=True)
class CalibrateJob(Job):
    command: ClassVar[str] = "calibrate"

    elements: bool = False

    def users(self, bench: BenchFile) -> list[str]:
        return bench.user_names

    def _rechecks(self, devices: Devices) -> int:
        """Readings kept for measuring drift: one a user, but little of a small budget."""
        return len(devices.users) if self.budget is None else min(len(devices.users), self.budget // 32)

    def _relearns_coupling(self, devices: Devices) -> bool:
        """Return whether the budget suffices to learn the panel's coupling. If not, the saved one is used."""
        readings = (self.budget or np.inf) / (1 + self.elements) - _KEPT_FROM_LEARNING
        needed = readings_needed(rig_of(devices, coupled=False))
        return needed < np.inf and needed <= readings

    def search(self, devices: Devices, known: Calibration | None) -> Search[tuple[Any, Health | None]]:
        rig = rig_of(devices, coupled=not self._relearns_coupling(devices))
        rng = np.random.default_rng(self.seed)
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
        seen: list[Observation] = []
        answer = keeping(answering(loop, replay), seen)
        verdict_at = max(_PATIENCE, 2 * sum(panel.size for panel in loop.layout.panels))

        def refuse_if_useless() -> None:
            if len(problems := _problems(loop, seen)) == len(devices.users):
                raise DeviceError("\n".join(f"{user}: {problem}" for user, problem in problems.items()))

        def observe(probe: Probe) -> Observation:
            if len(seen) == verdict_at or set(loop.problems.values()) == {NO_TONE_PROBLEM}:
                refuse_if_useless()
            return answer(probe)

        learned, health = drive(self.search(devices, None), observe)
        refuse_if_useless()
        drift, problems = self._drift(recording, replay, learned.links), _problems(loop, seen)
        for note in (*learned.notes, *(f"{user} is not calibrated: {why}" for user, why in problems.items())):
            recording.note(note)
        usable = [index for index, name in enumerate(devices.users) if name not in problems]
        wirings = _suggested_wirings(recording, [learned.links[index] for index in usable])
        calibration = _calibration(recording, learned, health, usable)
        users = survey_summary(loop, drift)
        for index, (name, found) in enumerate(users.items()):
            found["problem"] = problems.get(name)
            for key in ("check_rms_db", "random_mean_db", "random_mean_error_db"):
                values = getattr(learned, key, None)
                found[key] = None if values is None else values[index]
            found["check_rms_interval_db"] = (
                None
                if learned.check_error_db is None
                else rms_interval(learned.check_rms_db[index], learned.check_error_db[index])
            )
        summary = {
            "calibration": save_calibration(calibration),
            "settle_s": loop.timing.settle_s or 0.0,
            "users": users,
            "elements": _health_summary(health, loop.layout) if health else None,
            "coupling": self._saved_coupling(recording, learned.links),
            "suggested_wiring": next(iter(wirings.values()), None),
            "suggested_wirings": wirings,
        }
        return recording.conclude(summary, {name: user.model for name, user in calibration.users.items()})

    def _saved_coupling(self, recording: Recording, models: Sequence[Model]) -> Path | None:
        """Save the coupling that the models use, and return its file."""
        devices = recording.loop.devices
        found = [each.multiport for each in models if isinstance(each, LinkModel) and each.multiport]
        if not found and not self._relearns_coupling(devices):
            return None
        path = save_coupling(bench_setup(devices), found[0].coupling if found else None)
        if path:
            recording.note(
                "The panel's elements are coupled: a multiport model predicts new readings better than "
                "a linear one. The coupling is saved with the panel, and `beam` uses it in any room."
            )
        return path

    def _drift(
        self, recording: Recording, replay: Sequence[Measured], models: Sequence[Model]
    ) -> Change | None:
        devices = recording.loop.devices
        if not self._rechecks(devices):
            return None
        recorded = (
            entry for entry in Tail(recording.recorder.folder).new_entries() if isinstance(entry, Measured)
        )
        early = replay[:_EARLY] or list(islice(recorded, _EARLY))
        references = _predicted_strongest(early, models, recording.loop.layout)[: self._rechecks(devices)]
        change = recheck(recording.loop, references, len(references))
        for user, level_db, drifted in zip(
            devices.users, change.level_db, change.beyond(DRIFT_SHARE), strict=True
        ):
            if drifted:
                recording.note(
                    f"{user} drifted by {level_db:+.1f} dB during the calibration, so its model will age. "
                    "Let the radios warm up and keep the room still, or use `irsctl track`."
                )
        return change


def _predicted_strongest(
    readings: Sequence[Measured], models: Sequence[Model], layout: Layout
) -> list[Measured]:
    """Return one reading of each pattern: each user's strongest in turn, as the models rank them.

    The highest readings are those that noise has raised, so a still room would seem to fade from them.
    """

    def predicted_db(model: Model, reading: Measured) -> float:
        states = layout.reduce(layout.from_hex(reading.patterns))
        if isinstance(model, LinkModel):
            return float(model.power_db(states))
        weights = np.eye(len(model.direct), dtype=complex)[0] if reading.weights is None else reading.weights
        return float(model.power_db(states, weights))

    first = {str((each.patterns, each.precoder)): each for each in reversed(readings) if each.shows_pattern}
    distinct = list(first.values())
    levels_db = np.array([[predicted_db(model, each) for model in models] for each in distinct])
    return [distinct[index] for index in dict.fromkeys(np.argsort(-levels_db, axis=0, kind="stable").flat)]


def _problems(loop: Loop, seen: Sequence[Observation]) -> dict[str, str]:
    """Return why users cannot be calibrated.

    Beside a strong direct path the first few random patterns may show no effect. A burst, or readings that
    differ from one to the next by more than repeats do, overrule that finding.
    """
    problems = loop.problems
    read_db = np.array(
        [one.power_db for one in seen if one.valid and one.probe.purpose not in ("noise", "burst")]
    )
    for index, (user, finding) in enumerate(zip(loop.devices.users, loop.findings, strict=False)):
        if problems.get(user, NO_TONE_PROBLEM) != NO_TONE_PROBLEM and len(read_db) > 1:
            variance = np.mean(np.diff(read_db[:, index]) ** 2) / 2
            if variance > _EFFECT * finding.repeat_db**2 or any(
                one.links and one.links[index] for one in seen
            ):
                del problems[user]
    return problems


def _suggested_wirings(recording: Recording, models: Sequence[Model]) -> dict[str, WiringValue]:
    """Return a better wiring for each surface whose gains call for one, and say so in a note."""
    layout, wirings = recording.loop.layout, {}
    gains = [model.gains.reshape(len(model.gains), -1)[:, 0] for model in models]  # from the first antenna
    spans = spans_of([panel.size for panel in layout.panels])
    for surface, panel, span in zip(layout.surfaces, layout.panels, spans, strict=True):
        if suggestion := suggest_wiring(panel, surface.wiring, [each[span] for each in gains]):
            wirings[surface.name] = suggestion.value
            recording.note(suggestion.note(surface.name, panel.rows == panel.columns))
    return wirings


def _calibration(recording: Recording, learned: Any, health: Health | None, usable: list[int]) -> Calibration:
    loop, timing = recording.loop, recording.loop.timing
    users = {
        name: SavedUser(
            receiver,
            model_to_json(learned.links[index]),
            float(np.nan_to_num(learned.random_mean_db[index])),
            timing.lags[index],
            timing.averages[index],
        )
        for index, (name, receiver) in enumerate(receiver_setups(loop.devices).items())
        if index in usable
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
