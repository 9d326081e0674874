"""The parts of the page that are words and numbers."""

from collections.abc import Sequence
from typing import Any

from irsctl.plots.captions import counted, duration, level, printable, role, user_caption
from irsctl.plots.report import facts
from irsctl.plots.report.markup import Html, definitions, join, table, tag
from irsctl.runs.reader import Run
from irsctl_units.frequency import format_frequency

_MAX_EVENTS = 200
# In the receiver's own unit; any other key that ends in _db is a ratio.
_LEVELS = {
    "power_db": "Power",
    "predicted_db": "Predicted",
    "mean_power_db": "Mean power of the held beam",
    "last_db": "Last reading",
    "best_db": "Best reading",
    "random_mean_db": "Random patterns",
    "zeros_db": "All zeros",
}
_NAMES = _LEVELS | {
    "gain_db": "Gain",
    "sinr_db": "SINR",
    "predicted_sinr_db": "Predicted SINR",
    "check_rms_db": "Error on unseen patterns",
    "left_db": "Thought to be left",
    "stop_reason": "Stopped because",
    "sum_rate": "Sum-rate (bit/s/Hz)",
    "held": "Readings of the held beam",
    "probes": "Readings spent probing",
    "settle_s": "Settling time",
    "snr_db": "SNR",
    "repeat_db": "Scatter of repeats",
    "lag": "Stale reads",
    "reused": "Saved model reused",
}
_SMALL = ("check_rms_db", "repeat_db", "drift_db")
_SHOWN_ELSEWHERE = {
    "run",
    "readings",
    "time_s",
    "simulated",
    "faults",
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
        return ", ".join(_value(key, item, unit) for item in value)
    if isinstance(value, int | float) and key.endswith("_db"):
        return f"{value:.2f} dB" if key in _SMALL else level(value, unit if key in _LEVELS else "dB")
    if isinstance(value, int | float) and key.endswith("_s"):
        return f"{value:.4g} s"
    return f"{value:.6g}" if isinstance(value, float) else printable(value)


def _is_scalar(value: Any) -> bool:
    return isinstance(value, int | float | str)


def _figures(run: Run, user: str) -> dict[str, Any]:
    """One user's figures: the result's, else what the readings alone say."""
    stated = facts.summary(run).get("users", {}).get(user)
    if stated:
        return {
            key: value
            for key, value in stated.items()
            if _is_scalar(value) and key not in ("unit", "problem")
        }
    valid_db = facts.power_db(run, user)[run.first_valid :]
    if not len(valid_db):
        return {}
    best_db = valid_db.min() if role(run.start, user) == "null" else valid_db.max()
    return {"last_db": valid_db[-1], "best_db": best_db, "random_mean_db": facts.baseline_db(run, user)}


def _columns(rows: Sequence[dict[str, Any]]) -> list[str]:
    return list(dict.fromkeys(key for row in rows for key, value in row.items() if value is not None))


def _fault_count(run: Run) -> int:
    return sum(event.kind == "fault" for _, event in run.events)


def _tiles(run: Run) -> Html:
    summary, tiles = facts.summary(run), []
    if _is_scalar(summary.get("power_db")):
        tiles.append((level(summary["power_db"], summary.get("unit") or "dB"), "measured power"))
    if _is_scalar(summary.get("gain_db")):
        tiles.append((f"{summary['gain_db']:+.1f} dB", "gain over random"))
    tiles += [(f"{len(run.readings):,}", "readings"), (duration(run.time_s), "time")]
    tiles.append((f"{_fault_count(run):,}", "faults"))
    return tag(
        "div",
        *(tag("div", tag("b", big), tag("span", small), class_="tile") for big, small in tiles),
        class_="tiles",
    )


def result(run: Run) -> Html:
    start, summary = run.start, facts.summary(run)
    parts = [_tiles(run)]
    figures = {user: _figures(run, user) for user in start.users}
    if keys := _columns(list(figures.values())):
        rows = (
            [user_caption(start, user), *(_value(key, row.get(key), facts.unit(start, user)) for key in keys)]
            for user, row in figures.items()
        )
        parts.append(table(["User", *map(_name, keys)], rows, "numbers"))
    rest = [
        key for key, value in summary.items() if _is_scalar(value) and key not in {*_SHOWN_ELSEWHERE, *keys}
    ]
    if rest:
        parts.append(
            definitions((_name(key), _value(key, summary[key], summary.get("unit") or "dB")) for key in rest)
        )
    if notes := summary.get("notes"):
        parts.append(tag("ul", *(tag("li", printable(note)) for note in notes)))
    return join(parts)


def comparison(runs: Sequence[Run]) -> Html:
    """One row for each run and each of its main users."""
    rows = []
    for place, (run, label) in enumerate(zip(runs, facts.labels(runs), strict=True), 1):
        state = run.status + (", simulated" if run.start.simulated else "")
        about = [tag("a", label, href=f"#run-{place}"), facts.method(run) or "-", state]
        cost = [f"{len(run.readings):,}", duration(run.time_s)]
        for user in facts.main_users(run.start):
            figures, unit = _figures(run, user), facts.unit(run.start, user)
            levels = [_value(key, figures.get(key), unit) for key in ("power_db", "gain_db")]
            rows.append([*about, user_caption(run.start, user), *levels, *cost])
        if not run.start.users:
            rows.append([*about, "-", "-", "-", *cost])
    return table(["Run", "Method", "Status", "User", "Power", "Gain", "Readings", "Time"], rows, "runs")


def events(run: Run) -> Html:
    if not run.events:
        return tag("p", "None.")
    shown, parts = run.events, []
    if len(shown) > _MAX_EVENTS:
        shown = shown[: _MAX_EVENTS // 2] + shown[-_MAX_EVENTS // 2 :]
        total = f"{counted(len(run.events), 'event')}, {counted(_fault_count(run), 'fault')} among them"
        parts.append(
            tag("p", f"{total}. Here are the first and last {_MAX_EVENTS // 2}; the record has all.")
        )
    rows = (
        [f"{event.time_s:.1f} s", f"{count:,}", event.kind, printable(event.device), printable(event.message)]
        for count, event in shown
    )
    return join([*parts, table(["Time", "After reading", "Kind", "Device", "Message"], rows, "words")])


def _listing(values: dict[str, Any]) -> str:
    return "; ".join(
        f"{key}: {_value('', value)}" for key, value in values.items() if value not in (None, [])
    )


def bench(run: Run) -> Html:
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
    pairs += [(place, _listing(identity)) for place, identity in start.devices.items()]
    pairs += [("Arguments", _listing(start.arguments)), ("Seed", str(start.seed))]
    pairs.append(("Versions", _listing(start.versions)))
    listed = definitions((printable(term), printable(meaning)) for term, meaning in pairs if meaning)
    return join([listed, tag("pre", start.bench_text.strip())])


def pattern_hex(run: Run) -> Html:
    """The result's patterns as `irsctl apply` takes them."""
    patterns = facts.summary(run).get("patterns") or {}
    lines = "\n".join(printable(f"{name}: {text}") for name, text in patterns.items())
    return tag("details", tag("summary", "As hex"), tag("pre", lines)) if patterns else Html()
