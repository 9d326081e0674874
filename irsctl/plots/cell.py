"""The figure of a unit cell."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from irsctl.plots.colours import COLOURS, GREY
from irsctl.plots.style import add_legend, new_figure
from irsctl_calibration.cells.summary import CellSummary, magnitude_db
from irsctl_units.frequency import format_frequency

_MOST_LABELS = 16


def _draw_plane(axes: Axes, summary: CellSummary) -> None:
    axes.add_patch(Circle((0, 0), 1, fill=False, color=GREY, linewidth=0.8))
    for state, gamma in enumerate(summary.reflection):
        axes.plot([0, gamma.real], [0, gamma.imag], "o-", markevery=[1], color=COLOURS[state % len(COLOURS)])
        if summary.cell.states <= _MOST_LABELS:
            axes.annotate(str(state), (gamma.real, gamma.imag), xytext=(5, 5), textcoords="offset points")
    limit = 1.2 * max(1, np.abs(summary.reflection).max())
    at = f" at {format_frequency(summary.frequency_hz)}" if summary.frequency_hz else ""
    axes.set(xlim=(-limit, limit), ylim=(-limit, limit), aspect="equal", xlabel="Real", ylabel="Imaginary")
    axes.set_title(f"Reflection{at}", fontsize=10)


def _draw_sweeps(magnitude: Axes, phase: Axes, loss: Axes, summary: CellSummary) -> None:
    gigahertz, working = summary.sweep_hz / 1e9, (summary.frequency_hz or 0) / 1e9
    lines = magnitude.plot(gigahertz, magnitude_db(summary.sweep))
    low_db, high_db = magnitude.get_ylim()
    magnitude.set_ylim(low_db - 0.5, high_db + 0.5)  # or a flat response would show its rounding
    if len(lines) <= _MOST_LABELS:
        add_legend(magnitude, lines, [f"state {n}" for n in range(len(lines))], ncols=1 + len(lines) // 5)
    # Unwrapped, and turned so that the curves pass through the phases of the printed table.
    degrees = np.degrees(np.unwrap(np.angle(summary.sweep), axis=0))
    degrees -= 360 * np.round(degrees[np.abs(gigahertz - working).argmin()] / 360)
    phase.plot(gigahertz, degrees)
    loss.plot(gigahertz, summary.sweep_loss_db, color="black")
    least = summary.sweep_loss_db.min()
    loss.set_ylim(min(least, 0), max(least, 0) + 10)
    labels = {
        magnitude: "Magnitude (dB)",
        phase: "Phase (degrees)",
        loss: "Predicted loss against ideal (dB)",
    }
    for axes, label in labels.items():
        axes.set(xlabel="Frequency (GHz)", ylabel=label)
        axes.axvline(working, color=GREY, linewidth=0.8, linestyle="--")
    if summary.band_hz:
        band = loss.axvspan(summary.band_hz[0] / 1e9, summary.band_hz[1] / 1e9, color=GREY, alpha=0.15, lw=0)
        add_legend(loss, [band], ["usable band"], loc="upper left")


def cell_figure(summary: CellSummary) -> Figure:
    """Draw magnitude, phase and loss over frequency, and the states in the complex plane."""
    if len(summary.sweep_hz) > 1:
        figure, ((magnitude, phase), (loss, plane)) = new_figure(2, 2)
        _draw_sweeps(magnitude, phase, loss, summary)
    else:
        figure, plane = new_figure(size_in=(4.2, 4.2))
    _draw_plane(plane, summary)
    figure.suptitle(f"Cell {summary.cell.name}", fontsize=11, wrap=True)
    return figure
