"""Frequencies as people write them."""

import math
import re
from decimal import Decimal

HERTZ = {"hz": 1, "khz": 10**3, "mhz": 10**6, "ghz": 10**9, "thz": 10**12}

_FREQUENCY = re.compile(r"\+?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d{1,2})?([kmgt]?)(hz)?")
_LOWEST_BARE_HZ = 1e5  # a smaller number with no unit was meant as MHz or GHz


def parse_frequency(value: str | float) -> float:
    """Return a carrier frequency in Hz from `5.5e9`, `"5.5 GHz"`, `"5,5 GHz"` or `"5500M"`."""
    match = _FREQUENCY.fullmatch(re.sub(r"[\s_]", "", str(value)).lower())
    if not match:
        raise ValueError(f"{str(value)[:40]!r} is not a frequency. Write it like '5.5 GHz' or 5.5e9.")
    digits, exponent, prefix, hertz = match.groups(default="")
    if prefix != "g" and re.fullmatch(r"[1-9]\d{0,2},\d{3}", digits):
        raise ValueError(
            f"the comma in {value!r} may mark decimals or thousands. Use a point for decimals, or no mark."
        )
    # Decimal keeps "5.53 GHz" equal to 5.53e9 to the last bit.
    frequency_hz = float(Decimal(digits.replace(",", ".") + exponent) * HERTZ[prefix + "hz"])
    if not 0 < frequency_hz < math.inf:
        raise ValueError(f"a frequency of {value} is not possible. Write it like '5.5 GHz' or 5.5e9.")
    if not prefix and not hertz and frequency_hz < _LOWEST_BARE_HZ:
        meant = f"{frequency_hz:g} {'GHz' if frequency_hz < 300 else 'MHz'}"
        raise ValueError(f"a frequency of {frequency_hz:g} Hz is too low. Add the unit, as in '{meant}'.")
    return frequency_hz


def format_frequency(frequency_hz: float) -> str:
    """Write `5.53e9` as `5.53 GHz`."""
    for unit in ("GHz", "MHz", "kHz"):
        if frequency_hz >= HERTZ[unit.lower()]:
            return f"{frequency_hz / HERTZ[unit.lower()]:.7g} {unit}"
    return f"{frequency_hz:.7g} Hz"
