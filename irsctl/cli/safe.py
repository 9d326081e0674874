from pathlib import Path
from typing import Annotated

import typer

from irsctl.cli._command import DEVICE_FAULT, Output


def safe(
    bench: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Bench file; else ./bench.toml and those of this folder's runs."),
    ] = None,
) -> Output:
    """Stop any live run and the table, and switch the carrier and every element off.

    Example: irsctl safe
    """
    from irsctl.cli._summaries import heading, notes
    from irsctl.jobs.safe import make_safe

    summary = make_safe(bench)
    shown = [
        *heading(summary),
        *(f"Bench file {path}" for path in summary["benches"]),
        *(f"Stopped {holder}" for holder in summary["stopped"]),
        *(f"{place}: off" for place in summary["off"]),
        *notes(summary),
    ]
    return Output(summary, shown, DEVICE_FAULT if summary["faults"] else 0, "\n".join(summary["faults"]))
