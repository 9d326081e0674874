from irsctl.cli._command import Output
from irsctl.cli._options import BenchFile, Duration, Interval, Users


def monitor(
    bench: BenchFile = None, user: Users = None, duration: Duration = None, interval: Interval = 0.05
) -> Output:
    """Plot every user's power live. Click an element to change its state.

    Example: irsctl monitor --duration 2
    """
    from irsctl.cli._following import following
    from irsctl.cli._summaries import monitor_summary
    from irsctl.config.file import load_bench
    from irsctl.jobs.watching import monitor_bench

    with following(live=True, editable=True) as callbacks:
        summary = monitor_bench(load_bench(bench), user or [], duration, interval, callbacks)
    return Output(summary, monitor_summary(summary))
