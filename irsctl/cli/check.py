from irsctl.cli._command import DEVICE_FAULT, Output
from irsctl.cli._options import BenchFile


def check(bench: BenchFile = None) -> Output:
    """Try every device and report all faults at once.

    It also measures settling time, lag, noise, headroom and drift, and leaves the boards as they were.

    Example: irsctl check
    """
    from irsctl.cli._console import progress
    from irsctl.cli._summaries import heading, notes, survey_table, table
    from irsctl.config.file import load_bench
    from irsctl.jobs.check import check_bench

    with progress("readings") as update:
        found = check_bench(load_bench(bench), update)
    rows = [
        [
            place,
            "ok" if device["ok"] else "FAULT",
            device["driver"],
            ", ".join(f"{key} {value}" for key, value in device["identity"].items()),
        ]
        for place, device in found["devices"].items()
    ]
    shown = [
        *heading(found),
        table(["device", "state", "driver", "identity"], rows),
        *survey_table(found),
        *notes(found),
    ]
    if found["ok"]:
        return Output(found, [*shown, "The bench is ready."])
    return Output(found, shown, DEVICE_FAULT, "\n".join(found["faults"]))
