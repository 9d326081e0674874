"""The mean rate of a phase pattern over channel samples, as the frame's searches see it."""

from dataclasses import dataclass

import numpy as np

from irsctl.solvers.alphabet import Alphabet, look_up, nearest_states
from irsctl.solvers.frame.samples import Samples
from irsctl.solvers.frame.slot_gradients import slot_rate_gradient
from irsctl_units.arrays import Complexes, Reals, States

# A sample with two nearly equal singular values has a huge gradient that says little about the mean.
# Gradients are clipped at this multiple of their batch's median: lower is steadier, and more biased.
_CLIP = 2.0


@dataclass(eq=False)
class MeanRate:
    """Scores phases, rounded to the cell's states if it has any, and counts the work."""

    scheme: str
    streams: int
    alphabet: Alphabet | None = None
    evaluations: int = 0  # pairs of a pattern and a sample so far

    def realise(self, phases: Reals) -> tuple[Complexes, States | None]:
        """Return the (..., N) reflections that the surface takes for `phases`, and their state numbers."""
        if self.alphabet is None:
            return np.exp(1j * phases), None
        states = nearest_states(self.alphabet.offsets, np.exp(1j * phases))
        return look_up(self.alphabet.table, states), states

    def rates(self, phases: Reals, samples: Samples) -> Reals:
        """Return the (P, B) rates of (P, N) phases."""
        self.evaluations += len(phases) * len(samples)
        return samples.rates(self.realise(phases)[0], self.scheme, self.streams)

    def gradient(self, phases: Reals, samples: Samples, clip: float = _CLIP) -> Reals:
        """Return the gradient of the mean rate by the (N,) phases.

        With a discrete cell it is the straight-through estimator (Bengio, Leonard and Courville, 2013):
        the rate is that of the rounded pattern, and the rounding is left out of the chain rule.
        """
        self.evaluations += len(samples)
        outdated, current = samples.channels(self.realise(phases)[0][None])[:, 0]
        by_channels = slot_rate_gradient(self.scheme, outdated, current, self.streams)
        sizes = np.sqrt((np.abs(by_channels) ** 2).sum(axis=(0, 2, 3))) + 1e-300
        by_channels *= np.minimum(1, clip * np.median(sizes) / sizes)[:, None, None]
        radii = 1.0 if self.alphabet is None else self.alphabet.radii
        return (samples.by_reflection(by_channels) * radii * np.exp(-1j * phases)).imag / len(samples)
