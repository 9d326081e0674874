from typing import Any

from irsctl.cli._command import Output
from irsctl.cli._options import BenchFile, Duration, Interval, Users


def monitor(
    bench: BenchFile = None, user: Users = None, duration: Duration = None, interval: Interval = 0.05
) -> Output:
    """Plot every user's power live. Click an element to change its state.

    Example: irsctl monitor --duration 2
    """
    from irsctl.cli._following import following
    from irsctl.config.file import load_bench
    from irsctl.jobs.watching import Stopped, monitor_bench

    try:
        with following(live=True, editable=True) as callbacks:
            summary = monitor_bench(load_bench(bench), user or [], duration, interval, callbacks)
    except Stopped as stopped:
        summary = stopped.summary
    return Output(summary, _shown(summary))


def _shown(summary: dict[str, Any]) -> list[str]:
    from irsctl.cli._summaries import heading, short_path
    from irsctl_units.wording import counted, with_error

    powers = [
        f"{name}: {with_error(user['power_db'], user['power_error_db'], user['unit'], 2)}"
        for name, user in summary["users"].items()
    ]
    mean = (
        f"The mean of {counted(summary['averaged'], 'reading')} of the last pattern, out of "
        f"{summary['readings']:,} in {summary['time_s']:.1f} s"
    )
    return [*heading(summary), *powers, mean, f"Run saved in {short_path(summary['run'])}"]
