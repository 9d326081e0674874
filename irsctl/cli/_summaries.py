"""The results of bench commands, for people."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from rich.table import Table

from irsctl.plots.captions import two_timescale_tables, unseen_error
from irsctl.plots.live.terminal_pattern import draw_pattern
from irsctl_units.wording import at_least, counted, level, with_error

Summary = dict[str, Any]

_FAULTY_LISTED = 20


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    grid = Table(box=None, pad_edge=False, show_header=any(headings))
    for heading in headings:
        grid.add_column(heading, overflow="fold")
    for row in rows:
        grid.add_row(*row)
    return grid


def short_path(path: str | Path) -> str:
    path = Path(path)
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def heading(summary: Summary) -> list[str]:
    return ["Simulated bench: these are not measurements."] if summary["simulated"] else []


def notes(summary: Summary) -> list[str]:
    return [f"Note: {note}" for note in summary["notes"]]


def drawn(summary: Summary) -> list[Any]:
    parts: list[Any] = []
    for name, states in summary["states"].items():
        parts += [name] * (len(summary["states"]) > 1)
        parts.append(draw_pattern(np.array(states), summary["bits"][name]))
    return parts


def _effort(summary: Summary) -> str:
    faults = (
        f", after recovering from {counted(summary['faults'], 'device fault')}" if summary["faults"] else ""
    )
    bursts = f" ({counted(summary['bursts'], 'burst')} among them)" if summary.get("bursts") else ""
    return f"{counted(summary['readings'], 'reading')}{bursts} in {summary['time_s']:.1f} s{faults}"


def _saved(summary: Summary) -> str:
    return f"Run saved in {short_path(summary['run'])}"


def _power_line(name: str, user: Summary, is_null: bool) -> str:
    unit, gain_db = user["unit"], user["gain_db"]
    line = f"{name}{' (null)' * is_null}: {with_error(user['power_db'], user.get('power_error_db'), unit)}"
    if user.get("least_depth_db") is not None:
        line += f", {at_least(user['least_depth_db'], 'dB')} under random patterns"
    elif gain_db is not None:
        line += f", {with_error(abs(gain_db), user.get('gain_error_db'), 'dB')} "
        line += f"{'over' if gain_db >= 0 else 'under'} random patterns"
    if user["zeros_db"] is not None:
        line += f" (one reading of all zeros: {level(user['zeros_db'], unit)})"
    if user["sinr_db"] is not None:
        line += f"; SINR {with_error(user['sinr_db'], user.get('sinr_error_db'), 'dB')}"
        line += f", predicted {level(user['predicted_sinr_db'], 'dB')}"
    return line


def _rate_lines(summary: Summary) -> list[Any]:
    lines: list[Any] = []
    if summary.get("two_timescale"):
        lines += [table(*each) for each in two_timescale_tables(summary["two_timescale"])]
    elif summary["sum_rate"] is not None:
        rate = with_error(summary["sum_rate"], summary.get("sum_rate_error"), "bit/s/Hz", 2)
        shares = summary.get("shares") or []
        turns = ", ".join(
            f"{name} {share:.0%}" for name, share in zip(summary["targets"], shares, strict=False)
        )
        lines.append(
            f"Weighted sum-rate: {rate}" + f", taking turns on one antenna ({turns})" * (len(shares) > 1)
        )
    if summary.get("method_rate") is not None:
        start, method, end = (summary[key] for key in ("start_rate", "method_rate", "predicted_sum_rate"))
        name = "rspso" if summary.get("two_timescale") else summary["method"]
        lines.append(
            f"Predicted rate: {start:.2f} at the start, {method:.2f} after {name}, "
            f"{end:.2f} bit/s/Hz after any polish"
        )
    return [*lines, *(f"Fallback: {each}" for each in summary.get("fallbacks", ()))]


def beam_summary(summary: Summary) -> list[Any]:
    lines = [_power_line(name, user, name in summary["nulls"]) for name, user in summary["users"].items()]
    lines += _rate_lines(summary)
    if "held" in summary:
        mean = with_error(summary["mean_power_db"], summary.get("mean_power_error_db"), summary["unit"])
        lines.append(
            f"Held for {counted(summary['held'], 'reading')} at a mean of {mean}, "
            f"with {counted(summary['probes'], 'probe')}"
        )
    lines.append(f"{_effort(summary)}: {summary['stop_reason']}")
    if summary["left_db"] is not None:
        left = level(math.ceil(10 * summary["left_db"] + 1e-9) / 10, "dB")
        lines.append(f"A perfect model is predicted to give at most {left} more.")
    if summary.get("calibration_readings"):
        cost = counted(summary["calibration_readings"], "reading")
        lines.append(f"The calibration, {summary['calibration']}, took {cost} more.")
    lines.append("Each +/- is the half-width of a 95% interval.")
    return [*heading(summary), *lines, *drawn(summary), *notes(summary), _saved(summary)]


def _drift(user: Summary) -> str:
    if user.get("drift_db_per_min") is None:
        return with_error(user["drift_db"], user.get("drift_error_db"), "dB")
    return with_error(user["drift_db_per_min"], user["drift_error_db_per_min"], "dB/min")


def survey_table(summary: Summary) -> list[Any]:
    """Return what `check` and `calibrate` found of each receiver."""
    if not any("lag" in user for user in summary["users"].values()):
        return []
    rows = [
        [
            name,
            level(user["snr_db"], "dB", ".0f"),
            level(user["repeat_db"], "dB", ".2f"),
            level(user["headroom_db"], "dB", ".0f"),
            _drift(user),
            str(user["lag"]),
            str(user["averages"]),
        ]
        for name, user in summary["users"].items()
    ]
    headings = ["user", "SNR", "scatter", "headroom", "drift", "stale reads", "averages"]
    return [table(headings, rows), f"Wait after each pattern: {1000 * summary['settle_s']:g} ms"]


def _elements(elements: Summary | None) -> list[str]:
    if elements is None:
        return []
    counts = ", ".join(f"{count} {verdict}" for verdict, count in elements["counts"].items() if count)
    lines = [
        f"  {each['surface']}, row {each['row']}, column {each['column']}: {each['verdict']}"
        for each in elements["faulty"]
    ]
    more = ["  ... --json lists them all"] * (len(lines) > _FAULTY_LISTED)
    return [
        f"Elements, from {counted(elements['readings'], 'reading')}: {counts}",
        *lines[:_FAULTY_LISTED],
        *more,
    ]


def _model_line(name: str, user: Summary) -> str:
    mean = with_error(user["random_mean_db"], user.get("random_mean_error_db"), user["unit"])
    if user["check_rms_db"] is None:
        return f"{name}: random patterns give {mean}; the model's error was not measured"
    return f"{name}: random patterns give {mean}; unseen ones are predicted to {unseen_error(user)}"


def calibrate_summary(summary: Summary) -> list[Any]:
    models = [_model_line(name, user) for name, user in summary["users"].items()]
    found = [*survey_table(summary), *models, *_elements(summary["elements"])]
    return [*heading(summary), *found, _effort(summary), *notes(summary), _saved(summary)]
