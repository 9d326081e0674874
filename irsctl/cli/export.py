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
    from irsctl.runs.export import export_run
    from irsctl.runs.store import load_run

    record = load_run(run, bench)
    out = out or Path(f"{record.name}.csv")
    export_run(record, out)
    count, simulated = len(record.readings), record.start.simulated
    data = {"run": record.folder, "out": out, "readings": count, "simulated": simulated}
    return Output(data, [f"Saved {count:,} {'simulated ' * simulated}readings of {record.name} in {out}"])
