from pathlib import Path
from typing import Annotated

import typer

from irsctl.cli._command import Output
from irsctl.cli._options import Live, RunName


def resume(
    run: RunName = None,
    bench: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Bench file; else the run's own.")
    ] = None,
    live: Live = False,
) -> Output:
    """Continue a `beam`, `calibrate` or `scan` run that was cut short.

    Example: irsctl beam --target user2 --budget 64 && irsctl resume
    """
    from irsctl.cli._following import following
    from irsctl.cli._summaries import beam_summary, calibrate_summary
    from irsctl.cli.scan import scan_output
    from irsctl.config.outputs import check_outputs
    from irsctl.jobs.resume import resume_run
    from irsctl.runs.reader import read_start
    from irsctl.runs.store import find_run, run_folders

    folder = find_run(run, bench if bench and run_folders(bench) else None)
    start = read_start(folder)
    out = _pending_output(start.arguments.get("out"), start.started)
    check_outputs(out, bench=bench)
    with following(live) as callbacks:
        command, summary = resume_run(folder, bench, callbacks)
    if command == "scan":
        return scan_output(summary, out)
    return Output(summary, beam_summary(summary) if command == "beam" else calibrate_summary(summary))


def _pending_output(path: str | None, started: str) -> Path | None:
    """Return the --out of a scan, unless its folder is gone or the file was written after the scan began."""
    from datetime import datetime

    if path is None or not Path(path).parent.is_dir():
        return None
    newer = (
        Path(path).exists() and Path(path).stat().st_mtime > datetime.fromisoformat(started).timestamp() + 1
    )
    return None if newer else Path(path)
