"""`irsctl apply`"""

from typing import Annotated

import typer

from irsctl.cli._command import Output
from irsctl.cli._options import BenchFile, Surface

_PATTERN = 'Hex digits; a file of one or more patterns; a run\'s number, name or folder; or "zeros".'
_PICK = "Which pattern of a list or codebook: its number, its label, or as in azimuth=30."


def apply(
    pattern: Annotated[str, typer.Argument(metavar="PATTERN", help=_PATTERN)],
    pick: Annotated[str | None, typer.Option(metavar="LABEL", help=_PICK)] = None,
    bench: BenchFile = None,
    surface: Surface = None,
) -> Output:
    """Put a pattern on the board.

    Example: irsctl apply 0xFF00FF00FF00FF00FF00FF00FF00FF00FF00FF00FF00FF00FF00FF00FF00FF00
    """
    from irsctl.cli._summaries import drawn, heading
    from irsctl.config.file import load_bench
    from irsctl.jobs.manual import apply_patterns
    from irsctl.jobs.pattern_source import chosen_pattern

    loaded = load_bench(bench)
    patterns, label = chosen_pattern(pattern, loaded.layout, surface, pick)
    summary = apply_patterns(loaded, patterns) | {"label": label}
    which = "On the board" if label is None else f"Pattern '{label}' is on the board"
    return Output(summary, [*heading(summary), f"{which}, and confirmed by it:", *drawn(summary)])
