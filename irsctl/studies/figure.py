"""A study's results as a figure."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from irsctl.plots.colours import GREY, colour
from irsctl.plots.style import MARKERS, add_legend, new_figure
from irsctl.studies.results import Results, Row
from irsctl.studies.study import Panel, Summary
from irsctl_units.wording import counted

_MOST_MARKED_POINTS = 12
_PANEL_IN = (4.6, 3.3)
_MARGINS_IN = 1.0


def draw(results: Results) -> Figure:
    """Return a figure with the study's panels. A curve keeps its colour from panel to panel."""
    study = results.study
    count = len(study.panels)
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    size_in = (max(_PANEL_IN[0] * columns, 6.4), _PANEL_IN[1] * rows + _MARGINS_IN)
    figure, grid = new_figure(rows, columns, size_in=size_in, squeeze=False)
    labels = list(dict.fromkeys(row.curve for row in results.rows))
    lines = {}
    for axes, panel in zip(grid.flat, study.panels, strict=False):
        curves = results.curves(panel.title)
        for label, points in curves.items():
            lines[label] = _draw_curve(axes, points, study.summary, labels.index(label))
        _label_axes(axes, panel, sorted({row.x for points in curves.values() for row in points}))
    for axes in grid.flat[count:]:
        axes.remove()
    figure.suptitle(study.title)
    add_legend(
        figure,
        list(lines.values()),
        list(lines),
        loc="outside lower center",
        ncols=min(len(lines), 2 + columns),
        title=f"{counted(results.trials, 'simulated trial')}, seed {results.seed}: {results.caption}",
        title_fontsize=8,
    ).get_title().set_color(GREY)
    return figure


def _draw_curve(axes: Axes, points: list[Row], summary: Summary, index: int) -> Line2D:
    x = [row.x for row in points]
    line, low, high = ([row.values[name] for row in points] for name in (summary.columns[0], *summary.band))
    axes.fill_between(x, low, high, color=colour(index), alpha=0.15, linewidth=0)
    return axes.plot(
        x,
        line,
        color=colour(index),
        linewidth=1.4,
        linestyle="-" if index < len(MARKERS) else "--",
        marker=MARKERS[index % len(MARKERS)],
        markersize=5,
        markerfacecolor="none",  # curves that coincide stay visible
        markevery=-(-len(x) // _MOST_MARKED_POINTS),
    )[0]


def _label_axes(axes: Axes, panel: Panel, x: list[float]) -> None:
    axes.set_title(panel.title, fontsize=10)
    axes.set(xlabel=panel.x_label, ylabel=panel.y_label)
    if panel.log_x:
        axes.set_xscale("log")
    if panel.log_y:
        axes.set_yscale("log")
    if len(x) <= 8:
        axes.set_xticks(x, [panel.x_name(value) for value in x])
        axes.set_xticks([], minor=True)
    axes.set_ylim(*panel.y_limits)
