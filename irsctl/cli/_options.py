"""Options that several commands take."""

from pathlib import Path
from typing import Annotated

import typer

BenchFile = Annotated[
    Path | None,
    typer.Option(
        "--bench", metavar="FILE", help="Bench file; else ./bench.toml; else the built-in simulated bench."
    ),
]
RunsOfBench = Annotated[
    Path | None, typer.Option("--bench", metavar="FILE", help="Consider only runs made with this bench file.")
]
RunName = Annotated[
    str | None, typer.Argument(metavar="[RUN]", help="A run's name or folder; the latest if left out.")
]
Seed = Annotated[int, typer.Option(min=0, help="Seed of the random draws.")]
Live = Annotated[bool, typer.Option("--live", help="Plot the readings as they come.")]
Budget = Annotated[
    int | None,
    typer.Option(
        metavar="N", help="Most patterns to measure, verification included; else it stops by itself."
    ),
]
Users = Annotated[
    list[str] | None, typer.Option("--user", metavar="USER", help="Read only this user; may be repeated.")
]
Surface = Annotated[str | None, typer.Option(metavar="NAME", help="Which surface, if the bench has several.")]
Duration = Annotated[
    float | None, typer.Option(metavar="S", help="Stop after so many seconds; else at Ctrl-C.")
]
Interval = Annotated[float, typer.Option(metavar="S", help="Seconds from one reading to the next.")]
Fresh = Annotated[bool, typer.Option("--fresh", help="Learn anew, even if there is a saved calibration.")]
