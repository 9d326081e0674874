"""Patterns that show a panel's coupling: beams at every phase, with a large part redrawn at random."""

from collections.abc import Sequence

import numpy as np

from irsctl.search.protocol import Rig
from irsctl_calibration.fit.coupled import CoupledParameters
from irsctl_calibration.fit.inference import Fit
from irsctl_units.arrays import Complexes, States

# Shares of a pattern that are redrawn. More shows more of the coupling, in a reading of less certain phase.
_REDRAWN = (0.15, 0.55)
_WIDTH = 0.5  # of a draw against the posterior's


def sweep_patterns(rig: Rig, fits: Sequence[Fit], count: int, rng: np.random.Generator) -> States:
    """Return (count, N) patterns, each aimed at the user of one of the `fits`."""
    patterns = np.empty((count, rig.size), np.uint8)
    for first, fit in enumerate(fits):
        rows = patterns[first :: len(fits)]
        gains, cell = _drawn_gains(fit, len(rows), rng)
        if len(cell) == 2:
            gains = _balanced(gains)
        gains = gains * np.exp(2j * np.pi * rng.random((len(rows), 1)))
        rows[:] = (gains[:, :, None] * cell).real.argmax(axis=2)
    redrawn = rng.random(patterns.shape) < rng.uniform(*_REDRAWN, (count, 1))
    patterns[redrawn] = rng.integers(rig.levels[0], size=redrawn.sum())
    return patterns if rig.frozen is None else patterns * ~rig.frozen


def _drawn_gains(fit: Fit, count: int, rng: np.random.Generator) -> tuple[Complexes, Complexes]:
    """Return (count, N) linear gains from a narrowed posterior, and the (S,) cell that they multiply."""
    parameters, errors = fit.parameters, fit.deviations(rng, max(count, 1), _WIDTH, _WIDTH)[1][:count]
    if not isinstance(parameters, CoupledParameters):
        return parameters.gains + errors, parameters.cells[0]
    gains, pickup = parameters.linear_gains()[1], parameters.blocks[0]
    scale = np.linalg.norm(gains) / np.linalg.norm(pickup)
    return gains + scale * errors[:, : len(gains)], parameters.medium.scattering


def _balanced(gains: Complexes) -> Complexes:
    """Return (M, N) gains with their two quadratures whitened.

    With two states a fit may know one quadrature only, and beams at a random phase would all lie along it.
    """
    parts = gains.view(float).reshape(*gains.shape, 2)
    left, _, right = np.linalg.svd(parts, full_matrices=False)
    return (left @ right) @ [1, 1j]
