"""The live view for a terminal, where there is no window."""

import io
import sys
import threading
import time
from collections.abc import Callable
from contextlib import redirect_stderr

import numpy as np
from rich.columns import Columns
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from irsctl.plots.captions import event_caption, printable, user_caption
from irsctl.plots.live.history import History
from irsctl.plots.live.terminal_pattern import can_print, draw_pattern
from irsctl_units.arrays import Reals
from irsctl_units.wording import level

_REDRAW_S, _LINE_EVERY_S = 0.25, 5.0
_READ_BUDGET_S = 0.05  # this thread shares the interpreter with the loop
_BARS, _ASCII_BARS = "▁▂▃▄▅▆▇█", "_.-~^"
_RECENT = 24


def _heading(history: History) -> str:
    return f"{history.name}{' (simulated)' if history.start.simulated else ''}: {history.progress()}"


def _sparkline(power_db: Reals, bars: str) -> str:
    if not len(power_db):
        return ""
    # Never less than 1 dB high, or a steady reading's jitter would fill the height.
    heights = (power_db - power_db.min()) / max(np.ptp(power_db), 1.0)
    return "".join(bars[round(height * (len(bars) - 1))] for height in heights)


def _powers(history: History, bars: str) -> Table:
    table = Table(box=None, pad_edge=False)
    table.add_column("user", overflow="fold")
    for heading in ("now", "best", "baseline"):
        table.add_column(heading, justify="right", no_wrap=True)
    table.add_column("last readings", no_wrap=True, overflow="crop")
    for index, (user, unit) in enumerate(zip(history.start.users, history.start.units, strict=True)):
        values_db = (history.now_db(index), history.best_db(index), history.baseline_db(index))
        table.add_row(
            Text(user_caption(history.start, user)),
            *(Text(level(value_db, unit)) for value_db in values_db),
            Text(_sparkline(history.recent_db(index, _RECENT), bars)),
        )
    return table


def screen(history: History, encoding: str) -> RenderableType:
    """Return one frame. The pattern comes last, as a short terminal cuts off the end."""
    parts: list[RenderableType] = [
        Text(_heading(history), style="bold"),
        _powers(history, _BARS if can_print(_BARS, encoding) else _ASCII_BARS),
    ]
    if history.last_event:
        parts.append(Text(event_caption(history.last_event)))
    boards = [
        Group(Text(printable(info.name)), draw_pattern(states, info.bits))
        for info, states in zip(history.start.surfaces, history.patterns(), strict=False)
    ]
    return Group(*parts, Columns(boards, padding=(0, 2)))


def log_line(history: History) -> str:
    start = history.start
    powers = (
        f"{printable(user)} {level(history.now_db(index), unit)} (best {level(history.best_db(index), unit)})"
        for index, (user, unit) in enumerate(zip(start.users, start.units, strict=True))
    )
    return "; ".join([_heading(history), *(powers if history.count else ())])


class _Above(io.TextIOBase):
    """Stands in for stderr, so that what others print lands above the view and does not tear it."""

    def __init__(self, console: Console) -> None:
        self._console = console
        self._pending = ""

    def write(self, text: str) -> int:
        *lines, self._pending = (self._pending + text).split("\n")
        for line in lines:
            self._console.print(Text(line), soft_wrap=True)
        return len(text)


def _draw(history: History, console: Console, ended: threading.Event) -> None:
    live = Live(
        console=console, auto_refresh=False, transient=True, redirect_stdout=False, redirect_stderr=False
    )
    with live, redirect_stderr(_Above(console)):
        while True:
            history.catch_up(_READ_BUDGET_S)
            live.update(screen(history, console.encoding), refresh=True)
            if ended.wait(_REDRAW_S):
                return


def _log(history: History, say: Callable[[str], None], ended: threading.Event) -> None:
    due = 0.0
    while not ended.wait(_REDRAW_S):
        history.catch_up(_READ_BUDGET_S)
        if history.count and time.perf_counter() >= due:
            due = time.perf_counter() + _LINE_EVERY_S
            say(log_line(history))
    history.catch_up(1.0)
    say(log_line(history))


def show_in_terminal(history: History, say: Callable[[str], None], ended: threading.Event) -> None:
    """Follow the run on stderr until `ended` is set: in place on a terminal, else a line now and then."""
    console = Console(file=sys.stderr, markup=False, highlight=False, emoji=False)
    if console.is_interactive:
        _draw(history, console, ended)
    else:
        _log(history, say, ended)
