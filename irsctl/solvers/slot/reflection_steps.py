"""Ways to improve the reflection for a fixed precoder.

Each raises the quadratic -x^H A x + 2 Re(x^H b) over |x_n| = 1 and never returns a point below the one
it was given. A = F F^H has rank at most K^2, so only its factor F is kept.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from irsctl._extras import require
from irsctl_units.arrays import Complexes, Reals

if TYPE_CHECKING:
    import cvxpy

MAX_SDP_ELEMENTS = 1024
MAX_SDP_TERMS = 2**15  # elements x users^2
SDP_FAILED = "The SDP solver failed, so some sdp steps left the pattern as it was."
SDP_SOLVER_MISSING = (
    "The SDP solver Clarabel is not installed, so every sdp step left the pattern as it was. "
    "Run: pip install clarabel"
)
SDP_NOT_TIGHT = (
    "The SDP's solution lay inside the unit circle and lost by being projected, so some sdp steps solved "
    "it again with a proximal term."
)
_LARGEST_FULL_SDP = 8  # elements; above it the factored form of the same program is much faster
_INNER_STEPS = 20  # more solve one quadratic better, which is wasted once the precoder changes
_GRADIENT_STEPS = 100  # the same for plain gradient steps, which achieve less each
# In units of the mean |b|, tried in turn. A larger one makes the relaxation tighter, and the step shorter.
_PROXIMAL_WEIGHTS = (0.0, 0.03, 1.0)
_INSIDE = 0.999  # a smaller modulus is not the solver's rounding


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The function -x^H F F^H x + 2 Re(x^H b) of the reflection x."""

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
        """Return the same problem with gradients of about 1, as the solvers' fixed tolerances expect."""
        scale = np.abs(self.linear).mean() or 1.0
        return Quadratic(self.factor / np.sqrt(scale), self.linear / scale)


ReflectionStep = Callable[[Quadratic, Complexes], Complexes]


def _on_circle(values: Complexes) -> Complexes:
    return np.exp(1j * np.angle(values))


def majorised_step(quadratic: Quadratic, reflection: Complexes) -> Complexes:
    """Take minorisation-maximisation steps, each to the maximum of a linear bound on the quadratic."""
    for _ in range(_INNER_STEPS):
        reflection = _on_circle(quadratic.curvatures * reflection + quadratic.gradient(reflection) / 2)
    return reflection


def manifold_step(quadratic: Quadratic, reflection: Complexes) -> Complexes:
    """Take Riemannian conjugate-gradient steps, with a line search, on the product of unit circles."""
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


def gradient_step(quadratic: Quadratic, reflection: Complexes) -> Complexes:
    """Take Riemannian gradient steps of constant size, as UCMO is published.

    The size is below 1 / (A's largest eigenvalue). That alone can lower the value, so it is then halved.
    """
    size = 1 / (np.linalg.norm(quadratic.factor, 2) ** 2 + np.abs(quadratic.linear).max() + 1e-300)
    first = value = quadratic.value(reflection)
    for _ in range(_GRADIENT_STEPS):
        tangent = 1j * reflection * (quadratic.gradient(reflection) * reflection.conj()).imag
        trial = _on_circle(reflection + size * tangent)
        gain = quadratic.value(trial) - value
        if gain < 0:
            size /= 2
            continue
        reflection, value = trial, value + gain
        if gain <= (value - first) / _GRADIENT_STEPS:
            break
    return reflection


def check_sdp_size(users: int, elements: int) -> None:
    """Raise ValueError for an SDP that would take hours."""
    if elements > MAX_SDP_ELEMENTS or elements * users**2 > MAX_SDP_TERMS:
        raise ValueError(
            f"the SDP for {elements:,} elements and {users} users is too large to finish: the limits are "
            f"{MAX_SDP_ELEMENTS:,} elements and {MAX_SDP_TERMS:,} for elements x users^2. "
            "Use the method auto or ucmo."
        )


def _cvxpy() -> ModuleType:
    return require("cvxpy", "sdp", "the sdp method")


