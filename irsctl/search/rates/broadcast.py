"""AO, UCMO and SDP for one transmit antenna.

One antenna cannot separate streams, so the targets take turns or share one, and none interferes with
another. There is no precoder to choose, and only the solvers' reflection steps are left.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from irsctl.search.objective import Objective, Solver
from irsctl.search.protocol import Goal, Rig
from irsctl.search.rates.downlink import Method, rate_noise, target_weights, turn_taking_rate
from irsctl.solvers.alphabet import Alphabet, nearest_states
from irsctl.solvers.slot.reflection_steps import (
    Quadratic,
    ReflectionStep,
    SdpStep,
    gradient_step,
    majorised_step,
    manifold_step,
)
from irsctl_calibration.model.cascaded import CascadedModel
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Complexes, Reals, States

# These trade time against how good a local optimum is found, and how closely.
_STARTS, _MOST_ITERATIONS, _FINALISTS = 4, 40, 4
_SETTLED = 1e-4  # relative gain of an iteration
_LEAST_STRETCH = 0.01  # a shorter step gains too little to be worth its time
_SHARPNESS = 12.0  # of the soft minimum of the targets' powers; a sharper one is truer, and slower to climb
_TURNS = np.exp(2j * np.pi * np.arange(16) / 16)  # common phase shifts, each of which rounds differently


@dataclass(frozen=True, eq=False)
class _Targets:
    """The targets' fields, over the noise, for reflections on the unit circle."""

    direct: Complexes  # (K,)
    gains: Complexes  # (N, K)
    weights: Reals  # (K,)
    weakest: bool

    def merit(self, reflection: Complexes) -> tuple[float, Reals]:
        """Return a positive value to raise, and its (K,) slopes in each power, up to a factor."""
        powers = np.abs(self.direct + reflection @ self.gains) ** 2 + 1e-100
        if not self.weakest:
            return float(self.weights @ np.log1p(powers)), self.weights / (1 + powers)
        lacks = -_SHARPNESS * np.log(powers / self.weights)
        return float(np.exp(-logsumexp(lacks) / _SHARPNESS)), softmax(lacks) / powers

    def quadratic(self, reflection: Complexes, stretch: float) -> Quadratic:
        """Return the least-squares problem whose solution makes each field 1 + `stretch` times as large.

        Fractional programming has a stretch of 1 / SNR, which is safe but crawls in a strong beam.
        """
        roots = np.sqrt(self.merit(reflection)[1])
        wanted = (1 + stretch) * (self.direct + reflection @ self.gains) - self.direct
        factor = self.gains.conj() * roots
        return Quadratic(factor, factor @ (roots * wanted))


@dataclass(frozen=True, eq=False)
class Broadcast:
    """A method's pattern, and the rates that the models predict for the cell's states on the way to it."""

    states: States
    rates: tuple[float, float, float]  # at the start, after the method, and after the polish
    fallbacks: tuple[str, ...]


def solve_broadcast(
    rig: Rig, goal: Goal, links: Sequence[LinkModel], method: Method, rng: np.random.Generator
) -> Broadcast:
    """Find continuous phases by `method`, round them to the cell's states, and polish those.

    The polish tries other roundings and single changes. For one target it is the exact search.
    """
    models = [
        CascadedModel.from_link(links[user]).on_cells(links[goal.targets[0]].cells) for user in goal.targets
    ]
    cell = Alphabet.of(None, models[0].reflection, rig.size)
    assert cell is not None
    weakest = goal.objective == "min-power"
    scale = 1.0 if weakest else 1 / np.sqrt(rate_noise(goal, links))
    gains = np.hstack([model.gains for model in models]) * scale
    direct = np.concatenate([model.direct for model in models]) * scale + cell.centres @ gains
    targets = _Targets(direct, cell.radii[:, None] * gains, target_weights(goal), weakest)
    solver, sdp = Solver(rig, Objective.of(goal, links), links), SdpStep()

    def worth(states: States) -> float:
        return float(solver.objective.served(np.abs(solver.fields(states)) ** 2))

    def rounded(reflections: Iterable[Complexes]) -> list[States]:
        """Return the nearest patterns, the best one last."""
        return sorted((nearest_states(cell.offsets, each) % rig.levels for each in reflections), key=worth)

    manifold = gradient_step if method.as_published else manifold_step
    steps: dict[str, ReflectionStep] = {"ao": majorised_step, "ucmo": manifold, "sdp": sdp}
    if method.as_published:
        starts = [np.exp(2j * np.pi * rng.random(rig.size))]
    else:
        starts = [_start(targets, rng) for _ in range(_STARTS)]
    ends = [_ascent(targets, steps[method.name], start) for start in starts]
    states = own = rounded(ends)[-1]
    if not method.as_published and len(goal.targets) == 1:
        states = solver.best(rng)
    elif not method.as_published:
        finalists = rounded(end * turn for end in ends for turn in _TURNS)[-_FINALISTS:]
        states = max(map(solver.improved, finalists), key=worth)
    start, after, polished = (
        turn_taking_rate(goal, links, each) for each in (rounded(starts)[-1], own, states)
    )
    return Broadcast(states, (start, after, polished), tuple(sorted(sdp.fallbacks)))


def _start(targets: _Targets, rng: np.random.Generator) -> Complexes:
    """Return the reflection that aligns a sum of the targets' channels, with random phases between them."""
    phases = np.exp(2j * np.pi * rng.random(len(targets.direct)))
    return np.exp(-1j * np.angle(targets.gains @ (phases / (np.linalg.norm(targets.gains, axis=0) + 1e-150))))


def _ascent(targets: _Targets, step: ReflectionStep, reflection: Complexes) -> Complexes:
    """Return the reflection that repeated steps reach. A step that does not gain shortens the next."""
    stretch = 1.0
    value = targets.merit(reflection)[0]
    for _ in range(_MOST_ITERATIONS):
        trial = step(targets.quadratic(reflection, stretch), reflection)
        gain = targets.merit(trial)[0] - value
        if gain > 0:
            reflection, value = trial, value + gain
        else:
            stretch /= 3
        if 0 < gain < _SETTLED * value or stretch < _LEAST_STRETCH:
            break
    return reflection
