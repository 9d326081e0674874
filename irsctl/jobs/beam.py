"""Finding the best pattern on a bench."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import ClassVar, Literal

import numpy as np

from irsctl.bench.bursts import burst_support
from irsctl.bench.devices import Devices
from irsctl.bench.loop import Loop, stated_timing
from irsctl.bench.recording import Recording, Summary
from irsctl.config.file import BenchFile
from irsctl.jobs.job import Job, answering, averaged_powers, rig_of
from irsctl.runs.calibrations import Calibration, model_from_json, model_to_json
from irsctl.runs.entries import Measured
from irsctl.runs.reader import read_run
from irsctl.runs.store import store_folder
from irsctl.search.adaptive.beam import find_beam
from irsctl.search.baselines.methods import BASELINES
from irsctl.search.gain import gain_db, keeping, shows_effect, with_errors
from irsctl.search.null_depth import with_null_depths
from irsctl.search.protocol import Beam, Goal, Observation, Search, drive
from irsctl.search.rates.frame.pilots import NO_PHASE
from irsctl.search.rates.frame.two_timescale import two_timescale_beam
from irsctl.search.rates.sum_rate import sum_rate_beam, with_rates
from irsctl.search.rates.summary import rate_summary
from irsctl_calibration.io.settings import unknown
from irsctl_calibration.model.cascaded import CascadedModel
from irsctl_calibration.model.complex_json import pairs
from irsctl_calibration.model.link import LinkModel
from irsctl_drivers.interfaces import Multichannel
from irsctl_units.arrays import Reals

_SUM_RATE = ("ao", "ucmo", "sdp", "rspso")
TWO_TIMESCALE = "two-timescale"
_PUBLISHED = ("ao", "ucmo", "sdp", TWO_TIMESCALE)
METHODS = ("auto", "burst", *_SUM_RATE, TWO_TIMESCALE, *BASELINES)
_OBJECTIVES = ("sum-rate", "min-power")
_SEPARATE_USERS = (
    "rspso took the targets for separate users. If they are the antennas of one user, "
    f"--method {TWO_TIMESCALE} runs rsPSO on channel samples, with SVD precoding and zero-forcing."
)
_AVERAGED = (
    "Each reading is the mean of several reads, which smooths fading that is as fast as they are. "
    "To see that fading, give these users averages = 1."
)
_WAITS = (
    "This run measured a settling time or a lag, and fading can pass for either. Waiting for them ages every "
    "channel estimate. Give the surface's settle_s and each user's lag if you know them."
)


@dataclass(frozen=True)
class BeamJob(Job):
    command: ClassVar[str] = "beam"

    targets: Sequence[str] = ()
    nulls: Sequence[str] = ()
    method: str = "auto"
    weights: Sequence[float] | None = None
    objective: Literal["sum-rate", "min-power"] = "sum-rate"
    fresh: bool = False
    as_published: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.method not in METHODS:
            raise unknown("method", self.method, METHODS)
        if self.objective not in _OBJECTIVES:
            raise unknown("objective", self.objective, _OBJECTIVES)
        if self.as_published and self.method not in _PUBLISHED:
            raise ValueError(
                f"the method {self.method} has no published form on a bench. Leave --as-published out, or "
                f"choose from {', '.join(_PUBLISHED)}."
            )
        if self.weights is not None:
            if len(self.weights) != len(self.targets):
                raise ValueError(
                    f"{len(self.weights)} weights for {len(self.targets)} targets. Give one for each."
                )
            if not all(0 <= weight < math.inf for weight in self.weights) or not any(self.weights):
                raise ValueError("a weight is out of range. Give finite weights of 0 or more, not all 0.")

    @property
    def uses_calibration(self) -> bool:
        # A baseline method takes only the mean of random patterns from it.
        return not self.fresh and self.method not in ("burst", TWO_TIMESCALE)

    def users(self, bench: BenchFile) -> list[str]:
        if not (self.targets or self.nulls):
            raise ValueError(
                f"no user was named. Give --target or --null with one of: {', '.join(bench.user_names)}."
            )
        return [*self.targets, *self.nulls]

    def goal(self, devices: Devices) -> Goal:
        count, noises_db = len(self.targets), [each.spec.table.noise_db for each in devices.receivers]
        if None in noises_db and any(noise_db is not None for noise_db in noises_db):
            raise ValueError(
                "only some of these users have noise_db in the bench file. Give it to all or to none."
            )
        return Goal(
            targets=tuple(range(count)),
            nulls=tuple(range(count, len(noises_db))),
            weights=None if self.weights is None else tuple(self.weights),
            objective=self.objective,
            noise_db=None if None in noises_db else tuple(noises_db),
        )

    def search(self, devices: Devices, known: Calibration | None) -> Search[Beam]:
        rig, goal, rng = rig_of(devices, known), self.goal(devices), np.random.default_rng(self.seed)
        models = _saved_models(known)
        if self.method == "burst" and rig.burst_slot_s is None:
            raise ValueError(f"this bench cannot take bursts. {burst_support(devices).reason}")
        method, published = self.method, self.as_published
        if method == TWO_TIMESCALE:
            if not (rig.coherent or _channels_of_one_radio(devices)):
                raise ValueError(NO_PHASE)
            return two_timescale_beam(rig, goal, rng, budget=self.budget, as_published=published)
        if method in _SUM_RATE or (method not in BASELINES and rig.antennas > 1):
            return sum_rate_beam(
                rig, goal, rng, method=method, budget=self.budget, known=models, as_published=published
            )
        links = [model for model in models if isinstance(model, LinkModel)]

        def one_stream(budget: int | None) -> Search[Beam]:
            return find_beam(rig, goal, rng, method=method, budget=budget, known=links)

        if len(goal.targets) > 1:
            return with_rates(rig, goal, one_stream, self.budget)
        return one_stream(self.budget)

    def find(self, recording: Recording, known: Calibration | None, replay: Sequence[Measured]) -> Beam:
        """Search, and leave the result on the boards."""
        loop = recording.loop
        if mixed := self._mixed_units(loop.devices):
            recording.note(mixed)
        seen: list[Observation] = []
        beam = drive(self.search(loop.devices, known), keeping(answering(loop, replay), seen))
        loop.leave(loop.layout.expand(beam.states))
        goal = self.goal(loop.devices)
        beam = with_errors(beam, seen, goal, _saved_models(known))
        beam = with_null_depths(beam, seen, goal, averaged_powers(loop))
        # The first few random patterns may show no effect beside a strong direct path, where a beam does.
        problems = [
            f"{user}: {loop.problems[user]}"
            for index, user in enumerate(loop.devices.users)
            if user in loop.problems and not shows_effect(beam, index)
        ]
        for note in (*beam.notes, *problems, *self._advice(loop)):
            recording.note(note)
        return beam

    def _mixed_units(self, devices: Devices) -> str | None:
        """Return a warning if the objective compares powers in unlike units. Rates and nulls are ratios."""
        units = {}
        for name, unit, receiver in zip(self.targets, devices.units, devices.receivers, strict=False):
            gain = receiver.spec.options.get("gain_db")  # moves the full scale
            units[name] = f"dBFS at gain_db = {gain}" if unit == "dBFS" and gain is not None else unit
        if self.objective != "min-power" or len(set(units.values())) < 2:
            return None
        listed = ", ".join(f"{name} in {unit}" for name, unit in units.items())
        return (
            f"min-power compares the targets' readings as numbers, but their units differ ({listed}), so "
            "the one that it takes for the weakest may not be. Bring all to dBm (a Pluto by its offset_db), "
            "allow for the difference with --weight, or use --objective sum-rate, which needs no common unit."
        )

    def _advice(self, loop: Loop) -> list[str]:
        """Return notes on how the method suits the bench."""
        devices = loop.devices
        if self.method == "rspso" and min(devices.antennas, len(self.targets)) > 1:
            return [_SEPARATE_USERS] * (rig_of(devices).coherent or _channels_of_one_radio(devices))
        if self.method != TWO_TIMESCALE:
            return []
        timing, stated = loop.timing, stated_timing(devices)
        waits = (timing.settle_s and stated.settle_s is None) or (any(timing.lags) and None in stated.lags)
        return [_AVERAGED] * (max(timing.averages) > 1) + [_WAITS] * bool(waits)

    def perform(self, recording: Recording, known: Calibration | None, replay: Sequence[Measured]) -> Summary:
        beam = self.find(recording, known, replay)
        if beam.reused:
            # Kept in a board's table, the pattern costs a few bytes when the beam is switched back.
            recording.loop.preload([beam.states])
        return self.conclude(recording, beam, _calibration_cost(known if beam.reused else None))

    def conclude(self, recording: Recording, beam: Beam, more: Summary) -> Summary:
        devices, layout = recording.loop.devices, recording.loop.layout
        users = {
            name: _user_summary(beam, index, unit)
            for index, (name, unit) in enumerate(zip(devices.users, devices.units, strict=True))
        }
        summary = {
            "method": self.method,
            "as_published": self.as_published,
            "targets": self.targets,
            "nulls": self.nulls,
            **users[devices.users[0]],
            "users": users,
            "left_db": beam.left_db,
            "reused": beam.reused,
            "stop_reason": beam.stop_reason,
            "precoder": None if beam.precoder is None else pairs(beam.precoder),
            **rate_summary(beam, self.weights),
            **layout.summary(layout.expand(beam.states)),
        }
        models = {name: model_to_json(link) for name, link in zip(devices.users, beam.links, strict=False)}
        return recording.conclude(summary | more, models)


def _channels_of_one_radio(devices: Devices) -> bool:
    """Return whether the receivers are read from the same samples, which gives their relative phase."""
    drivers = [receiver.driver for receiver in devices.receivers]
    one_radio = len({driver.address for driver in drivers}) == 1
    return len(drivers) > 1 and one_radio and all(isinstance(driver, Multichannel) for driver in drivers)


def _saved_models(known: Calibration | None) -> tuple[LinkModel | CascadedModel, ...]:
    """Return each user's saved model: link models for one antenna, and cascaded ones for more."""
    return tuple(model_from_json(user.model) for user in known.users.values()) if known else ()


