"""Continuing a run by replaying its record into the strategy."""

from collections.abc import Sequence
from pathlib import Path

from irsctl.bench.devices import Devices, connected
from irsctl.bench.locks import holding
from irsctl.bench.recheck import RECHECK, recheck
from irsctl.bench.recording import Recording, RunCallbacks, Summary, continued_recording
from irsctl.config.file import BenchFile, load_bench, parse_bench
from irsctl.jobs.beam import BeamJob
from irsctl.jobs.calibrate import CalibrateJob
from irsctl.jobs.job import Job, saying_what_is_kept
from irsctl.runs.calibrations import Calibration
from irsctl.runs.entries import Measured
from irsctl.runs.reader import Run, read_outline, read_run

_JOBS: dict[str, type[Job]] = {job.command: job for job in (BeamJob, CalibrateJob)}
_RECHECKS = 4
_TOLERATED_SHARE = 0.15  # of the amplitude, 1.2 dB: the strategies cope with that much drift


def _bench(run: Run, given: Path | None) -> BenchFile:
    """The bench file as it is now, since a port may have been corrected; else the run's snapshot."""
    path = Path(run.start.bench_path) if run.start.bench_path else None
    if given or (path and path.is_file()):
        return load_bench(given or path)
    return parse_bench(run.start.bench_text, path)


def _require_same(run: Run, devices: Devices) -> None:
    start, bench = run.start, devices.bench
    antennas = next((len(reading.precoder) for reading in run.readings if reading.precoder), devices.antennas)
    pairs = {
        "frequency": (start.frequency_hz, bench.frequency_hz),
        "surfaces": (start.surfaces, bench.layout.infos),
        "units": (start.units, devices.units),
        "antennas": (antennas, devices.antennas),
        "drivers": (start.simulated, bench.simulated),
    }
    for what, (then, now) in pairs.items():
        if then != now:
            raise ValueError(
                f"the bench's {what} changed since run {run.name}. Undo that, or start a new run."
            )


def _still_valid(recording: Recording, run: Run) -> Sequence[Measured]:
    loop = recording.loop
    earlier = [reading for reading in run.readings[run.first_valid :] if reading.purpose != RECHECK]
    loop.log("resumed", f"with {len(earlier)} readings")
    if not any(reading.shows_pattern for reading in earlier):  # nothing by which to tell a changed room
        return ()
    change = recheck(loop, earlier, _RECHECKS)
    changed = change.beyond(_TOLERATED_SHARE)
    if not changed.any():
        return earlier
    worst = int((change.difference * changed).argmax())
    message = (
        f"The room has changed: earlier patterns now read {change.level_db[worst]:+.1f} dB for "
        f"{loop.devices.users[worst]}. The search began again; "
        f"the {len(earlier)} earlier readings stay in the record."
    )
    loop.log("restart", message)
    recording.notes.append(message)
    return ()


def resume_run(folder: Path, bench_file: Path | None, callbacks: RunCallbacks) -> tuple[str, Summary]:
    """The run's command and its result. A run that had finished gives the result it had."""
    with holding(str(folder), "resume"):
        run = read_run(folder)
    command = run.start.command
    if command not in _JOBS:
        raise ValueError(f"run {run.name} has nothing to continue. Start `irsctl {command}` again.")
    if run.result and run.status == "finished":
        summary = run.result.summary
        return command, summary | {
            "notes": [*summary["notes"], "The run had finished; nothing was measured."]
        }
    job, bench = _JOBS[command](**run.start.arguments), _bench(run, bench_file)
    known = Calibration.from_json(run.start.known) if run.start.known else None
    with connected(bench, "resume", run.start.users) as devices:
        devices.require_all()
        _require_same(run, devices)
        with (
            continued_recording(devices, read_outline(folder), callbacks) as recording,
            saying_what_is_kept(recording, job),
        ):
            return command, job.perform(recording, known, _still_valid(recording, run))
