"""`irsctl export`"""

from pathlib import Path
from typing import Annotated

import typer

from irsctl.cli._command import Output
from irsctl.cli._options import RunName, RunsOfBench


def export(
    run: RunName = None,
    out: Annotated[
        Path | None,
        typer.Option("--out", "-o", metavar="FILE", help="A .csv, .npz or .mat file; RUN.csv if left out."),
    ] = None,
    bench: RunsOfBench = None,
) -> Output:
    """Save a run's patterns and readings for a spreadsheet, NumPy or MATLAB.

    Example: irsctl beam --target user2 && irsctl export --out beam.csv
    """
    from irsctl.config.outputs import check_outputs, mark_written
    from irsctl.runs.export import Export, check_export_path
    from irsctl.runs.reader import read_start
    from irsctl.runs.store import find_run
    from irsctl_units.wording import counted

    folder = find_run(run, bench)
    start, path = read_start(folder), out or Path(f"{folder.name}.csv")
    check_outputs(path, inputs=[folder, bench], bench=start.bench_path, default_name=out is None)
    check_export_path(path)
    table = Export(folder)
    table.save(path)
    mark_written(path)
    count = table.run.readings
    saved = f"Saved {counted(count, 'simulated ' * start.simulated + 'reading')} of {folder.name} in {path}"
    if table.rows != count:
        saved += f", as {table.rows:,} rows: a burst has one for each pattern of its cycle"
    data = {"run": folder, "out": path, "readings": count, "rows": table.rows, "simulated": start.simulated}
    return Output(data, [saved])
