"""The `auto` method: L-BFGS over the phases and the virtual uplink's amplitudes together.

Functions take S starts at once, as (S, N) reflections and (S, K) amplitudes of unit norm.
"""

from dataclasses import dataclass

import numpy as np

from irsctl.solvers.slot.duality import downlink_precoder, rate_and_slope, uplink_rates
from irsctl.solvers.slot.lbfgs import Rows, minimise
from irsctl.solvers.slot.problem import Design, UnitLink
from irsctl.solvers.solution import CONVERGED, ITERATION_LIMIT
from irsctl_units.arrays import Complexes, Reals

TOLERANCE = 1e-5  # relative gain of one iteration at which a start ends; smaller costs iterations
_ALIGNING_STEPS = 3  # more bring a start closer to an optimum, and make the starts more alike
_UNFAVOURED = 0.02  # a user's starting amplitude, relative to a favoured one's; from 0 it could not rise
_LARGEST_LEVEL = 100.0  # keeps sinh finite during a line search
_VALUES_AT_ONCE = 2**17  # starts x (elements + entries of the channel); bounds the memory of L-BFGS
_TINY = 1e-300  # keeps a rate of zero out of logarithms and divisors


@dataclass(frozen=True, eq=False)
class Ascent:
    """Where one start ended."""

    reflection: Complexes  # (N,)
    amplitudes: Reals  # (K,) of the virtual uplink, of unit norm
    history: list[float]  # the rate at the start and after each iteration
    stopped: str

    @property
    def rate(self) -> float:
        return self.history[-1]

    def design(self, link: UnitLink) -> Design:
        """Return the same point with its downlink precoder."""
        precoder = downlink_precoder(link.channel(self.reflection), self.amplitudes)
        return Design(self.reflection, precoder, self.history, self.stopped)


class Objective:
    """Minus the logarithm of the rate, in variables along which its curvature is about equal.

    The logarithm makes tolerances relative. An amplitude is the sinh of its variable: the rate follows
    the amplitude's logarithm while a user is well above the noise, and must still be able to reach zero.
    With `held`, the reflections stay as they are, and only the amplitudes are variables.
    """

    def __init__(self, link: UnitLink, reflections: Complexes, amplitudes: Reals, held: bool = False) -> None:
        self._link, self._reflections, self._channels = link, reflections, link.channel(reflections)
        self._phases = 0 if held else len(link.paths)
        nats = uplink_rates(self._channels, amplitudes, link.weights) * np.log(2) / link.weights.sum()
        self.start = np.arcsinh(amplitudes * np.sqrt(1 + np.expm1(nats[:, None]) * len(link.weights)))
        if self._phases:
            sizes = np.linalg.norm(self._channels, axis=(1, 2))[:, None] + _TINY
            shares = (link.strengths + 0.1 * link.strengths.mean()) / sizes
            self._phase_units = np.sqrt(1 / np.clip(shares, 1e-12, 1.0))
            self.start = np.hstack([np.angle(reflections) / self._phase_units, self.start])

    def point(self, variables: Reals, rows: Rows) -> tuple[Complexes, Reals, Reals]:
        """Return the reflections and amplitudes that `variables` stand for, and d amplitude / d variable."""
        raw = np.sinh(np.minimum(np.maximum(variables[:, self._phases :], -_LARGEST_LEVEL), _LARGEST_LEVEL))
        norms = np.sqrt(np.vecdot(raw, raw) + _TINY)[:, None]
        if self._phases:
            reflections = np.exp(1j * (variables[:, : self._phases] * self._phase_units[rows]))
        else:
            reflections = self._reflections[rows]
        return reflections, raw / norms, np.hypot(raw, 1) / norms

    def __call__(self, variables: Reals, rows: Rows) -> tuple[Reals, Reals]:
        link = self._link
        reflections, amplitudes, derivatives = self.point(variables, rows)
        channels = link.channel(reflections) if self._phases else self._channels[rows]
        rates, slopes = rate_and_slope(amplitudes[:, :, None] * channels, link.weights)
        by_amplitude = (slopes * channels).real.sum(axis=2)
        descent = (amplitudes * np.vecdot(amplitudes, by_amplitude)[:, None] - by_amplitude) * derivatives
        if self._phases:
            by_reflection = (amplitudes[:, :, None] * slopes).reshape(len(rows), -1) @ link.paths.T
            descent = np.concatenate(
                [(reflections * by_reflection).imag * self._phase_units[rows], descent], 1
            )
        rates = rates + _TINY
        return -np.log(rates), descent / rates[:, None]


