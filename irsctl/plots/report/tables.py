"""The parts of the page that are words and numbers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from markupsafe import Markup

from irsctl.plots.captions import printable, role, two_timescale_tables, unseen_error, user_caption
from irsctl.plots.report import facts
from irsctl.plots.report.templates import definitions, each, table
from irsctl.runs.reader import Run
from irsctl_units.frequency import format_frequency
from irsctl_units.wording import at_least, counted, duration, level, with_error

_MAX_EVENTS, _MAX_LISTED = 200, 16
# In the receiver's own unit; any other key that ends in _db is a ratio.
_LEVELS = {
    "power_db": "Power",
    "predicted_db": "Predicted",
    "mean_power_db": "Mean power of the held beam",
    "last_db": "Last reading",
    "best_db": "Best reading",
    "random_mean_db": "Random patterns",
    "zeros_db": "All zeros (one reading)",
}
_NAMES = _LEVELS | {
    "gain_db": "Gain",
    "least_depth_db": "Depth of the null",
    "sinr_db": "SINR",
    "predicted_sinr_db": "Predicted SINR",
    "check_rms_db": "Error on unseen patterns",
    "left_db": "Left to gain (predicted)",
    "stop_reason": "Stopped because",
    "sum_rate": "Sum-rate (bit/s/Hz)",
    "start_rate": "Predicted rate at the start (bit/s/Hz)",
    "method_rate": "Predicted rate after the method (bit/s/Hz)",
    "predicted_sum_rate": "Predicted rate after the polish (bit/s/Hz)",
    "held": "Readings of the held beam",
    "probes": "Readings spent probing",
    "settle_s": "Settling time",
    "snr_db": "SNR",
    "repeat_db": "Scatter of repeats",
    "lag": "Stale reads",
    "reused": "Saved model reused",
}
_SMALL = ("repeat_db",)
_INTERVAL = "check_rms_interval_db"  # shown with its figure, as an error is
_SHOWN_ELSEWHERE = {
    "run",
    "readings",
    "time_s",
    "simulated",
    "faults",
    "bursts",
    "notes",
    "unit",
    "pattern",
    "targets",
    "nulls",
}


def _name(key: str) -> str:
    return _NAMES.get(key) or key.removesuffix("_db").removesuffix("_s").replace("_", " ").capitalize()


def _value(key: str, value: Any, unit: str = "dB") -> str:
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        more = [f"and {len(value) - _MAX_LISTED:,} more"] * (len(value) > _MAX_LISTED)
        return ", ".join([*(_value(key, item, unit) for item in value[:_MAX_LISTED]), *more])
    if isinstance(value, int | float) and key.endswith("_db"):
        return level(value, "dB", ".2f") if key in _SMALL else level(value, unit if key in _LEVELS else "dB")
    if isinstance(value, int | float) and key.endswith("_s"):
        return f"{value:.4g} s"
    return f"{value:.6g}" if isinstance(value, float) else printable(value)


def _shown(key: str, figures: dict[str, Any], unit: str = "dB") -> str:
    """Return one of a result's figures, with its error if the result has one."""
    value, error = figures.get(key), figures.get(_error_key(key))
    if (bound_db := figures.get("least_depth_db")) is not None and key in ("gain_db", "least_depth_db"):
        return at_least(bound_db, "dB under" if key == "gain_db" else "dB")
    if key == "check_rms_db" and value is not None and error is None:
        return unseen_error(figures)
    if value is None or error is None:
        return _value(key, value, unit)
    if key.endswith("_db"):
        return with_error(value, error, unit if key in _LEVELS else "dB", 1 + (key in _SMALL))
    return with_error(value, error, "", 2)


def _error_key(key: str) -> str:
    return key.removesuffix("_db").removesuffix("_rms") + "_error" + "_db" * key.endswith("_db")


def _is_scalar(value: Any) -> bool:
    return isinstance(value, int | float | str)


