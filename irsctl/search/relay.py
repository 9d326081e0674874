"""Run one strategy inside another."""

from collections.abc import Callable
from dataclasses import replace

from irsctl.search.protocol import Outcome, Probe, Search
from irsctl_units.arrays import Complexes, States


def counted(search: Search[Outcome], precoder: Complexes | None = None) -> Search[tuple[Outcome, int]]:
    """Run `search`, under `precoder` if one is given, and return its outcome and its readings."""
    return _relayed(search, lambda probe, _: probe if precoder is None else replace(probe, precoder=precoder))


def announcing(search: Search[Outcome], upcoming: tuple[States, ...]) -> Search[Outcome]:
    """Run `search`, and let its first probe name the patterns that it will show repeatedly."""
    relay = _relayed(search, lambda probe, taken: probe if taken else replace(probe, upcoming=upcoming))
    return (yield from relay)[0]


def _relayed(search: Search[Outcome], amend: Callable[[Probe, int], Probe]) -> Search[tuple[Outcome, int]]:
    readings, seen = 0, None
    while True:
        try:
            probe = next(search) if seen is None else search.send(seen)
        except StopIteration as end:
            return end.value, readings
        seen = yield amend(probe, readings)
        readings += 1
