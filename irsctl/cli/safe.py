from irsctl.cli._command import DEVICE_FAULT, Output
from irsctl.cli._options import BenchFile


def safe(bench: BenchFile = None) -> Output:
    """Stop any live run and the table, and switch the carrier and every element off.

    Example: irsctl safe
    """
    from irsctl.cli._summaries import heading
    from irsctl.config.file import load_bench
    from irsctl.jobs.manual import make_safe

    summary = make_safe(load_bench(bench))
    stopped = [f"Stopped {holder}" for holder in summary["stopped"]]
    shown = [*heading(summary), *stopped, *(f"{place}: off" for place in summary["off"])]
    return Output(summary, shown, DEVICE_FAULT if summary["faults"] else 0, "\n".join(summary["faults"]))
