"""The charts of a scan: radiation patterns, frequency responses, heat maps and drift."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from irsctl.plots.captions import pattern_captions, printable
from irsctl.plots.colours import READING, colour
from irsctl.plots.live.series import evenly, outline
from irsctl.plots.report import facts
from irsctl.plots.report.chart import DASHES, TITLE, WIDTH_IN, Chart, short
from irsctl.plots.report.lobes import Lobe, lobe_errors, main_lobe, ordered_curve
from irsctl.plots.style import add_legend, new_figure
from irsctl.runs.reader import Run
from irsctl.runs.scans import Drift, Scan, read_scan
from irsctl_units.arrays import Reals
from irsctl_units.decibels import db_to_amplitude, db_to_power, power_to_db
from irsctl_units.frequency import format_frequency
from irsctl_units.wording import counted, level, with_error

_CURVES = 5
_RANGE_DB = 35.0
_BUCKETS = 1000
_NAMED_UP_TO = 24  # patterns; more are numbered
_GHZ = 1e9


@dataclass(frozen=True, eq=False)
class _Curve:
    label: str
    places: Reals
    power_db: Reals
    lobe: Lobe
    errors: Lobe | None

    def shown(self, figure: str, unit: str, scale: float = 1.0, digits: int = 1) -> str:
        error = getattr(self.errors, figure) * scale if self.errors else None
        return with_error(getattr(self.lobe, figure) * scale, error, unit, digits)


class _UserScan:
    """One user's share of a scan."""

    def __init__(self, run: Run, scan: Scan, index: int) -> None:
        plan, start = scan.plan, run.start
        self.index, self.name = index, printable(start.users[index])
        self.unit = facts.unit(start, start.users[index])
        self.power_db = scan.power_db[..., index]  # (azimuths, frequencies, patterns)
        self.labels = [short(label, 32) for label in pattern_captions(plan.labels)]
        self.turned = plan.azimuths_deg is not None
        self.azimuths_deg = np.zeros(1) if plan.azimuths_deg is None else plan.azimuths_deg
        self.frequencies_hz = (
            np.array([start.frequency_hz]) if plan.frequencies_hz is None else plan.frequencies_hz
        )
        unread = np.isnan(self.power_db).all(axis=(0, 2))
        self.centre = int(
            np.argmin(np.where(unread, np.inf, np.abs(self.frequencies_hz - start.frequency_hz)))
        )
        self.scatter = _scatter(run, index)

    def curve(self, label: str, places: Reals, power_db: Reals, period: float | None = None) -> _Curve | None:
        if np.isnan(power_db).all():
            return None
        places, power_db = ordered_curve(places, power_db, period)
        errors = None if self.scatter is None else lobe_errors(places, power_db, self.scatter)
        return _Curve(label, places, power_db, main_lobe(places, power_db), errors)

    def about_errors(self, drawn: int, total: int) -> str:
        some = f" {drawn} of {total:,} curves are drawn; `irsctl export` has all." * (drawn < total)
        if self.scatter is None:
            return f"{some} The scan read no reference, so these figures have no errors."
        return (
            f"{some} Each +/- is the half-width of a 95% interval, from the step and from the scatter of the "
            "reference readings. It leaves out drift, and the errors of the instruments themselves."
        )


def _scatter(run: Run, user: int) -> float | None:
    """Return the standard deviation of a reading's amplitude, from the repeats of the reference."""
    visits: dict[int | None, list[float]] = {}
    for reference in run.references:
        visits.setdefault(reference.point, []).append(db_to_amplitude(reference.power_db[user]))
    variances = [np.var(visit, ddof=1) for visit in visits.values() if len(visit) > 1]
    return float(np.sqrt(np.mean(variances))) if variances else None


def _draw(axes: Axes, index: int, places: Reals, power_db: Reals) -> Artist:
    shown = outline(power_db, _BUCKETS)
    style = DASHES[index % len(DASHES)] + "o" * (len(places) <= 40)
    return axes.plot(places[shown], power_db[shown], style, color=colour(index), lw=1.3, ms=2.5)[0]


