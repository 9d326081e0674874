"""The `auto` method: L-BFGS over the phases and the virtual uplink's amplitudes together."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from irsctl.solvers.slot.duality import downlink_precoder, rate_and_slope
from irsctl.solvers.slot.problem import CONVERGED, ITERATION_LIMIT, Design, UnitLink
from irsctl_units.arrays import Complexes, Reals

TOLERANCE = 1e-5  # relative gain of one iteration at which a start ends
_FINE_TOLERANCE = 1e-10  # for the winning start
_MAX_ITERATIONS = 1000
_ALIGNING_STEPS = 3
_LARGEST_LEVEL = 100.0  # keeps sinh finite during a line search
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Ascent:
    """Where one start ended."""

    reflection: Complexes  # (N,)
    amplitudes: Reals  # (K,) of the virtual uplink, of unit norm
    history: list[float]
    stopped: str

    @property
    def rate(self) -> float:
        return self.history[-1]

    def design(self, link: UnitLink) -> Design:
        precoder = downlink_precoder(link.channel(self.reflection), self.amplitudes)
        return Design(self.reflection, precoder, self.history, self.stopped)


class Objective:
    """Minus the logarithm of the rate, in variables along which its curvature is about equal.

    The logarithm makes tolerances relative. An amplitude is the sinh of its variable: the rate follows
    the amplitude's logarithm while a user is well above the noise, and must still be able to reach zero.
    """

    def __init__(self, link: UnitLink, reflection: Complexes, amplitudes: Reals) -> None:
        self._link = link
        self._elements = len(reflection)
        channel = link.channel(reflection)
        self.first_rate = rate_and_slope(amplitudes[:, None] * channel, link.weights)[0]
        size = np.linalg.norm(channel) + _TINY
        nats = self.first_rate * np.log(2) / link.weights.sum()
        shares = (link.strengths + 0.1 * link.strengths.sum() / max(self._elements, 1)) / size
        self._phase_unit = np.sqrt(1 / np.clip(shares, 1e-12, 1.0))
        levels = np.arcsinh(amplitudes * np.sqrt(1 + np.expm1(nats) * len(amplitudes)))
        self.start = np.concatenate([np.angle(reflection) / self._phase_unit, levels])

    def _levels(self, variables: Reals) -> Reals:
        return np.minimum(np.maximum(variables[self._elements :], -_LARGEST_LEVEL), _LARGEST_LEVEL)

    def point(self, variables: Reals) -> tuple[Complexes, Reals]:
        """The reflection and the amplitudes that `variables` stand for."""
        amplitudes = np.sinh(self._levels(variables))
        reflection = np.exp(1j * (variables[: self._elements] * self._phase_unit))
        return reflection, amplitudes / np.sqrt(amplitudes @ amplitudes + _TINY)

    def __call__(self, variables: Reals) -> tuple[float, Reals]:
        link, levels = self._link, self._levels(variables)
        reflection, amplitudes = self.point(variables)
        channel = link.channel(reflection)
        rate, slope = rate_and_slope(amplitudes[:, None] * channel, link.weights)
        by_phase = -(reflection * (link.paths @ (amplitudes[:, None] * slope).ravel())).imag
        by_amplitude = (slope * channel).real.sum(axis=1)
        by_amplitude -= amplitudes * (amplitudes @ by_amplitude)
        by_level = by_amplitude * np.cosh(levels) / (np.sinh(levels) @ amplitudes + _TINY)
        gradient = np.concatenate([by_phase * self._phase_unit, by_level])
        return -np.log(rate / self.first_rate + _TINY), gradient / -(rate + _TINY)


def ascend(link: UnitLink, reflection: Complexes, amplitudes: Reals, tolerance: float = TOLERANCE) -> Ascent:
    """Climb from one start to a local optimum."""
    objective = Objective(link, reflection, amplitudes)
    history = [objective.first_rate]
    if objective.first_rate <= 0:
        return Ascent(reflection, amplitudes, history, CONVERGED)

    def note(intermediate_result: OptimizeResult) -> None:
        history.append(max(history[-1], objective.first_rate * float(np.exp(-intermediate_result.fun))))

    options = {"maxiter": _MAX_ITERATIONS, "ftol": tolerance, "gtol": 0.0, "maxcor": 8}
    result = minimize(objective, objective.start, jac=True, method="L-BFGS-B", callback=note, options=options)
    return Ascent(*objective.point(result.x), history, ITERATION_LIMIT if result.status == 1 else CONVERGED)


def reflection_slope(link: UnitLink, reflection: Complexes, amplitudes: Reals) -> Complexes:
    """(N,) S with d rate = Re sum(S * d reflection)."""
    slope = rate_and_slope(amplitudes[:, None] * link.channel(reflection), link.weights)[1]
    return link.paths @ (amplitudes[:, None] * slope).ravel()


def starting_point(link: UnitLink, index: int, rng: np.random.Generator) -> tuple[Complexes, Reals]:
    """The reflection and amplitudes of start number `index`.

    Local optima differ mostly in whom they serve. So the first start favours nobody, the next few
    favour one user each, and the rest a random group; the phases are then turned towards those users.
    """
    users, antennas = link.direct.shape
    favoured = np.ones(users, dtype=bool)
    if index % 2 and index // 2 < users:
        gains = np.linalg.norm(link.direct, axis=1) + np.abs(link.paths).sum(0).reshape(users, -1).max(1)
        favoured = np.arange(users) == np.argsort(-link.weights * np.log1p(gains**2))[index // 2]
    elif index:
        favoured = rng.permutation(users) < rng.integers(
            min(2, antennas), min(users, antennas) + 1 + (users < 2)
        )
    amplitudes = np.where(favoured, 1.0, 0.02) * np.sqrt(link.weights) * rng.uniform(0.9, 1.1, users)
    amplitudes /= np.linalg.norm(amplitudes)
    reflection = np.exp(2j * np.pi * rng.random(len(link.paths)))
    for _ in range(_ALIGNING_STEPS):
        reflection = np.exp(-1j * np.angle(reflection_slope(link, reflection, amplitudes)))
    return reflection, amplitudes


def ascents(link: UnitLink, starts: int, rng: np.random.Generator) -> list[Ascent]:
    """The local optimum of each start, best first."""
    found = [ascend(link, *starting_point(link, index, rng)) for index in range(starts)]
    return sorted(found, key=lambda ascent: -ascent.rate)


def polished(link: UnitLink, ascent: Ascent) -> Ascent:
    """`ascent` carried on to a tight tolerance."""
    further = ascend(link, ascent.reflection, ascent.amplitudes, _FINE_TOLERANCE)
    gained = [rate for rate in further.history[1:] if rate > ascent.rate]
    return Ascent(further.reflection, further.amplitudes, ascent.history + gained, further.stopped)


def best_precoder(link: UnitLink, reflection: Complexes, starts: int, rng: np.random.Generator) -> Design:
    """The best precoder found for a reflection that is not to change."""
    fixed = link.fixed_at(reflection)
    found = polished(fixed, ascents(fixed, starts, rng)[0]).design(fixed)
    return Design(reflection, found.precoder, found.history, found.stopped)
