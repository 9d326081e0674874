"""Charts of what a run learned. They show only what power readings can determine."""

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from irsctl.plots.captions import printable, unseen_error, user_caption
from irsctl.plots.colours import BEST, GREY, READING
from irsctl.plots.live.series import evenly
from irsctl.plots.report import facts
from irsctl.plots.report.chart import TITLE, WIDTH_IN, Chart, add_scale, draw_on_panel, panel_height_in, short
from irsctl.plots.style import add_legend, new_figure
from irsctl.runs.calibrations import Model
from irsctl.runs.entries import Measured
from irsctl.runs.reader import Run, grids
from irsctl_calibration.model.link import LinkModel, reflection_table
from irsctl_units.arrays import Complexes, Reals, States
from irsctl_units.decibels import amplitude_to_db
from irsctl_units.wording import counted

_RANGE_DB = 25.0
_POINTS = 1500
_PROOFS = ("check", "verify")


def switched_gains(link: LinkModel) -> tuple[Complexes, Reals]:
    """Return (N,) gains and their spread, scaled by how much the reflection changes with the state.

    A factor can move from a cell's table to its gains with no reading the wiser; their product is fixed.
    """
    state_spread = reflection_table(link.cells, link.sizes).std(axis=1)
    return link.gains * state_spread, link.spread * state_spread


def _draw_amplitude(axes: Axes, run: Run, surface: int, gains: Complexes) -> None:
    strongest = np.abs(gains).max() or 1.0
    amplitude_db = amplitude_to_db(gains / strongest)
    grid = facts.by_surface(run.start, amplitude_db)[surface]
    image = draw_on_panel(axes, run.start.surfaces[surface], grid, cmap="viridis", vmin=-_RANGE_DB, vmax=0)
    add_scale(axes, image, "Relative amplitude (dB)")


def _draw_phase(axes: Axes, run: Run, surface: int, gains: Complexes, spread: Reals) -> None:
    info = run.start.surfaces[surface]
    grid, uncertainty = (facts.by_surface(run.start, values)[surface] for values in (gains, spread))
    row, column = np.unravel_index(np.abs(grid).argmax(), grid.shape)
    phase_deg = np.degrees(np.angle(grid * grid[row, column].conjugate()))
    known_deg = np.ma.masked_where(uncertainty >= np.abs(grid), phase_deg)
    colours = matplotlib.colormaps["twilight"].with_extremes(bad=(0, 0, 0, 0))
    image = draw_on_panel(axes, info, known_deg, cmap=colours, vmin=-180, vmax=180)
    axes.patch.set(hatch="////", edgecolor="#999999")
    centre = (np.array([column, row]) + 0.5) * info.block[::-1] - 0.5
    axes.plot(*centre, "o", color="white", markeredgecolor="black", markersize=4, scalex=False, scaley=False)
    add_scale(axes, image, "Relative phase (°)", ticks=range(-180, 181, 90))


def channel(run: Run, user: str, model: Model) -> Chart:
    link, which = facts.as_link(run, user, model)
    surfaces = run.start.surfaces
    heights_in = [panel_height_in(info, 2.1) for info in surfaces]
    size_in = (WIDTH_IN, sum(heights_in))
    figure, axes = new_figure(
        len(surfaces), 2, size_in=size_in, grid=False, squeeze=False, height_ratios=heights_in
    )
    gains, spread = switched_gains(link)
    for index, (info, (left, right)) in enumerate(zip(surfaces, axes, strict=True)):
        _draw_amplitude(left, run, index, gains)
        _draw_phase(right, run, index, gains, spread)
        left.set_title(f"{short(printable(user), 16)} via {short(printable(info.name), 16)}", **TITLE)
    caption = (
        "Each element's path from the transmitter to this user, as fitted. Amplitude is relative to the "
        "strongest element. Power readings hide the common phase, so phase is relative to the element with "
        "the dot; it is hatched where the readings leave it open."
    )
    if any(info.bits == 1 for info in surfaces) and not len(facts.taken_for(run, "burst")):
        caption += " With 1-bit cells they also hide its sign: the negative of this map fits them as well."
    if any(info.block != [1, 1] for info in surfaces):
        caption += " Ganged elements are seen only together."
    name = f"channel-{run.start.users.index(user) + 1}"
    return Chart(name, f"Learned amplitude and phase: {printable(user)}", caption + which, figure)


