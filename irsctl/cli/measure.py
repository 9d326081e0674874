from typing import Annotated

import typer

from irsctl.cli._command import Output
from irsctl.cli._options import BenchFile, Users


def measure(
    bench: BenchFile = None,
    user: Users = None,
    count: Annotated[
        int, typer.Option(min=1, max=100_000, metavar="N", help="Readings to average, in watts.")
    ] = 1,
) -> Output:
    """Read each user's power with the pattern that is on the board.

    Example: irsctl measure --user user2
    """
    from irsctl.cli._summaries import heading, notes, powers
    from irsctl.config.file import load_bench
    from irsctl.jobs.manual import measure_once

    summary = measure_once(load_bench(bench), user or [], count)
    return Output(summary, [*heading(summary), *powers(summary), *notes(summary)])
