"""The `irsctl` command. Each command's module imports its heavy libraries only when it runs."""

import io
import sys
from importlib import import_module
from typing import Annotated

import typer

from irsctl._version import __version__
from irsctl.cli._command import WarningCommand, command

_COMMANDS = (
    *("init", "check", "emulate", "cell"),
    *("calibrate", "beam", "track", "steer", "apply", "measure", "monitor", "safe"),
    *("scan", "compare", "serve", "burst"),
    *("runs", "resume", "report", "export"),
    *("fit", "solve", "study"),
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"irsctl {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Find the best pattern for a reflecting surface in the fewest readings.

    Example: irsctl beam --target user2
    """


def build_app() -> typer.Typer:
    app = typer.Typer(
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    for name in _COMMANDS:
        function = getattr(import_module(f"irsctl.cli.{name}"), name)
        summary = (function.__doc__ or "").partition("\n")[0]
        app.command(name, cls=WarningCommand, short_help=summary)(command(function))
    return app


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a Windows code page lacks some characters
    build_app()(prog_name="irsctl")
