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

    Example: irsctl measure --user user2 --count 10
    """
    from irsctl.cli._summaries import heading, notes
    from irsctl.config.file import load_bench
    from irsctl.jobs.manual import measure_once
    from irsctl_units.wording import with_error

    summary = measure_once(load_bench(bench), user or [], count)
    powers = [
        f"{name}: {with_error(each['power_db'], each['power_error_db'], each['unit'], 2)}"
        for name, each in summary["users"].items()
    ]
    return Output(summary, [*heading(summary), *powers, *notes(summary)])
