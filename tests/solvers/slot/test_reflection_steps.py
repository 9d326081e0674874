import numpy as np
import pytest

from irsctl.channel.fading import complex_normal
from irsctl.solvers.slot.reflection_steps import (
    SDP_NOT_TIGHT,
    Quadratic,
    SdpStep,
    factored_dual,
    full_dual,
    gradient_step,
    majorised_step,
    manifold_step,
    relaxed_optimum,
)
from tests.solvers.slot.links import on_circles


def planted(elements, rng):
    """A quadratic, and the point that meets its KKT conditions with positive multipliers: the optimum."""
    factor, optimum = 0.3 * complex_normal(rng, (elements, 4)), on_circles(rng, elements)
    multipliers = rng.uniform(1, 3, elements)
    return (
        Quadratic(factor, factor @ (factor.conj().T @ optimum) + multipliers * optimum),
        optimum,
        multipliers,
    )


@pytest.mark.parametrize("dual", [full_dual, factored_dual])
def test_the_dual_sdp_finds_the_multipliers_and_closes_the_gap(dual):
    quadratic, optimum, multipliers = planted(8, np.random.default_rng(0))
    found = dual(quadratic)
    assert found == pytest.approx(multipliers, abs=5e-3)
    assert relaxed_optimum(quadratic, found) == pytest.approx(optimum, abs=5e-3)
    matrix = quadratic.factor @ quadratic.factor.conj().T + np.diag(found)
    bound = np.vdot(quadratic.linear, np.linalg.solve(matrix, quadratic.linear)).real + found.sum()
    assert quadratic.value(optimum) == pytest.approx(bound, rel=1e-5)


@pytest.mark.parametrize("elements", [8, 40])
def test_one_sdp_step_reaches_the_optimum_from_the_opposite_point(elements):
    quadratic, optimum, _ = planted(elements, np.random.default_rng(0))
    step = SdpStep()
    assert step(quadratic, -optimum) == pytest.approx(optimum, abs=5e-3)
    assert not step.fallbacks


def test_an_sdp_step_keeps_a_point_that_beats_the_projection_and_says_so():
    # -|x1 + x2 - 1|^2: the relaxation's (0.5, 0.5) projects to (1, 1), while +/-60 degrees is exact.
    quadratic, exact = (
        Quadratic(np.ones((2, 1), complex), np.ones(2, complex)),
        np.exp([1j, -1j] * np.array(np.pi / 3)),
    )
    step = SdpStep()
    assert step(quadratic, exact) == pytest.approx(exact)
    assert step.fallbacks == {SDP_NOT_TIGHT}


@pytest.mark.parametrize("step", [majorised_step, manifold_step, gradient_step])
def test_a_local_step_converges_to_the_planted_optimum(step):
    rng = np.random.default_rng(0)
    quadratic, optimum, _ = planted(20, rng)
    reflection = optimum * np.exp(1j * rng.uniform(-1, 1, 20))
    for _ in range(6):
        reflection = step(quadratic, reflection)
    assert reflection == pytest.approx(optimum, abs=1e-2)


@pytest.mark.parametrize("step", [majorised_step, manifold_step, gradient_step])
@pytest.mark.parametrize("curvature", [1e-3, 1, 30])
def test_a_local_step_never_lowers_the_value(step, curvature):
    rng = np.random.default_rng(0)
    quadratic = Quadratic(curvature * complex_normal(rng, (12, 4)), complex_normal(rng, (12,)))
    points = [on_circles(rng, 12)]
    for _ in range(4):
        points.append(step(quadratic, points[-1]))
    gains = np.diff([quadratic.value(point) for point in points])
    assert (gains[0] > 0, gains.min() > -1e-9, np.abs(points[-1])) == (True, True, pytest.approx(1))


def test_the_majorisers_diagonal_bounds_the_matrix():
    quadratic = planted(10, np.random.default_rng(0))[0]
    slack = np.diag(quadratic.curvatures) - quadratic.factor @ quadratic.factor.conj().T
    assert np.linalg.eigvalsh(slack)[0] == pytest.approx(0, abs=1e-12)
