"""rsPSO on a bench: the particles are scored by mini-batches of readings, not by a model.

A mini-batch shows every particle once, then every particle again, so that all meet the same fading.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf

import numpy as np

from irsctl.search.protocol import Rig, Search
from irsctl.search.relay import announcing
from irsctl.solvers.alphabet import look_up, nearest_states
from irsctl.solvers.frame.swarm import Swarm, seeded_positions
from irsctl_calibration.model.cascaded import CascadedModel
from irsctl_units.arrays import Complexes, Reals, States

Sample = Callable[[States], Search[float]]  # measures a pattern's worth once; NaN if a reading failed

FEWEST_SAMPLES = 16  # fewer leave two particles no moves after the final comparison is paid for
TOO_FEW_SAMPLES = (
    "The budget left no readings for the swarm, so the pattern is the one that it would start from."
)
_USUAL_SAMPLES = 480  # without a budget
_MOST_SAMPLES = 4096
_MOST_PARTICLES = 8  # more explore more widely, and each is scored on fewer readings
_LARGEST_BATCH = 8  # a larger one averages more fading, and leaves fewer moves
_ITERATIONS = 8  # batches grow only once the samples pay for so many
_RACE_SHARE = 1 / 6  # of the samples, kept to compare the winner with the seed
_SIGMAS_TO_WIN = 1.5  # lower would let noise replace a good seed more often


@dataclass(frozen=True, eq=False)
class Seed:
    """A pattern, and the continuous phases that round to it."""

    KEPT = "No particle measured better than the swarm's seed, the model's own pattern, which was kept."

    states: States
    phases: Reals  # (N,)
    offsets: Complexes  # (N, S) each state's reflection about the element's mean

    @classmethod
    def of(cls, states: States, models: Sequence[CascadedModel], precoder: Complexes) -> "Seed":
        """Build the seed from the targets' models and their (Nt, K) precoder.

        Elements that the models could hardly decide lie near a boundary, and are the first to be tried
        in another state.
        """
        offsets = models[0].reflection - models[0].reflection.mean(axis=1, keepdims=True)
        gradient = np.zeros(len(states), complex)
        for model, column in zip(models, precoder.T, strict=True):
            model = model.on_cells(models[0].cells)
            field = model.channel(states) @ column
            gradient += field * (model.gains @ column).conj() / (abs(field) ** 2 + model.noise_power + 1e-300)
        wanted = np.where(nearest_states(offsets, gradient) == states, gradient, look_up(offsets, states))
        return cls(states, np.angle(wanted), offsets)


def swarm_pattern(
    rig: Rig, seed: Seed, sample: Sample, samples: float, rng: np.random.Generator
) -> Search[tuple[States, bool]]:
    """Return the swarm's best pattern, and whether it beats the seed's on fresh samples."""
    samples = _USUAL_SAMPLES if samples == inf else min(int(samples), _MOST_SAMPLES)
    race = int(_RACE_SHARE * samples / 2) + 1
    left = samples - 2 * race
    particles = int(np.clip(left // (2 * _ITERATIONS), 2, _MOST_PARTICLES))
    batch = int(np.clip(left // (2 * particles * _ITERATIONS), 1, _LARGEST_BATCH))

    def patterns(phases: Reals) -> States:
        states = nearest_states(seed.offsets, np.exp(1j * phases)) % rig.levels
        return states if rig.frozen is None else states * ~rig.frozen

    swarm = Swarm(seeded_positions(seed.phases[None], particles, rng), rng)
    while left >= batch * len(asked := swarm.ask()):
        left -= batch * len(asked)
        distinct, which = np.unique(patterns(asked), axis=0, return_inverse=True)
        scores = np.ma.masked_invalid((yield from _mini_batch(distinct, sample, batch))).mean(axis=0)
        if scores.count():
            swarm.tell(scores.filled(scores.min())[which.ravel()])
    leader = patterns(swarm.best)
    if np.array_equal(leader, seed.states):
        return leader, False
    leads = np.diff((yield from _mini_batch(np.array([seed.states, leader]), sample, race)))
    leads = leads[np.isfinite(leads)]
    won = len(leads) > 1 and leads.mean() > _SIGMAS_TO_WIN * leads.std(ddof=1) / np.sqrt(len(leads))
    return leader, bool(won)


def _mini_batch(patterns: States, sample: Sample, batch: int) -> Search[Reals]:
    """Measure (batch, P) samples of (P, N) patterns."""

    def passes() -> Search[Reals]:
        scores = np.empty((batch, len(patterns)))
        for place in np.ndindex(scores.shape):
            scores[place] = yield from sample(patterns[place[1]])
        return scores

    return announcing(passes(), tuple(patterns) if batch > 1 else ())
