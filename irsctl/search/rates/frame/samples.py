"""Gather samples of a fading channel, and split them into a steady part and what scatters around it.

A cascaded channel of N elements takes N estimates to measure, and fades meanwhile. So the steady part is
fitted to estimates under many patterns. Other patterns are estimated twice running, and what the fit
leaves of such a pair is a sample of the scattered field, one slot apart. That field is taken to be alike
under every pattern, as it is when the elements fade independently.
"""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from irsctl.search.protocol import Rig, Search
from irsctl.search.rates.coherent import fitted_links, orthogonal_blocks
from irsctl.search.rates.frame.common_phase import rephased, turned_onto
from irsctl.search.rates.frame.pilots import estimate_channel
from irsctl.search.rates.interference import stack_antennas
from irsctl.solvers.frame.samples import MeasuredSamples
from irsctl.solvers.frame.slot_rates import adjoint
from irsctl_calibration.model.cascaded import CascadedModel
from irsctl_units.arrays import Complexes, Reals, States

FIRST_ESTIMATES = 12  # that choose the pilots' beams; more would separate the modes a little better


@dataclass(frozen=True, eq=False)
class FadingChannel:
    """What the samples show of the channel to K antennas, in each receiver's unit."""

    steady: tuple[CascadedModel, ...]  # one for each receive antenna, on the same cells
    scattered: Complexes  # (2, B, K, Nt): in one slot, and in the next

    def samples(self) -> MeasuredSamples:
        """Return the B samples at unit noise, as the frame's solvers take them."""
        scale = np.array([[model.noise_power] for model in self.steady]) ** -0.5
        direct = scale * ([model.direct for model in self.steady] + self.scattered)
        cascaded = scale[..., None] * [model.gains for model in self.steady]
        return MeasuredSamples(direct, np.broadcast_to(cascaded, (*direct.shape[:2], *cascaded.shape)))


def gather_samples(
    rig: Rig, noise: Reals, blocks: int, pairs: int, rng: np.random.Generator
) -> Search[FadingChannel]:
    """Estimate the channel under `blocks` orthogonal blocks of patterns, and `pairs` times twice running."""
    patterns = np.vstack(list(islice(orthogonal_blocks(rig, rng), blocks)))
    held_out = np.array([rig.random_states(rng) for _ in range(pairs)])
    beams = yield from _eigenbeams(rig, noise, rng)
    once, twice = [], []
    # The pairs are spread over the whole time, so that they meet different fades.
    for some, repeated in zip(np.array_split(patterns, pairs), held_out, strict=True):
        for states in some:
            once.append((yield from estimate_channel(rig, states, beams, "search")))
        for _ in range(2):
            twice.append((yield from estimate_channel(rig, repeated, beams, "check")))
    steady = _steady_part(rig, patterns, np.array(once), noise, rng)
    expected = np.stack([model.channel(held_out) for model in steady], axis=1)
    read = np.reshape(twice, (pairs, 2, *expected.shape[1:])).swapaxes(0, 1)
    if not rig.coherent:
        weighted = (expected / noise[:, None]).reshape(pairs, -1)
        read = turned_onto(read.reshape(2, pairs, -1), weighted).reshape(read.shape)
    back = adjoint(beams)
    steady = tuple(replace(model, direct=model.direct @ back, gains=model.gains @ back) for model in steady)
    return FadingChannel(steady, (read - expected) @ back)


def _eigenbeams(rig: Rig, noise: Reals, rng: np.random.Generator) -> Search[Complexes]:
    """Return the (Nt, Nt) eigenvectors of the transmit covariance, the strongest first.

    Pilots go out one after another. From single antennas each would carry the strongest mode, whose fading
    in between would pass for a further mode. On these beams only the first does.
    """
    antennas, channels = np.eye(rig.antennas, dtype=complex), []
    for _ in range(FIRST_ESTIMATES):
        channels.append((yield from estimate_channel(rig, rig.random_states(rng), antennas, "check")))
    rows = (channels / np.sqrt(noise)[:, None]).reshape(-1, rig.antennas)
    return adjoint(np.linalg.svd(rows)[2])


def _steady_part(
    rig: Rig, patterns: States, channels: Complexes, noise: Reals, rng: np.random.Generator
) -> tuple[CascadedModel, ...]:
    """Return each receive antenna's model of the (M, K, Nt) channels under (M, N) patterns."""
    fields = channels.reshape(len(channels), -1)
    if not rig.coherent:
        unit = np.repeat(np.sqrt(noise), rig.antennas)
        fields = unit * rephased(rig, patterns, fields / unit, rng)
    links = fitted_links(rig, patterns, fields, rng)
    cells = max(links, key=lambda link: link.steerable_power / (link.noise_power + 1e-300)).cells
    columns = iter([CascadedModel.from_link(link).on_cells(cells) for link in links])
    return tuple(
        replace(stack_antennas(list(islice(columns, rig.antennas))), noise_power=float(power))
        for power in noise
    )