def _figures(run: Run, user: str) -> dict[str, Any]:
    """Return one user's figures: the result's, else what the readings alone say."""
    stated = facts.summary(run).get("users", {}).get(user)
    if stated:
        return {
            key: value
            for key, value in stated.items()
            if (_is_scalar(value) or key == _INTERVAL) and key not in ("unit", "problem")
        }
    valid_db = facts.power_db(run, user)[run.first_valid :]
    valid_db = valid_db[np.isfinite(valid_db)]
    if not len(valid_db):
        return {}
    best_db = valid_db.min() if role(run.start, user) == "null" else valid_db.max()
    return {
        "last_db": valid_db[-1],
        "best_db": best_db,
        "random_mean_db": facts.baseline_db(run, user),
        "random_mean_error_db": facts.summary(run).get("random_mean_error_db"),
    }


def _columns(rows: Sequence[dict[str, Any]]) -> list[str]:
    keys = dict.fromkeys(key for row in rows for key, value in row.items() if value is not None)
    return [key for key in keys if key not in (_INTERVAL, *map(_error_key, keys))]


def _fault_count(run: Run) -> int:
    return sum(event.kind == "fault" for _, event in run.events)


def _tiles(run: Run) -> Markup:
    summary, tiles = facts.summary(run), []
    for key, label in (("power_db", "measured power"), ("gain_db", "gain over random")):
        if _is_scalar(summary.get(key)):
            tiles.append((_shown(key, summary, printable(summary.get("unit") or "dB")), label))
    for count, noun in ((len(run.readings), "reading"), (_fault_count(run), "fault")):
        number, _, label = counted(count, noun).partition(" ")
        tiles.append((number, label))
    tiles.append((duration(run.time_s), "time"))
    tile = Markup('<div class="tile"><b>{}</b><span>{}</span></div>')
    return Markup('<div class="tiles">{}</div>').format(Markup().join(tile.format(*pair) for pair in tiles))


def result(run: Run) -> Markup:
    start, summary = run.start, facts.summary(run)
    parts = [_tiles(run)]
    figures = {user: _figures(run, user) for user in start.users}
    if keys := _columns(list(figures.values())):
        rows = (
            [user_caption(start, user), *(_shown(key, row, facts.unit(start, user)) for key in keys)]
            for user, row in figures.items()
        )
        parts.append(table(["User", *map(_name, keys)], rows, "numbers"))
    if summary.get("two_timescale"):
        parts += [table(*each, "numbers") for each in two_timescale_tables(summary["two_timescale"])]
    scalars = {key: value for key, value in summary.items() if _is_scalar(value)}
    rest = [
        key for key in _columns([scalars]) if key not in {*_SHOWN_ELSEWHERE, *keys, *map(_error_key, keys)}
    ]
    if rest:
        parts.append(
            definitions((_name(key), _shown(key, summary, summary.get("unit") or "dB")) for key in rest)
        )
    notes = [*summary.get("notes", ()), *(f"Fallback: {each}" for each in summary.get("fallbacks", ()))]
    if len(summary.get("shares") or ()) > 1:
        notes.append("The targets take turns on one antenna, for equal shares of the time.")
    if any("_error" in key for key in scalars):
        notes.append("Each +/- is the half-width of a 95% interval.")
    if notes:
        parts.append(Markup("<ul>{}</ul>").format(each("<li>{}</li>", map(printable, notes))))
    return Markup().join(parts)


def _cost(run: Run) -> list[str]:
    """Return a run's readings and time, with those of a calibration that it relied on."""
    own, name = len(run.readings), facts.summary(run).get("calibration")
    if not facts.summary(run).get("reused"):
        return [f"{own:,}", duration(run.time_s)]
    if (earlier := facts.calibration_cost(run)) is None:
        return [f"{own:,}, and calibration {printable(name)}, whose record is gone", "-"]
    readings, time_s = earlier
    return [
        f"{own + readings:,} ({readings:,} in calibration {printable(name)}, then {own:,})",
        duration(run.time_s + time_s),
    ]


