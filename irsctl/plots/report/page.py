"""One HTML file with everything in it: no script, and nothing to fetch."""

import base64
from collections.abc import Callable, Sequence
from importlib.resources import files

from markupsafe import Markup

from irsctl.plots.captions import printable
from irsctl.plots.report import facts, tables
from irsctl.plots.report.chart import Chart
from irsctl.plots.report.templates import table
from irsctl.plots.style import render
from irsctl.runs.reader import Run

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_PAGE = Markup(
    '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
    '<meta http-equiv="Content-Security-Policy" content="{policy}">'
    '<meta name="viewport" content="width=device-width, initial-scale=1">'
    "<title>irsctl: {title}</title><style>{style}</style></head><body><main>{articles}</main></body></html>\n"
)
_PIXELS_PER_INCH = 118
_RASTER_DPI = 200
_ENDINGS = {
    "failed": "The run failed.",
    "aborted": "The run was stopped.",
    "unfinished": "The run has not ended: it is still going, or it was killed.",
}


def _chart(chart: Chart, on_drawn: Callable[[], None]) -> Markup:
    source = (
        "data:image/svg+xml;base64," + base64.b64encode(render(chart.figure, "svg", _RASTER_DPI)).decode()
    )
    on_drawn()
    width = str(round(chart.figure.get_figwidth() * _PIXELS_PER_INCH))
    return Markup(
        '<h3>{0}</h3><figure><img src="{1}" alt="{0}" width="{2}">{3}<figcaption>{4}</figcaption></figure>'
    ).format(
        chart.heading, source, width, table(*chart.table, "numbers") if chart.table else "", chart.caption
    )


def _header(run: Run, label: str, rank: int) -> Markup:
    badge = Markup('<span class="badge {}">{}</span>')
    badges = badge.format("trouble" * (run.status in _ENDINGS), run.status)
    if run.start.simulated:
        badges += badge.format("simulated", "simulated bench")
    about = printable(f"irsctl {run.start.command}, started {run.start.started[:19].replace('T', ' ')} UTC")
    header = Markup('<header><h{0}>{1}{2}</h{0}><p class="quiet">{3}</p></header>').format(
        rank, label, badges, about
    )
    if run.status not in _ENDINGS:
        return header
    error = f"\n{run.end.error}" if run.end and run.end.error else ""
    return header + Markup('<p class="trouble">{}</p>').format(_ENDINGS[run.status] + error)


def _article(
    run: Run, charts: Sequence[Chart], header: Markup, place: int, on_drawn: Callable[[], None]
) -> Markup:
    figures = Markup().join(
        _chart(chart, on_drawn) + (tables.pattern_hex(run) if chart.name == "pattern" else "")
        for chart in charts
    )
    return Markup(
        '<article id="run-{}">{}<h3>Result</h3>{}{}'
        "<h3>Faults and other events</h3>{}<h3>Bench</h3>{}</article>"
    ).format(place, header, tables.result(run), figures, tables.events(run), tables.bench(run))


def page(
    runs: Sequence[Run],
    charts: Sequence[Sequence[Chart]],
    compared: Chart | None,
    on_drawn: Callable[[], None],
) -> str:
    """Return the HTML page. `charts` holds those of each run, and `compared` those of several runs."""
    labels = facts.labels(runs)
    title = f"{len(runs)} runs compared" if compared else labels[0]
    articles = [
        _article(run, own, _header(run, label, 2 if compared else 1), place, on_drawn)
        for place, (run, own, label) in enumerate(zip(runs, charts, labels, strict=True), 1)
    ]
    if compared:
        opening = Markup("<article><h1>{}</h1>{}{}</article>")
        articles.insert(0, opening.format(title, tables.comparison(runs), _chart(compared, on_drawn)))
    style = Markup(files(__package__).joinpath("page.css").read_text(encoding="utf-8"))
    return str(_PAGE.format(policy=_POLICY, title=title, style=style, articles=Markup().join(articles)))
