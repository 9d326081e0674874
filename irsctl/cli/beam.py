from typing import Annotated, Literal

import typer

from irsctl.cli._command import Output
from irsctl.cli._options import BenchFile, Budget, Fresh, Live, Seed

_METHODS = (
    "auto; burst; the sum-rate solvers ao, ucmo, sdp, rspso; two-timescale, whose targets are one user's "
    "antennas; or the baselines greedy, row-column, csm, voting, codebook, random."
)


def beam(
    target: Annotated[
        list[str] | None, typer.Option(metavar="USER", help="User to serve; may be repeated.")
    ] = None,
    null: Annotated[
        list[str] | None, typer.Option(metavar="USER", help="User to silence; may be repeated.")
    ] = None,
    bench: BenchFile = None,
    method: Annotated[str, typer.Option(metavar="M", help=_METHODS)] = "auto",
    budget: Budget = None,
    seed: Seed = 0,
    weight: Annotated[
        list[float] | None, typer.Option(metavar="W", help="Weight of each target's rate, in turn.")
    ] = None,
    objective: Annotated[
        Literal["sum-rate", "min-power"],
        typer.Option(help="For several targets: the weighted sum of rates, or the weakest one's power."),
    ] = "sum-rate",
    as_published: Annotated[
        bool,
        typer.Option(
            "--as-published", help="For ao, ucmo, sdp and two-timescale: start at random, and do not polish."
        ),
    ] = False,
    fresh: Fresh = False,
    live: Live = False,
) -> Output:
    """Find the best pattern, leave it on the board and measure it afresh.

    Example: irsctl beam --target user2
    """
    from irsctl.cli._following import following
    from irsctl.cli._summaries import beam_summary
    from irsctl.config.file import load_bench
    from irsctl.jobs.beam import BeamJob
    from irsctl.jobs.job import run_job

    job = BeamJob(
        budget,
        seed,
        target or [],
        null or [],
        method,
        weight or None,
        objective,
        fresh,
        as_published=as_published,
    )
    with following(live) as callbacks:
        summary = run_job(job, load_bench(bench), callbacks)
    return Output(summary, beam_summary(summary))