def comparison(runs: Sequence[Run]) -> Markup:
    """Return a table with one row for each run and each of its main users."""
    rows = []
    for place, (run, label) in enumerate(zip(runs, facts.labels(runs), strict=True), 1):
        state = run.status + (", simulated" if run.start.simulated else "")
        about = [Markup('<a href="#run-{}">{}</a>').format(place, label), facts.method(run) or "-", state]
        cost = _cost(run)
        for user in facts.main_users(run.start):
            figures, unit = _figures(run, user), facts.unit(run.start, user)
            levels = [_shown(key, figures, unit) for key in ("power_db", "gain_db")]
            rows.append([*about, user_caption(run.start, user), *levels, *cost])
        if not run.start.users:
            rows.append([*about, "-", "-", "-", *cost])
    return table(["Run", "Method", "Status", "User", "Power", "Gain", "Readings", "Time"], rows, "runs")


def events(run: Run) -> Markup:
    if not run.events:
        return Markup("<p>None.</p>")
    shown, parts = run.events, []
    if len(shown) > _MAX_EVENTS:
        shown = shown[: _MAX_EVENTS // 2] + shown[-_MAX_EVENTS // 2 :]
        total = f"{counted(len(run.events), 'event')}, {counted(_fault_count(run), 'fault')} among them"
        parts.append(
            Markup("<p>{}. Here are the first and last {}; the record has all.</p>").format(
                total, _MAX_EVENTS // 2
            )
        )
    rows = (
        [f"{event.time_s:.1f} s", f"{count:,}", event.kind, printable(event.device), printable(event.message)]
        for count, event in shown
    )
    return Markup().join(
        [*parts, table(["Time", "After reading", "Kind", "Device", "Message"], rows, "words")]
    )


def _listing(values: dict[str, Any]) -> str:
    return "; ".join(
        f"{key}: {_value('', value)}" for key, value in values.items() if value not in (None, [])
    )


def bench(run: Run) -> Markup:
    start = run.start
    pairs = [
        ("Bench file", start.bench_path or "built in"),
        ("Frequency", format_frequency(start.frequency_hz)),
    ]
    for info in start.surfaces:
        across_mm, down_mm = (1000 * pitch_m for pitch_m in info.pitch_m)
        ganged = f", ganged in blocks of {info.block[0]} x {info.block[1]}" if info.block != [1, 1] else ""
        pitch = f"{across_mm:.1f} mm across and {down_mm:.1f} mm down"
        pairs.append(
            (
                f"Surface {info.name}",
                f"{info.rows} x {info.columns}, {counted(info.bits, 'bit')}, {pitch}{ganged}",
            )
        )
    if bursts := [reading.burst for reading in run.readings if reading.burst]:
        total = f"{sum(burst.capture_s for burst in bursts):.2f} s of captures"
        slots = f"slots of {1e6 * bursts[0].slot_s:g} µs"
        pairs.append(("Bursts", f"{len(bursts):,}, with {slots} and {total}; each counts as one reading"))
    pairs += [(place, _listing(identity)) for place, identity in start.devices.items()]
    pairs += [("Arguments", _listing(start.arguments)), ("Seed", str(start.seed))]
    pairs.append(("Versions", _listing(start.versions)))
    listed = definitions((printable(term), printable(meaning)) for term, meaning in pairs if meaning)
    return listed + Markup("<pre>{}</pre>").format(start.bench_text.strip())


def pattern_hex(run: Run) -> Markup:
    """Return the result's patterns as `irsctl apply` takes them."""
    patterns = facts.summary(run).get("patterns") or {}
    lines = "\n".join(printable(f"{name}: {text}") for name, text in patterns.items())
    return (
        Markup("<details><summary>As hex</summary><pre>{}</pre></details>").format(lines)
        if patterns
        else Markup()
    )
