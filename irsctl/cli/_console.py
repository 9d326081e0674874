"""Printing and progress. Nothing printed is read as markup, so users' names stay text."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)

from irsctl_units.wording import duration

_LOG_EVERY_S = 5.0


def console(stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def tell(message: str) -> None:
    """Say something beside the result, on stderr."""
    console(stderr=True).print(message, soft_wrap=True)


@contextmanager
def progress(label: str) -> Iterator[Callable[[int, int | None], None]]:
    """Yield `update(done, total)`: a bar on a terminal, and a line now and then in a log."""
    stderr = console(stderr=True)
    if stderr.is_terminal:
        columns = (TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn())
        with Progress(
            *columns, TimeElapsedColumn(), TimeRemainingColumn(), console=stderr, transient=True
        ) as bar:
            task = bar.add_task(label, total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
        return
    due, first = 0.0, None

    def log(done: int, total: int | None) -> None:
        nonlocal due, first
        if (now := time.perf_counter()) < due:
            return
        due, first = now + _LOG_EVERY_S, first or (now, done)
        line = f"{label}: {done}" + (f" of {total}" if total else "")
        if total and first[1] < done < total:
            line += f", about {duration((now - first[0]) * (total - done) / (done - first[1]))} left"
        tell(line)

    yield log
