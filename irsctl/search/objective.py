"""The objective function of a goal, and the pattern that maximises it on given link models."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from irsctl.search.protocol import Goal, Rig
from irsctl.solvers import discrete
from irsctl.solvers.coupled import JointResponse, aligned_starts, response_of
from irsctl.solvers.discrete import Merit, Response, Trials
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Complexes, Reals, States
from irsctl_units.decibels import db_to_power

DEEP_NULL = 0.01  # of the random-pattern mean
# The penalty on power at the nulls is raised in these steps (the penalty method), in nepers of the targets'
# power per random-pattern mean. Larger steps are quicker, but give up more of the beam.
_LEAK_PRICES = (0.03, 0.3, 3.0, 30.0)
_STARTS = 8  # of a local search; more find a better maximum, in proportion to the time
_PAIRED_MOVES = 96  # more deepen a null, at a cost that grows with the square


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
        """Return the power that, if every target received it, would give the same objective."""
        targets = list(self.goal.targets)
        if len(targets) <= 1:
            return power[..., targets].prod(axis=-1)
        weights = np.array(self.goal.weights or np.ones(len(targets)))
        if self.goal.objective == "min-power":
            return np.min(power[..., targets] / weights, axis=-1)
        noise = self.noise_power if self.goal.noise_db is None else db_to_power(np.array(self.goal.noise_db))
        return np.expm1(np.log1p(power[..., targets] / noise[targets]) @ weights / weights.sum())

    def leak(self, power: Reals) -> Reals:
        """Return the total power at the nulls, each in units of its random-pattern mean."""
        nulls = list(self.goal.nulls)
        return power[..., nulls] @ (1 / self.mean_power[nulls])

    def score(self, power: Reals) -> Reals:
        """Return the figure by which readings are compared; higher is better."""
        return self.served(power) / np.sqrt(1 + self.leak(power) / DEEP_NULL)


class Solver:
    """Finds patterns on link models: exactly for one uncoupled target, and otherwise by local search."""

    def __init__(self, rig: Rig, objective: Objective, links: Sequence[LinkModel]) -> None:
        self.rig, self.objective, self.links = rig, objective, links
        self._direct = np.array([link.direct for link in links])
        self._terms = np.stack([link.terms for link in links], axis=-1)  # (N, S, users)
        self._coupled = any(link.multiport for link in links)
        self._allowed = np.arange(self._terms.shape[1]) < rig.levels[:, None]  # (N, S)
        if rig.frozen is not None:
            self._terms[rig.frozen] = self._terms[rig.frozen, :1]
            self._allowed[rig.frozen, 1:] = False

    def fields(self, states: States) -> Complexes:
        """Return the (users,) fields of one pattern."""
        return self._response(states).fields()

    def best(self, rng: np.random.Generator) -> States:
        """Return the best pattern for the goal."""
        goal = self.objective.goal
        if len(goal.targets) == 1:
            direct, terms = self._direct[goal.targets[0]], self._terms[..., goal.targets[0]]
            starts = aligned_starts(direct, terms, _STARTS if self._coupled else 1)
        elif goal.targets:
            starts = [self._aligned(rng) for _ in range(_STARTS)]
        else:
            starts = [self.rig.random_states(rng) for _ in range(_STARTS)]
        return max(map(self._climbed, starts), key=lambda end: end[0])[1]

    def improved(self, states: States) -> States:
        """Return the local maximum that is reached from `states`."""
        return self._climbed(states)[1]

    def nudge(self, states: States, wanted: Complexes) -> States:
        """Return `states` with a few changes that bring the nulls' fields to (users,) `wanted`.

        A change adds the error of its element's gain to the field, so its cost is that error's variance.
        """
        nulls, price = list(self.objective.goal.nulls), _LEAK_PRICES[-1]
        variance = np.sum([self.links[u].spread ** 2 / self.objective.mean_power[u] for u in nulls], axis=0)
        table = self.rig.reflection
        costs = price * np.abs(table - table[np.arange(len(table)), states][:, None]) ** 2 * variance[:, None]
        # However poor the model, a move must be able to pay for itself.
        costs = np.minimum(costs, price / self.rig.size) + 1e-4 * (costs > 0)
        response = self._response(states)
        self._climb(response, self._merit(price, wanted), costs, pairs=True)
        return response.states

    def losses(self, states: States) -> Reals:
        """Return the (N, S) loss of merit from each single change; infinite where none is possible."""
        merit, response = self._merit(_LEAK_PRICES[-1]), self._response(states)
        moves, losses = self._single_moves(response).moves, np.full(self._allowed.shape, np.inf)
        losses.flat[moves] = merit(response.fields()) - merit(response.fields() + response.steps(moves))
        return losses

    def _response(self, states: States) -> Response:
        states = (states % self.rig.levels).astype(np.uint8)
        states = states if self.rig.frozen is None else states * ~self.rig.frozen
        if self._coupled:
            return JointResponse([response_of(link, states) for link in self.links])
        return discrete.LinearResponse(self._direct, self._terms, states)

    def _merit(self, price: float, wanted: Complexes | float = 0.0) -> Merit:
        def merit(fields: Complexes) -> Reals:
            value = np.log(self.objective.served(fields.real**2 + fields.imag**2) + np.finfo(float).tiny)
            return value - price * self.objective.leak(np.abs(fields - wanted) ** 2) if price else value

        return merit

    def _aligned(self, rng: np.random.Generator) -> States:
        """Return a beam towards a weighted sum of the targets, weighted by fixed-point iteration."""
        goal, merit = self.objective.goal, self._merit(0)
        targets = list(goal.targets)
        mix = np.exp(2j * np.pi * rng.random(len(targets))) / np.sqrt(self.objective.mean_power[targets])
        terms, tried = self._terms[..., targets], []
        for _ in range(12):
            states = (terms @ mix.conj()).real.argmax(axis=1).astype(np.uint8)
            fields = discrete.LinearResponse(self._direct, self._terms, states).fields()
            tried.append((float(merit(fields)), states))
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
        return max(tried, key=lambda pair: pair[0])[1]

    def _climbed(self, states: States) -> tuple[float, States]:
        """Return the merit and the pattern after climbing for the targets, and then for the nulls too."""
        goal, response = self.objective.goal, self._response(states)
        for price in (0.0, *_LEAK_PRICES) if goal.nulls else (0.0,):
            value = self._climb(response, self._merit(price), pairs=price > 1)
        return value, response.states

    def _single_moves(self, response: Response) -> Trials:
        moves = discrete.single_moves(response).moves
        return Trials(moves[self._allowed.take(moves)])

    def _climb(
        self, response: Response, merit: Merit, costs: Reals | None = None, pairs: bool = False
    ) -> float:
        def cheap_pairs(at: Response) -> Trials:
            """Two moves that nearly cancel make a finer step than any one. The cheapest are paired."""
            moves = self._single_moves(at).moves
            worth = self._merit(0)(at.fields() + at.steps(moves)) - discrete.move_costs(at, moves, costs)
            return discrete.paired_moves(moves[np.argsort(-worth, kind="stable")[:_PAIRED_MOVES]], at.levels)

        neighbourhoods = [self._single_moves, cheap_pairs] if pairs else [self._single_moves]
        return discrete.climb(response, merit, neighbourhoods, costs)[-1]
