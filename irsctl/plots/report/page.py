"""One HTML file with everything in it: no script, and nothing to fetch."""

import base64
from collections.abc import Callable, Sequence
from importlib.resources import files

from irsctl.plots.captions import printable
from irsctl.plots.report import facts, tables
from irsctl.plots.report.chart import Chart
from irsctl.plots.report.markup import Html, join, tag
from irsctl.plots.style import render
from irsctl.runs.reader import Run

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_PIXELS_PER_INCH = 118
_RASTER_DPI = 200
_ENDINGS = {
    "failed": "The run failed.",
    "aborted": "The run was stopped.",
    "unfinished": "The run has not ended: it is still going, or it was killed.",
}


def _chart(chart: Chart, on_drawn: Callable[[], None]) -> Html:
    source = (
        "data:image/svg+xml;base64," + base64.b64encode(render(chart.figure, "svg", _RASTER_DPI)).decode()
    )
    on_drawn()
    width = str(round(chart.figure.get_figwidth() * _PIXELS_PER_INCH))
    image = tag("img", src=source, alt=chart.heading, width=width)
    return join([tag("h3", chart.heading), tag("figure", image, tag("figcaption", chart.caption))])


def _header(run: Run, label: str, level: str) -> Html:
    badges = [tag("span", run.status, class_="badge trouble" if run.status in _ENDINGS else "badge")]
    if run.start.simulated:
        badges.append(tag("span", "simulated bench", class_="badge simulated"))
    started = run.start.started[:19].replace("T", " ")
    about = tag("p", printable(f"irsctl {run.start.command}, started {started} UTC"), class_="quiet")
    parts = [tag("header", tag(level, label, *badges), about)]
    if run.status in _ENDINGS:
        error = f"\n{run.end.error}" if run.end and run.end.error else ""
        parts.append(tag("p", _ENDINGS[run.status] + error, class_="trouble"))
    return join(parts)


def _article(
    run: Run, charts: Sequence[Chart], header: Html, place: int, on_drawn: Callable[[], None]
) -> Html:
    parts = [header, tag("h3", "Result"), tables.result(run)]
    for chart in charts:
        parts += [_chart(chart, on_drawn), tables.pattern_hex(run) if chart.name == "pattern" else Html()]
    parts += [tag("h3", "Faults and other events"), tables.events(run), tag("h3", "Bench"), tables.bench(run)]
    return tag("article", *parts, id=f"run-{place}")


def page(
    runs: Sequence[Run],
    charts: Sequence[Sequence[Chart]],
    compared: Chart | None,
    on_drawn: Callable[[], None],
) -> str:
    """`charts` holds those of each run; `compared` opens a page on several."""
    labels = facts.labels(runs)
    title = f"{len(runs)} runs compared" if compared else labels[0]
    articles = [
        _article(run, own, _header(run, label, "h2" if compared else "h1"), place, on_drawn)
        for place, (run, own, label) in enumerate(zip(runs, charts, labels, strict=True), 1)
    ]
    if compared:
        articles.insert(
            0, tag("article", tag("h1", title), tables.comparison(runs), _chart(compared, on_drawn))
        )
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", f"irsctl: {title}"),
        tag("style", Html(files(__package__).joinpath("page.css").read_text(encoding="utf-8"))),
    )
    return f"<!doctype html>\n{tag('html', head, tag('body', tag('main', *articles)), lang='en')}\n"
