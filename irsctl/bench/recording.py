"""A recorded run: its folder, its loop, and an end line whatever happens."""

import platform
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from irsctl._plain import plain
from irsctl._version import __version__
from irsctl.bench.controls import Controls, Watch
from irsctl.bench.devices import Devices
from irsctl.bench.fingerprint import surface_tables
from irsctl.bench.locks import holding
from irsctl.bench.loop import Loop, stated_timing
from irsctl.bench.signals import uninterrupted
from irsctl.bench.timing import Timing
from irsctl.runs.calibrations import Calibration
from irsctl.runs.entries import End, Result, Start, Status
from irsctl.runs.reader import Outline
from irsctl.runs.store import new_run_folder
from irsctl.runs.writer import Recorder
from irsctl_units.frequency import format_frequency

Summary = dict[str, Any]


@dataclass(frozen=True)
class RunCallbacks:
    """How a caller follows a run."""

    progress: Callable[[int, int | None], None] | None = None
    watch: Watch | None = None


@dataclass(eq=False)
class Recording:
    """A run in progress."""

    loop: Loop
    recorder: Recorder
    notes: list[str] = field(default_factory=list)
    warns: bool = False  # a user's program sees no summary, so it gets Python warnings

    def __post_init__(self) -> None:
        if self.loop.table:
            self.loop.table.on_note = self.note

    def note(self, message: str) -> None:
        """Put something that the user should know in the record and in the summary."""
        self.notes.append(message)
        self.loop.log("note", message)

    def learn_timing(self) -> None:
        """Have the loop measure its timing now, if it must, and note what that shows to be wrong."""
        if not self.loop.timing_known:
            self.loop.learn_timing()
            for user, problem in self.loop.problems.items():
                self.note(f"{user}{self._where()}: {problem}")
                if self.warns:
                    warnings.warn(self.notes[-1], stacklevel=5)

    def _where(self) -> str:
        """Return the azimuth and the frequency in words, as far as they were changed."""
        azimuth_deg, tuned_hz = self.loop.azimuth_deg, self.loop.tuned_hz
        angle = "" if azimuth_deg is None else f" at {azimuth_deg:g} degrees"
        return angle + ("" if tuned_hz is None else f" at {format_frequency(tuned_hz)}")

    def conclude(self, summary: Summary, models: dict[str, Any] | None = None) -> Summary:
        """Record the result, with the keys that every run has, and return it."""
        loop = self.loop
        common = {
            "run": str(self.recorder.folder),
            "simulated": loop.devices.bench.simulated,
            "readings": loop.readings,
            "bursts": loop.bursts,
            "time_s": self.recorder.time_s,
            "faults": loop.recovery.faults,
            "notes": self.notes,
        }
        result = Result(self.recorder.time_s, plain(common | summary), models or {})
        self.recorder.append(result)
        return result.summary


def _versions() -> dict[str, str]:
    versions = {"irsctl": __version__, "python": platform.python_version(), "system": platform.system()}
    for package in ("numpy", "scipy", "pyserial", "pyadi-iio", "pylibiio", "pyvisa", "pyvisa-py"):
        with suppress(PackageNotFoundError):
            versions[package] = version(package)
    return versions


def start_line(
    devices: Devices, command: str, arguments: dict[str, Any], known: Calibration | None = None
) -> Start:
    bench = devices.bench
    return Start(
        command=command,
        arguments=plain(arguments),
        seed=arguments.get("seed", 0),
        started=datetime.now(UTC).isoformat(timespec="seconds"),
        simulated=bench.simulated,
        frequency_hz=bench.frequency_hz,
        surfaces=bench.layout.infos,
        users=devices.users,
        units=devices.units,
        bench_path=str(bench.path) if bench.path else None,
        bench_text=bench.text,
        devices={each.spec.place: each.identity for each in devices.all},
        versions=_versions(),
        known=known.to_json() if known else None,
        baseline_db=[user.random_mean_db for user in known.users.values()] if known else None,
        tables=surface_tables(bench),
    )


def _timing(devices: Devices, known: Calibration | None) -> Timing:
    """Return what the calibration measured, or the bench file's value where that is greater."""
    stated = stated_timing(devices)
    if known is None:
        return stated
    users = list(known.users.values())
    return Timing(
        max(stated.settle_s or 0.0, known.settle_s or 0.0),
        tuple(
            user.lag if lag is None else max(lag, user.lag or 0)
            for lag, user in zip(stated.lags, users, strict=True)
        ),
        tuple(max(averages, user.averages) for averages, user in zip(stated.averages, users, strict=True)),
    )


@contextmanager
def _ending(recorder: Recorder, controls: Controls) -> Iterator[None]:
    """Write the end line. An interrupt that comes after the result leaves the run finished."""

    def end(status: Status, message: str = "") -> None:
        with uninterrupted():
            recorder.append(End(recorder.time_s, status, message))
            recorder.sync()

    try:
        yield
    except BaseException as error:
        interrupted: Status = "finished" if recorder.has_result else "aborted"
        status = "failed" if isinstance(error, Exception) else interrupted
        if controls.stop_reason and controls.stop_reason not in getattr(error, "__notes__", ()):
            error.add_note(controls.stop_reason)
        with suppress(OSError):  # on a full disk, the first error is the one to show
            end(status, "\n".join([str(error), *getattr(error, "__notes__", [])]).strip())
        raise
    end("finished")


@contextmanager
def _recording(
    devices: Devices, start: Start, folder: Path, earlier: Outline | None, callbacks: RunCallbacks
) -> Iterator[Recording]:
    known = Calibration.from_json(start.known) if start.known else None
    with ExitStack() as stack:
        lock = holding(str(folder), start.command, devices.bench.path)
        devices.stop_requests.append(stack.enter_context(lock))
        recorder = stack.enter_context(closing(Recorder(folder, earlier.time_s if earlier else 0.0)))
        if earlier is None:
            recorder.append(start)
        if callbacks.watch:
            stack.enter_context(callbacks.watch(folder, devices.controls))
        stack.enter_context(_ending(recorder, devices.controls))
        if start.command != "connect":  # a user's own program keeps its threads
            # The matrices here are small: more threads only contend with the devices and the live view.
            stack.enter_context(threadpool_limits(1))
        thorough = start.command == "calibrate"
        loop = Loop(devices, _timing(devices, known), thorough=thorough, recorder=recorder)
        if earlier:
            loop.readings, loop.bursts = earlier.readings, earlier.bursts
            loop.recovery.faults = earlier.faults
        if progress := callbacks.progress:
            total = start.arguments.get("budget") or start.arguments.get("points")
            loop.on_reading = lambda: progress(loop.readings, total)
        yield Recording(stack.enter_context(loop), recorder)


def new_recording(
    devices: Devices, start: Start, callbacks: RunCallbacks
) -> AbstractContextManager[Recording]:
    return _recording(devices, start, new_run_folder(start.command), None, callbacks)


def continued_recording(
    devices: Devices, run: Outline, callbacks: RunCallbacks
) -> AbstractContextManager[Recording]:
    return _recording(devices, run.start, run.folder, run, callbacks)
