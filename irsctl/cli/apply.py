from typing import Annotated

import typer

from irsctl.cli._command import Output
from irsctl.cli._options import BenchFile, Surface

_PATTERN = 'Hex digits; a file (hex, CSV grid, .npy, .npz, .mat); a run\'s name or folder; or "zeros".'


def apply(
    pattern: Annotated[str, typer.Argument(metavar="PATTERN", help=_PATTERN)],
    bench: BenchFile = None,
    surface: Surface = None,
) -> Output:
    """Put a pattern on the board.

    Example: irsctl apply 0xFF00FF00FF00FF00FF00FF00FF00FF00FF00FF00FF00FF00FF00FF00FF00FF00
    """
    from irsctl.cli._summaries import drawn, heading
    from irsctl.config.file import load_bench
    from irsctl.jobs.manual import apply_patterns
    from irsctl.jobs.pattern_source import named_patterns

    loaded = load_bench(bench)
    summary = apply_patterns(loaded, named_patterns(pattern, loaded.layout, surface))
    return Output(summary, [*heading(summary), "On the board, and confirmed by it:", *drawn(summary)])
