"""Which charts a run gets."""

from collections.abc import Iterator

from irsctl.plots.report import beam_chart, element_charts, facts, link_charts, methods_chart, reading_charts
from irsctl.plots.report.chart import Chart, mark_simulated
from irsctl.plots.report.scan_charts import scan_charts
from irsctl.runs.reader import Run


def _possible(run: Run) -> Iterator[Chart | None]:
    if run.start.command == "scan" and run.readings:
        yield from scan_charts(run)
        return
    if "methods" in facts.summary(run):
        yield methods_chart.convergence(run)
    models, patterns = facts.models(run), facts.final_patterns(run)
    main = {user: models[user] for user in facts.main_users(run.start) if user in models}
    made_a_beam = bool(patterns) and run.start.command != "calibrate"  # which ends on a mere probe
    yield reading_charts.convergence(run)
    if made_a_beam:
        yield element_charts.pattern(run)
    yield element_charts.health(run)
    for user, model in main.items():
        yield link_charts.channel(run, user, model)
    yield link_charts.prediction(run)
    if made_a_beam and main:
        yield from (beam_chart.learned_beam(run, user, model, patterns) for user, model in main.items())
    elif made_a_beam:
        yield beam_chart.ideal_beam(run, patterns)


def run_charts(run: Run) -> list[Chart]:
    """At least one, the most telling first."""
    charts = [chart for chart in _possible(run) if chart]
    for chart in charts if run.start.simulated else ():
        mark_simulated(chart)
    return charts
