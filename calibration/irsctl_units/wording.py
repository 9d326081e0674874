"""Numbers as they are shown to people. The format option `z` keeps a rounded zero from printing as -0.0."""

import math


def counted(count: int, noun: str) -> str:
    """Return a count with its noun in the right number, such as "1 fault" or "1,200 readings"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def level(value: float | None, unit: str, form: str = ".1f") -> str:
    """Return a value with its unit, or a dash if there is none. `form` may begin with a plus sign."""
    if value is None or not math.isfinite(value):
        return "-"
    return f"{value:{'+' * form.startswith('+')}z{form.lstrip('+')}} {unit}".rstrip()


def with_error(value: float | None, error: float | None, unit: str, digits: int = 1) -> str:
    """Return a value and its error, such as "18.8 +/- 0.4 dB". The error is rounded up, so is never 0."""
    if value is None or error is None or not math.isfinite(value + error):
        return level(value, unit, f".{digits}f")
    steps = max(math.ceil(error * 10**digits - 1e-9), 1)
    return f"{value:z.{digits}f} +/- {level(steps / 10**digits, unit, f'.{digits}f')}"


def at_least(bound: float, unit: str) -> str:
    """Return a lower bound, rounded down, such as "at least 22.4 dB"."""
    return f"at least {level(math.floor(10 * bound) / 10, unit)}"


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    minutes = round(seconds / 60)
    return f"{minutes} min" if minutes < 120 else f"{minutes // 60} h {minutes % 60} min"
