"""The fit against closed forms, and against links whose truth is known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from irsctl.channel.fading import complex_normal
from irsctl_calibration.fit.descent import Descent, Lifted, _Objective
from irsctl_calibration.fit.inference import extend, refine, step
from irsctl_calibration.fit.link_fit import fit_link
from irsctl_calibration.fit.parameters import Elements, Parameters
from irsctl_calibration.fit.readings import Readings
from irsctl_calibration.fit.state import FitState, Variances
from irsctl_calibration.model.link import LinkModel
from irsctl_units.decibels import amplitude_to_db

ONE_BIT, TWO_BITS, SIZE = np.array([1, -1], complex), 1j ** np.arange(4), 12


def link_readings(rng, count, cell=ONE_BIT, noise=0.03):
    """Return patterns, their fields without and with noise, and the gains. A typical field is about 1."""
    gains = 0.8 * np.exp(2j * np.pi * rng.random(SIZE)) / SIZE**0.5
    states = rng.integers(len(cell), size=(count, SIZE), dtype=np.uint8)
    fields = 0.6 + cell[states] @ gains
    return states, fields, fields + noise * complex_normal(rng, (count,)), gains


def first_state(count, gains=0.0, cell=ONE_BIT, noise=0.01):
    parameters = Parameters.start(Elements((cell,), (SIZE,), np.ones(SIZE)), 0.6, gains)
    return FitState.start(parameters, Variances(np.array([0.05]), noise, jitter=0), count, 0.0)


def test_on_complex_readings_one_step_gives_the_gaussian_evidence():
    states, _, values, _ = link_readings(np.random.default_rng(0), 9)
    fit = step(first_state(9), Readings(states, values, np.zeros(9)))
    covariance = 0.5**2 + 0.05 / 2 * (ONE_BIT[states] @ ONE_BIT[states].T).real + 0.01 * np.eye(9)
    density = stats.multivariate_normal(cov=covariance).logpdf([values.real, values.imag]).sum()
    assert fit.log_evidence == pytest.approx(density + 9 * np.log(2 * np.pi))


def test_held_out_errors_are_those_of_fits_without_each_reading():
    states, _, values, _ = link_readings(np.random.default_rng(0), 9)
    readings = Readings(states, values, np.zeros(9))
    others = [step(first_state(8), readings.take(np.arange(9) != row)).parameters for row in range(9)]
    errors = values - [parameters.field(pattern) for parameters, pattern in zip(others, states, strict=True)]
    assert step(first_state(9), readings).held_out_errors == pytest.approx(errors.view(float))


def test_the_variances_move_to_the_true_ones():
    rng = np.random.default_rng(0)
    states, _, values, _ = link_readings(rng, 600, noise=0.1)
    state = first_state(600, noise=0.3)
    state = replace(state, variances=replace(state.variances, diffuse=np.array([3.0])))
    found = refine(state, Readings(states, values, np.zeros(600)), rng, 8).state.variances
    assert (found.noise, found.diffuse[0]) == pytest.approx((0.1**2 / 2, 0.8**2 / SIZE), rel=0.2)


def test_the_stated_spread_of_the_gains_is_their_error():
    rng, ratios = np.random.default_rng(0), []
    for _ in range(10):
        states, _, values, gains = link_readings(rng, 80, noise=0.1)
        link = refine(first_state(80), Readings(states, values, np.zeros(80)), rng, 4).link(1.0, rng)
        ratios.append(np.mean(np.abs(link.gains - gains) ** 2 / link.spread**2))
    assert np.mean(ratios) == pytest.approx(1, abs=0.45)


def test_the_quadrature_variance_is_that_of_the_posterior_across_each_field():
    rng = np.random.default_rng(0)
    states, _, values, gains = link_readings(rng, 16, TWO_BITS)
    fit = refine(first_state(16, gains, TWO_BITS), Readings(states, np.abs(values), np.zeros(16)), rng, 12)
    offsets, errors = fit.deviations(rng, 2000)
    fields, reflections = fit.parameters.response(states)
    across = ((offsets + reflections @ errors.T) * (abs(fields) / fields)[:, None]).imag
    assert fit.state.quadrature_variance.mean() == pytest.approx(np.mean(across**2), rel=0.5)


def test_an_outlier_among_new_readings_loses_its_weight():
    rng = np.random.default_rng(0)
    states, _, values, gains = link_readings(rng, 110)
    readings = Readings(states, np.abs(values) + 2 * (np.arange(110) == 105), np.zeros(110))
    fit = refine(first_state(100, gains), readings.take(np.arange(100)), rng, 3)
    for state in (extended := extend(fit, readings, rng), refine(extended, readings, rng, 2).state):
        assert (state.robust_weights[105] < 0.01, np.median(state.robust_weights[100:])) == (True, 1)


def test_the_descent_follows_the_gradient_of_its_cost():
    rng = np.random.default_rng(0)
    states, _, values, gains = link_readings(rng, 60, TWO_BITS)
    state = first_state(60, gains, TWO_BITS)
    start = Lifted(state.parameters.changed(floor=0.1), state.variances, 0.1 * complex_normal(rng, (13, 1)))
    descent = Descent(state.parameters.elements, Readings(states, np.abs(values), np.zeros(60)))
    objective = _Objective(descent, start, 0.1)
    point = 0.3 * rng.normal(size=objective.size)
    slopes = [(objective(point + h)[0] - objective(point - h)[0]) / 0.02 for h in 0.01 * np.eye(len(point))]
    assert objective(point)[1] == pytest.approx(slopes, abs=0.03)


RECEIVERS = {
    "linear": lambda amplitude: amplitude,
    "floor": lambda amplitude: np.hypot(amplitude, 0.7),
    "cut-off": lambda amplitude: np.maximum(amplitude, 0.8),
    "compressing": lambda amplitude: amplitude / np.sqrt(1 + 0.25 * amplitude**2),
}


@pytest.mark.parametrize("receiver", RECEIVERS)
def test_unseen_readings_are_predicted_whatever_the_receiver_does(receiver):
    rng, errors_db, compressions = np.random.default_rng(0), [], []
    for _ in range(3):
        states, fields, values, _ = link_readings(rng, 400, TWO_BITS, 0.01)
        link = fit_link(
            states[:300], 50 * RECEIVERS[receiver](np.abs(values[:300])), (TWO_BITS,), (SIZE,), rng
        )
        link, true = LinkModel.from_json(link.to_json()), 50 * RECEIVERS[receiver](np.abs(fields[300:]))
        errors_db.append(np.median(np.abs(link.power_db(states[300:]) - amplitude_to_db(true))))
        compressions.append(link.compression * 50**2)
    assert np.median(errors_db) < 0.05
    assert np.median(compressions) == pytest.approx(0.25 * (receiver == "compressing"), rel=0.15)
