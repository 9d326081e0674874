"""One line about each run."""

from pathlib import Path
from typing import Any

from irsctl.runs.reader import read_outline


def describe_run(folder: Path) -> dict[str, Any]:
    run = read_outline(folder)
    summary = run.result.summary if run.result else {}
    return {
        "name": folder.name,
        "run": str(folder),
        "command": run.start.command,
        "started": run.start.started,
        "simulated": run.start.simulated,
        "users": run.start.users,
        "status": run.status,
        "readings": run.readings,
        **{key: summary.get(key) for key in ("power_db", "unit", "gain_db", "gain_error_db")},
    }
