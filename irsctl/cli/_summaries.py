"""The results of bench commands, for people."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from rich.table import Table

from irsctl.plots.live.terminal_pattern import draw_pattern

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


def level(value: float | None, unit: str, form: str = ".1f") -> str:
    return "-" if value is None else f"{value:{form}} {unit}"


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
    faults = f", after recovering from {summary['faults']} device faults" if summary["faults"] else ""
    return f"{summary['readings']} readings in {summary['time_s']:.1f} s{faults}"


def _saved(summary: Summary) -> str:
    return f"Run saved in {short_path(summary['run'])}"


def _power_line(name: str, user: Summary, is_null: bool) -> str:
    unit, gain_db = user["unit"], user["gain_db"]
    line = f"{name}{' (null)' * is_null}: {level(user['power_db'], unit)}"
    if gain_db is not None:
        line += f", {abs(gain_db):.1f} dB {'over' if gain_db >= 0 else 'under'} random patterns"
    if user["zeros_db"] is not None:
        line += f" (all zeros: {level(user['zeros_db'], unit)})"
    if user["sinr_db"] is not None:
        line += f"; SINR {level(user['sinr_db'], 'dB')}, predicted {level(user['predicted_sinr_db'], 'dB')}"
    return line


def beam_summary(summary: Summary) -> list[Any]:
    lines = [_power_line(name, user, name in summary["nulls"]) for name, user in summary["users"].items()]
    if summary["sum_rate"] is not None:
        lines.append(f"Weighted sum-rate: {summary['sum_rate']:.2f} bit/s/Hz")
    if "held" in summary:
        mean = level(summary["mean_power_db"], summary["unit"])
        lines.append(
            f"Held for {summary['held']} readings at a mean of {mean}, with {summary['probes']} probes"
        )
    left = "" if summary["left_db"] is None else f"; about {summary['left_db']:.1f} dB short of the best"
    lines.append(f"{_effort(summary)}: {summary['stop_reason']}{left}")
    return [*heading(summary), *lines, *drawn(summary), *notes(summary), _saved(summary)]


def survey_table(summary: Summary) -> list[Any]:
    """What `check` and `calibrate` found of each receiver."""
    if not any("lag" in user for user in summary["users"].values()):
        return []
    rows = [
        [
            name,
            level(user["snr_db"], "dB", ".0f"),
            level(user["repeat_db"], "dB", ".2f"),
            level(user["headroom_db"], "dB", ".0f"),
            level(user["drift_db"], "dB", "+.1f"),
            str(user["lag"]),
            str(user["averages"]),
        ]
        for name, user in summary["users"].items()
    ]
    headings = ["user", "SNR", "repeats to", "headroom", "drift", "stale reads", "averages"]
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
    return [f"Elements, from {elements['readings']} readings: {counts}", *lines[:_FAULTY_LISTED], *more]


def calibrate_summary(summary: Summary) -> list[Any]:
    models = [
        f"{name}: random patterns give {level(user['random_mean_db'], user['unit'])}; "
        f"unseen ones are predicted to {level(user['check_rms_db'], 'dB', '.2f')} RMS"
        for name, user in summary["users"].items()
    ]
    found = [*survey_table(summary), *models, *_elements(summary["elements"])]
    return [*heading(summary), *found, _effort(summary), *notes(summary), _saved(summary)]


def powers(summary: Summary) -> list[str]:
    return [
        f"{name}: {level(user['power_db'], user['unit'], '.2f')}" for name, user in summary["users"].items()
    ]


def monitor_summary(summary: Summary) -> list[Any]:
    return [*heading(summary), *powers(summary), f"The mean of {_effort(summary)}", _saved(summary)]
