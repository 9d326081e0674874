"""What a goal is worth, and the pattern that serves it best on given link models."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from irsctl.search.protocol import Goal, Rig
from irsctl.solvers.discrete import best_pattern
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Complexes, Reals, States

DEEP_NULL = 0.01  # of the random-pattern mean
_LEAK_PRICES = (0.03, 0.3, 3.0, 30.0)  # nepers of the targets' power, per random-pattern mean at the nulls
_STARTS = 8
_PAIRED_MOVES = 96

_Merit = Callable[[Complexes], Reals]  # (..., users) fields to (...)


def check_goal(rig: Rig, goal: Goal) -> None:
    users = goal.targets + goal.nulls
    if not users:
        raise ValueError("There is nothing to optimise; name a target or a null.")
    if len(set(users)) < len(users):
        raise ValueError("A user is named twice; name each once, as a target or as a null.")
    if not all(0 <= user < rig.users for user in users):
        raise ValueError(f"The goal names a user who is not read; number them from 0 to {rig.users - 1}.")
    weights = np.array(goal.weights or np.ones(len(goal.targets)))
    if len(weights) != len(goal.targets) or not np.all(np.isfinite(weights) & (weights > 0)):
        raise ValueError(
            f"The weights do not suit {len(goal.targets)} targets; give one positive weight each."
        )


@dataclass(frozen=True, eq=False)
class Objective:
    """A goal with the scales it needs. Powers are (..., users), in linear units."""

    goal: Goal
    mean_power: Reals  # (users,) of random patterns
    noise_power: Reals  # (users,) as the readings show it

    @classmethod
    def of(cls, goal: Goal, links: Sequence[LinkModel]) -> "Objective":
        mean = np.array([link.random_mean_power for link in links]) + np.finfo(float).tiny
        return cls(goal, mean, np.maximum([link.noise_power for link in links], 1e-4 * mean))

    def served(self, power: Reals) -> Reals:
        """The one power that, given to every target, would be worth as much."""
        targets = list(self.goal.targets)
        if len(targets) <= 1:
            return power[..., targets].prod(axis=-1)
        weights = np.array(self.goal.weights or np.ones(len(targets)))
        if self.goal.objective == "min-power":
            return np.min(power[..., targets] / weights, axis=-1)
        noise = self.noise_power if self.goal.noise_db is None else 10 ** (np.array(self.goal.noise_db) / 10)
        return np.expm1(np.log1p(power[..., targets] / noise[targets]) @ weights / weights.sum())

    def leak(self, power: Reals) -> Reals:
        nulls = list(self.goal.nulls)
        return power[..., nulls] @ (1 / self.mean_power[nulls])

    def score(self, power: Reals) -> Reals:
        """For comparing readings; higher is better."""
        return self.served(power) / np.sqrt(1 + self.leak(power) / DEEP_NULL)


class Solver:
    """Exact for one target; otherwise aligned starts, then moves of one or two elements at a time."""

    def __init__(self, rig: Rig, objective: Objective, links: Sequence[LinkModel]) -> None:
        self.rig, self.objective, self.links = rig, objective, links
        self._direct = np.array([link.direct for link in links])
        self._terms = np.stack([link.terms for link in links], axis=-1)  # (N, S, users)
        if rig.frozen is not None:
            self._terms[rig.frozen] = self._terms[rig.frozen, :1]
        self._elements = np.arange(rig.size)

    def fields(self, states: States) -> Complexes:
        return self._direct + self._terms[self._elements, states].sum(axis=0)

    def best(self, rng: np.random.Generator) -> States:
        goal = self.objective.goal
        if len(goal.targets) == 1:
            starts = [best_pattern(self._direct[goal.targets[0]], self._terms[..., goal.targets[0]])]
        elif goal.targets:
            starts = [self._climb(self._aligned(rng), self._merit(0)) for _ in range(_STARTS)]
        else:
            starts = [self.rig.random_states(rng) for _ in range(_STARTS)]
        if goal.nulls:
            starts = [self._nulled(states) for states in starts]
        merit = self._merit(_LEAK_PRICES[-1])
        return self._tidy(max(starts, key=lambda states: float(merit(self.fields(states)))))

    def nudge(self, states: States, wanted: Complexes) -> States:
        """Few changes to `states` that bring the nulls' fields to (users,) `wanted`.

        Each change brings its gain's error with it, so it is priced by that.
        """
        nulls, price = list(self.objective.goal.nulls), _LEAK_PRICES[-1]
        doubt = sum(self.links[u].spread ** 2 / self.objective.mean_power[u] for u in nulls)
        table = self.rig.reflection
        costs = (
            price * np.abs(table - table[self._elements, states][:, None]) ** 2 * np.asarray(doubt)[:, None]
        )
        # However poor the model, a move must be able to pay for itself.
        costs = np.minimum(costs, price / self.rig.size) + 1e-4 * (costs > 0)
        return self._tidy(self._climb(states, self._merit(price, wanted), costs, pairs=True))

    def losses(self, states: States) -> Reals:
        """(N, S) what the model expects each single change to cost; infinite where nothing would change."""
        merit, fields = self._merit(_LEAK_PRICES[-1]), self.fields(states)
        losses = merit(fields) - merit(fields + self._moves(states))
        numbers = np.arange(losses.shape[1])
        losses[(numbers == states[:, None]) | (numbers >= self.rig.levels[:, None])] = np.inf
        if self.rig.frozen is not None:
            losses[self.rig.frozen] = np.inf
        return losses

    def _merit(self, price: float, wanted: Complexes | float = 0.0) -> _Merit:
        def merit(fields: Complexes) -> Reals:
            value = np.log(self.objective.served(fields.real**2 + fields.imag**2) + np.finfo(float).tiny)
            return value - price * self.objective.leak(np.abs(fields - wanted) ** 2) if price else value

        return merit

    def _aligned(self, rng: np.random.Generator) -> States:
        """Align to a mix of the targets, moving its phases and shares towards the best that it meets."""
        goal, merit = self.objective.goal, self._merit(0)
        targets = list(goal.targets)
        mix = np.exp(2j * np.pi * rng.random(len(targets))) / np.sqrt(self.objective.mean_power[targets])
        terms, met = self._terms[..., targets], []
        for _ in range(12):
            states = (terms @ mix.conj()).real.argmax(axis=1).astype(np.uint8)
            fields = self.fields(states)
            met.append((float(merit(fields)), states))
            sizes = np.abs(fields[targets]) + 1e-150
            if goal.objective == "min-power":
                level = sizes / np.sqrt(goal.weights or 1)
                shares = np.abs(mix) * (level.min() / level) ** 0.4
            else:
                nudged = fields * (1 + 1e-3 * np.eye(len(fields))[targets])
                shares = np.sqrt(
                    np.abs(mix) / np.abs(mix).max() * (merit(nudged) - merit(fields) + 1e-12) / sizes
                )
            mix = shares / shares.max() * np.exp(1j * np.angle(fields[targets]))
        return max(met, key=lambda pair: pair[0])[1]

    def _nulled(self, states: States) -> States:
        for price in _LEAK_PRICES:
            states = self._climb(states, self._merit(price), pairs=price > 1)
        return states

    def _moves(self, states: States) -> Complexes:
        return self._terms - self._terms[self._elements, states][:, None]

    def _climb(
        self, states: States, merit: _Merit, costs: Reals | None = None, pairs: bool = False
    ) -> States:
        """Best single moves, and with `pairs` double ones, until none helps. (N, S) `costs` price states."""
        states = states.copy()
        costs = np.zeros(self._terms.shape[:2]) if costs is None else costs
        for _ in range(4 * self.rig.size):
            fields, moves = self.fields(states), self._moves(states)
            extra = costs - costs[self._elements, states][:, None]
            gains = merit(fields + moves) - extra - merit(fields)
            chosen = [int(gains.argmax())] if gains.max() > 1e-9 else []
            if not chosen and pairs:
                chosen = self._best_pair(fields, moves, extra, merit)
            if not chosen:
                break
            elements, new = np.divmod(chosen, moves.shape[1])
            states[elements] = new
        return states

    def _best_pair(self, fields: Complexes, moves: Complexes, extra: Reals, merit: _Merit) -> list[int]:
        """Two moves that nearly cancel make a finer step than any one; only cheap moves are paired."""
        cheapness = np.where(moves.any(axis=-1), self._merit(0)(fields + moves) - extra, -np.inf).ravel()
        cheap = np.argsort(-cheapness, kind="stable")[:_PAIRED_MOVES]
        steps, cost, element = (
            moves.reshape(-1, len(fields))[cheap],
            extra.ravel()[cheap],
            cheap // moves.shape[1],
        )
        first, second = np.nonzero(element[:, None] < element)
        gains = merit(fields + steps[first] + steps[second]) - cost[first] - cost[second] - merit(fields)
        if not len(gains) or gains.max() <= 1e-9:
            return []
        return [cheap[first[gains.argmax()]], cheap[second[gains.argmax()]]]

    def _tidy(self, states: States) -> States:
        states = (states % self.rig.levels).astype(np.uint8)
        return states if self.rig.frozen is None else states * ~self.rig.frozen
