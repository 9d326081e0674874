"""A measurement log from wherever it is: a table, an array file or a run."""

from pathlib import Path

from irsctl.runs.export import run_arrays
from irsctl.runs.reader import RECORD
from irsctl.runs.store import load_run
from irsctl_calibration.io.array_files import is_array_file, load_arrays
from irsctl_calibration.logs.arrays import log_from_arrays
from irsctl_calibration.logs.log import Log, LogOptions
from irsctl_calibration.logs.table import read_log_table


def read_log(source: str, options: LogOptions) -> Log:
    """Return the log at `source`, which is a file's path, or a run's name, number or folder."""
    path = Path(source)
    if is_array_file(path):
        return log_from_arrays(load_arrays(path), path, options)
    if path.name != RECORD and (path.is_file() or (path.suffix and not path.is_dir())):
        return read_log_table(path, options)
    run = load_run(source)
    if not run.readings:
        raise ValueError(f"the run {run.name} has no readings. `irsctl runs` lists the others.")
    return log_from_arrays(run_arrays(run), f"run {run.name}", options)
