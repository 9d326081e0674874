"""Saving the report on some runs: the page, the figures or both."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from irsctl.plots.report.chart import Chart
from irsctl.plots.report.charts import run_charts
from irsctl.plots.report.page import page
from irsctl.plots.report.reading_charts import comparison
from irsctl.plots.style import FORMATS, save_figure
from irsctl.runs.reader import RECORD, Run
from irsctl_calibration.io.atomic import save_text

MAX_RUNS = 64
_PAGE_SUFFIXES = ("html", "htm")


@dataclass(frozen=True)
class Saved:
    page: Path | None
    figures: list[Path]


def check_request(runs: int, out: Path | None, figures: Path | None, figure_format: str) -> None:
    """Refuse what `save_report` would, before any run is read."""
    if not 0 < runs <= MAX_RUNS:
        raise ValueError(f"a report holds 1 to {MAX_RUNS} runs, not {runs}. Name that many.")
    if figure_format not in FORMATS:
        raise ValueError(f"there is no figure format '{figure_format}'. Use png, svg or pdf.")
    if figures and figures.exists() and not figures.is_dir():
        raise ValueError(f"cannot save figures in {figures}: it is a file. Name a folder.")
    if out and out.is_dir():
        raise ValueError(f"cannot save the report as {out}: it is a folder. Try {out / 'report.html'}.")
    if out and out.suffix.lower()[1:] not in (*_PAGE_SUFFIXES, *FORMATS):
        raise ValueError(f"cannot save a report as {out.name}. End the name in .html, .png, .svg or .pdf.")
    if out and not out.parent.is_dir() and out.parent != figures:
        raise ValueError(f"cannot save {out}: there is no folder {out.parent}. Create it first.")


def _charts_of(run: Run) -> list[Chart]:
    try:
        return run_charts(run)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ValueError(
            f"{run.folder / RECORD} has a line that does not fit the run ({error!r}). Restore the record."
        ) from error


def _by_file_name(runs: Sequence[Run], charts: list[list[Chart]], compared: Chart | None) -> dict[str, Chart]:
    """Users' names may hold anything, so they are no part of a file's name."""
    if compared is None:
        return {chart.name: chart for chart in charts[0]}
    names = [run.name for run in runs]
    if len(set(names)) < len(names):
        names = [f"{place}-{name}" for place, name in enumerate(names, 1)]
    each = {f"{name}-{chart.name}": chart for name, own in zip(names, charts, strict=True) for chart in own}
    return {compared.name: compared, **each}


def save_report(
    runs: Sequence[Run],
    out: Path,
    figures: Path | None = None,
    figure_format: str = "png",
    progress: Callable[[int, int | None], None] | None = None,
    check: Callable[..., None] = lambda *paths: None,
) -> Saved:
    """Save a page as `out`, and each figure in the folder `figures` if that is given.

    If `out` names a figure format, it gets the first figure and the others are saved beside it. `check`
    is given those other paths, whose names are ours, before anything is saved.
    """
    check_request(len(runs), out, figures, figure_format)
    charts = [_charts_of(run) for run in runs]
    compared = comparison(runs) if len(runs) > 1 else None
    named = _by_file_name(runs, charts, compared)
    is_page = out.suffix.lower()[1:] in _PAGE_SUFFIXES
    paths: dict[Path, Chart] = {}
    if not is_page:
        for place, (name, chart) in enumerate(named.items()):
            paths[out.with_stem(f"{out.stem}-{name}") if place else out] = chart
    if figures:
        figures.mkdir(parents=True, exist_ok=True)
        paths |= {figures / f"{name}.{figure_format}": chart for name, chart in named.items()}
    check(*(path for path in paths if path != out))
    done, total = 0, len(paths) + is_page * len(named)

    def count() -> None:
        nonlocal done
        done += 1
        if progress:
            progress(done, total)

    if is_page:
        save_text(out, page(runs, charts, compared, count))
    for path, chart in paths.items():
        save_figure(chart.figure, path)
        count()
    return Saved(out if is_page else None, list(paths))
