"""A pattern as text, legible with no colour and on any code page."""

from dataclasses import dataclass

import numpy as np
from rich.console import Console, ConsoleOptions, RenderResult
from rich.measure import Measurement
from rich.text import Text

from irsctl_units.arrays import States

_HALF_BLOCKS = " ▀▄█"  # indexed by upper + 2 * lower
_SHADES = "·░▒█"
_FRAMES = {True: "┌┐└┘─│", False: "++++-|"}


def can_print(characters: str, encoding: str) -> bool:
    try:
        characters.encode(encoding)
    except (UnicodeError, LookupError):
        return False
    return True


def _half_block_lines(states: States) -> list[str]:
    """Two rows to a line, which makes the elements square."""
    even = np.pad(states, ((0, len(states) % 2), (0, 0)))
    return ["".join(_HALF_BLOCKS[index] for index in row) for row in even[::2] + 2 * even[1::2]]


def _symbols(bits: int, blocks: bool) -> tuple[list[str], str]:
    """Return the symbol of each state, and a legend for them."""
    if bits == 1:
        return [".", "#"], ". 0  # 1"
    if bits == 2 and blocks:
        return list(_SHADES), "  ".join(f"{shade} {state}" for state, shade in enumerate(_SHADES))
    digits = -(-bits // 4)
    return [f"{state:0{digits}x}" for state in range(2**bits)], "states in hex" if bits > 3 else ""


@dataclass(frozen=True, eq=False)
class TerminalPattern:
    """A rich renderable that picks its characters once it knows the console."""

    states: States
    bits: int

    def _lines(self, blocks: bool, width: int) -> tuple[list[str], str]:
        if self.bits == 1 and blocks:
            return _half_block_lines(self.states), "█ state 1"
        symbols, key = _symbols(self.bits, blocks)
        if self.states.shape[1] * (len(symbols[0]) + 1) <= width:  # room to make the elements square
            symbols = [symbol * 2 if symbol in _SHADES else symbol + " " for symbol in symbols]
        return ["".join(symbols[state] for state in row) for row in self.states], key

    def _text(self, options: ConsoleOptions) -> Text:
        blocks = can_print(_HALF_BLOCKS + _SHADES + _FRAMES[True], options.encoding)
        room = max(options.max_width - 2, 1)
        lines, key = self._lines(blocks, room)
        width = min(len(lines[0]), room)
        if width < len(lines[0]):
            key = "cut off: widen the terminal"
        top_left, top_right, low_left, low_right, across, down = list(_FRAMES[blocks])
        framed = [
            top_left + across * width + top_right,
            *(down + line[:width] + down for line in lines),
            low_left + across * width + low_right,
        ]
        return Text("\n".join([*framed, f" {key}"] if key else framed), no_wrap=True, overflow="crop")

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        yield self._text(options)

    def __rich_measure__(self, console: Console, options: ConsoleOptions) -> Measurement:
        width = max(len(line) for line in self._text(options).plain.splitlines())
        return Measurement(width, width)


def draw_pattern(states: States, bits: int) -> TerminalPattern:
    """Draw a (rows, columns) pattern for the terminal, as seen from the front."""
    return TerminalPattern(np.asarray(states, dtype=np.uint8), bits)
