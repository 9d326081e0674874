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
    """Continue a `beam` or `calibrate` run that was cut short.

    Example: irsctl beam --target user2 --budget 64 && irsctl resume
    """
    from irsctl.cli._following import following
    from irsctl.cli._summaries import beam_summary, calibrate_summary
    from irsctl.jobs.resume import resume_run
    from irsctl.runs.store import find_run, run_folders

    folder = find_run(run, bench if bench and run_folders(bench) else None)
    with following(live) as callbacks:
        command, summary = resume_run(folder, bench, callbacks)
    return Output(summary, beam_summary(summary) if command == "beam" else calibrate_summary(summary))
