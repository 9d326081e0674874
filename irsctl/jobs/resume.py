"""Continuing a run: a search by replaying its record into the strategy, a scan at its first missing point."""

from collections.abc import Sequence
from pathlib import Path

from irsctl.bench.devices import Devices, connected
from irsctl.bench.locks import holding
from irsctl.bench.recheck import RECHECK, recheck
from irsctl.bench.recording import Recording, RunCallbacks, Summary, continued_recording
from irsctl.bench.turning import check_turns
from irsctl.config.file import BenchFile, load_bench, parse_bench
from irsctl.jobs.beam import BeamJob
from irsctl.jobs.calibrate import CalibrateJob
from irsctl.jobs.job import Job, saying_what_is_kept
from irsctl.jobs.scan import check_reach, continue_scan
from irsctl.runs.calibrations import Calibration
from irsctl.runs.entries import Measured
from irsctl.runs.reader import Outline, Run, read_outline, read_run
from irsctl.runs.scans import ScanPlan

_JOBS: dict[str, type[Job]] = {job.command: job for job in (BeamJob, CalibrateJob)}
_RECHECKS = 4  # patterns measured again to see whether the room has changed; they come on top of the budget
_TOLERATED_SHARE = 0.15  # of the amplitude, 1.2 dB: the strategies cope with that much drift


def _bench(run: Outline, given: Path | None) -> BenchFile:
    """Return the bench file as it is now, since a port may have been corrected; else the run's snapshot."""
    path = Path(run.start.bench_path) if run.start.bench_path else None
    if given or (path and path.is_file()):
        return load_bench(given or path)
    return parse_bench(run.start.bench_text, path)


def _require_same(run: Outline, devices: Devices, readings: Sequence[Measured] = ()) -> None:
    start, bench = run.start, devices.bench
    antennas = next((len(reading.precoder) for reading in readings if reading.precoder), devices.antennas)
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
                f"the bench's {what} changed since run {run.folder.name}. Undo that, or start a new run."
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
    """Return the run's command and its result. A run that had finished gives the result it had."""
    with holding(str(folder), "resume"):
        run = read_outline(folder)
    command = run.start.command
    if command not in (*_JOBS, "scan"):
        raise ValueError(f"run {folder.name} has nothing to continue. Start a new `{command}`.")
    if run.result and run.status == "finished":
        summary = run.result.summary
        return command, summary | {
            "notes": [*summary["notes"], "The run had finished; nothing was measured."]
        }
    resume = _resume_scan if command == "scan" else _resume_search
    return command, resume(run, _bench(run, bench_file), callbacks)


def _resume_search(outline: Outline, bench: BenchFile, callbacks: RunCallbacks) -> Summary:
    run, start = read_run(outline.folder), outline.start
    job = _JOBS[start.command](**start.arguments)
    known = Calibration.from_json(start.known) if start.known else None
    with connected(bench, "resume", start.users) as devices:
        devices.require_all()
        _require_same(outline, devices, run.readings)
        with (
            continued_recording(devices, outline, callbacks) as recording,
            saying_what_is_kept(recording, True),
        ):
            return job.perform(recording, known, _still_valid(recording, run))


def _resume_scan(run: Outline, bench: BenchFile, callbacks: RunCallbacks) -> Summary:
    plan = ScanPlan.of(run.start)
    check_reach(bench, run.start.users, plan)
    with connected(bench, "resume", run.start.users, turn=plan.azimuths_deg is not None) as devices:
        devices.require_all()
        _require_same(run, devices)
        check_turns(devices, plan.azimuths_deg)
        with continued_recording(devices, run, callbacks) as recording:
            recording.loop.log("resumed", f"with {run.readings} readings")
            return continue_scan(recording, plan, run.start.arguments["reference_every_s"])
