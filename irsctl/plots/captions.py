"""The words that the window, the terminal view and the report have in common."""

import re
from collections.abc import Sequence
from typing import Any

from irsctl.runs.entries import Event, Start
from irsctl_units.wording import duration, with_error

_SCHEMES = {
    "svd-zf": "SVD-ZF",
    "svd": "plain SVD",
    "random": "SVD-ZF, random patterns",
    "perfect": "bound: the current channel is known",
}


def printable(text: object) -> str:
    """Return `text` on one line, with no character that a terminal or an XML parser would act on."""
    return "".join(letter if letter.isprintable() else " " for letter in str(text))


def role(start: Start, user: str) -> str:
    """Return `target`, `null`, or nothing for a user who is only read."""
    if user in (start.arguments.get("nulls") or ()):
        return "null"
    return "target" if user in (start.arguments.get("targets") or ()) else ""


def user_caption(start: Start, user: str) -> str:
    return printable(user) + (f" ({part})" if (part := role(start, user)) else "")


def event_caption(event: Event) -> str:
    device = f" of {event.device}" if event.device and event.kind == "fault" else ""
    return printable(f"{event.kind}{device} at {duration(event.time_s)}: {event.message}")


def pattern_captions(labels: Sequence[str]) -> list[str]:
    """Return short names for a scan's patterns. Of a codebook's columns, only those that vary are kept."""
    rows = [label.partition(": ")[2].split(", ") for label in labels]
    if len(labels) < 2 or not all("=" in part for row in rows for part in row):
        return [printable(label) for label in labels]
    shared = set.intersection(*map(set, rows))
    names = [", ".join(part for part in row if part not in shared) for row in rows]
    if len(set(names)) < len(names):
        return [printable(label) for label in labels]
    return [printable(re.sub(r"_deg=(-?\d+(?:\.\d*[1-9])?)[.0]*(?=,|$)", r" \1°", name)) for name in names]


def unseen_error(user: dict[str, Any]) -> str:
    """Return a calibration's error on unseen patterns, from one user's figures."""
    interval = user.get("check_rms_interval_db")
    within = f" (95%: {interval[0]:.1f} to {interval[1]:.1f})" if interval else ""
    return f"{user['check_rms_db']:.1f} dB RMS{within}"


def two_timescale_tables(measured: dict[str, Any]) -> list[tuple[list[str], list[list[str]]]]:
    """Return the headings and rows of two tables: each scheme's measured rate, and each stream's SINR."""
    rates = [
        [label, with_error(measured["rates"][key], measured["rate_errors"][key], "bit/s/Hz", 2)]
        for key, label in _SCHEMES.items()
    ]
    streams = [
        [str(number), with_error(each["sinr_db"], each["sinr_error_db"], "dB"), f"{each['power_share']:.0%}"]
        for number, each in enumerate(measured["streams"], 1)
    ]
    return [(["Scheme", "Measured rate"], rates), (["Stream", "SINR", "Share of the power"], streams)]
