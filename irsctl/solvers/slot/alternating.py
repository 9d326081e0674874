"""Alternating optimisation by fractional programming: a precoder step, then a reflection step.

The Lagrangian dual transform and the quadratic transform (Shen and Yu, 2018) turn the weighted sum-rate
into a lower bound that touches it, and that is quadratic in the precoder and in the reflection.
"""

import numpy as np

from irsctl.solvers.slot.problem import Design, UnitLink, sinr_of
from irsctl.solvers.slot.reflection_steps import Quadratic, ReflectionStep
from irsctl.solvers.solution import CONVERGED, ITERATION_LIMIT
from irsctl_units.arrays import Complexes, Reals

# The search ends at this relative gain per iteration, averaged over a window. Smaller costs iterations.
_TOLERANCE, _WINDOW = 1e-5, 5
_MAX_ITERATIONS = 300


def _auxiliaries(received: Complexes, weights: Reals) -> tuple[Reals, Complexes]:
    """Return the transforms' optimal variables: sqrt(weight * (1 + SINR)), and the quadratic transform's."""
    root_weights = np.sqrt(weights * (1 + sinr_of(received)))
    return root_weights, root_weights * np.diag(received) / ((np.abs(received) ** 2).sum(axis=1) + 1)


def precoder_step(channel: Complexes, precoder: Complexes, weights: Reals) -> Complexes:
    """Return the (Nt, K) unit-norm precoder that maximises the bound, by a Lagrange multiplier."""
    from scipy.optimize import brentq  # slow to import, and the default method does without it

    root_weights, auxiliary = _auxiliaries(channel @ precoder, weights)
    left, singular, right = np.linalg.svd(auxiliary.conj()[:, None] * channel, full_matrices=False)
    kept = singular > 1e-14 * singular[0]
    if not kept.any():
        return precoder
    singular, wanted = singular[kept], left[:, kept].conj().T * root_weights
    sizes = singular * np.linalg.norm(wanted, axis=1)

    def power_slack(multiplier: float) -> float:
        # The reciprocal of the norm is nearly linear in the multiplier, so its root is found in a few steps.
        return float(1 / np.linalg.norm(sizes / (singular**2 + multiplier)) - 1)

    multiplier = (
        0.0
        if power_slack(0.0) >= 0
        else brentq(power_slack, 0, 2 * np.linalg.norm(sizes), xtol=1e-300, disp=False)
    )
    improved = right[kept].conj().T @ ((singular / (singular**2 + multiplier))[:, None] * wanted)
    return improved / np.linalg.norm(improved)  # spending slack power raises every SINR


def reflection_quadratic(link: UnitLink, reflection: Complexes, precoder: Complexes) -> Quadratic:
    """Return the bound on the rate, in nats and up to a constant, that touches it at `reflection`."""
    users, antennas = link.direct.shape
    root_weights, auxiliary = _auxiliaries(link.channel(reflection) @ precoder, link.weights)
    through = (link.paths.reshape(-1, antennas) @ precoder).reshape(-1, users, users)
    factor = (through.conj() * auxiliary[:, None]).reshape(len(reflection), -1)
    wanted = np.diag(root_weights) - auxiliary.conj()[:, None] * (link.direct @ precoder)
    return Quadratic(factor, factor @ wanted.ravel())


def _iteration(link: UnitLink, reflection: Complexes, precoder: Complexes, step: ReflectionStep) -> Design:
    precoder = precoder_step(link.channel(reflection), precoder, link.weights)
    reflection = step(reflection_quadratic(link, reflection, precoder), reflection)
    return Design(reflection, precoder, [link.rate(reflection, precoder)], CONVERGED)


def _extrapolated(previous: Design, present: Design, momentum: float) -> tuple[Complexes, Complexes]:
    turn = np.angle(present.reflection * previous.reflection.conj())
    precoder = present.precoder + momentum * (present.precoder - previous.precoder)
    return present.reflection * np.exp(1j * momentum * turn), precoder / np.linalg.norm(precoder)


def alternate(
    link: UnitLink, reflection: Complexes, precoder: Complexes, step: ReflectionStep, *, momentum: bool = True
) -> Design:
    """Alternate from a feasible start until the rate converges. No iteration lowers it.

    Plain alternation is slow at high SNR. With `momentum` (Nesterov's, with adaptive restart) each iteration
    starts further along the last move, and is done again from the present point if the rate falls.
    """
    previous = present = Design(reflection, precoder, [link.rate(reflection, precoder)], CONVERGED)
    history, streak = [present.rate], 0
    while present.rate > 0 and not _converged(history):
        if len(history) > _MAX_ITERATIONS:
            return Design(present.reflection, present.precoder, history, ITERATION_LIMIT)
        trial = _iteration(link, *_extrapolated(previous, present, streak / (streak + 2)), step)
        if trial.rate > present.rate:
            previous, present, streak = present, trial, streak + momentum
            history.append(present.rate)
        elif streak:
            streak = 0
        else:
            break
    return Design(present.reflection, present.precoder, history, CONVERGED)


def _converged(history: list[float]) -> bool:
    return len(history) > _WINDOW and history[-1] - history[-1 - _WINDOW] < _WINDOW * _TOLERANCE * history[-1]
