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
TITLE: dict[str, Any] = {"loc": "left", "fontsize": 10}


@dataclass(frozen=True)
class Chart:
    name: str  # part of a file name
    heading: str
    caption: str
    figure: Figure


def short(text: str, letters: int = 40) -> str:
    """A name that cannot crowd the axes out of a figure. The page's tables give it in full."""
    return text if len(text) <= letters else text[: letters - 1] + "…"


def panel_aspect(info: SurfaceInfo) -> float:
    """Height over width, within limits that keep a single row or column legible."""
    across_m, down_m = info.pitch_m
    return float(np.clip(info.rows * down_m / (info.columns * across_m), 0.2, 2.0))


def draw_on_panel(axes: Axes, info: SurfaceInfo, values: np.ndarray, **colours: Any) -> AxesImage:
    """A grid of values, one per element or per ganged block, as seen from the front."""
    extent = (-0.5, info.columns - 0.5, info.rows - 0.5, -0.5)
    image = axes.imshow(values, extent=extent, aspect="auto", interpolation="none", **colours)
    axes.set_box_aspect(panel_aspect(info))
    axes.set(xlabel="Column", ylabel="Row")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 4, 5, 10]))
    return image


def add_scale(axes: Axes, image: AxesImage, label: str, **options: Any) -> Any:
    """A colour bar as tall as the image."""
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.04, 0, 0.05, 1)), label=label, **options)
    bar.ax.yaxis.label.set_fontsize(9)
    bar.ax.tick_params(labelsize=9)
    return bar


def mark_simulated(chart: Chart) -> None:
    """In the figure itself, which may travel without its page."""
    chart.figure.supxlabel("simulated", x=0.99, ha="right", fontsize=7, color=GREY)


def remark(axes: Axes, text: str) -> None:
    """Say why a panel is empty."""
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", fontsize=9)
    axes.set(xticks=[], yticks=[])
