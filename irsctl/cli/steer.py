from pathlib import Path
from typing import Annotated

import typer

from irsctl.cli._command import Output
from irsctl.cli._options import BenchFile, Surface

_PLACE = "AZIMUTH,ELEVATION in degrees, or X,Y,Z in metres."


def steer(
    to: Annotated[str | None, typer.Option(metavar="PLACE", help=f"Where to aim: {_PLACE}")] = None,
    source: Annotated[
        str, typer.Option("--from", metavar="PLACE", help=f"The transmitter: {_PLACE}")
    ] = "0,0",
    azimuths: Annotated[
        str | None, typer.Option(metavar="SWEEP", help="Make a codebook: FIRST:LAST:STEP.")
    ] = None,
    elevations: Annotated[str, typer.Option(metavar="SWEEP", help="The codebook's elevations.")] = "0",
    distance: Annotated[
        float | None, typer.Option(metavar="M", help="The codebook's focus; else far.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Save here, and touch no board.")] = None,
    bench: BenchFile = None,
    surface: Surface = None,
) -> Output:
    """Aim at an angle or a point by geometry alone, or export a codebook.

    Seen from the front, x is to the right, y is up and z points out of the panel, from its centre.

    Example: irsctl steer --from 0,0,1.5 --to 30,0
    """
    from irsctl.cli._console import progress
    from irsctl.cli._summaries import heading
    from irsctl.config.file import load_bench
    from irsctl.config.outputs import check_outputs
    from irsctl.jobs.manual import apply_patterns
    from irsctl.jobs.pattern_source import one_surface
    from irsctl.jobs.steer import Aim
    from irsctl.plots.live.terminal_pattern import draw_pattern
    from irsctl_calibration.io.patterns import pattern_to_hex, write_codebook, write_pattern
    from irsctl_units.wording import counted, level

    check_outputs(out, bench=bench)
    loaded = load_bench(bench)
    aim = Aim(loaded.layout, one_surface(loaded.layout, surface), source)
    bits = aim.surface.bits
    data = {"simulated": loaded.simulated, "out": out}
    if azimuths is not None and out is not None and to is None:
        with progress("beams") as update:
            patterns, labels = aim.sweep(azimuths, elevations, distance, update)
        write_codebook(out, patterns, bits, labels)
        return Output(
            data | {"beams": len(patterns)},
            [*heading(data), f"Saved {counted(len(patterns), 'beam')} in {out}"],
        )
    if to is None or azimuths is not None:
        raise ValueError(
            "give either --to PLACE for one pattern, or --azimuths SWEEP and --out FILE for a codebook."
        )
    pattern, loss_db = aim.at(to)
    if out:
        write_pattern(out, pattern, bits)
    else:
        apply_patterns(loaded, {aim.surface.name: pattern})
    where = f"Saved in {out}" if out else "On the board"
    line = f"{where}; predicted by geometry to be {level(loss_db, 'dB')} under an ideal surface:"
    found = {"pattern": pattern_to_hex(pattern, bits), "loss_db": loss_db}
    return Output(data | found, [*heading(data), line, draw_pattern(pattern, bits)])
