"""When an emulator misbehaves."""

import random
import threading
from collections import Counter
from collections.abc import Mapping
from functools import cache


class Faults:
    """A seeded schedule of named faults. An emulator asks `fires` at each chance of one.

    Each fault has its own random numbers, so the order of the emulators' threads changes nothing.
    """

    def __init__(self, rates: Mapping[str, float] | None = None, seed: int = 0) -> None:
        self.rates = dict(rates or {})
        self.fired: Counter[str] = Counter()
        self._random = cache(lambda name: random.Random(f"{seed} {name}"))
        self._chances: Counter[str] = Counter()
        self._due: set[tuple[str, int]] = set()
        self._lock = threading.Lock()

    def inject(self, name: str, after: int = 0) -> None:
        """Make `name` fire once, after letting `after` of its chances pass."""
        with self._lock:
            self._due.add((name, self._chances[name] + after))

    def fires(self, name: str) -> bool:
        with self._lock:
            chance = (name, self._chances[name])
            self._chances[name] += 1
            rate = self.rates.get(name, 0.0)
            if chance in self._due or (rate > 0 and self._random(name).random() < rate):
                self._due.discard(chance)
                self.fired[name] += 1
                return True
            return False
