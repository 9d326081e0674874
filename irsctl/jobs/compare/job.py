"""Running several methods in turn, with one budget, on one bench."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from irsctl.bench.devices import Devices
from irsctl.bench.recording import Recording, Summary
from irsctl.config.file import BenchFile
from irsctl.jobs.beam import METHODS, BeamJob, _calibration_cost
from irsctl.jobs.compare.own_method import OwnMethod
from irsctl.jobs.compare.results import Baseline, Trial, method_rows
from irsctl.jobs.job import Job, answering, averaged_powers, rig_of
from irsctl.runs.calibrations import Calibration
from irsctl.runs.entries import Measured
from irsctl.search.baselines.methods import BASELINES
from irsctl.search.protocol import Beam, Probe, Rig, Search, drive
from irsctl.search.rates.noise import NOISE_READINGS, measure_noise
from irsctl_calibration.io.settings import unknown
from irsctl_units.arrays import Reals
from irsctl_units.decibels import db_to_power, mean_db
from irsctl_units.wording import counted

MAX_METHODS, MAX_REPEATS = 16, 1000
_VERIFICATIONS = 4  # fresh readings of each result; more average out noise, and slow each repeat
_RANDOM_PATTERNS = (64, 256)  # in all: they fix the baseline to 1.1 and 0.6 dB at worst


@dataclass(frozen=True)
class CompareJob(Job):
    """Each round reads some random patterns, and then runs every method once, starting one method later."""

    command: ClassVar[str] = "compare"
    resumable: ClassVar[bool] = False

    budget: int = 256
    targets: Sequence[str] = ()
    methods: Sequence[str] = ()
    repeats: int = 5
    calibrated: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.repeats, Integral) and 1 <= self.repeats <= MAX_REPEATS):
            raise ValueError(f"--repeats is {self.repeats}. Give a whole number from 1 to {MAX_REPEATS:,}.")
        if not 1 <= len(self.methods) <= MAX_METHODS or len(set(self.methods)) < len(self.methods):
            raise ValueError(f"a comparison takes 1 to {MAX_METHODS} methods. Name each one once.")
        for name in self.methods:
            if name not in METHODS and name not in self._own:
                raise ValueError(f"{unknown('method', name, METHODS)} Your own is FILE.py:FUNCTION.")

    @cached_property
    def _own(self) -> dict[str, OwnMethod]:
        return {name: OwnMethod.load(name) for name in self.methods if ":" in name}

    @property
    def uses_calibration(self) -> bool:
        return self.calibrated

    @property
    def _random_count(self) -> int:
        """How many random patterns a round reads. Each is read twice, to show the noise."""
        return math.ceil(np.clip(self.budget * self.repeats // 4, *_RANDOM_PATTERNS) / self.repeats)

    @property
    def most_readings(self) -> int:
        trials = len(self.methods) * (self.budget + _VERIFICATIONS)
        return self.repeats * (2 * self._random_count + trials) + NOISE_READINGS

    def users(self, bench: BenchFile) -> list[str]:
        if len(self.targets) != 1:
            raise ValueError(
                f"a comparison is for one user. Give --target one of: {', '.join(bench.user_names)}."
            )
        return list(self.targets)

    def search(self, devices: Devices, known: Calibration | None) -> Search[Any]:
        if self.calibrated and known is None:
            raise ValueError(
                "this bench has no calibration. Run `irsctl calibrate`, or leave out --calibrated."
            )
        for name in set(self.methods) - set(self._own):
            next(self._strategy(name, devices, known, self.seed))
        return _random_patterns(rig_of(devices), np.random.default_rng(self.seed), 1)

    def _strategy(self, name: str, devices: Devices, known: Calibration | None, seed: int) -> Search[Any]:
        """Return a built-in method. A baseline method searches with its whole budget."""
        if name not in BASELINES:
            return BeamJob(self.budget, seed, self.targets, method=name).search(devices, known)
        rig, rng = rig_of(devices, known), np.random.default_rng(seed)
        return BASELINES[name](rig, lambda seen: db_to_power(float(seen.power_db[0])), self.budget, rng)

    def perform(self, recording: Recording, known: Calibration | None, replay: Sequence[Measured]) -> Summary:
        for method in self._own.values():
            if method.warning:
                recording.note(method.warning)
        recording.learn_timing()
        rig, rng = rig_of(recording.loop.devices), np.random.default_rng(self.seed)
        rounds: list[tuple[Reals, Reals, dict[str, Trial]]] = []
        observe, noise = answering(recording.loop, ()), None
        try:
            for repeat in range(self.repeats):
                random_db = drive(_random_patterns(rig, rng, self._random_count), observe)
                if rig.controls_carrier and noise is None:
                    silence = drive(measure_noise(np.zeros(rig.size, np.uint8)), observe)
                    noise = float(silence.power[0] * (1 + silence.error[0]))
                seed, first = int(rng.integers(2**31)), repeat % len(self.methods)
                names = [*self.methods[first:], *self.methods[:first]]
                rounds.append(
                    (*random_db, {name: self._trial(recording, known, name, seed) for name in names})
                )
        except (Exception, KeyboardInterrupt) as error:
            if rounds:
                self._conclude(recording, known, rounds, noise)
                error.add_note(f"`irsctl report` shows the {counted(len(rounds), 'finished round')}.")
            raise
        return self._conclude(recording, known, rounds, noise, leave=True)

    def _trial(self, recording: Recording, known: Calibration | None, name: str, seed: int) -> Trial:
        loop = recording.loop
        loop.log("note", f"{name} begins, with the seed {seed}")
        first, began_s, reused, precoder = loop.readings, recording.recorder.time_s, False, None
        if name in self._own:
            result = self._own[name].run(recording, self.targets[0], self.budget, seed)
            patterns, precoder = result.patterns, result.precoder
            note = f"{name} was stopped at its budget, and the best pattern that it had read was taken."
            if result.stopped and note not in recording.notes:
                recording.note(note)
        else:
            found = drive(self._strategy(name, loop.devices, known, seed), answering(loop, ()))
            if isinstance(found, Beam):
                precoder = None if found.precoder is None else found.precoder[:, 0]
                reused = found.reused
            patterns = loop.layout.expand(found.states if isinstance(found, Beam) else found)
        readings, time_s = loop.readings - first, recording.recorder.time_s - began_s
        fresh_db = [loop.measure(patterns, "verify", precoder).power_db[0] for _ in range(_VERIFICATIONS)]
        return Trial(float(mean_db(fresh_db)), loop.layout.to_hex(patterns), first, readings, time_s, reused)

    def _conclude(
        self,
        recording: Recording,
        known: Calibration | None,
        rounds: Sequence[tuple[Reals, Reals, dict[str, Trial]]],
        noise: float | None,
        leave: bool = False,
    ) -> Summary:
        firsts_db, seconds_db, by_round = zip(*rounds, strict=True)
        averages = averaged_powers(recording.loop)[0]
        stated_db = recording.loop.devices.receivers[0].spec.table.noise_db
        floor = 0.0 if stated_db is None else db_to_power(stated_db)
        baseline = Baseline.of(np.concatenate(firsts_db), np.concatenate(seconds_db), averages, noise, floor)
        trials = {name: [each[name] for each in by_round] for name in self.methods}
        rows = method_rows(trials, baseline)
        if len(rounds) == 1:
            recording.note("One repeat gives no interval, and so no gain. Give --repeats 3 or more.")
        elif hidden := [name for name, row in rows.items() if row["gain_db"] is None]:
            recording.note(
                f"No gain is given for {', '.join(hidden)}, or only a lower bound, since random patterns or "
                "the results may read mostly noise. The powers, which include that noise, still compare. "
                "More transmit power or a narrower bandwidth would measure it."
            )
        layout = recording.loop.layout
        best = max((trial for each in trials.values() for trial in each), key=lambda trial: trial.power_db)
        if leave:
            recording.loop.leave(layout.from_hex(best.patterns))
        summary = {
            "targets": self.targets,
            "unit": recording.loop.devices.units[0],
            "budget": self.budget,
            "repeats": len(rounds),
            "random_mean_db": baseline.mean_db,
            "random_mean_error_db": baseline.error_db,
            "methods": rows,
            **_calibration_cost(known if any(row["reused"] for row in rows.values()) else None),
            **layout.summary(layout.from_hex(best.patterns)),
        }
        return recording.conclude(summary)


def _random_patterns(rig: Rig, rng: np.random.Generator, count: int) -> Search[tuple[Reals, Reals]]:
    """Return the first and the second readings of `count` random patterns."""
    first_db, again_db = [], []
    for _ in range(count):
        states = rig.random_states(rng)
        first_db.append((yield Probe(states, "random")).power_db[0])
        again_db.append((yield Probe(states, "check")).power_db[0])
    return np.array(first_db), np.array(again_db)
