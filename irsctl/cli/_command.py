"""What every command shares: `--json`, `--debug`, errors and exit codes."""

import functools
import inspect
import json
import math
import sys
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import Annotated, Any

import typer

DEVICE_FAULT, BAD_INPUT, INTERRUPTED = 1, 2, 130

_JSON = Annotated[bool, typer.Option("--json", help="Print one JSON object on stdout.")]
_DEBUG = Annotated[bool, typer.Option("--debug", help="Add the traceback to an error.")]


@dataclass(frozen=True)
class Output:
    """A command's result in both forms."""

    data: dict[str, Any]
    shown: Sequence[Any]  # strings, printed as they are with no markup, or rich renderables
    exit_code: int = 0


def _plain(value: Any) -> Any:
    """`value` as strict JSON types, with NaN and infinity as null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, PurePath) else value


def show(output: Output, as_json: bool) -> None:
    if as_json:
        print(json.dumps(_plain(output.data)), flush=True)
        return
    from irsctl.cli._console import console

    for part in output.shown:
        console().print(part, soft_wrap=isinstance(part, str))


def _explain(error: BaseException) -> tuple[str, int]:
    from drivers.interfaces import DeviceError, SetupError

    if isinstance(error, KeyboardInterrupt):
        return "interrupted.", INTERRUPTED
    if isinstance(error, SetupError | ValueError | ImportError):
        return str(error), BAD_INPUT
    if isinstance(error, DeviceError):
        return str(error), DEVICE_FAULT
    if isinstance(error, FileNotFoundError | IsADirectoryError | NotADirectoryError | PermissionError):
        return f"{error.filename}: {error.strerror}. Check the path.", BAD_INPUT
    if isinstance(error, OSError):
        return f"{error}.", DEVICE_FAULT
    return f"unexpected {type(error).__name__}: {error}. Run again with --debug to see where.", DEVICE_FAULT


def _failure(error: BaseException, debug: bool) -> Output:
    if debug:
        traceback.print_exception(error)
    cause, exit_code = _explain(error)
    message = "\n".join([cause, *getattr(error, "__notes__", [])])
    print(f"error: {message}", file=sys.stderr)
    return Output({"error": message, "exit_code": exit_code}, [], exit_code)


def command(function: Callable[..., Output]) -> Callable[..., None]:
    """Make `function` a command: add the shared flags, print its output, and explain its errors."""

    @functools.wraps(function)
    def run(*, as_json: bool, debug: bool, **arguments: Any) -> None:
        try:
            output = function(**arguments)
        except (Exception, KeyboardInterrupt) as error:
            output = _failure(error, debug)
        show(output, as_json)
        raise typer.Exit(output.exit_code)

    shared = {"as_json": _JSON, "debug": _DEBUG}
    signature = inspect.signature(function)
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=False, annotation=annotation)
        for name, annotation in shared.items()
    ]
    vars(run)["__signature__"] = signature.replace(parameters=[*signature.parameters.values(), *added])
    run.__annotations__ = function.__annotations__ | shared
    return run
