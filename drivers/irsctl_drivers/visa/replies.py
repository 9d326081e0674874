"""Parsers for what instruments answer. Each returns a sound value or raises ValueError."""

import math
import re
from typing import Literal

import numpy as np

from irsctl_drivers.interfaces import Reading
from irsctl_drivers.visa.profiles import Reply
from irsctl_units.arrays import Complexes
from irsctl_units.decibels import db_to_power, power_to_db

Sweep = Literal["one frequency", "span", "unknown"]

MAX_REPLY_BYTES = 65_536  # some 1,500 complex points
FLOOR_DBM = -120.0  # what zero or negative watts read as; below any power meter's noise

_LOWEST_DB, _HIGHEST_DB = -400.0, 100.0  # beyond these, a number is in another unit
_NUMBER = re.compile(r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d{1,3})?", re.ASCII)
_DECIMAL_COMMA = re.compile(r"[-+]?\d++,\d++(?:[eE][-+]?\d++)?", re.ASCII)
_AGREEING_DB = 0.05  # points whose mean loses no more than this against their power are one field
_FEWEST_TO_JUDGE, _SMOOTH = 16, 0.5  # see `_is_noise`; among fewer points, noise too may look smooth
_MOST_FIELDS = 8  # more are a trace, whose first point is not the tone
_ERROR = re.compile(r"""([-+]?\d{1,9})\s*+(?:,\s*+(?:["'A-Za-z].*)?)?""", re.ASCII)


def parse_number(text: str) -> float:
    if not _NUMBER.fullmatch(text.strip()):
        raise ValueError("that is not a number")
    value = float(text.strip())
    if abs(value) < 9e37:
        return value
    if math.isclose(value, 9.91e37, rel_tol=1e-4):
        raise ValueError("that is SCPI's 'not a number', so there was no result")
    raise ValueError("the input is out of range; if overloaded, add attenuation or transmit less")


def parse_flag(text: str) -> bool:
    word = text.strip().upper()
    if word in ("ON", "OFF"):
        return word == "ON"
    if (value := parse_number(text)) not in (0, 1):
        raise ValueError("that is neither 0 nor 1")
    return value == 1


def parse_status(text: str) -> int:
    if not (value := parse_number(text)).is_integer() or not 0 <= value < 2**16:
        raise ValueError("that is no status register")
    return int(value)


def parse_error(text: str) -> int:
    """Return the code of an entry in the error queue; 0 when the queue is empty."""
    if text.strip().lower().strip('".') == "no error":
        return 0
    if found := _ERROR.fullmatch(text.strip()):
        return int(found[1])
    raise ValueError("that is no entry of an error queue")


def parse_identity(text: str) -> dict[str, str]:
    fields = [field.strip() for field in text.split(",", 3)]
    if not (text.isprintable() and fields[0].strip('"')[:1].isalpha()):
        raise ValueError("that names no instrument")
    return dict(
        zip(("maker", "model", "serial_number", "firmware"), (field[:100] for field in fields), strict=False)
    )


def parse_reading(text: str, reply: Reply, field: int | None = None, sweep: Sweep = "unknown") -> Reading:
    """Return the measurement in a reply. Of several fields it is number `field`, counted from 1."""
    parts = re.split("[,;]", text.strip().removesuffix(","))
    if field is not None:
        count = 2 if reply == "complex" else 1
        parts = parts[field - 1 : field - 1 + count]
        if len(parts) < count:
            raise ValueError(f"that has too few fields for reply_field = {field}")
    numbers = [parse_number(part) for part in parts]
    if reply == "complex":
        return _trace_reading(numbers, sweep)
    if field is None and _DECIMAL_COMMA.fullmatch(text.strip()):
        raise ValueError("the comma may mark decimals; if it parts two fields, set reply_field = 1")
    if len(numbers) > _MOST_FIELDS:
        raise ValueError("that looks like a whole trace; query a marker, or choose a point with reply_field")
    value = numbers[0]
    if reply != "watts":
        return Reading(_plausible(value))
    if abs(value) > 1e3:
        raise ValueError("that is no power in watts; check the instrument's unit")
    if value > db_to_power(FLOOR_DBM) / 1000:
        return Reading(float(power_to_db(value * 1000)))
    if value < -1e-3:  # far more than a zero error, and just what a level in dBm looks like
        raise ValueError("that is no power in watts; check the instrument's unit, and zero it")
    return Reading(FLOOR_DBM, notes=(f"{value:.3g} W is below the meter's zero; read as {FLOOR_DBM:g} dBm",))


def _trace_reading(parts: list[float], sweep: Sweep) -> Reading:
    """Return the mean power of the points, or their mean field if they are repeats of one.

    Over a span the delay turns the phase from point to point, so that their mean would cancel.
    """
    if len(parts) % 2:
        raise ValueError("those are not pairs of real and imaginary parts")
    points = np.array(parts).view(complex)
    field, power = complex(points.mean()), float(np.mean(np.abs(points) ** 2))
    agree = power <= abs(field) ** 2 * db_to_power(_AGREEING_DB)
    if sweep == "span" or not (agree or (sweep == "one frequency" and _is_noise(points - field))):
        return Reading(_plausible(float(power_to_db(max(power, 1e-30)))))
    field = field if abs(field) >= 1e-15 else 1e-15 + 0j
    return Reading(_plausible(float(power_to_db(abs(field) ** 2))), field=field)


def _is_noise(residuals: Complexes) -> bool:
    """Neighbours in white noise differ by twice its power, and those of a turning phase by far less."""
    steps, power = np.abs(np.diff(residuals)) ** 2, np.mean(np.abs(residuals) ** 2)
    return len(residuals) < _FEWEST_TO_JUDGE or bool(steps.mean() > _SMOOTH * power)


def _plausible(power_db: float) -> float:
    if not _LOWEST_DB <= power_db <= _HIGHEST_DB:
        raise ValueError("no receiver measures such a level; check the instrument's unit")
    return power_db
