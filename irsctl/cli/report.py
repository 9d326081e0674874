"""`irsctl report`"""

from pathlib import Path
from typing import Annotated

import typer

from irsctl.cli._command import Output
from irsctl.cli._options import RunsOfBench


def report(
    runs: Annotated[
        list[str] | None,
        typer.Argument(metavar="[RUN]...", help="Names, numbers or folders of runs; the latest if left out."),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            "--out",
            "-o",
            metavar="FILE",
            help="The page; RUN.html if left out. A .png, .svg or .pdf saves the figures instead.",
        ),
    ] = None,
    figures: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also save each figure in this folder.")
    ] = None,
    figure_format: Annotated[
        str, typer.Option("--format", metavar="png|svg|pdf", help="Format of the files in --figures.")
    ] = "png",
    bench: RunsOfBench = None,
) -> Output:
    """Write one self-contained HTML page on a run, or compare several.

    Example: irsctl beam --target user2 && irsctl report --out beam.html
    """
    from irsctl.cli._console import progress
    from irsctl.plots.report.save import check_request, save_report
    from irsctl.runs.reader import read_run
    from irsctl.runs.store import find_run

    figure_format = figure_format.lower().removeprefix(".")
    folders = list(dict.fromkeys(find_run(name, bench) for name in runs)) if runs else [find_run(None, bench)]
    check_request(len(folders), out, figures, figure_format)
    out = out or Path(f"{folders[0].name if len(folders) == 1 else 'comparison'}.html")
    with progress("figures") as update:
        saved = save_report([read_run(folder) for folder in folders], out, figures, figure_format, update)
    paths = [saved.page, *saved.figures] if saved.page else saved.figures
    data = {"runs": folders, "out": out, "figures": saved.figures}
    return Output(data, [f"Saved {path}" for path in paths])
