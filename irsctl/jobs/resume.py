"""Continuing a run: a search by replaying its record into the strategy, a scan at its first missing point."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from irsctl.bench.changes import require_same_devices, require_same_settings
from irsctl.bench.devices import Devices, build_devices, in_use
from irsctl.bench.locks import holding
from irsctl.bench.recheck import RECHECK, recheck
from irsctl.bench.recording import Recording, RunCallbacks, Summary, continued_recording
from irsctl.bench.turning import check_turns
from irsctl.config.file import BenchFile, bench_of_run, load_bench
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


@contextmanager
def _same_bench(run: Outline, bench: BenchFile, turn: bool = False) -> Iterator[Devices]:
    """Open the run's devices, unless their readings would mean something else than its earlier ones."""
    name, start = run.folder.name, run.start
    devices = build_devices(bench, start.users, turn=turn)
    # A search finds out for itself whether the room has changed, and then begins again.
    require_same_settings(name, start, devices, room=start.command == "scan")
    with in_use(devices, "resume"):
        devices.require_all()
        require_same_devices(name, start, devices)
        yield devices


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
    return command, resume(run, load_bench(bench_file) if bench_file else bench_of_run(run.start), callbacks)


def _resume_search(outline: Outline, bench: BenchFile, callbacks: RunCallbacks) -> Summary:
    run, start = read_run(outline.folder), outline.start
    job = _JOBS[start.command](**start.arguments)
    known = Calibration.from_json(start.known) if start.known else None
    with (
        _same_bench(outline, bench) as devices,
        continued_recording(devices, outline, callbacks) as recording,
        saying_what_is_kept(recording, True),
    ):
        return job.perform(recording, known, _still_valid(recording, run))


def _resume_scan(run: Outline, bench: BenchFile, callbacks: RunCallbacks) -> Summary:
    plan = ScanPlan.of(run.start)
    check_reach(bench, run.start.users, plan)
    with _same_bench(run, bench, turn=plan.azimuths_deg is not None) as devices:
        check_turns(devices, plan.azimuths_deg)
        with continued_recording(devices, run, callbacks) as recording:
            recording.loop.log("resumed", f"with {run.readings} readings")
            return continue_scan(recording, plan, run.start.arguments["reference_every_s"])
