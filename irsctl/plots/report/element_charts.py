"""Maps with one of a few values for each element: the pattern, and the verdicts on their health."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from irsctl.plots.captions import printable
from irsctl.plots.colours import COLOURS, state_colours
from irsctl.plots.report import facts
from irsctl.plots.report.chart import TITLE, WIDTH_IN, Chart, add_scale, draw_on_panel, panel_height_in, short
from irsctl.plots.style import add_legend, new_figure
from irsctl.runs.reader import Run
from irsctl_calibration.health.element_map import Verdict

_VERDICT_COLOURS = ("#eeeeee", COLOURS[5], COLOURS[1], "black")


def _panel_per_surface(run: Run, legend_in: float = 0.0) -> tuple[Figure, list[Axes]]:
    surfaces = run.start.surfaces
    columns = min(len(surfaces), 2)
    rows = -(-len(surfaces) // columns)
    height_in = max(panel_height_in(info, 2.5) for info in surfaces)
    size_in = (WIDTH_IN if columns == 2 else 3.9, height_in * rows + legend_in)
    figure, axes = new_figure(rows, columns, size_in=size_in, grid=False, squeeze=False)
    for panel in axes.flat[len(surfaces) :]:
        panel.remove()
    for panel, info in zip(figure.axes, surfaces, strict=True):
        panel.set_title(short(printable(info.name), 30), **TITLE)
    return figure, figure.axes


def pattern(run: Run) -> Chart | None:
    patterns = facts.final_patterns(run)
    if not patterns:
        return None
    figure, panels = _panel_per_surface(run)
    for panel, info, states in zip(panels, run.start.surfaces, patterns, strict=True):
        colours = ListedColormap(np.array(state_colours(info.bits)) / 255)
        image = draw_on_panel(panel, info, states, cmap=colours, vmin=-0.5, vmax=2**info.bits - 0.5)
        add_scale(panel, image, "State", ticks=range(0, 2**info.bits, 2 ** max(info.bits - 3, 0)))
    which = "The run's result" if facts.summary(run).get("patterns") else "The last pattern that was read"
    return Chart("pattern", "Pattern", f"{which}, as seen from the front.", figure)


def health(run: Run) -> Chart | None:
    found = facts.health(run)
    if found is None:
        return None
    figure, panels = _panel_per_surface(run, legend_in=0.5)
    grids = facts.by_surface(run.start, found.verdicts)
    for panel, info, verdicts in zip(panels, run.start.surfaces, grids, strict=True):
        draw_on_panel(
            panel, info, verdicts, cmap=ListedColormap(_VERDICT_COLOURS), vmin=-0.5, vmax=len(Verdict) - 0.5
        )
    swatches = [Patch(facecolor=colour, edgecolor="grey") for colour in _VERDICT_COLOURS]
    labels = [f"{label}: {count}" for label, count in found.counts().items()]
    add_legend(figure, swatches, labels, loc="outside upper center", ncols=2)
    caption = "As seen from the front. Readings cannot tell a dead element from a stuck one."
    return Chart("health", "Element health", caption, figure)
