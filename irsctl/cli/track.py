from typing import Annotated

import typer

from irsctl.cli._command import Output
from irsctl.cli._options import BenchFile, Duration, Fresh, Interval, Live, Seed


def track(
    target: Annotated[str, typer.Option(metavar="USER", help="User to follow.")],
    bench: BenchFile = None,
    duration: Duration = None,
    interval: Interval = 0.02,
    budget: Annotated[
        int | None, typer.Option(metavar="N", help="Most patterns for the first beam; no bursts are used.")
    ] = None,
    seed: Seed = 0,
    fresh: Fresh = False,
    live: Live = False,
) -> Output:
    """Find the beam, then hold it while the user moves or the room drifts. Ctrl-C ends it.

    Example: irsctl track --target user2 --duration 2
    """
    from irsctl.cli._following import following
    from irsctl.cli._summaries import beam_summary
    from irsctl.config.file import load_bench
    from irsctl.jobs.job import run_job
    from irsctl.jobs.watching import Stopped, TrackJob

    job = TrackJob(budget, seed, [target], fresh=fresh, duration_s=duration, interval_s=interval)
    try:
        with following(live) as callbacks:
            summary = run_job(job, load_bench(bench), callbacks)
    except Stopped as stopped:
        summary = stopped.summary
    return Output(summary, beam_summary(summary))
