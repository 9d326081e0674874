"""Ranges of angles and frequencies as people write them: `start:stop:step`, a list, or one value."""

import math
import re
from collections.abc import Callable
from functools import partial

import numpy as np

from irsctl_units.arrays import Reals
from irsctl_units.frequency import parse_frequency

MAX_VALUES = 1_000_001


def parse_angles(text: str, most: int = MAX_VALUES) -> Reals:
    """Return the degrees of `-60:60:5`, `0,30,45` or `30`. Both ends of a range are included."""
    return np.round(_parse(text, parse_number, parse_number, most, "-60:60:5"), 9) + 0.0  # -0.0 becomes 0.0


def parse_frequencies(text: str, most: int = MAX_VALUES) -> Reals:
    """Return the hertz of `3.4e9:3.6e9:1e7`, `3.4GHz:3.6GHz:10MHz`, `3.4e9,3.5e9` or `3.5e9`."""
    return np.round(_parse(text, parse_frequency, _frequency_step, most, "3.4e9:3.6e9:1e7"), 3)


def parse_number(text: str) -> float:
    """Return a finite number."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"{text.strip()[:40]!r} is not a number.")
    return value


def _frequency_step(text: str) -> float:
    if not re.search(r"[kmgtz]\s*$", text, re.IGNORECASE):
        return parse_number(text)
    return -parse_frequency(text.strip()[1:]) if text.strip().startswith("-") else parse_frequency(text)


def _parse(
    text: str, value_of: Callable[[str], float], step_of: Callable[[str], float], most: int, example: str
) -> Reals:
    refusal = partial(_refusal, text, example)
    parts = text.replace("\u2212", "-").split(":")
    if len(parts) not in (1, 3):
        raise refusal("It needs three parts.")
    try:
        if len(parts) == 1:
            return np.array([value_of(part) for part in parts[0].split(",")])
        start, stop, step = value_of(parts[0]), value_of(parts[1]), step_of(parts[2])
    except ValueError as error:
        raise refusal(str(error)) from None
    if start == stop:
        return np.array([start])
    if step == 0 or (stop > start) != (step > 0):
        raise refusal(f"The step must be {'above' if stop > start else 'below'} 0 to reach the stop.")
    steps = (stop - start) / step + 1e-6  # rounding must not lose the last value
    if steps >= most:
        raise refusal(f"It has {steps + 1:.3g} values, and the limit is {most:,}. Take a longer step.")
    if steps < 1 or (not _is_whole(steps) and stop and _is_whole((step - start) / stop)):
        raise refusal("The step does not lead to the stop; unlike in MATLAB, it comes last.")
    return start + step * np.arange(math.floor(steps) + 1)


def _is_whole(steps: float) -> bool:
    return 1 <= steps < math.inf and abs(math.remainder(steps, 1)) < 1e-5


def _refusal(text: str, example: str, cause: str) -> ValueError:
    cause = cause[:1].upper() + cause[1:]
    return ValueError(f"{text[:60]!r} is no usable range. {cause} Write start:stop:step, as in {example}.")
