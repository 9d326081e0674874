"""The table and the convergence figure of `irsctl compare`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist

from irsctl.plots.captions import printable
from irsctl.plots.colours import colour
from irsctl.plots.live.series import best_so_far
from irsctl.plots.report import facts
from irsctl.plots.report.chart import DASHES, WIDTH_IN, Chart, Table, mark_simulated, short
from irsctl.plots.style import FORMATS, MARKERS, add_legend, new_figure, save_figure
from irsctl.runs.reader import Run
from irsctl.solvers.statistics import mean_error
from irsctl_calibration.io.csv_writer import write_csv
from irsctl_units.arrays import Reals
from irsctl_units.wording import at_least, counted, duration, with_error

_POINTS = 500  # on a curve
_LETTERS = 24  # of a name in the legend


def _earlier_readings(summary: dict[str, Any], row: dict[str, Any]) -> int:
    """Return the readings of the calibration that a method relied on."""
    return (summary["calibration_readings"] or 0) * row["reused"]


def _gain(row: dict[str, Any]) -> str:
    if row.get("least_gain_db") is not None:
        return at_least(row["least_gain_db"], "")
    return with_error(row["gain_db"], row["gain_error_db"], "")


def _legend_names(names: Sequence[str]) -> list[str]:
    """Return short names that differ: their beginnings, else their ends, else numbered as in the table."""
    beginnings = [short(name, _LETTERS) for name in names]
    ends = [short(name[::-1], _LETTERS)[::-1] for name in names]
    numbered = [f"{name} ({place})" for place, name in enumerate(beginnings, 1)]
    return next(each for each in (beginnings, ends, numbered) if len(set(each)) == len(names))


def rows(summary: dict[str, Any]) -> Table:
    """Return the headings, and a row of text for each method."""
    body = []
    for name, row in summary["methods"].items():
        earlier, behind_db = _earlier_readings(summary, row), row["behind_best_db"]
        body.append(
            [
                printable(name),
                with_error(row["power_db"], row["power_error_db"], ""),
                _gain(row),
                with_error(behind_db, row["behind_best_error_db"], "") if behind_db else "best",
                f"{row['readings']:,.0f}" + f" + {earlier:,} to calibrate" * bool(earlier),
                duration(row["time_s"]),
            ]
        )
    return [
        "method",
        f"power ({printable(summary['unit'])})",
        "gain (dB)",
        "behind (dB)",
        "readings",
        "time",
    ], body


def explanation(summary: dict[str, Any]) -> str:
    baseline = with_error(
        summary["random_mean_db"], summary["random_mean_error_db"], printable(summary["unit"])
    )
    return (
        f"Means of {counted(summary['repeats'], 'repeat')} with a budget of "
        f"{counted(summary['budget'], 'reading')}; each result was then read afresh. Gain is over random "
        f"patterns, which give {baseline}. Each +/- is the half-width of a 95% interval."
    )


def _curves_db(power_db: Reals, trials: Sequence[dict[str, Any]], counts: np.ndarray) -> Reals:
    """Return (trials, counts): each trial's best reading after so many readings, or after its last."""
    curves = np.full((len(trials), len(counts)), np.nan)
    for curve, trial in zip(curves, trials, strict=True):
        if trial["readings"]:
            own_db = power_db[trial["first_reading"] :][: trial["readings"]]
            curve[:] = best_so_far(own_db)[np.minimum(counts, len(own_db)) - 1]
    return curves


def convergence(run: Run) -> Chart:
    summary, user = facts.summary(run), run.start.users[0]
    power_db, methods = facts.power_db(run, user), summary["methods"]
    gained = all(row["gain_db"] is not None for row in methods.values())
    zero_db = summary["random_mean_db"] if gained else 0.0
    figure, axes = new_figure(size_in=(WIDTH_IN, 3.7 + 0.07 * len(methods)))
    ends = [_earlier_readings(summary, row) + summary["budget"] for row in methods.values()]
    handles: list[Artist] = []
    for index, row in enumerate(methods.values()):
        longest = max(1, *(trial["readings"] for trial in row["trials"]))
        counts = np.unique(np.linspace(1, longest, _POINTS).astype(int))
        curves_db = _curves_db(power_db, row["trials"], counts) - zero_db
        mean_db, error_db = curves_db.mean(axis=0), np.array([mean_error(each) for each in curves_db.T])
        places, tint = counts + _earlier_readings(summary, row), colour(index)
        axes.fill_between(places, mean_db - error_db, mean_db + error_db, color=tint, alpha=0.15, linewidth=0)
        marker = MARKERS[index % len(MARKERS)]
        style = {"color": tint, "linestyle": DASHES[index % len(DASHES)], "marker": marker, "markersize": 5}
        handles += axes.plot(places, mean_db, markevery=[], **style)
        beside = max(ends) * (1.04 + 0.022 * index)
        axes.errorbar(
            beside,
            row["power_db"] - zero_db,
            row["power_error_db"],
            color=tint,
            marker=marker,
            ms=5,
            capsize=2,
        )
    axes.axvline(max(ends) * 1.015, color="black", linewidth=0.6)
    axes.text(max(ends) * 1.02, 1.01, "result", transform=axes.get_xaxis_transform(), fontsize=9)
    axes.set_xticks([tick for tick in axes.get_xticks() if 0 <= tick <= max(ends) and tick % 1 == 0])
    quantity = "over random patterns (dB)" if gained else f"({facts.unit(run.start, user)})"
    axes.set(
        xlim=(0, max(ends) * (1.06 + 0.022 * len(methods))),
        xlabel="Readings",
        ylabel=f"Best so far {quantity}",
    )
    names = _legend_names([printable(name) for name in methods])
    add_legend(figure, handles, names, loc="outside upper center", ncols=min(len(names), 5))
    caption = (
        "Lines are the best single reading so far, which noise flatters; a method that samples before it "
        "decides shows its pattern only in the result. Markers are the fresh readings of each result. "
        f"Bands and bars are 95% intervals over the repeats. {explanation(summary)}"
    )
    return Chart("methods", "Methods compared", caption, figure, rows(summary))


def check_suffix(path: Path) -> None:
    if path.suffix.lower()[1:] not in (*FORMATS, "csv"):
        raise ValueError(
            f"cannot save a comparison as {path.name}. End the name in .pdf, .svg, .png or .csv."
        )


def save(run: Run, paths: Sequence[Path]) -> None:
    """Save the figure or the table under each of `paths`, as its suffix says."""
    chart, summary = convergence(run), facts.summary(run)
    if run.start.simulated:
        mark_simulated(chart)
    for path in paths:
        if path.suffix.lower() != ".csv":
            save_figure(chart.figure, path)
            continue
        first = next(iter(summary["methods"].values()))
        keys = [key for key in first if key not in ("trials", "reused", "least_gain_db")]
        shared = ["unit", "budget", "repeats", "simulated"]
        lines = (
            [
                name,
                *(row[key] for key in keys),
                _earlier_readings(summary, row),
                *map(summary.get, shared),
                row.get("least_gain_db"),
            ]
            for name, row in summary["methods"].items()
        )
        write_csv(path, ["method", *keys, "calibration_readings", *shared, "least_gain_db"], lines)
