"""`irsctl report`"""

from functools import partial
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
    from irsctl.config.outputs import check_outputs, mark_written
    from irsctl.plots.report.save import check_request, save_report
    from irsctl.runs.reader import read_run, read_start
    from irsctl.runs.store import find_run

    figure_format = figure_format.lower().removeprefix(".")
    folders = list(dict.fromkeys(find_run(name, bench) for name in runs)) if runs else [find_run(None, bench)]
    check_request(len(folders), out, figures, figure_format)
    named, out = (
        out is not None,
        out or Path(f"{folders[0].name if len(folders) == 1 else 'comparison'}.html"),
    )
    if figures:
        figures.mkdir(parents=True, exist_ok=True)
    check = partial(check_outputs, inputs=folders, bench=bench or read_start(folders[0]).bench_path)
    check(out, default_name=not named)
    with progress("figures") as update:
        read = [read_run(folder) for folder in folders]
        saved = save_report(read, out, figures, figure_format, update, partial(check, default_name=True))
    paths = [saved.page, *saved.figures] if saved.page else saved.figures
    mark_written(*paths)
    data = {"runs": folders, "out": out, "figures": saved.figures}
    return Output(data, [f"Saved {path}" for path in paths])
