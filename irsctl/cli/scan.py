"""`irsctl scan`"""

from pathlib import Path
from typing import Annotated, Any

import typer

from irsctl.cli._command import Output
from irsctl.cli._options import BenchFile, Live, Surface, Users

_PATTERNS = "Anything that `apply` takes, a list of patterns or a codebook; else the pattern on the board."


def scan(
    patterns: Annotated[list[str] | None, typer.Argument(metavar="[PATTERNS]...", help=_PATTERNS)] = None,
    azimuths: Annotated[
        str | None,
        typer.Option(metavar="RANGE", help="Degrees of the turntable: START:STOP:STEP, or a list."),
    ] = None,
    frequencies: Annotated[
        str | None, typer.Option(metavar="RANGE", help="Hertz: START:STOP:STEP, or a list.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option("--out", "-o", metavar="FILE", help="Also save a .npz, .mat or .csv file.")
    ] = None,
    reference_every: Annotated[
        float, typer.Option(metavar="S", help="Seconds between readings of a reference; 0 for none.")
    ] = 60.0,
    user: Users = None,
    surface: Surface = None,
    bench: BenchFile = None,
    live: Live = False,
) -> Output:
    """Measure patterns at each angle of a turntable and at each frequency.

    Both ends of a range are included. A range that begins with a minus takes an equals sign, as in
    --azimuths=-60:60:5. `irsctl report` draws the result, and `irsctl resume` continues a scan.

    Example: irsctl scan zeros --azimuths=-60:60:5 --frequencies 3.4e9:3.6e9:1e8 --out scan.npz
    """
    from irsctl.cli._following import following
    from irsctl.config.file import load_bench
    from irsctl.config.outputs import check_outputs
    from irsctl.jobs.scan import run_scan
    from irsctl.runs.export import check_export_path

    check_outputs(out, inputs=patterns or [], bench=bench)
    if out:
        check_export_path(out)
    loaded = load_bench(bench, turntable=True)
    with following(live) as callbacks:
        summary = run_scan(
            loaded,
            patterns or [],
            azimuths,
            frequencies,
            callbacks,
            users=user or [],
            surface=surface,
            reference_every_s=reference_every,
            out=out,
        )
    return scan_output(summary, out)


def scan_output(summary: dict[str, Any], out: Path | None) -> Output:
    """Save a finished scan in `out`, if that is given, and describe it."""
    from irsctl.cli._summaries import heading, notes, short_path
    from irsctl.runs.export import Export
    from irsctl_units.wording import counted

    if out:
        try:
            Export(Path(summary["run"])).save(out)
        except BaseException as error:
            error.add_note(f"The scan is complete in {summary['run']}; `irsctl export` saves it.")
            raise
    counts = summary["counts"]
    frequencies = f"{counts['frequencies']:,} {'frequency' if counts['frequencies'] == 1 else 'frequencies'}"
    effort = (
        f"{counted(counts['patterns'], 'pattern')} x {counted(counts['azimuths'], 'azimuth')} x "
        f"{frequencies}: {counted(summary['readings'], 'reading')} in {summary['time_s']:.1f} s"
    )
    if summary["faults"]:
        effort += f", after recovering from {counted(summary['faults'], 'device fault')}"
    users = [_user_line(name, user, counts["patterns"] > 1) for name, user in summary["users"].items()]
    saved = f"Run saved in {short_path(summary['run'])}" + (
        f", and exported to {short_path(out)}" if out else ""
    )
    return Output(summary | {"out": out}, [*heading(summary), *users, effort, *notes(summary), saved])


def _user_line(name: str, user: dict[str, Any], several_patterns: bool) -> str:
    from irsctl_units.frequency import format_frequency
    from irsctl_units.wording import level, with_error

    best = user["strongest"]
    places = [format_frequency(best["tuned_hz"])]
    if best["azimuth_deg"] is not None:
        places.insert(0, f"{best['azimuth_deg']:g} degrees")
    line = f"{name}: strongest reading {level(best['power_db'], user['unit'])} at {' and '.join(places)}"
    if several_patterns:
        line += f" with pattern '{best['pattern']}'"
    if user["drift_db"] is not None:
        line += f"; drift {with_error(user['drift_db'], user['drift_error_db'], 'dB')}"
    return line
