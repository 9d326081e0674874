"""`irsctl burst`"""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from irsctl.cli._command import Output
from irsctl.cli._options import BenchFile, Surface, Users

_SLOT = "Seconds for each pattern; else 1e-4, or the board's shortest if that is longer."
_DURATION = "Seconds to play; else 10, or with --out three cycles."
_OUT = "Capture with the bench's own receivers, and save as SigMF: one recording a user."


def burst(
    bench: BenchFile = None,
    surface: Surface = None,
    slot: Annotated[float | None, typer.Option(metavar="S", help=_SLOT)] = None,
    duration: Annotated[float | None, typer.Option(metavar="S", help=_DURATION)] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help=_OUT)] = None,
    user: Users = None,
) -> Output:
    """Play a burst for another SDR to record, or save one as SigMF.

    Example: irsctl burst --duration 5
    """
    from irsctl.cli._summaries import heading, notes
    from irsctl.config.file import load_bench
    from irsctl.jobs.burst import play_burst, save_burst

    if out is None:
        if user:
            raise ValueError("--user chooses whose capture is saved. Give --out too, or leave --user out.")
        loaded = load_bench(bench)
        summary = play_burst(loaded, surface, slot, duration, _announce)
        rows, columns = summary["shape"]
        flags = f"--shape {rows}x{columns} --bits {summary['bits']} --slot {summary['slot_s']:g}"
        if loaded.path:  # it holds the wiring, the gang and the cell
            flags += f' --bench "{loaded.path}"' + (f' --surface "{surface}"' if surface else "")
        shown = [f"The burst is over. Next: irsctl fit RECORDING.sigmf-meta {flags}"]
    else:
        summary = save_burst(load_bench(bench), surface, slot, duration, user or [], out)
        shown = [
            f"{name}: {summary['duration_s']:.3g} s saved in {path}"
            for name, path in summary["files"].items()
        ]
        shown.append("`irsctl fit` reads such a recording with no further flags.")
    return Output(summary, [*heading(summary), *shown, *notes(summary)])


def _announce(summary: dict[str, Any]) -> None:
    """Say what to record. It goes to stderr, which leaves stdout to `--json`."""
    print(
        f"Playing for {summary['duration_s']:g} s, in slots of {1e6 * summary['slot_s']:g} microseconds. "
        f"Record {2 * summary['cycle_s']:.2g} s or more now, at a fixed gain and about 1 MS/s, "
        f"tuned about 200 kHz away from {summary['frequency_hz'] / 1e6:.9g} MHz.",
        file=sys.stderr,
        flush=True,
    )
