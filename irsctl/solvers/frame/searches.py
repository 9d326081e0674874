"""The searches for a frame's pattern: rsPSO, full-batch PSO and stochastic gradient ascent.

Each yields its result after every iteration, so that a study can follow it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from irsctl.solvers import checks
from irsctl.solvers.frame.objective import MeanRate
from irsctl.solvers.frame.samples import Samples
from irsctl.solvers.frame.starts import Starts
from irsctl.solvers.frame.swarm import Swarm, SwarmSettings, wrapped
from irsctl_units.arrays import Reals

PUBLISHED_SWARM = SwarmSettings(wrap=False, remember=False)

_RANKING_SAMPLES = 48  # on which the best start is chosen; more cost evaluations, fewer may pick a worse one
_RUNNERS_UP = 2  # particles that the polish checks beside the leader; each costs a pass over its samples
_STEPS_PER_ITERATION = 5  # of the gradient, which then takes about as long as rsPSO
_FIRST_STEP_RAD = 0.4  # RMS over the elements; larger leaves a poor start sooner, and ends less settled
_MOMENTUM = 0.8  # averages the gradient over about five mini-batches


@dataclass(frozen=True)
class Budget:
    """How much work a search may do."""

    particles: int = 24
    iterations: int = 40
    samples: int = 240
    batches: int = 24  # rsPSO scores one mini-batch in each iteration, and the gradient one in each step

    def __post_init__(self) -> None:
        checks.count_within("particles", self.particles, 1, 1000)
        checks.count_within("iterations", self.iterations, 1, 100_000)
        checks.count_within("samples", self.samples, 1, 100_000)
        checks.count_within("batches", self.batches, 1, self.samples)


@dataclass(frozen=True, eq=False)
class Iterate:
    """Where a search stands."""

    candidates: Reals  # (C, N) phases: the search's result, then others that may prove better
    estimate: float  # the search's own figure for the result's rate


@dataclass(frozen=True, eq=False)
class FrameSearch:
    """What the searches share, so that they can be compared from the same starts on the same samples."""

    objective: MeanRate
    samples: Samples
    starts: Starts
    budget: Budget

    def best_start(self) -> Reals:
        """Return the (N,) phases of the starting position with the highest mean rate."""
        phases = self.starts.phases(self.starts.positions)
        spread = self.samples[:: max(1, len(self.samples) // _RANKING_SAMPLES)]
        return phases[np.argmax(self.objective.rates(phases, spread).mean(axis=1))]

    def run(self, method: str, rng: np.random.Generator, settings: SwarmSettings) -> Iterator[Iterate]:
        """Yield the iterates of "sgd", "rspso" or "pso"."""
        return self._gradient_ascent() if method == "sgd" else self._swarm(method == "rspso", rng, settings)

    def _batch(self, index: int) -> Samples:
        return self.samples[index % self.budget.batches :: self.budget.batches]

    def _swarm(self, recursive: bool, rng: np.random.Generator, settings: SwarmSettings) -> Iterator[Iterate]:
        if self.starts.basis is not None:
            settings = replace(settings, wrap=False)  # weights do not lie on a circle
        swarm = Swarm(self.starts.positions, rng, settings, recursive=recursive)
        for iteration in range(self.budget.iterations):
            batch = self._batch(iteration) if recursive else self.samples
            swarm.tell(self.objective.rates(self.starts.phases(swarm.ask()), batch).mean(axis=1))
            distances = swarm.bests - swarm.best
            centre = swarm.best + (wrapped(distances) if settings.wrap else distances).mean(axis=0)
            fittest = swarm.bests[np.argsort(-swarm.fitness, kind="stable")[: 1 + _RUNNERS_UP]]
            yield Iterate(self.starts.phases(np.vstack([fittest, centre])), float(swarm.fitness.max()))

    def _gradient_ascent(self) -> Iterator[Iterate]:
        """Yield the iterates of normalised gradient ascent with momentum, whose step falls to zero."""
        phases, steps = self.best_start(), self.budget.iterations * _STEPS_PER_ITERATION
        velocity = np.zeros_like(phases)
        for step in range(steps):
            gradient = self.objective.gradient(phases, self._batch(step))
            velocity += (1 - _MOMENTUM) * (gradient / np.sqrt(np.mean(gradient**2) + 1e-300) - velocity)
            phases = phases + _FIRST_STEP_RAD * (1 - step / steps) * velocity
            if (step + 1) % _STEPS_PER_ITERATION == 0:
                yield Iterate(
                    phases[None], float(self.objective.rates(phases[None], self._batch(step + 1)).mean())
                )
