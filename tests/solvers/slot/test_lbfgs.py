import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

from irsctl.solvers.slot import lbfgs


def rosenbrock(points, rows):
    return rosen(points.T), rosen_der(points.T).T


def test_the_inverse_hessian_is_that_of_the_bfgs_recursion_over_the_last_eight_pairs():
    rng = np.random.default_rng(0)
    steps, gradient = rng.normal(size=(11, 12)), rng.normal(size=(1, 12))
    changes = steps * np.linspace(1, 5, 12)
    changes[6] *= -1  # negative curvature, which must be left out
    estimates = lbfgs._InverseHessians(gradient)
    for step, change in zip(steps, changes, strict=True):
        estimates.add(step[None], change[None])
    inverse = np.eye(12) * (steps[-1] @ changes[-1]) / (changes[-1] @ changes[-1])
    for step, change in ((steps[index], changes[index]) for index in (3, 4, 5, 7, 8, 9, 10)):
        update = np.eye(12) - np.outer(step, change) / (step @ change)
        inverse = update @ inverse @ update.T + np.outer(step, step) / (step @ change)
    assert estimates.times(gradient)[0] == pytest.approx(inverse @ gradient[0])


def test_every_start_descends_to_the_minimum_of_rosenbrocks_function():
    minima = lbfgs.minimise(rosenbrock, np.random.default_rng(0).uniform(-2, 2, (20, 2)), 1e-14)
    assert minima.points == pytest.approx(np.ones((20, 2)), abs=1e-4)
    assert np.all(np.diff(minima.values, axis=0) <= 0)
    assert (len(minima.values) < 200, len(minima.unfinished)) == (True, 0)


def test_the_best_start_is_finished_and_the_limit_is_reported(monkeypatch):
    starts = np.array([[-1.2, 1], [2, -2]])
    assert lbfgs.minimise(rosenbrock, starts, 0.1, finish_best=True).values[-1].min() < 1e-8
    monkeypatch.setattr(lbfgs, "MAX_EVALUATIONS", 3)
    assert lbfgs.minimise(rosenbrock, starts, 1e-9).unfinished.tolist() == [0, 1]
