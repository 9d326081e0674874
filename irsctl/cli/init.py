from pathlib import Path
from typing import Annotated

import typer

from irsctl.cli._command import Output


def init(
    file: Annotated[Path | None, typer.Argument(metavar="[FILE]", help="Default: bench.toml.")] = None,
    bench: Annotated[Path | None, typer.Option(metavar="FILE", help="The same as FILE.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
) -> Output:
    """Write a commented bench file to start from.

    Example: irsctl init
    """
    from irsctl.config.file import builtin_text
    from irsctl_calibration.io.atomic import save_text

    path = file or bench or Path("bench.toml")
    if path.exists() and not force:
        raise ValueError(f"{path} exists. Give another name, or --force to replace it.")
    save_text(path, builtin_text())
    return Output(
        {"bench": path.absolute()},
        [f"Wrote {path}. Its devices are simulated: put in yours, then run `irsctl check`."],
    )
