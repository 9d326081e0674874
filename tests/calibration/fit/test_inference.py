"""The fitting core against closed forms and numerical derivatives."""

from dataclasses import replace

import numpy as np
import pytest

from irsctl.search.adaptive.aperture import apertures_of
from irsctl.search.protocol import Panel
from irsctl_calibration.fit.gaussian import Gaussian
from irsctl_calibration.fit.parameters import Elements, Parameters
from irsctl_calibration.fit.pattern_matrix import PatternMatrix
from irsctl_calibration.fit.readings import Readings
from irsctl_calibration.fit.state import FitState, Linearised, Variances


@pytest.mark.parametrize("shape", [(5, 9), (9, 5)])
def test_the_posterior_is_the_textbook_one_in_either_form(shape):
    rng = np.random.default_rng(0)
    design, readings = rng.normal(size=shape), rng.normal(size=shape[0])
    covariance, gaussian = np.linalg.inv(np.eye(shape[1]) + design.T @ design), Gaussian(design)
    assert gaussian.mean(readings) == pytest.approx(covariance @ design.T @ readings)
    assert gaussian.determined_share == pytest.approx(1 - np.diag(covariance))
    assert gaussian.residual_share == pytest.approx(1 - np.diag(design @ covariance @ design.T))
    assert gaussian.log_volume_ratio == pytest.approx(-np.linalg.slogdet(covariance)[1] / 2)
    assert np.cov(gaussian.deviations(rng, 40_000)) == pytest.approx(covariance, abs=0.02)


@pytest.mark.parametrize("coherent", [False, True])
def test_the_design_matrix_is_the_derivative_of_the_readings(coherent):
    rng, cell = np.random.default_rng(0), 1j ** np.arange(4)
    (aperture,) = apertures_of((Panel(4, 4, cell),))
    wave = aperture.wave(rng.normal(size=aperture.phases.shape[1]), 0.3 + 0.1j)
    parameters = Parameters.start(Elements((cell,), (16,), np.ones(16)), 1).with_wave(*wave)
    parameters = replace(parameters, values=parameters.values + 0.1 * rng.random(len(parameters.values)))
    assert parameters.floor and parameters.compression
    values = np.ones(12, complex if coherent else float)
    readings = Readings(rng.integers(4, size=(12, 16), dtype=np.uint8), values, np.linspace(1, 0, 12))
    linear = Linearised(FitState.start(parameters, Variances(np.ones(1)), 12, 0.1), readings)
    nudged = parameters.values + 1e-7 * np.eye(len(parameters.values))
    slopes = [(linear.errors - linear.errors_of(replace(parameters, values=each))) / 1e-7 for each in nudged]
    design = linear.design(np.ones(len(nudged)))
    assert design == pytest.approx(np.transpose(slopes), abs=1e-3)


def test_a_pattern_matrix_is_its_table_look_up_and_has_a_true_adjoint():
    rng = np.random.default_rng(0)
    states = rng.integers(4, size=(30, 7), dtype=np.uint8)
    steps, fields = rng.normal(size=(3, 7, 4)).view(complex), rng.normal(size=(30, 4)).view(complex)
    matrix, looked_up = PatternMatrix(states, 4), np.insert(steps, 0, 0, axis=0)[states, np.arange(7)].sum(1)
    assert matrix.fields(steps) == pytest.approx(looked_up - looked_up.mean(axis=0), abs=1e-5)
    assert np.vdot(fields, matrix.fields(steps)) == pytest.approx(
        np.vdot(matrix.adjoint(fields), steps), 1e-4
    )
