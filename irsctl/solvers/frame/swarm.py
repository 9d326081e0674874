"""A particle swarm over phases, driven step by step by whoever can score a pattern.

    swarm = Swarm(seeded_positions(best_guesses, particles=20, rng=rng), rng)
    for _ in range(iterations):
        swarm.tell([score(phases) for phases in swarm.ask()])
    swarm.best

The scores may come from channel samples or from readings on a bench. Higher is better.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from irsctl_units.arrays import Reals


@dataclass(frozen=True)
class SwarmSettings:
    inertia: float = 0.6
    cognitive: float = 1.5  # pull towards a particle's own best position
    social: float = 1.5  # pull towards the swarm's
    decay: float = 0.2  # iteration i gives its mini-batch the weight i^-decay in the surrogate
    first_speed_rad: float = 0.3
    wrap: bool = True  # phases live on a circle; False clips them to [-pi, pi] instead


def wrapped(phases: Reals) -> Reals:
    return (phases + np.pi) % (2 * np.pi) - np.pi


def seeded_positions(seeds: Reals, particles: int, rng: np.random.Generator) -> Reals:
    """(particles, N) phases: the (M, N) seeds themselves, then copies of them that stray ever further."""
    positions = seeds[np.arange(particles) % len(seeds)]
    stray_rad = np.append(np.zeros(len(seeds)), np.linspace(0.1, 1.0, max(particles - len(seeds), 0)))
    return wrapped(positions + stray_rad[:particles, None] * rng.standard_normal(positions.shape))


class Swarm:
    """Particles that remember their best positions.

    With `recursive`, each round of scores comes from a new mini-batch, and is blended into a running
    surrogate of the mean. Remembered bests are then asked for again beside the new positions, so that
    both meet the same batch and one lucky score does not rule for ever. Without it, scores are exact.
    """

    def __init__(
        self,
        positions: Reals,
        rng: np.random.Generator,
        settings: SwarmSettings | None = None,
        *,
        recursive: bool = True,
    ) -> None:
        self._rng = rng
        self._settings = settings or SwarmSettings()
        self._recursive = recursive
        self._positions = np.array(positions, dtype=float)
        self._velocities = self._settings.first_speed_rad * rng.standard_normal(self._positions.shape)
        self.bests = self._positions.copy()  # (P, N)
        self.fitness = np.full(len(self.bests), -np.inf)  # (P,) the surrogate at each of `bests`
        self.iterations = 0

    @property
    def best(self) -> Reals:
        """(N,) phases of the leader."""
        return self.bests[np.argmax(self.fitness)].copy()

    def ask(self) -> Reals:
        """Phases to score on one batch: (P, N) positions, followed by the P bests if they are due."""
        if self._recursive and self.iterations:
            return np.vstack([self._positions, self.bests])
        return self._positions.copy()

    def tell(self, scores: ArrayLike) -> None:
        """Take one score for each row that `ask` gave, and move the particles."""
        values, count, asked = np.asarray(scores, dtype=float), len(self.bests), len(self.ask())
        if values.shape != (asked,) or not np.isfinite(values).all():
            raise ValueError(f"the swarm needs {asked} finite scores. Give one for each row of ask().")
        challengers = values[:count]
        if asked > count:
            weight = (self.iterations + 1) ** -self._settings.decay
            past = (1 - weight) * self.fitness
            challengers, self.fitness = past + weight * values.reshape(2, count)
        better = challengers > self.fitness
        self.bests[better] = self._positions[better]
        self.fitness = np.maximum(challengers, self.fitness)
        self.iterations += 1
        self._move()

    def _move(self) -> None:
        settings = self._settings
        pulls = np.stack([self.bests - self._positions, self.best - self._positions])
        own, shared = self._rng.random(pulls.shape) * (wrapped(pulls) if settings.wrap else pulls)
        self._velocities = (
            settings.inertia * self._velocities + settings.cognitive * own + settings.social * shared
        )
        moved = self._positions + self._velocities
        self._positions = wrapped(moved) if settings.wrap else np.clip(moved, -np.pi, np.pi)