def ascend(
    link: UnitLink,
    reflections: Complexes,
    amplitudes: Reals,
    *,
    held: bool = False,
    finish_best: bool = False,
) -> list[Ascent]:
    """Return the local optimum of each start. With `finish_best`, the best is found more exactly."""
    found, at_once = [], max(1, _VALUES_AT_ONCE // (len(link.paths) + link.direct.size))
    for first in range(0, len(reflections), at_once):
        objective = Objective(link, reflections[first:][:at_once], amplitudes[first:][:at_once], held)
        minima = minimise(objective, objective.start, TOLERANCE, finish_best=finish_best)
        ends = objective.point(minima.points, np.arange(len(minima.points)))
        rates = np.exp(-minima.values.T)
        rates[rates < 2 * _TINY] = 0
        for row, history in enumerate(rates.tolist()):
            stopped = ITERATION_LIMIT if row in minima.unfinished else CONVERGED
            found.append(Ascent(ends[0][row], ends[1][row], list(dict.fromkeys(history)), stopped))
    return found


def reflection_slope(link: UnitLink, reflections: Complexes, amplitudes: Reals) -> Complexes:
    """Return the (..., N) S with d rate = Re sum(S * d reflection)."""
    slopes = rate_and_slope(amplitudes[..., None] * link.channel(reflections), link.weights)[1]
    return (amplitudes[..., None] * slopes).reshape(*amplitudes.shape[:-1], -1) @ link.paths.T


def random_points(link: UnitLink, starts: int, rng: np.random.Generator) -> tuple[Complexes, Reals]:
    """Return uniformly random phases, with equal power for all users."""
    users = len(link.weights)
    return np.exp(2j * np.pi * rng.random((starts, len(link.paths)))), np.full((starts, users), users**-0.5)


def starting_points(link: UnitLink, starts: int, rng: np.random.Generator) -> tuple[Complexes, Reals]:
    """Return starts that favour different users, with phases turned towards those users."""
    through = np.abs(link.paths).sum(axis=0).reshape(link.direct.shape).max(axis=1)
    amplitudes = _starting_amplitudes(link, np.linalg.norm(link.direct, axis=1) + through, starts, rng)
    reflections = random_points(link, starts, rng)[0]
    for _ in range(_ALIGNING_STEPS):
        reflections = np.exp(-1j * np.angle(reflection_slope(link, reflections, amplitudes)))
    return reflections, amplitudes


def _starting_amplitudes(link: UnitLink, strengths: Reals, starts: int, rng: np.random.Generator) -> Reals:
    """Return (S, K) amplitudes, given the (K,) amplitude of each user's channel.

    Local optima differ mostly in whom they serve. So the first start favours nobody, every second start
    favours one user, the most promising first, and the rest favour a random group.
    """
    users, antennas = link.direct.shape
    sizes = rng.integers(min(2, antennas), min(users, antennas) + 1 + (users < 2), size=(starts, 1))
    favoured = rng.random((starts, users)).argsort(axis=1) < sizes
    favoured[0] = True
    promising = np.argsort(-link.weights * np.log1p(strengths**2))[: starts // 2]
    favoured[1::2][:users] = np.arange(users) == promising[:, None]
    amplitudes = (
        np.where(favoured, 1, _UNFAVOURED) * np.sqrt(link.weights) * rng.uniform(0.9, 1.1, favoured.shape)
    )
    return amplitudes / np.linalg.norm(amplitudes, axis=1, keepdims=True)


def best_precoder(link: UnitLink, reflection: Complexes, starts: int, rng: np.random.Generator) -> Design:
    """Return the best precoder found for a reflection that is not to change."""
    amplitudes = _starting_amplitudes(link, np.linalg.norm(link.channel(reflection), axis=1), starts, rng)
    reflections = np.broadcast_to(reflection, (starts, len(reflection)))
    return max(
        ascend(link, reflections, amplitudes, held=True, finish_best=True), key=lambda end: end.rate
    ).design(link)
