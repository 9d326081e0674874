"""What every command shares: `--json`, `--debug`, errors and exit codes."""

import functools
import inspect
import json
import sys
import traceback
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from irsctl._plain import plain

DEVICE_FAULT, BAD_INPUT, INTERRUPTED = 1, 2, 130

_JSON = Annotated[bool, typer.Option("--json", help="Print one JSON object on stdout.")]
_DEBUG = Annotated[bool, typer.Option("--debug", help="Add the traceback to an error.")]


@dataclass(frozen=True)
class Output:
    """A command's result in both forms."""

    data: dict[str, Any]
    shown: Sequence[Any]  # strings, printed as they are with no markup, or rich renderables
    exit_code: int = 0
    error: str = ""  # for stderr


class WarningCommand(TyperCommand):
    """Warns of an option that is given twice but counts once. Scripts override options so, hence no error."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        values, _, order = self.make_parser(ctx).parse_args(args=list(args))
        given: Counter[str] = Counter()
        for option in order:
            if not option.multiple and not getattr(option, "is_flag", True):
                given[option.opts[0]] += 1
        for option in set(order):
            if option.multiple and "=" in (option.metavar or ""):  # as in ROLE=ARRAY
                names = (text.rpartition("=")[0].strip().lower() for text in values[option.name or ""])
                given.update(f"{option.opts[0]} {name}=..." for name in names if name)
        for flag, count in sorted(given.items()):
            if count > 1:
                print(
                    f"warning: {flag} is given {count} times, but takes one value; only the last can count. "
                    "Run the command once for each.",
                    file=sys.stderr,
                )
        return super().parse_args(ctx, args)


def show(output: Output, as_json: bool) -> None:
    if as_json:
        failure = {"error": output.error, "exit_code": output.exit_code} if output.error else {}
        print(json.dumps(plain(output.data | failure)), flush=True)
    elif output.shown:
        from irsctl.cli._console import console

        for part in output.shown:
            console().print(part, soft_wrap=isinstance(part, str))
    if output.error:
        print(f"error: {output.error}", file=sys.stderr)


def _explain(error: BaseException) -> tuple[str, int]:
    if isinstance(error, KeyboardInterrupt):
        return "interrupted.", INTERRUPTED
    if isinstance(error, ValueError | ImportError):
        return str(error), BAD_INPUT
    from irsctl_drivers.interfaces import DeviceError, SetupError

    if isinstance(error, DeviceError):
        return str(error), BAD_INPUT if isinstance(error, SetupError) else DEVICE_FAULT
    if isinstance(error, FileNotFoundError | IsADirectoryError | NotADirectoryError | PermissionError):
        return f"{error.filename}: {error.strerror}. Check the path.", BAD_INPUT
    if isinstance(error, OSError):
        return f"{error}.", DEVICE_FAULT
    return f"unexpected {type(error).__name__}: {error}. Run again with --debug to see where.", DEVICE_FAULT


def _failure(error: BaseException, debug: bool) -> Output:
    if debug:
        traceback.print_exception(error)
    cause, exit_code = _explain(error)
    return Output({}, [], exit_code, "\n".join([cause, *getattr(error, "__notes__", [])]))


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
