"""Relate one transmit antenna's channel to the first antenna's, by letting the two interfere.

Three readings of a pattern, with the second antenna a third of a turn further on each time, give the
product of its field with the conjugate of the first antenna's. Models here have one antenna each.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from irsctl.channel.geometry import element_positions
from irsctl.search.protocol import Probe, Rig, Search
from irsctl_calibration.model.cascaded import CascadedModel
from irsctl_units.arrays import Complexes, Reals, States
from irsctl_units.decibels import db_to_power

READINGS_PER_PATTERN = 3  # the fewest that give a fringe's size and phase
_TURNS = np.exp(2j * np.pi * np.arange(READINGS_PER_PATTERN) / READINGS_PER_PATTERN)
_MISPOINTING_RAD = 0.6  # RMS over a panel: more shows a slope better, and weakens the beam
_SLOPE_STEPS = 6  # of Gauss-Newton; each can correct a slope by up to a radian RMS


@dataclass(frozen=True, eq=False)
class Fringes:
    """For one user, the field of an antenna times the conjugate of the first antenna's, under M patterns."""

    patterns: States  # (M, N)
    products: Complexes  # (M,)


def measure_fringes(
    rig: Rig, antenna: int, firsts: list[CascadedModel], count: int, rng: np.random.Generator
) -> Search[list[Fringes]]:
    """Return each user's fringes for `count` patterns, which are beams for each of `firsts` in turn.

    `firsts` has each user's model of the first antenna. Power readings take three-step phase shifting.
    On a coherent rig `firsts` must have the receivers' phase, and one reading of a pattern is enough.
    """
    patterns, products = [], np.zeros((count, rig.users), complex)
    for index in range(count):
        states = _beam_pattern(rig, firsts[index % rig.users], rng)
        if rig.coherent:
            seen = yield Probe(states, precoder=np.eye(rig.antennas, dtype=complex)[antenna])
            states = seen.probe.states
            products[index] = np.conj([first.channel(states)[0] for first in firsts]) * seen.field
        else:
            for turn in _TURNS:
                precoder = np.zeros(rig.antennas, complex)
                precoder[[0, antenna]] = np.array([1, turn]) / np.sqrt(2)
                seen = yield Probe(states, precoder=precoder)
                states = seen.probe.states
                products[index] += 2 / READINGS_PER_PATTERN * db_to_power(seen.power_db) / turn
        patterns.append(states)
    return [Fringes(np.array(patterns), column) for column in products.T]


def stack_antennas(models: Sequence[CascadedModel]) -> CascadedModel:
    """Return the model of several antennas, from one for each that has the same cells and phase."""
    direct, gains = np.concatenate([model.direct for model in models]), [model.gains for model in models]
    return replace(models[0], direct=direct, gains=np.hstack(gains))


def align_phase(first: CascadedModel, other: CascadedModel, fringes: Fringes) -> tuple[CascadedModel, float]:
    """Return `other` turned into the phase of `first`, and the power that this leaves unexplained."""
    (factor,), misfit = _regress(first, other.channel(fringes.patterns), fringes)
    turn = np.exp(1j * np.angle(factor))
    return replace(other, direct=other.direct * turn, gains=other.gains * turn), misfit


def fit_displaced_antenna(rig: Rig, first: CascadedModel, fringes: Fringes) -> tuple[CascadedModel, float]:
    """Model another antenna as `first` times a complex factor and a phase slope on each panel.

    That holds in line of sight. The antenna has a direct path of its own.
    Also returns the power left unexplained.
    """
    shapes, gains = _panel_basis(rig), first.gains[:, 0]
    mean = first.reflection.mean(axis=1)
    centred = first.reflection[np.arange(rig.size), fringes.patterns] - mean

    def fit(profiles: Reals) -> tuple[Complexes, float]:
        """Fit a constant, and a complex factor for each of the (P, N) weightings of the elements."""
        return _regress(
            first, np.column_stack([np.ones(len(centred)), (centred * gains) @ profiles.T]), fringes
        )

    for _ in range(_SLOPE_STEPS):
        factors = fit(shapes.reshape(-1, rig.size))[0][1:].reshape(-1, 3)
        slopes = np.imag(factors[:, 1:] * factors[:, :1].conj()) / (np.abs(factors[:, :1]) ** 2 + 1e-9)
        gains = gains * np.exp(1j * np.einsum("ps,psn->n", np.clip(slopes, -1, 1), shapes[:, 1:]))
    factors, misfit = fit(shapes[:, 0])
    gains = gains * (factors[1:] @ shapes[:, 0])
    return replace(first, direct=factors[:1] - mean @ gains, gains=gains[:, None]), misfit


def _regress(first: CascadedModel, features: Complexes, fringes: Fringes) -> tuple[Complexes, float]:
    """Fit the other antenna's field to (M, F) `features`; return the factors and the residual power.

    It is weighted least squares, since a product's noise grows with the first antenna's power.
    """
    reference = first.channel(fringes.patterns)[:, 0]
    weights = 1 / np.sqrt(np.abs(reference) ** 2 + first.random_mean_power(np.ones((1, 1), complex)) + 1e-300)
    design, wanted = features * (reference.conj() * weights)[:, None], fringes.products * weights
    scale = np.linalg.norm(design, axis=0) + 1e-150
    factors = np.linalg.lstsq(design / scale, wanted)[0] / scale
    return factors, float(np.sum(np.abs(design @ factors - wanted) ** 2) / (len(wanted) - len(factors)))


def _panel_basis(rig: Rig) -> Reals:
    """Return (panels, 3, N): each panel's extent, and its positions across and down at unit RMS."""
    shapes = np.zeros((len(rig.panels), 3, rig.size))
    for shape, panel, end in zip(shapes, rig.panels, np.cumsum(rig.sizes), strict=True):
        places = element_positions(panel.rows, panel.columns, panel.pitch)[:, :2]
        shape[0, end - panel.size : end] = 1
        shape[1:, end - panel.size : end] = (places / np.maximum(places.std(axis=0), 1e-9)).T
    return shapes


def _beam_pattern(rig: Rig, model: CascadedModel, rng: np.random.Generator) -> States:
    """Return a beam for `model` with a random phase and aim on each panel, which tell the panels apart."""
    draws = rng.normal(size=(len(rig.panels), 3)) * [2 * np.pi, _MISPOINTING_RAD, _MISPOINTING_RAD]
    wanted = np.exp(1j * np.einsum("ps,psn->n", draws, _panel_basis(rig)))
    return np.real(model.gains * wanted[:, None] * model.reflection).argmax(axis=1).astype(np.uint8)
