"""`irsctl fit`"""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from irsctl.cli._command import Output
from irsctl.cli._options import Seed

if TYPE_CHECKING:
    from irsctl.search.adaptive.offline import LogFit
    from irsctl_calibration.logs.groups import Groups
    from irsctl_calibration.logs.log import Log

_POOR_FIT = 0.6  # of the readings' own spread


def fit(
    log: Annotated[
        str, typer.Argument(help="A table of patterns and powers, a .npz or .mat file, or a run.")
    ],
    shape: Annotated[
        str | None, typer.Option(metavar="RxC", help="Rows x columns, unless the log gives them.")
    ] = None,
    bits: Annotated[int | None, typer.Option(metavar="B", help="Bits per element; 1 if left out.")] = None,
    check: Annotated[
        str | None, typer.Option(metavar="LOG2", help="Judge the model on this log; else on held-out rows.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option("--out", "-o", metavar="FILE", help="Save the best pattern here.")
    ] = None,
    user: Annotated[str | None, typer.Option(help="Whose readings, where there are several.")] = None,
    where: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN=VALUE", help="Keep only these rows; may be repeated.")
    ] = None,
    unit: Annotated[str | None, typer.Option(help="Of the powers: dBm, dBFS, dB, W, mW or linear.")] = None,
    pattern_column: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="A heading, or a number from 1.")
    ] = None,
    power_column: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="A heading, or a number from 1.")
    ] = None,
    skip_bad_rows: Annotated[
        bool, typer.Option("--skip-bad-rows", help="Drop rows whose pattern is damaged.")
    ] = False,
    seed: Seed = 0,
) -> Output:
    """Fit a link model to a log from any rig, and give the best pattern.

    Example: irsctl beam --target user2 --budget 128 && irsctl fit 1 --out best.hex
    """
    import numpy as np
    from threadpoolctl import threadpool_limits

    from irsctl.cli._console import progress
    from irsctl.runs.logs import read_log
    from irsctl.search.adaptive.offline import fit_log
    from irsctl_calibration.io.patterns import check_pattern_path, parse_shape, write_pattern
    from irsctl_calibration.logs.log import LogOptions

    if out:
        check_pattern_path(out)
    size = None if shape is None else parse_shape(shape)
    options = LogOptions(
        size, bits, user, unit, pattern_column, power_column, tuple(where or ()), skip_bad_rows
    )
    fitted = read_log(log, options)
    first = fitted.surfaces[0]
    if out and len(fitted.surfaces) > 1:
        raise ValueError("--out holds one surface, and the log has several. Take `patterns` from --json.")
    other = read_log(check, replace(options, shape=first.shape, bits=first.bits)) if check else None
    if other:
        _require_alike(fitted, other)
    with progress("fits") as update, threadpool_limits(1):
        found = fit_log(fitted, np.random.default_rng(seed), update)
    data = _summary(fitted, found, other) | {"out": out}
    if out:
        write_pattern(out, found.states.reshape(first.shape), first.bits)
    return Output(data, _shown(data, check))


def _require_alike(log: Log, other: Log) -> None:
    if [(each.shape, each.bits) for each in log.surfaces] != [(s.shape, s.bits) for s in other.surfaces]:
        raise ValueError("the two logs are of different surfaces. Give --check a log of the same bench.")
    if len({log.unit, other.unit} - {"dB"}) > 1:
        raise ValueError(f"one log is in {log.unit} and the other in {other.unit}. Convert them to one unit.")


def _summary(log: Log, found: LogFit, other: Log | None) -> dict[str, Any]:
    import numpy as np

    from irsctl.search.adaptive.offline import errors_db, rms
    from irsctl_calibration.io.patterns import pattern_to_hex

    link, groups, notes = found.link, found.groups, list(log.notes)
    check_rms_db, check_rows = found.held_out_rms_db, found.held_out_rows
    if other:
        check_rms_db, check_rows = rms(errors_db(link, other.states, other.power_db)), len(other.states)
        notes += [f"In the second log: {note}" for note in other.notes]
        if split := int(np.sum(~groups.covers(other.states))):
            notes.append(f"{split:,} rows of the second log split a group, so their predictions are guesses.")
    if found.held_out_rms_db > _POOR_FIT * log.power_db.std():
        notes.append(
            f"The model predicts little: the readings spread by {log.power_db.std():.1f} dB. Check --shape "
            f"and --bits and that the room kept still, or log more patterns ({6 * groups.count:,} would do)."
        )
    parts = np.split(found.states, np.cumsum(link.sizes)[:-1])
    grids = {each.name: part.reshape(each.shape) for each, part in zip(log.surfaces, parts, strict=True)}
    patterns = {each.name: pattern_to_hex(grids[each.name], each.bits) for each in log.surfaces}
    return {
        "pattern": next(iter(patterns.values())),
        "patterns": patterns,
        "states": grids,
        "bits": {each.name: each.bits for each in log.surfaces},
        "predicted_db": link.power_db(found.states),
        "best_logged_db": log.power_db.max(),
        "unit": log.unit,
        "check_rms_db": check_rms_db,
        "check_rows": check_rows,
        "rows": len(log.states),
        "dropped": log.dropped,
        "groups": groups.count,
        "group_kind": groups.kind,
        "simulated": log.simulated,
        "notes": notes + _group_notes(groups),
    }


def _group_notes(groups: Groups) -> list[str]:
    notes = []
    if groups.kind != "element":
        kind = "groups of elements" if groups.kind == "mixed" else f"{groups.kind} groups"
        notes.append(
            f"Only {groups.count} {kind} could be told apart, as the elements of each always switched "
            "together. The pattern keeps them together; log patterns that split them to gain more."
        )
    if still := int((~groups.switching).sum()):
        notes.append(f"{still:,} elements never changed in the log, and keep their state.")
    return notes


def _shown(data: dict[str, Any], check: str | None) -> list[Any]:
    from irsctl.cli._summaries import drawn, heading, level, notes

    unit, unseen = data["unit"], f"rows of {check}" if check else "held-out rows"
    return [
        *heading(data),
        f"Fitted {data['rows']:,} rows; {data['check_rms_db']:.2f} dB RMS error "
        f"on {data['check_rows']:,} {unseen}",
        f"Best pattern, predicted at {level(float(data['predicted_db']), unit)} "
        f"(the best row read {level(data['best_logged_db'], unit)}):",
        *data["patterns"].values(),
        *drawn(data),
        *notes(data),
        *([f"Saved in {data['out']}"] if data["out"] else []),
    ]
