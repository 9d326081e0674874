"""The readings of one search, and the budget that they draw on."""

from math import inf

import numpy as np

from irsctl.search.protocol import Observation, Probe, Purpose, Rig, Search
from irsctl_units.arrays import Reals, States
from irsctl_units.decibels import db_to_power


class ReadingLog:
    """Every probe goes through `measure`, so none can exceed the budget."""

    def __init__(self, rig: Rig, budget: int | None) -> None:
        if budget is not None and budget < 1:
            raise ValueError(f"A budget of {budget} readings measures nothing; give 1 or more, or none.")
        self.rig = rig
        self.budget = inf if budget is None else budget
        self.spent = 0
        self.seen: list[Observation] = []  # without the readings that failed

    @property
    def left(self) -> float:
        return self.budget - self.spent

    def measure(
        self, states: States, purpose: Purpose = "search", times: int = 1
    ) -> Search[list[Observation]]:
        """Read a pattern `times` times, or as often as the budget allows; returns the valid readings."""
        first = len(self.seen)
        for _ in range(int(min(times, self.left))):
            self.note((yield Probe(states, purpose)))
        return self.seen[first:]

    def note(self, seen: Observation) -> None:
        self.spent += 1
        if seen.valid:
            self.seen.append(seen)

    def sample(self, rng: np.random.Generator, count: float) -> Search[list[Observation]]:
        """Read `count` uniformly random patterns."""
        first = len(self.seen)
        for _ in range(int(min(count, self.left))):
            yield from self.measure(self.rig.random_states(rng), "random")
        return self.seen[first:]

    def taken_for(self, purpose: Purpose) -> list[Observation]:
        return [seen for seen in self.seen if seen.probe.purpose == purpose]

    def mean_power(self, readings: list[Observation]) -> Reals:
        """Return the (users,) mean power in linear units; NaN without readings."""
        return powers(readings).mean(axis=0) if readings else np.full(self.rig.users, np.nan)


def powers(readings: list[Observation]) -> Reals:
    """Return the (M, users) powers in linear units."""
    return db_to_power(np.array([seen.power_db for seen in readings]))
