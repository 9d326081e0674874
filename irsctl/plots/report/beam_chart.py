"""The shape of the beam that a pattern makes. It is computed, never measured."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from irsctl.channel.geometry import element_positions
from irsctl.config.layout import wavelength_m
from irsctl.plots.captions import printable
from irsctl.plots.colours import COLOURS
from irsctl.plots.report import facts
from irsctl.plots.report.chart import TITLE, WIDTH_IN, Chart, add_scale, short
from irsctl.plots.style import add_legend, new_figure
from irsctl.runs.calibrations import Model
from irsctl.runs.entries import SurfaceInfo
from irsctl.runs.reader import Run
from irsctl_calibration.cells.cell import ideal_reflection
from irsctl_units.arrays import Complexes, Reals, States
from irsctl_units.decibels import power_to_db

ANGLES_DEG = np.linspace(-60, 60, 241)
_RANGE_DB = 30.0


def beam_db(aperture: Complexes, pitch_wavelengths: tuple[float, float], angles_deg: Reals) -> Reals:
    """Return the (up, across) far-field power of a (rows, columns) aperture, in dB below its peak.

    Each angle is the arcsine of a direction cosine, so the sum splits into two matrix products.
    """
    rows, columns = aperture.shape
    positions = element_positions(rows, columns, pitch_wavelengths).reshape(rows, columns, 3)
    sines = np.sin(np.radians(angles_deg))
    across = np.exp(2j * np.pi * np.outer(positions[0, :, 0], sines))
    up = np.exp(2j * np.pi * np.outer(sines, positions[:, 0, 1]))
    power = np.abs(up @ aperture @ across) ** 2
    return power_to_db(np.maximum(power / (power.max() or 1.0), 1e-12))


def _draw(left: Axes, right: Axes, shape_db: Reals, through: tuple[int, int], word: str) -> None:
    """Draw a map of the beam, and two cuts through one point of it."""
    edge_deg = ANGLES_DEG[-1] + (ANGLES_DEG[1] - ANGLES_DEG[0]) / 2
    extent = (-edge_deg, edge_deg, -edge_deg, edge_deg)
    image = left.imshow(shape_db, origin="lower", extent=extent, cmap="viridis", vmin=-_RANGE_DB, vmax=0)
    left.grid(False)
    left.set(
        xlabel=f"{word} across (°)",
        ylabel=f"{word} up (°)",
        xticks=range(-60, 61, 30),
        yticks=range(-60, 61, 30),
    )
    add_scale(left, image, "Relative power (dB)")
    cuts = [
        *right.plot(ANGLES_DEG, shape_db[through[0]], color=COLOURS[0]),
        *right.plot(ANGLES_DEG, shape_db[:, through[1]], color=COLOURS[1], linestyle="--"),
    ]
    floor_db = min(-_RANGE_DB - 10, shape_db[through] - 3)
    right.set(xlabel=f"{word} (°)", ylabel="Relative power (dB)", xticks=range(-60, 61, 30))
    right.set(xlim=(-60, 60), ylim=(max(floor_db, -60), 2))
    add_legend(right, cuts, ["across", "up"], ncols=2, loc="lower right", bbox_to_anchor=(1, 1), borderpad=0)


def _pitch_wavelengths(run: Run, info: SurfaceInfo) -> tuple[float, float]:
    across, down = np.divide(info.pitch_m, wavelength_m(run.start.frequency_hz))
    return float(across), float(down)


def _figure_rows(run: Run) -> tuple[Figure, Any]:
    count = len(run.start.surfaces)
    return new_figure(count, 2, size_in=(WIDTH_IN, 2.95 * count), squeeze=False, width_ratios=(1.1, 1))


def learned_beam(run: Run, user: str, model: Model, patterns: list[States]) -> Chart:
    """Chart the power that the model expects around the user, whose own direction is not needed."""
    figure, axes = _figure_rows(run)
    link, which = facts.as_link(run, user, model)
    states = facts.controls(run.start, patterns)
    # What all states have in common cannot be told from the direct path.
    switched = link.terms[np.arange(len(states)), states] - link.terms.mean(axis=1)
    centre = len(ANGLES_DEG) // 2
    grids = facts.by_surface(run.start, switched)
    for info, grid, (left, right) in zip(run.start.surfaces, grids, axes, strict=True):
        aperture = np.kron(grid, np.ones(info.block))
        shape_db = beam_db(aperture, _pitch_wavelengths(run, info), ANGLES_DEG)
        _draw(left, right, shape_db, (centre, centre), "Offset")
        left.set_title(f"{short(printable(user), 16)} via {short(printable(info.name), 16)}", **TITLE)
    caption = (
        "Computed from the model, not measured: the surface's share of the power if the user moved by these "
        "angles, with cuts through the user's place. It assumes a line of sight and a user near broadside; "
        "off broadside the beam is wider, and among strong echoes the picture has no meaning."
    )
    if any(info.bits == 1 for info in run.start.surfaces):
        caption += " Power readings of 1-bit cells cannot tell it from the same picture turned by 180°."
    if any(info.block != [1, 1] for info in run.start.surfaces):
        caption += " Ganged elements are taken to be in phase."
    return Chart(
        f"beam-{run.start.users.index(user) + 1}", f"Beam shape: {printable(user)}", caption + which, figure
    )


def ideal_beam(run: Run, patterns: list[States]) -> Chart:
    """With no model, all that can be drawn is the pattern's array factor."""
    figure, axes = _figure_rows(run)
    for info, states, (left, right) in zip(run.start.surfaces, patterns, axes, strict=True):
        shape_db = beam_db(ideal_reflection(2**info.bits)[states], _pitch_wavelengths(run, info), ANGLES_DEG)
        row, column = np.unravel_index(shape_db.argmax(), shape_db.shape)
        _draw(left, right, shape_db, (int(row), int(column)), "Angle")
        left.set_title(short(printable(info.name), 30), **TITLE)
    caption = (
        "Computed, not measured. The run learned no model, so this is the pattern's array factor for ideal "
        "cells lit from straight ahead by a far source, with cuts through its peak. Any other lighting, or "
        "a cell whose phase runs the other way, moves the lobes."
    )
    return Chart("beam", "Beam shape", caption, figure)
