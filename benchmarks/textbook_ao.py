"""Alternating optimisation as it is usually written, for the default solver to be measured against.

It forms the N x N matrix A and gives it to Pymanopt's conjugate gradients. To be fair to it, it starts
where the default solver does, has the package's own precoder step, stops at the same relative gain, and
has an inner problem that is scaled, started warm and ended early.
"""

import numpy as np
import pymanopt

from irsctl.solvers.slot import joint
from irsctl.solvers.slot.alternating import precoder_step, reflection_quadratic
from irsctl.solvers.slot.duality import downlink_precoder
from irsctl.solvers.slot.problem import UnitLink
from irsctl_units.arrays import Complexes

MAX_ROUNDS = 200
MAX_INNER_STEPS = 30


def _conjugate_gradients(matrix: Complexes, linear: Complexes, reflection: Complexes) -> Complexes:
    circles = pymanopt.manifolds.ComplexCircle(len(reflection))
    on_circles = pymanopt.function.numpy(circles)
    problem = pymanopt.Problem(
        circles,
        on_circles(lambda x: np.vdot(x, matrix @ x - 2 * linear).real),
        euclidean_gradient=on_circles(lambda x: 2 * (matrix @ x - linear)),
    )
    optimizer = pymanopt.optimizers.ConjugateGradient(
        max_iterations=MAX_INNER_STEPS, min_gradient_norm=1e-3, verbosity=0
    )
    return optimizer.run(problem, initial_point=reflection).point


def textbook_ao(link: UnitLink, rng: np.random.Generator) -> list[float]:
    """Return the rate at the start and after each round."""
    (reflection,), (amplitudes,) = joint.starting_points(link, 1, rng)
    precoder = downlink_precoder(link.channel(reflection), amplitudes)
    history = [link.rate(reflection, precoder)]
    for _ in range(MAX_ROUNDS):
        precoder = precoder_step(link.channel(reflection), precoder, link.weights)
        quadratic = reflection_quadratic(link, reflection, precoder).normalised()
        matrix = quadratic.factor @ quadratic.factor.conj().T
        reflection = _conjugate_gradients(matrix, quadratic.linear, reflection)
        history.append(link.rate(reflection, precoder))
        if history[-1] - history[-2] < joint.TOLERANCE * history[-1]:
            break
    return history