def _radiation(user: _UserScan) -> Chart:
    _, frequencies, patterns = user.power_db.shape
    at = format_frequency(user.frequencies_hz[user.centre])
    cuts = [(user.labels[each], user.centre, each) for each in evenly(patterns, _CURVES)]
    if patterns == 1 and frequencies > 1:
        cuts = [(format_frequency(user.frequencies_hz[each]), each, 0) for each in evenly(frequencies, 3)]
        at = f"pattern {user.labels[0]}"
    found = (user.curve(label, user.azimuths_deg, user.power_db[:, f, p], 360) for label, f, p in cuts)
    curves = [curve for curve in found if curve]
    top_db = max(curve.lobe.peak_db for curve in curves)
    half = np.abs(user.azimuths_deg).max() <= 90
    size_in = (WIDTH_IN, (4.1 if half else 5.2) + 0.2 * len(curves))
    figure, axes = new_figure(size_in=size_in, subplot_kw={"projection": "polar"})
    axes.set(theta_zero_location="N", theta_direction=-1, ylim=(-_RANGE_DB, 1))
    axes.set_thetagrids(range(-90, 91, 15) if half else range(-150, 181, 30))
    axes.set_thetalim(np.radians([-90, 90] if half else [-180, 180]))
    axes.set_rgrids(
        range(-30, 1, 10), [f"{value} dB".replace("-", "\N{MINUS SIGN}") for value in range(-30, 1, 10)]
    )
    if half:  # polar axes claim a square, of which a half disc fills the middle
        figure.set_layout_engine("none")
        side = 6.2 / size_in[1]
        axes.set_position((0.0, (0.45 + 0.2 * len(curves)) / size_in[1] - side / 4 + 0.02, 1.0, side))
    figure.text(
        0.01, 0.985, f"{short(user.name)}, {at}\n0 dB is {level(top_db, user.unit)}", va="top", fontsize=9
    )
    handles = [
        _draw(axes, index, np.radians(curve.places), np.maximum(curve.power_db - top_db, -_RANGE_DB))
        for index, curve in enumerate(curves)
    ]
    legends = [
        f"{curve.label}: peak at {level(curve.lobe.peak_at, '')}°"
        + f", beamwidth {level(curve.lobe.width, '')}°" * bool(np.isfinite(curve.lobe.width))
        + f", side lobe {level(curve.lobe.side_lobe_db, 'dB')}" * bool(np.isfinite(curve.lobe.side_lobe_db))
        for curve in curves
    ]
    add_legend(figure, handles, legends, loc="lower center" if half else "outside lower center")
    figures = (("peak_db", user.unit), ("peak_at", "deg"), ("width", "deg"), ("side_lobe_db", "dB"))
    rows = [[curve.label, *(curve.shown(*each) for each in figures)] for curve in curves]
    caption = (
        "Power against the table's azimuth. The beamwidth is at half power, and the side-lobe level is the "
        "highest reading beyond the first nulls, within the scan. A dash means that the scan ends too soon "
        "to show the figure, or that fewer than three readings lie in the main lobe."
    )
    caption += user.about_errors(len(curves), patterns if patterns > 1 else frequencies)
    table = (["Curve", "Peak", "At azimuth", "Beamwidth", "Side-lobe level"], rows)
    return Chart(f"radiation-{user.index + 1}", f"Radiation pattern: {user.name}", caption, figure, table)


def _response(user: _UserScan) -> Chart:
    curves = []
    for pattern in evenly(len(user.labels), _CURVES):
        azimuth = int(np.nan_to_num(user.power_db[:, user.centre, pattern], nan=-np.inf).argmax())
        label = user.labels[pattern] + f", table at {user.azimuths_deg[azimuth]:zg}°" * user.turned
        if curve := user.curve(label, user.frequencies_hz / _GHZ, user.power_db[azimuth, :, pattern]):
            curves.append(curve)
    top_db = max(curve.lobe.peak_db for curve in curves)
    figure, axes = new_figure(size_in=(WIDTH_IN, 3.3 + 0.2 * len(curves)))
    handles = [_draw(axes, index, each.places, each.power_db - top_db) for index, each in enumerate(curves)]
    legends = []
    for index, curve in enumerate(curves):
        lobe = curve.lobe
        half_db = lobe.peak_db - top_db - power_to_db(2.0)
        axes.plot(
            [lobe.low_edge, lobe.low_edge + lobe.width], [half_db] * 2, "|-", color=colour(index), lw=0.8
        )
        width = f": 3 dB bandwidth {lobe.width * 1e3:.4g} MHz" if np.isfinite(lobe.width) else ""
        legends.append(curve.label + width)
    axes.set(xlabel="Frequency (GHz)", ylabel="Gain relative to the peak (dB)")
    axes.set_title(f"{short(user.name)}: 0 dB is {level(top_db, user.unit)}", **TITLE)
    axes.ticklabel_format(useOffset=False)
    add_legend(figure, handles, legends, loc="outside lower center")
    rows = [
        [
            each.label,
            each.shown("peak_db", user.unit),
            *(each.shown(key, "MHz", 1e3) for key in ("peak_at", "width")),
        ]
        for each in curves
    ]
    caption = (
        "Received power against frequency, so it includes the response of the antennas, cables and radios. "
        + "Each pattern is shown at the azimuth where it is strongest. " * (len(user.azimuths_deg) > 1)
        + "A dash means that the band runs past the scan, or that fewer than three readings lie in it."
    )
    caption += user.about_errors(len(curves), len(user.labels))
    table = (["Curve", "Peak", "At frequency", "3 dB bandwidth"], rows)
    return Chart(
        f"frequency-{user.index + 1}", f"Gain against frequency: {user.name}", caption, figure, table
    )


