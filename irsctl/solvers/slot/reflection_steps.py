"""Three ways to improve the reflection while the precoder stands still.

Each raises the quadratic -x^H A x + 2 Re(x^H b) over |x_n| = 1 and never returns a point below the one
it was given. A = F F^H has rank at most K^2, so only its factor F is kept.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from irsctl._extras import require
from irsctl_units.arrays import Complexes, Reals

MAX_SDP_ELEMENTS = 1024
MAX_SDP_TERMS = 2**15  # elements x users^2
_LARGEST_FULL_SDP = 16
_INNER_STEPS = 20


@dataclass(frozen=True, eq=False)
class Quadratic:
    factor: Complexes  # (N, K^2): F
    linear: Complexes  # (N,): b

    def value(self, reflection: Complexes) -> float:
        projected = reflection.conj() @ self.factor
        return float(2 * np.vdot(reflection, self.linear).real - np.vdot(projected, projected).real)

    def gradient(self, reflection: Complexes) -> Complexes:
        return 2 * (self.linear - self.factor @ (reflection.conj() @ self.factor).conj())

    @cached_property
    def curvatures(self) -> Reals:
        """(N,) a diagonal matrix that bounds A from above, and is smaller for weaker elements."""
        sizes = np.linalg.norm(self.factor, axis=1)
        balanced = self.factor / np.sqrt(np.where(sizes > 0, sizes, 1))[:, None]
        return sizes * np.linalg.eigvalsh(balanced.conj().T @ balanced)[-1]

    def normalised(self) -> "Quadratic":
        """The same problem with gradients of about 1, as the solvers' fixed tolerances expect."""
        scale = np.abs(self.linear).mean() or 1.0
        return Quadratic(self.factor / np.sqrt(scale), self.linear / scale)


ReflectionStep = Callable[[Quadratic, Complexes], Complexes]


def _on_circle(values: Complexes) -> Complexes:
    return np.exp(1j * np.angle(values))


def majorised_step(quadratic: Quadratic, reflection: Complexes) -> Complexes:
    """Closed-form steps, each the exact maximum of a linear bound that touches the quadratic."""
    for _ in range(_INNER_STEPS):
        reflection = _on_circle(quadratic.curvatures * reflection + quadratic.gradient(reflection) / 2)
    return reflection


def manifold_step(quadratic: Quadratic, reflection: Complexes) -> Complexes:
    """Riemannian conjugate gradients, with a line search, on the product of unit circles."""
    import pymanopt

    scaled = quadratic.normalised()
    circles = pymanopt.manifolds.ComplexCircle(len(reflection))
    on_circles = pymanopt.function.numpy(circles)
    problem = pymanopt.Problem(
        circles,
        on_circles(lambda point: -scaled.value(point)),
        euclidean_gradient=on_circles(lambda point: -scaled.gradient(point)),
    )
    optimizer = pymanopt.optimizers.ConjugateGradient(
        beta_rule="PolakRibiere", max_iterations=_INNER_STEPS, min_gradient_norm=1e-8, verbosity=0
    )
    with np.errstate(divide="ignore", invalid="ignore"):  # its step rule divides by a gradient that vanishes
        found = optimizer.run(problem, initial_point=reflection).point
    return found if scaled.value(found) >= scaled.value(reflection) else reflection


def check_sdp_size(users: int, elements: int) -> None:
    if elements > MAX_SDP_ELEMENTS or elements * users**2 > MAX_SDP_TERMS:
        raise ValueError(
            f"the SDP for {elements:,} elements and {users} users is too large to finish: the limits are "
            f"{MAX_SDP_ELEMENTS:,} elements and {MAX_SDP_TERMS:,} for elements x users^2. "
            "Use the method auto or ucmo."
        )


def full_dual(quadratic: Quadratic) -> Reals | None:
    """(N,) multipliers of |x_n| <= 1 from the dual SDP, or None if its solver fails."""
    cp = require("cvxpy", "sdp", "the sdp method")
    factor, linear = quadratic.factor, quadratic.linear[:, None]
    multipliers, bound = cp.Variable(len(linear), nonneg=True), cp.Variable((1, 1))
    schur = cp.bmat([[factor @ factor.conj().T + cp.diag(multipliers), linear], [linear.conj().T, bound]])
    solved = _solve(cp.Problem(cp.Minimize(cp.sum(bound) + cp.sum(multipliers)), [schur >> 0]))
    return multipliers.value if solved else None


def factored_dual(quadratic: Quadratic) -> Reals | None:
    """The multipliers of `full_dual`, from the same program with its matrix inequality split up.

    b^H (F F^H + diag(z))^-1 b is the least |u|^2 + sum |b - F u|_n^2 / z_n over u. That leaves a 2 x 2
    block for each element, whose best z_n is |b - F u|_n.
    """
    cp = require("cvxpy", "sdp", "the sdp method")
    factor, linear = quadratic.factor, quadratic.linear
    mix = cp.Variable(2 * factor.shape[1])  # u, real parts first
    real = linear.real - np.hstack([factor.real, -factor.imag]) @ mix
    imaginary = linear.imag - np.hstack([factor.imag, factor.real]) @ mix
    multipliers = cp.norm(cp.vstack([real, imaginary]), 2, axis=0)
    solved = _solve(cp.Problem(cp.Minimize(cp.sum_squares(mix) + 2 * cp.sum(multipliers))))
    return multipliers.value if solved else None


def _solve(program: Any) -> bool:
    cp = require("cvxpy", "sdp", "the sdp method")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an inaccurate answer is only a candidate, and is checked
        try:
            program.solve(solver=cp.CLARABEL)
        except cp.SolverError:
            return False
    return program.status in cp.settings.SOLUTION_PRESENT


def relaxed_optimum(quadratic: Quadratic, multipliers: Reals) -> Complexes:
    """(A + diag(multipliers))^-1 b, by the matrix inversion lemma."""
    factor, linear = quadratic.factor, quadratic.linear
    loading = np.maximum(multipliers, 1e-9 * np.abs(linear).mean() + 1e-100)
    weighted = factor.conj().T / loading
    mix = np.linalg.lstsq(np.eye(len(weighted)) + weighted @ factor, weighted @ linear)[0]
    return (linear - factor @ mix) / loading


def sdp_step(quadratic: Quadratic, reflection: Complexes) -> Complexes:
    """The optimum over |x_n| <= 1 from its dual SDP, brought back to the circles.

    Where a multiplier is zero that optimum lies inside the circle, and its projection can be poor. So
    both the projection and the present point are improved by closed-form steps, and the better is kept.
    """
    scaled = quadratic.normalised()
    multipliers = (full_dual if len(reflection) <= _LARGEST_FULL_SDP else factored_dual)(scaled)
    candidates = [reflection]
    if multipliers is not None:
        candidates.append(_on_circle(relaxed_optimum(scaled, multipliers)))
    return max((majorised_step(scaled, candidate) for candidate in candidates), key=scaled.value)
