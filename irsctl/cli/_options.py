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
