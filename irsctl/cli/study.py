"""`irsctl study`: a Monte-Carlo study as a figure and a CSV file."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from irsctl.cli._command import Output
from irsctl.cli._options import Seed
from irsctl.studies.catalog import STUDIES, load_study
from irsctl_units.wording import counted

if TYPE_CHECKING:
    from rich.table import Table

    from irsctl.studies.results import Results
    from irsctl.studies.study import Panel

_MOST_COLUMNS = 7


def study(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help=f"{', '.join(STUDIES)}. Left out, they are listed.")
    ] = None,
    trials: Annotated[int | None, typer.Option(help="Random trials; each study has its own default.")] = None,
    seed: Seed = 0,
    jobs: Annotated[int, typer.Option(help="Local processes; 0 is one for each core.")] = 1,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run the trials on this Dask scheduler's workers.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="PATH",
            help="A .png, .svg or .pdf, or a folder; NAME.png if left out. The CSV goes beside it.",
        ),
    ] = None,
) -> Output:
    """Run a Monte-Carlo study; save its figure and CSV file.

    One seed gives the same numbers on one core, on several and on a cluster.

    Example: irsctl study rank --trials 5
    """
    if name is None:
        return Output({"studies": STUDIES}, [f"{key:<12} {about}" for key, about in STUDIES.items()])
    chosen = load_study(name)

    from irsctl.cli._console import progress
    from irsctl.config.outputs import mark_written
    from irsctl.plots.style import save_figure
    from irsctl.studies.figure import draw
    from irsctl.studies.results import run_study

    figure, table = _output_paths(name, out)
    with progress(f"{name} trials") as update:
        results = run_study(chosen, trials=trials, seed=seed, jobs=jobs, scheduler=scheduler, progress=update)
    results.save_csv(table)
    save_figure(draw(results), figure)
    mark_written(figure, table)
    data = {"study": name, "trials": results.trials, "seed": seed, "figure": figure, "csv": table}
    shown: list[str | Table] = [
        chosen.title,
        f"{counted(results.trials, 'simulated trial')}: {results.caption}",
    ]
    for panel in chosen.panels:
        shown += [f"\n{panel.title}: {panel.y_label}", *_tables(results, panel)]
    shown.append("\n" + f"{chosen.note}\nSaved {figure} and {table}.".strip())
    return Output(data | {"note": chosen.note, "rows": results.records()}, shown)


def _output_paths(name: str, out: Path | None) -> tuple[Path, Path]:
    """Return the paths of the figure and the CSV file, once sure that they replace no file of the user's."""
    from irsctl.config.outputs import check_outputs
    from irsctl.plots.style import figure_format

    path = out or Path()
    if path.is_dir() or not path.suffix:
        path /= f"{name}.png"
    elif path.suffix.lower() == ".csv":
        path = path.with_suffix(".png")
    figure_format(path)
    if path.parent.is_file():
        raise ValueError(f"cannot save in {path.parent}: it is a file. Give a folder or a figure's name.")
    path.parent.mkdir(parents=True, exist_ok=True)
    table = out if out and out.suffix.lower() == ".csv" and not out.is_dir() else path.with_suffix(".csv")
    for each in (path, table):
        check_outputs(each, default_name=each != out)
    return path, table


def _tables(results: Results, panel: Panel) -> list[Table]:
    """Return a table for each set of curves that share their x values."""
    from rich.table import Table

    tables: dict[tuple[float, ...], Table] = {}
    for label, rows in results.curves(panel.title).items():
        shown = rows[:: -(-len(rows) // _MOST_COLUMNS)]
        if (xs := tuple(row.x for row in shown)) not in tables:
            tables[xs] = Table(panel.x_label, box=None, pad_edge=False)
            for x in xs:
                tables[xs].add_column(panel.x_name(x), justify="right")
        tables[xs].add_row(label, *(results.study.summary.text(*row.values.values()) for row in shown))
    return list(tables.values())
