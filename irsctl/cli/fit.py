"""`irsctl fit`"""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from irsctl.cli._command import Output
from irsctl.cli._options import Seed, Surface
from irsctl_units.wording import counted, with_error

if TYPE_CHECKING:
    from irsctl.search.adaptive.offline import LogFit
    from irsctl_calibration.logs.groups import Groups
    from irsctl_calibration.logs.log import Log


def fit(
    log: Annotated[
        str,
        typer.Argument(help="Patterns and readings as CSV, JSON, .npz or .mat; a run; or a SigMF recording."),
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
        list[str] | None,
        typer.Option(metavar="COLUMN=VALUE", help="Keep one set-up, as in freq=3.5GHz; may be repeated."),
    ] = None,
    unit: Annotated[
        str | None, typer.Option(help="Of the powers: dBm, dBFS, dB, W, mW, linear or amplitude.")
    ] = None,
    pattern_column: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="A heading, or a number from 1.")
    ] = None,
    power_column: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="A heading, or a number from 1.")
    ] = None,
    patterns: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="The table of patterns, if the log gives their numbers."),
    ] = None,
    first_number: Annotated[
        int | None, typer.Option(metavar="0|1", help="Of that table's first pattern, if it numbers none.")
    ] = None,
    slot: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="For a SigMF recording of a burst: its slot.")
    ] = None,
    bench: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="For a recording: take the surface and its wiring from this bench."
        ),
    ] = None,
    surface: Surface = None,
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
    from irsctl.config.outputs import check_outputs
    from irsctl.runs.logs import read_log
    from irsctl.runs.sigmf_files import is_recording, refuse_samples
    from irsctl.search.adaptive.offline import fit_log
    from irsctl_calibration.io.patterns import check_pattern_path, parse_shape, write_pattern
    from irsctl_calibration.logs.log import LogOptions

    if out:
        check_pattern_path(out)
    check_outputs(out, inputs=[log, check, patterns], bench=bench)
    size = None if shape is None else parse_shape(shape)
    columns = (pattern_column, power_column, tuple(where or ()))
    options = LogOptions(size, bits, user, unit, *columns, skip_bad_rows, patterns, first_number)
    if is_recording(log, slot is not None):
        from irsctl.cli._recordings import fit_recording

        if options != LogOptions(size, bits, user, where=options.where):
            raise ValueError("a recording has no columns or rows. Leave out the options that choose them.")
        second = Path(check) if check else None
        return fit_recording(Path(log), size, bits, slot, user, second, out, bench, surface, options.where)
    refuse_samples(Path(log), slot is not None)
    if bench or surface:
        raise ValueError("--bench and --surface describe a SigMF recording. For a log, give --shape.")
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
            notes.append(
                f"In {counted(split, 'row')} of the second log a group is split, so the model guesses."
            )
    if log.phase_rad is not None and not found.used_phase and np.isfinite(log.phase_rad).all():
        notes.append(
            "The readings' phases were not used, as the powers alone predicted held-out rows better."
        )
    parts = np.split(found.states, np.cumsum(link.sizes)[:-1])
    grids = {each.name: part.reshape(each.shape) for each, part in zip(log.surfaces, parts, strict=True)}
    patterns = {each.name: pattern_to_hex(grids[each.name], each.bits) for each in log.surfaces}
    return {
        "pattern": next(iter(patterns.values())),
        "patterns": patterns,
        "states": grids,
        "bits": {each.name: each.bits for each in log.surfaces},
        "predicted_db": found.offer.power_db,
        "predicted_error_db": found.offer.error_db,
        "pattern_from": "log" if found.offer.is_logged else "model",
        "best_logged_db": found.best_row_db,
        "best_logged_error_db": found.reading_error_db,
        "unit": log.unit,
        "check_rms_db": check_rms_db,
        "check_rows": check_rows,
        "check_kind": "log" if other else "stretches" if found.held_out_stretches else "patterns",
        "used_phase": found.used_phase,
        "rows": len(log.states),
        "dropped": log.dropped,
        "groups": groups.count,
        "group_kind": groups.kind,
        "simulated": log.simulated,
        "notes": [*_group_notes(groups), *found.notes, *notes],
    }


def _group_notes(groups: Groups) -> list[str]:
    notes = []
    if groups.kind != "element":
        kind = "groups of elements" if groups.kind == "mixed" else f"{groups.kind} groups"
        notes.append(
            f"Only {groups.count} {kind} could be told apart, as the elements of each always switched "
            "together. The pattern keeps them together; log patterns that split them to gain more."
        )
    if constant := int((~groups.switching).sum()):
        notes.append(
            f"{counted(constant, 'element')} never changed in the log, and the pattern keeps that so."
        )
    return notes


def _shown(data: dict[str, Any], check: str | None) -> list[Any]:
    from irsctl.cli._summaries import drawn, heading, notes

    unseen = {"log": f"of {check}", "stretches": "held out in stretches", "patterns": "held out"}
    power = with_error(data["predicted_db"], data["predicted_error_db"], data["unit"])
    best_row = with_error(data["best_logged_db"], data["best_logged_error_db"], data["unit"])
    return [
        *heading(data),
        f"Fitted {counted(data['rows'], 'row')}{', with their phases' if data['used_phase'] else ''}; "
        f"{data['check_rms_db']:.2f} dB RMS error on {counted(data['check_rows'], 'row')} "
        f"{unseen[data['check_kind']]}",
        f"Best pattern, which is in the log and was measured at {power}:"
        if data["pattern_from"] == "log"
        else f"Best pattern, predicted at {power} (the best row read {best_row}):",
        *data["patterns"].values(),
        *drawn(data),
        *notes(data),
        *([f"Saved in {data['out']}"] if data["out"] else []),
    ]
