"""One line about each run."""

from pathlib import Path
from typing import Any

from irsctl.runs.entries import End, Measured, Result
from irsctl.runs.reader import Tail, read_start


def describe_run(folder: Path) -> dict[str, Any]:
    start, readings, status = read_start(folder), 0, "unfinished"
    summary: dict[str, Any] = {}
    for entry in Tail(folder).new_entries():
        readings += isinstance(entry, Measured)
        status = entry.status if isinstance(entry, End) else "unfinished"
        if isinstance(entry, Result):
            summary = entry.summary
    return {
        "name": folder.name,
        "run": str(folder),
        "command": start.command,
        "started": start.started,
        "simulated": start.simulated,
        "users": start.users,
        "status": status,
        "readings": readings,
        **{key: summary.get(key) for key in ("power_db", "unit", "gain_db")},
    }