def _calibration_cost(used: Calibration | None) -> Summary:
    """Return the calibration that a beam relied on, and its cost where its record is still there."""
    cost: Summary = {
        "calibration": used and used.run,
        "calibration_readings": None,
        "calibration_time_s": None,
    }
    if used:
        with suppress(OSError, ValueError):
            run = read_run(store_folder() / used.run)
            cost |= {"calibration_readings": len(run.readings), "calibration_time_s": run.time_s}
    return cost


def _user_summary(beam: Beam, user: int, unit: str) -> Summary:
    def of(values: Reals | None) -> float | None:
        return None if values is None or user >= len(values) else float(values[user])

    gain, gain_error = gain_db(beam, user)
    return {
        "power_db": of(beam.power_db),
        "power_error_db": of(beam.power_error_db),
        "unit": unit,
        "gain_db": gain,
        "gain_error_db": gain_error,
        "least_depth_db": of(beam.least_depth_db),
        "random_mean_db": of(beam.random_mean_db),
        "zeros_db": of(beam.zeros_db),
        "predicted_db": of(beam.predicted_db),
        "sinr_db": of(beam.sinr_db),
        "sinr_error_db": of(beam.sinr_error_db),
        "predicted_sinr_db": of(beam.predicted_sinr_db),
    }