def _averaged(places: Reals, power_db: Reals) -> tuple[Reals, Reals]:
    """Return the distinct places in order, and the rows of `power_db` averaged over each one's repeats."""
    places, index = np.unique(places, return_inverse=True)
    total, count = np.zeros((2, len(places), power_db.shape[1]))
    np.add.at(total, index, np.nan_to_num(db_to_power(power_db)))
    np.add.at(count, index, np.isfinite(power_db))
    return places, np.where(count > 0, power_to_db(total / np.maximum(count, 1)), np.nan)


def _heat_map(user: _UserScan, name: str, heading: str, across: str, up: str) -> Chart:
    """Draw power over two of "azimuth", "frequency" and "pattern"; the third is at its centre or first."""
    scales = {
        "azimuth": (user.azimuths_deg, "Azimuth (°)", 0),
        "frequency": (user.frequencies_hz / _GHZ, "Frequency (GHz)", user.centre),
        "pattern": (np.arange(len(user.labels), dtype=float), "Pattern", 0),
    }
    plane = user.power_db[tuple(slice(None) if key in (across, up) else scales[key][2] for key in scales)]
    xs, plane = _averaged(scales[across][0], plane)
    ys, plane = _averaged(scales[up][0], plane.T)
    figure, axes = new_figure(size_in=(WIDTH_IN, 4.0), grid=False)
    top_db = np.nanmax(plane)
    low_db = max(np.nanmin(plane), top_db - _RANGE_DB)
    mesh = axes.pcolormesh(xs, ys, plane, shading="nearest", vmin=low_db, vmax=top_db, rasterized=True)
    figure.colorbar(mesh, label=f"Power ({user.unit})")
    axes.set(xlabel=scales[across][1], ylabel=scales[up][1])
    if up == "pattern" and len(ys) <= _NAMED_UP_TO:
        axes.set_yticks(ys, user.labels)
    fixed = ""
    if "frequency" not in (across, up):
        fixed = f", {format_frequency(user.frequencies_hz[user.centre])}"
    elif up != "pattern":
        fixed = f", pattern {user.labels[0]}"
    axes.set_title(short(user.name) + fixed, **TITLE)
    caption = "Each cell is one reading, or the mean of a point's repeats. White cells were not measured."
    return Chart(f"{name}-{user.index + 1}", f"{heading}: {user.name}", caption, figure)


def _by_pattern(user: _UserScan) -> Chart:
    power_db = user.power_db[0, 0]
    figure, axes = new_figure(size_in=(WIDTH_IN, 3.0))
    shown = outline(power_db, _BUCKETS)
    axes.plot(shown, power_db[shown], "o", color=READING, markersize=4 if len(shown) < 100 else 2)
    axes.set(xlabel="Pattern", ylabel=f"Power ({user.unit})")
    axes.set_title(short(user.name), **TITLE)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if len(power_db) <= _NAMED_UP_TO:
        axes.set_xticks(shown, user.labels, rotation=45, ha="right")
    caption = f"One reading of each of {counted(len(power_db), 'pattern')}."
    return Chart(f"patterns-{user.index + 1}", f"Power of each pattern: {user.name}", caption, figure)


def _drift(run: Run, drift: Drift) -> Chart:
    figure, axes = new_figure(size_in=(WIDTH_IN, 2.6))
    handles = [
        axes.errorbar(drift.time_s, change_db, error_db, marker="o", markersize=3, capsize=2, linewidth=1)[0]
        for change_db, error_db in zip(drift.change_db.T, drift.error_db, strict=True)
    ]
    axes.set(xlabel="Time (s)", ylabel="Change (dB)")
    names = [short(printable(user), 20) for user in run.start.users]
    add_legend(figure, handles, names, loc="outside upper right", ncols=min(len(names), 5))
    caption = (
        "One strong pattern, read again now and then. The bars are simultaneous 95% intervals: they allow "
        "for the number of visits and users. "
        "The other figures are not corrected for this change."
    )
    return Chart("drift", "Drift of the reference", caption, figure)


def scan_charts(run: Run) -> Iterator[Chart]:
    """Yield the charts that the scan's axes allow, for each user."""
    scan = read_scan(run.folder)
    turned, tuned, several = (count > 1 for count in scan.plan.shape)
    users = [_UserScan(run, scan, index) for index in range(len(run.start.users)) if run.readings]
    if turned:
        yield from map(_radiation, users)
    if tuned:
        yield from map(_response, users)
    for user in users:
        if several and (turned or tuned):
            across = "azimuth" if turned else "frequency"
            yield _heat_map(user, "codebook", f"Patterns against {across}", across, "pattern")
        if turned and tuned:
            yield _heat_map(user, "squint", "Beam squint", "azimuth", "frequency")
        if not (turned or tuned):
            yield _by_pattern(user)
    if scan.drift:
        yield _drift(run, scan.drift)
