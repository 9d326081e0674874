"""A figure with the words that go with it, and the drawing that several of them share."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from irsctl.plots.colours import GREY
from irsctl.runs.entries import SurfaceInfo

WIDTH_IN = 7.2  # two columns of a journal
_SHORTEST_SCALE = 0.6  # of the image's width
DASHES = ("-", "--", ":", "-.")
TITLE: dict[str, Any] = {"loc": "left", "fontsize": 10}

Table = tuple[list[str], list[list[str]]]  # headings and rows


@dataclass(frozen=True)
class Chart:
    name: str  # part of a file name
    heading: str
    caption: str
    figure: Figure
    table: Table | None = None


def short(text: str, letters: int = 40) -> str:
    """Shorten a name, so that it cannot crowd the axes out. The page's tables give it in full."""
    return text if len(text) <= letters else text[: letters - 1] + "…"


def _aspect(info: SurfaceInfo) -> float:
    """Height over width, within limits that keep a single row or column legible."""
    across_m, down_m = info.pitch_m
    return float(np.clip(info.rows * down_m / (info.columns * across_m), 0.2, 2.0))


def panel_height_in(info: SurfaceInfo, width_in: float) -> float:
    """Return the height that a map of that width needs, with its title, labels and scale."""
    return 1.0 + width_in * float(np.clip(_aspect(info), _SHORTEST_SCALE, 1.3))


def draw_on_panel(axes: Axes, info: SurfaceInfo, values: np.ndarray, **colours: Any) -> AxesImage:
    """Draw a grid of values, one per element or per ganged block, as seen from the front."""
    extent = (-0.5, info.columns - 0.5, info.rows - 0.5, -0.5)
    image = axes.imshow(values, extent=extent, aspect="auto", interpolation="none", **colours)
    axes.set_box_aspect(_aspect(info))
    axes.set(xlabel="Column", ylabel="Row")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 4, 5, 10]))
    return image


def add_scale(axes: Axes, image: AxesImage, label: str, **options: Any) -> None:
    """Add a colour bar as tall as the image, or taller if that leaves no room for its labels."""
    height = max(1.0, _SHORTEST_SCALE / (axes.get_box_aspect() or 1.0))
    place = axes.inset_axes((1.04, (1 - height) / 2, 0.05, height))
    bar = axes.figure.colorbar(image, cax=place, label=label, **options)
    bar.ax.yaxis.label.set_fontsize(9)
    bar.ax.tick_params(labelsize=9)


def mark_simulated(chart: Chart) -> None:
    """Write "simulated" in the figure itself, since it may be used without its page."""
    chart.figure.supxlabel("simulated", x=0.99, ha="right", fontsize=7, color=GREY)


def remark(axes: Axes, text: str) -> None:
    """Say why a panel is empty."""
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", fontsize=9)
    axes.set(xticks=[], yticks=[])
