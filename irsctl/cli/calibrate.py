from typing import Annotated

import typer

from irsctl.cli._command import Output
from irsctl.cli._options import BenchFile, Budget, Live, Seed


def calibrate(
    bench: BenchFile = None,
    budget: Budget = None,
    seed: Seed = 0,
    elements: Annotated[bool, typer.Option("--elements", help="Also map dead and stuck elements.")] = False,
    live: Live = False,
) -> Output:
    """Learn and save every user's link model.

    Afterwards `beam` needs only a few readings.

    Example: irsctl calibrate
    """
    from irsctl.cli._following import following
    from irsctl.cli._summaries import calibrate_summary
    from irsctl.config.file import load_bench
    from irsctl.jobs.calibrate import CalibrateJob
    from irsctl.jobs.job import run_job

    with following(live) as callbacks:
        summary = run_job(CalibrateJob(budget, seed, elements), load_bench(bench), callbacks)
    return Output(summary, calibrate_summary(summary))