def full_dual(quadratic: Quadratic) -> Reals | None:
    """Return the (N,) multipliers of |x_n| <= 1 from the dual SDP, or None if its solver fails."""
    cp = _cvxpy()
    factor, linear = quadratic.factor, quadratic.linear[:, None]
    multipliers, bound = cp.Variable(len(linear), nonneg=True), cp.Variable((1, 1))
    schur = cp.bmat([[factor @ factor.conj().T + cp.diag(multipliers), linear], [linear.conj().T, bound]])
    solved = _solve(cp.Problem(cp.Minimize(cp.sum(bound) + cp.sum(multipliers)), [schur >> 0]))
    return multipliers.value if solved else None


def factored_dual(quadratic: Quadratic) -> Reals | None:
    """Return the multipliers of `full_dual`, from the same program with its matrix inequality split up.

    b^H (F F^H + diag(z))^-1 b is the least |u|^2 + sum |b - F u|_n^2 / z_n over u. That leaves a 2 x 2
    block for each element, whose best z_n is |b - F u|_n.
    """
    cp = _cvxpy()
    factor, linear = quadratic.factor, quadratic.linear
    mix = cp.Variable(2 * factor.shape[1])  # u, real parts first
    real = linear.real - np.hstack([factor.real, -factor.imag]) @ mix
    imaginary = linear.imag - np.hstack([factor.imag, factor.real]) @ mix
    multipliers = cp.norm(cp.vstack([real, imaginary]), 2, axis=0)
    solved = _solve(cp.Problem(cp.Minimize(cp.sum_squares(mix) + 2 * cp.sum(multipliers))))
    return multipliers.value if solved else None


def _solve(program: "cvxpy.Problem") -> bool:
    cp = _cvxpy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an inaccurate answer is only a candidate, and is checked
        try:
            program.solve(solver=cp.CLARABEL)
        except (cp.SolverError, ArithmeticError, ValueError):  # the last for data that overflowed
            return False
    return program.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)


def relaxed_optimum(quadratic: Quadratic, multipliers: Reals) -> Complexes:
    """Return (A + diag(multipliers))^-1 b, by the matrix inversion lemma."""
    factor, linear = quadratic.factor, quadratic.linear
    loading = np.maximum(multipliers, 1e-9 * np.abs(linear).mean() + 1e-100)
    weighted = factor.conj().T / loading
    mix = np.linalg.lstsq(np.eye(len(weighted)) + weighted @ factor, weighted @ linear)[0]
    return (linear - factor @ mix) / loading


@dataclass(eq=False)
class SdpStep:
    """A reflection step: the optimum over |x_n| <= 1, from its dual SDP, projected on the unit circles.

    Where a multiplier is zero that optimum lies inside the circle, and its projection can be worse than the
    present point x0. The SDP is then solved again with the proximal term -w |x - x0|^2. On the circles that
    is linear in x, and it draws the optimum out to them. Such steps, and failures, are named in `fallbacks`.
    """

    fallbacks: set[str] = field(default_factory=set)

    def __call__(self, quadratic: Quadratic, reflection: Complexes) -> Complexes:
        scaled = quadratic.normalised()
        for weight in _PROXIMAL_WEIGHTS:
            program = Quadratic(scaled.factor, scaled.linear + weight * reflection)
            multipliers = (full_dual if len(reflection) <= _LARGEST_FULL_SDP else factored_dual)(program)
            if multipliers is None:
                installed = "CLARABEL" in _cvxpy().installed_solvers()
                self.fallbacks.add(SDP_FAILED if installed else SDP_SOLVER_MISSING)
                break
            relaxed = relaxed_optimum(program, multipliers)
            if scaled.value(projected := _on_circle(relaxed)) >= scaled.value(reflection):
                return projected
            if np.abs(relaxed[program.linear != 0]).min(initial=1) < _INSIDE:
                self.fallbacks.add(SDP_NOT_TIGHT)
        return reflection


def sdp_step(quadratic: Quadratic, reflection: Complexes) -> Complexes:
    """Take one `SdpStep`, without its record of fallbacks."""
    return SdpStep()(quadratic, reflection)