def _compared_readings(run: Run) -> np.ndarray:
    """Return the numbers of the readings to plot: checks, verifications and a sample of the rest."""
    modelled, proofs = facts.modelled_readings(run), facts.taken_for(run, *_PROOFS)
    others = np.arange(modelled.start, modelled.stop)
    others = others[run.shows_pattern[others]]
    numbers = np.union1d(
        *(each[evenly(len(each), _POINTS)] for each in (others, proofs[proofs < modelled.stop]))
    )
    if any(not isinstance(model, LinkModel) for model in facts.models(run).values()):
        return numbers[[run.readings[number].precoder is not None for number in numbers]]
    return numbers


def _predicted_db(model: Model, states: States, reading: Measured) -> float:
    if isinstance(model, LinkModel):
        return float(model.power_db(states))
    return float(model.power_db(states, np.asarray(reading.weights)))


def _draw_prediction(
    axes: Axes, predicted_db: Reals, measured_db: Reals, proof: np.ndarray
) -> dict[str, Artist]:
    drawn: dict[str, Artist] = {}
    kinds = (("search", ~proof, READING, "o"), ("check or verification", proof, BEST, "D"))
    for label, chosen, colour, marker in kinds:
        if chosen.any():
            style = {"color": colour, "markersize": 3, "markeredgewidth": 0, "rasterized": chosen.sum() > 300}
            (drawn[label],) = axes.plot(predicted_db[chosen], measured_db[chosen], marker, **style)
    low_db = max(min(predicted_db.min(), measured_db.min()), measured_db.min() - 20) - 1
    limits_db = (low_db, max(predicted_db.max(), measured_db.max()) + 1)
    (drawn["equal"],) = axes.plot(limits_db, limits_db, color=GREY, linewidth=0.8, zorder=1)
    axes.set(xlim=limits_db, ylim=limits_db, box_aspect=1)
    return drawn


def prediction(run: Run) -> Chart | None:
    models, numbers = facts.models(run), _compared_readings(run)
    if not models or not len(numbers):
        return None
    readings = [run.readings[number] for number in numbers]
    states = np.array([facts.controls(run.start, grids(run.start, each.patterns)) for each in readings])
    proof = np.array([each.purpose in _PROOFS for each in readings])
    columns = min(len(models), 3)
    rows = -(-len(models) // columns)
    side_in = min(WIDTH_IN / columns, 3.6)
    figure, axes = new_figure(
        rows, columns, size_in=(max(side_in * columns, 3.9), side_in * rows + 0.5), squeeze=False
    )
    for panel in axes.flat[len(models) :]:
        panel.remove()
    drawn: dict[str, Artist] = {}
    for panel, (user, model) in zip(axes.flat, models.items(), strict=False):
        predicted_db = np.array([_predicted_db(model, *pair) for pair in zip(states, readings, strict=True)])
        drawn |= _draw_prediction(panel, predicted_db, facts.power_db(run, user)[numbers], proof)
        figures = facts.summary(run).get("users", {}).get(user, {})
        if figures.get("check_rms_db") is not None:
            error = "unseen patterns:\n" + unseen_error(figures).replace(" (", "\n(")
            panel.text(0.05, 0.95, error, transform=panel.transAxes, va="top", fontsize=8)
        unit = facts.unit(run.start, user)
        panel.set(xlabel=f"Predicted ({unit})", ylabel=f"Measured ({unit})")
        panel.set_title(short(user_caption(run.start, user), 22), **TITLE)
    add_legend(
        figure, list(drawn.values()), list(drawn), loc="outside upper center", ncols=3, columnspacing=1
    )
    caption = (
        f"The model against {len(numbers):,} of the run's {counted(len(run.readings), 'reading')}. "
        "The fit may have used them, so they do not measure its error. `calibrate` does, on random patterns "
        "that the fit never sees."
    )
    return Chart("prediction", "Predicted against measured power", caption, figure)
