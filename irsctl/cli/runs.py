from irsctl.cli._command import Output
from irsctl.cli._options import RunsOfBench


def runs(bench: RunsOfBench = None) -> Output:
    """List the saved runs, oldest first.

    Example: irsctl runs
    """
    from datetime import datetime

    from irsctl.cli._summaries import table
    from irsctl.runs.listing import describe_run
    from irsctl.runs.store import run_folders, store_folder
    from irsctl_units.wording import with_error

    found = [describe_run(folder) for folder in run_folders(bench)]
    rows = [
        [
            run["name"],
            datetime.fromisoformat(run["started"]).astimezone().strftime("%Y-%m-%d %H:%M"),
            run["status"] + " (simulated)" * run["simulated"],
            ", ".join(run["users"]),
            str(run["readings"]),
            with_error(run["gain_db"], run["gain_error_db"], "dB"),
        ]
        for run in found
    ]
    listing = table(["run", "started", "status", "users", "readings", "gain"], rows)
    for column in (listing.columns[0], listing.columns[-1]):  # the name, which is typed again, and the gain
        column.no_wrap = True
    return Output({"runs": found}, [listing if found else f"There is no run in {store_folder()} yet."])
