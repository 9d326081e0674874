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
        int | None, typer.Option(metavar="N", help="Most patterns for finding the first beam.")
    ] = None,
    seed: Seed = 0,
    fresh: Fresh = False,
    live: Live = False,
) -> Output:
    """Find the beam, then hold it while the user moves or the room drifts.

    Example: irsctl track --target user2 --duration 2
    """
    from irsctl.bench.file import load_bench
    from irsctl.bench.job import run_job
    from irsctl.bench.watching import TrackJob
    from irsctl.cli._following import following
    from irsctl.cli._summaries import beam_summary

    job = TrackJob(budget, seed, [target], fresh=fresh, duration_s=duration, interval_s=interval)
    with following(live) as onlooker:
        summary = run_job(job, load_bench(bench), onlooker)
    return Output(summary, beam_summary(summary))
