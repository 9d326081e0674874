"""`irsctl cell`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from irsctl.cli._command import Output
from irsctl.cli._options import BenchFile

if TYPE_CHECKING:
    from irsctl_calibration.cells.summary import CellSummary

_SWEEP_ROWS = 9
_MOST_SWEPT_STATES = 4


def cell(
    sources: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[CELL]...",
            help="A Touchstone, CSV, HFSS or CST file for each state, one file of all, or an example: "
            "ideal, opensourceris, pin-1bit, pin-2bit, lossy-2bit. The bench's cell if left out.",
        ),
    ] = None,
    frequency: Annotated[
        str | None,
        typer.Option("--frequency", "-f", metavar="F", help="Such as 5.53GHz; else the cell's own."),
    ] = None,
    phase: Annotated[
        list[float] | None, typer.Option(metavar="DEG", help="Give the state and reactance for this phase.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option("--plot", "--out", "-o", metavar="FILE", help="Save a .png, .svg or .pdf.")
    ] = None,
    impedance: Annotated[
        list[str] | None, typer.Option(metavar="OHM", help="One state's impedance, such as 2+30j; repeat it.")
    ] = None,
    z0: Annotated[
        float | None, typer.Option(metavar="OHM", help="Reference impedance; that of free space if left out.")
    ] = None,
    reference: Annotated[
        str | None, typer.Option(metavar="FILE", help="The same measurement of a metal plate.")
    ] = None,
    parameter: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The trace to use where a file has several, such as S21."),
    ] = None,
    unit: Annotated[
        list[str] | None, typer.Option(help="Unit of columns that name none: GHz, dB, linear, deg, rad...")
    ] = None,
    where: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="Fix a swept variable, as in theta=0.")
    ] = None,
    state: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="The variation that is the next state; repeat it."),
    ] = None,
    bits: Annotated[int, typer.Option(min=1, max=8, help="Bits of the ideal cell.")] = 1,
    margin_db: Annotated[float, typer.Option(help="Extra loss at the edges of the usable band.")] = 1.0,
    bench: BenchFile = None,
    surface: Annotated[
        str | None, typer.Option(metavar="NAME", help="Which of the bench's surfaces.")
    ] = None,
) -> Output:
    """Show a cell's states, usable band and loss, and look up the state for a phase.

    Example: irsctl cell opensourceris --frequency 5.53GHz --phase 90 --plot cell.png
    """
    from dataclasses import replace

    from irsctl.config.cells import bench_cell, given_cell
    from irsctl.config.outputs import check_outputs
    from irsctl_calibration.cells.files import split_trace_name
    from irsctl_calibration.cells.summary import summarise_cell
    from irsctl_calibration.io.text import user_path
    from irsctl_units.frequency import parse_frequency

    files = [
        split_trace_name(user_path(name, Path()))[0] for name in filter(None, [*(sources or ()), reference])
    ]
    check_outputs(plot, inputs=files, bench=bench)
    options = {
        "impedances_ohm": impedance,
        "z0_ohm": z0,
        "reference": reference,
        "parameter": parameter,
        "units": unit,
        "where": where,
        "variations": state,
    }
    keys = {key: value for key, value in options.items() if value is not None}
    if sources or impedance:
        if bench or surface:
            raise ValueError("both a cell and a bench are given. Keep one of them.")
        chosen = given_cell(sources or [], bits, **keys)
    elif keys:
        raise ValueError(
            "these options describe a cell's files. Name the files, or set the bench file's keys."
        )
    else:
        chosen = bench_cell(bench, surface)
    if frequency is not None:
        chosen = replace(chosen, frequency_hz=parse_frequency(frequency))
    summary = summarise_cell(chosen.cell, chosen.frequency_hz, margin_db)
    lookups = [summary.lookup(wanted) for wanted in phase or []]
    data = summary.to_json() | {"source": chosen.source, "lookups": lookups, "plot": plot}
    shown = _describe(summary, data, margin_db)
    if plot is not None:
        from irsctl.plots.cell import cell_figure
        from irsctl.plots.style import save_figure

        save_figure(cell_figure(summary), plot)
        shown.append(f"Saved {plot}")
    return Output(data, shown)


def _table(header: list[str], rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = ("  ".join(map(str.rjust, row, widths)) for row in [header, *rows])
    return "\n" + "\n".join(lines) + "\n"


def _state_table(states: list[dict[str, Any]]) -> str:
    def ohms(state: dict[str, Any]) -> str:
        impedance = complex(round(state["resistance_ohm"], 1) + 0.0, round(state["reactance_ohm"], 1) + 0.0)
        return f"{impedance:.1f}" if abs(impedance) < 1e9 else "open"

    rows = [
        [
            str(s["state"]),
            f"{s['magnitude']:.3f}",
            f"{s['magnitude_db']:z.2f}",
            f"{s['phase_deg']:z.1f}",
            ohms(s),
        ]
        for s in states
    ]
    return _table(["state", "magnitude", "dB", "phase (deg)", "impedance (ohm)"], rows)


def _sweep_table(sweep: dict[str, Any], states: int) -> str:
    shown = range(states if states <= _MOST_SWEPT_STATES else 0)
    last = len(sweep["frequency_hz"]) - 1
    rows = [
        [
            f"{sweep['frequency_hz'][row] / 1e9:.3f}",
            *(f"{sweep['magnitude_db'][row, n]:z.1f} {sweep['phase_deg'][row, n]:z4.0f}" for n in shown),
            f"{sweep['phase_difference_deg'][row]:.0f}",
            f"{sweep['loss_db'][row]:z.1f}",
        ]
        for row in sorted({round(last * step / (_SWEEP_ROWS - 1)) for step in range(_SWEEP_ROWS)})
    ]
    return _table(["GHz", *(f"{n}: dB  deg" for n in shown), "apart (deg)", "predicted loss (dB)"], rows)


def _describe(summary: "CellSummary", data: dict[str, Any], margin_db: float) -> list[str]:
    from irsctl_units.frequency import format_frequency

    at = f" at {format_frequency(summary.frequency_hz)}" if summary.frequency_hz else ""
    which = "The states" if summary.cell.states == 2 else "The nearest two states"
    lines = [
        f"Cell {summary.cell.name}{at}",
        data["source"],
        _state_table(data["states"]),
        f"{which} are {data['phase_difference_deg']:.0f} degrees apart.",
        f"Predicted loss against an ideal cell of {summary.cell.states} states: {data['loss_db']:z.2f} dB.",
    ]
    if summary.band_hz:
        low, high = (format_frequency(float(f"{edge:.4g}")) for edge in summary.band_hz)
        cut = ", where the sweep ends" if {*summary.band_hz} & {*summary.sweep_hz[[0, -1]]} else ""
        lines.append(f"Usable band, within {margin_db:g} dB of its best: {low} to {high}{cut}.")
        lines.append(_sweep_table(data["sweep"], summary.cell.states))
    lines += [
        f"For {found['phase_deg']:zg} degrees: state {found['state']} "
        f"({found['error_deg']:+z.1f} degrees off), or a reactance of {found['reactance_ohm']:z.1f} ohm."
        for found in data["lookups"]
    ]
    return [line for line in [*lines, *(f"Note: {note}" for note in summary.notes)] if line]
