"""Charts of the readings themselves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from irsctl.plots.captions import role, user_caption
from irsctl.plots.colours import BEST, FAULT, GREY, READING, colour
from irsctl.plots.live.series import best_so_far, outline
from irsctl.plots.report import facts
from irsctl.plots.report.chart import (
    DASHES,
    TITLE,
    WIDTH_IN,
    Chart,
    mark_simulated,
    remark,
    short,
)
from irsctl.plots.style import add_legend, new_figure
from irsctl.runs.reader import Run
from irsctl_units.arrays import Reals

_BUCKETS = 1000
_DOTS_UP_TO = 300
_OVER_TIME = ("track", "monitor")
_EVENTS: dict[str, tuple[str, dict[str, Any]]] = {
    "fault": ("fault", {"color": FAULT}),
    "burst": ("burst", {"color": colour(2), "linestyle": "-."}),
    "restart": ("room changed", {"color": GREY, "linestyle": ":"}),
}


def _best_db(run: Run, user: str) -> Reals:
    """Return the (readings,) best power so far, begun anew each time the room changed."""
    restarts = [count for count, event in run.events if event.kind == "restart"]
    lowest = role(run.start, user) == "null"
    return np.concatenate(
        [best_so_far(part, lowest) for part in np.split(facts.power_db(run, user), restarts)]
    )


def _mark_events(axes: Axes, run: Run, over_time: bool) -> dict[str, Artist]:
    drawn: dict[str, Artist] = {}
    marks: list[tuple[str, float, float]] = [
        (event.kind, event.time_s, count + 0.5) for count, event in run.events
    ]
    marks += [("burst", each.time_s, count) for count, each in enumerate(run.readings, 1) if each.burst]
    for kind, (label, style) in _EVENTS.items():
        places = [time_s if over_time else count for name, time_s, count in marks if name == kind]
        if places:
            _, distinct = np.unique(np.array(places) // (max(places) / _BUCKETS or 1), return_index=True)
            lines = axes.vlines(np.take(places, distinct), 0, 1, linewidth=0.8, zorder=1, **style)
            lines.set_transform(axes.get_xaxis_transform())
            drawn[label] = lines
    return drawn


def _draw_readings(axes: Axes, run: Run, user: str, places: Reals, over_time: bool) -> dict[str, Artist]:
    power_db = facts.power_db(run, user)
    read = np.flatnonzero(run.shows_pattern)
    shown = read[outline(power_db[read], _BUCKETS)]
    line = "o-" if len(shown) <= _DOTS_UP_TO else "-"
    drawn: dict[str, Artist] = {}
    (drawn["reading"],) = axes.plot(places[shown], power_db[shown], line, color=READING, lw=0.6, ms=2.2)
    if len(shown) > 1:
        best_db = _best_db(run, user)[shown]
        (drawn["best so far"],) = axes.step(places[shown], best_db, where="post", color=BEST, linewidth=1.6)
    if (baseline_db := facts.baseline_db(run, user)) is not None:
        drawn["mean of random patterns"] = axes.axhline(
            baseline_db, color="black", linestyle="--", linewidth=0.9
        )
    if len(verified := facts.taken_for(run, "verify")[-_DOTS_UP_TO:]):
        (drawn["verification"],) = axes.plot(places[verified], power_db[verified], "kD", mfc="white", ms=4)
    axes.set_xlim(0, 1.02 * places[-1] + (1e-3 if over_time else 0.5))
    return drawn


def convergence(run: Run) -> Chart:
    users, over_time = run.start.users if run.readings else [], run.start.command in _OVER_TIME
    rows = max(len(users), 1)
    size_in = (WIDTH_IN, 0.9 + rows * (2.2 if rows == 1 else 1.55))
    figure, axes = new_figure(rows, size_in=size_in, sharex=True, squeeze=False)
    places = np.array(
        [each.time_s for each in run.readings] if over_time else range(1, len(run.readings) + 1)
    )
    drawn: dict[str, Artist] = {}
    for panel, user in zip(axes[:, 0], users, strict=False):
        drawn |= _draw_readings(panel, run, user, places, over_time)
        limits_db = panel.get_ylim()
        drawn |= _mark_events(panel, run, over_time)
        panel.set(ylim=limits_db, ylabel=f"Power ({facts.unit(run.start, user)})")
        panel.set_title(short(user_caption(run.start, user), 70), **TITLE)
        panel.ticklabel_format(useOffset=False, style="plain")
    axes[-1, 0].set_xlabel("Time (s)" if over_time else "Readings")
    if not users:
        remark(axes[0, 0], "The run has no readings.")
    else:
        axes[-1, 0].xaxis.set_major_locator(MaxNLocator(8, integer=not over_time, steps=[1, 2, 5, 10]))
        columns = len(drawn) if len(drawn) < 6 else 3
        add_legend(figure, list(drawn.values()), list(drawn), loc="outside upper right", ncols=columns)
    caption = "The best so far is a single reading, so noise flatters it." if len(run.readings) > 1 else ""
    if users and run.start.arguments.get("nulls"):
        caption += " For a null, the best is the lowest."
    if len(run.readings) > 2 * _BUCKETS:
        caption += " Of each stretch of readings, the lowest and the highest are drawn."
    return Chart("convergence", "Power over time" if over_time else "Convergence", caption.strip(), figure)


def comparison(runs: Sequence[Run]) -> Chart:
    """Chart each run's best power so far, with a panel for each user, role and unit."""
    panels: dict[tuple[str, str], list[tuple[int, Reals]]] = {}
    for number, run in enumerate(runs):
        for user in facts.main_users(run.start) if run.readings else ():
            key = (user_caption(run.start, user), facts.unit(run.start, user))
            panels.setdefault(key, []).append((number, _best_db(run, user)))
    rows = max(len(panels), 1)
    size_in = (WIDTH_IN, 0.7 + 2.3 * rows + 0.11 * len(runs))
    figure, axes = new_figure(rows, size_in=size_in, sharex=True, squeeze=False)
    lines: dict[int, Artist] = {}
    for panel, ((title, unit), curves) in zip(axes[:, 0], panels.items(), strict=False):
        for number, best_db in curves:
            shown = np.union1d(outline(best_db, _BUCKETS), np.arange(min(len(best_db), _BUCKETS)))
            style = {"color": colour(number), "linestyle": DASHES[number % len(DASHES)], "markersize": 4}
            earlier, _ = facts.calibration_cost(runs[number]) or (0, 0)
            (lines[number],) = panel.step(
                earlier + shown + 1, best_db[shown], "o", where="post", markevery=[-1], **style
            )
        panel.set_ylabel(f"Best so far ({unit})")
        panel.set_title(short(title, 70), **TITLE)
    axes[-1, 0].set_xlabel("Readings")
    if panels:
        lengths = [
            len(run.readings) + (facts.calibration_cost(run) or (0,))[0] for run in runs if run.readings
        ]
        axes[-1, 0].set_xscale("log" if max(lengths) > 10 * min(lengths) else "linear")
        names = _legend_names(runs)
        order = sorted(lines)
        add_legend(
            figure, [lines[n] for n in order], [names[n] for n in order], loc="outside upper center", ncols=2
        )
    else:
        remark(axes[0, 0], "The runs have no readings.")
    caption = "Each run's best reading so far, or lowest for a null. A dot marks where the run ended."
    if any(map(facts.calibration_cost, runs)):
        caption += " A run that reused a calibration starts after that calibration's readings."
    if not all(run.shows_pattern.all() for run in runs):
        caption += " A burst, which plays hundreds of patterns, counts as one reading, as does the noise."
    chart = Chart("comparison", "Convergence", caption, figure)
    if all(run.start.simulated for run in runs):
        mark_simulated(chart)
    return chart


def _legend_names(runs: Sequence[Run]) -> list[str]:
    mixed = len({run.start.simulated for run in runs}) > 1
    return [
        ", ".join(
            filter(
                None,
                [
                    short(label, 20),
                    short(facts.method(run), 16),
                    "simulated" * (mixed and run.start.simulated),
                ],
            )
        )
        for run, label in zip(runs, facts.labels(runs), strict=True)
    ]
