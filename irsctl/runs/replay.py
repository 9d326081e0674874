"""Choosing the recorded reading that answers a probe when a run is resumed.

An unchanged search asks for exactly what the record holds, in order. A search of another release, or on
another processor, asks for other things. The recorded readings are then still used, each with the purpose
and the pattern that it was recorded with.
"""

from collections import deque
from collections.abc import Callable, Iterable

from irsctl.runs.entries import Measured

_EXPLORING = ("random", "search")  # any pattern will do
_OF_ANY_PATTERN = ("check", "noise", "burst")  # any reading with the same purpose will do


class Replay:
    """The recorded readings that no probe has been answered with yet."""

    def __init__(self, readings: Iterable[Measured]) -> None:
        self._unused = deque(readings)

    def take(self, purpose: str, patterns: list[str], precoder: list[list[float]] | None) -> Measured | None:
        """Remove and return the earliest reading that can answer a probe; None if it must be measured.

        A probe whose reading is reported, such as "verify" or "zeros", only takes a reading of itself.
        """
        if purpose in _EXPLORING:
            return self._first(lambda reading: reading.shows_pattern)
        if purpose in _OF_ANY_PATTERN:
            return self._first(lambda reading: reading.purpose == purpose)
        return self._first(
            lambda reading: (
                (reading.purpose, reading.patterns) == (purpose, patterns)
                and _same_weights(reading.precoder, precoder)
            )
        )

    def __bool__(self) -> bool:
        return bool(self._unused)

    def _first(self, suits: Callable[[Measured], bool]) -> Measured | None:
        for index, reading in enumerate(self._unused):
            if suits(reading):
                del self._unused[index]
                return reading
        return None


def _same_weights(one: list[list[float]] | None, other: list[list[float]] | None) -> bool:
    """Return whether two precoders are equal but for rounding."""
    if one is None or other is None:
        return one is other
    return all(abs(complex(*a) - complex(*b)) < 1e-6 for a, b in zip(one, other, strict=True))
