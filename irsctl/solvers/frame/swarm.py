"""Particle swarm optimisation (Kennedy and Eberhart, 1995), driven by whoever can score a position.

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
    """Higher inertia and accelerations explore further, and take more iterations to settle."""

    inertia: float = 0.6
    cognitive: float = 1.5  # acceleration towards a particle's own best position
    social: float = 1.5  # acceleration towards the swarm's best
    decay: float = 0.2  # iteration i gives its mini-batch the weight i^-decay in the surrogate; 0 removes it
    first_speed_rad: float = 0.3
    wrap: bool = True  # positions are phases on a circle; False clips them to [-pi, pi] instead
    remember: bool = True  # False, as published, makes a particle's best its present or its last position


def wrapped(phases: Reals) -> Reals:
    """Return the same phases in [-pi, pi)."""
    return (phases + np.pi) % (2 * np.pi) - np.pi


def seeded_positions(seeds: Reals, particles: int, rng: np.random.Generator) -> Reals:
    """Return (particles, N) phases: the (M, N) seeds themselves, then copies with ever more noise."""
    positions = seeds[np.arange(particles) % len(seeds)]
    noise_rad = np.append(np.zeros(len(seeds)), np.linspace(0.1, 1.0, max(particles - len(seeds), 0)))
    return wrapped(positions + noise_rad[:particles, None] * rng.standard_normal(positions.shape))


class Swarm:
    """A swarm of P particles.

    With `recursive` it is rsPSO: each round of scores comes from a new mini-batch, and is blended into a
    running surrogate of the mean. Remembered bests are then asked for again beside the new positions, so
    that both meet the same batch and one lucky score does not last. Without it, scores are taken as exact.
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
        self._previous = self._positions
        self.bests = self._positions.copy()  # (P, N)
        self.fitness = np.full(len(self.bests), -np.inf)  # (P,) each particle's score, or its surrogate
        self.iterations = 0

    @property
    def best(self) -> Reals:
        """The (N,) best position of the fittest particle."""
        return self.bests[np.argmax(self.fitness)].copy()

    def ask(self) -> Reals:
        """Return what to score on one batch: (P, N) positions, followed by the P bests if they are due."""
        if self._recursive and self.iterations and self._settings.remember:
            return np.vstack([self._positions, self.bests])
        return self._positions.copy()

    def tell(self, scores: ArrayLike) -> None:
        """Take one score for each row that `ask` gave, and move the particles."""
        values, count, asked = np.asarray(scores, dtype=float), len(self.bests), len(self.ask())
        if values.shape != (asked,) or not np.isfinite(values).all():
            raise ValueError(f"the swarm needs {asked} finite scores. Give one for each row of ask().")
        values = values.reshape(-1, count)
        if self._recursive and self.iterations:
            weight = (self.iterations + 1) ** -self._settings.decay
            values = (1 - weight) * self.fitness + weight * values
        present, rival = values[0], values[1] if asked > count else self.fitness
        forgets = self._recursive and not self._settings.remember
        kept = self._previous if forgets else self.bests
        self.bests = np.where((present > rival)[:, None], self._positions, kept)
        self.fitness = present if forgets else np.maximum(present, rival)
        self.iterations += 1
        self._move()

    def _move(self) -> None:
        settings = self._settings
        distances = np.stack([self.bests - self._positions, self.best - self._positions])
        own, shared = self._rng.random(distances.shape) * (wrapped(distances) if settings.wrap else distances)
        self._velocities = (
            settings.inertia * self._velocities + settings.cognitive * own + settings.social * shared
        )
        self._previous, moved = self._positions, self._positions + self._velocities
        self._positions = wrapped(moved) if settings.wrap else np.clip(moved, -np.pi, np.pi)
