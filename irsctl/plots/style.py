"""One look for every figure, without pyplot or matplotlib's global settings.

No label is read as mathtext, since any of them may hold a user's name. Write symbols in Unicode.
"""

import io
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.legend import Legend
from matplotlib.text import Text

from irsctl.plots.colours import COLOURS, GREY
from irsctl.plots.fonts import supply_glyphs
from irsctl_calibration.io.atomic import replacing

FORMATS = ("png", "svg", "pdf")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")  # one per colour, for print in black and white

_PANEL_IN = (4.6, 3.2)
_DPI = 300
# Journals refuse Type 3 fonts, and text that stays text can be searched and edited.
_WHILE_SAVING: Any = {"pdf.fonttype": 42, "svg.fonttype": "none", "svg.hashsalt": "irsctl"}
_NO_DATE: dict[str, Any] = {
    "png": {},
    "pdf": {"CreationDate": None},
    "svg": {"Date": None, "Creator": None, "Format": None, "Type": None},
}


def new_figure(
    rows: int = 1,
    columns: int = 1,
    *,
    size_in: tuple[float, float] | None = None,
    grid: bool = True,
    **options: Any,
) -> tuple[Figure, Any]:
    """Make a figure and its axes, as `Figure.subplots(rows, columns, **options)` does.

    `size_in` is the whole figure's width and height in inches.
    """
    size_in = size_in or (_PANEL_IN[0] * columns, _PANEL_IN[1] * rows)
    figure = Figure(figsize=size_in, layout=ConstrainedLayoutEngine(w_pad=0.07, wspace=0.05))
    axes = figure.subplots(rows, columns, **options)
    for panel in figure.axes:
        panel.set_prop_cycle(color=COLOURS)
        panel.set_axisbelow(True)
        panel.tick_params(labelsize=9, color=GREY)
        for spine in panel.spines.values():
            spine.set_color(GREY)
        if grid:
            panel.grid(color="#e4e4e4", linewidth=0.6)
    return figure, axes


def add_legend(
    owner: Axes | Figure, handles: Sequence[Artist], labels: Sequence[str], **options: Any
) -> Legend:
    """Add a legend that keeps every label; matplotlib drops those that begin with an underscore."""
    legend = owner.legend(handles, ["-"] * len(labels), **{"fontsize": 9, "frameon": False, **options})
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)
    return legend


def figure_format(path: Path) -> str:
    """Return the format that the suffix of `path` names. Call it before long work, to fail early."""
    kind = path.suffix.lower().removeprefix(".")
    if kind not in FORMATS:
        raise ValueError(f"cannot save a figure as {path.name}. End the name in .png, .svg or .pdf.")
    return kind


def _keep_text_literal(figure: Figure) -> None:
    # A logarithmic axis writes its own powers of ten as mathtext.
    logarithmic = [
        axis for panel in figure.axes for axis in (panel.xaxis, panel.yaxis) if axis.get_scale() != "linear"
    ]
    powers = {text for axis in logarithmic for text in axis.findobj(Text) if text is not axis.label}
    for text in set(figure.findobj(Text)) - powers:
        text.set_parse_math(False)


def render(figure: Figure, kind: str, dpi: int = _DPI) -> bytes:
    """Return the figure as a file in one of `FORMATS`. The same figure gives the same bytes."""
    stream = io.BytesIO()
    with matplotlib.rc_context(_WHILE_SAVING), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # an SVG's viewer supplies the font
        _keep_text_literal(figure)
        for text in figure.findobj(Text):
            supply_glyphs(text, spell_out=kind != "svg")
        figure.savefig(stream, format=kind, dpi=dpi, metadata=_NO_DATE[kind])
    return stream.getvalue()


def save_figure(figure: Figure, path: Path | str) -> None:
    """Save as PNG, SVG or PDF, by the suffix of `path`."""
    path = Path(path)
    content = render(figure, figure_format(path))
    with replacing(path) as stream:
        stream.write(content)
