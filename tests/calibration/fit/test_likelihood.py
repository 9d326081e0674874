"""The likelihood, and what readings show before any fit, against SciPy and numerical derivatives."""

import numpy as np
import pytest
from scipy import stats

from irsctl.channel.fading import complex_normal
from irsctl_calibration.fit.likelihood import robust_cost, robust_weights, standard_errors
from irsctl_calibration.fit.readings import Readings, find_cutoff


def readings_of(values, states=None):
    states = np.arange(len(values), dtype=np.uint8)[:, None] if states is None else states
    return Readings(states, np.asarray(values, float), np.zeros(len(values)))


def test_a_reading_on_the_cutoff_counts_as_the_chance_of_anything_lower():
    readings, expected = readings_of([1, 1, 1, 1, 2, 3]), np.array([0.2, 0.9, 1.1, 2, 2.5, 2.9])
    errors, slopes = standard_errors(readings, expected, np.full(6, 4.0))
    assert errors[:4] ** 2 == pytest.approx(-2 * stats.norm.logcdf(1, expected[:4], 0.25))
    assert errors[4:] == pytest.approx([-2, 0.4])
    nudged = standard_errors(readings, expected + 1e-7, np.full(6, 4.0))[0]
    assert slopes == pytest.approx((errors - nudged) / 1e-7, rel=1e-4)


@pytest.mark.parametrize("error", [0.5, -2.9, 3.5, -40])
def test_the_robust_weight_is_the_gradient_of_the_robust_cost(error):
    errors = np.array([error], float)
    slope = (robust_cost(errors + 1e-6) - robust_cost(errors - 1e-6)) / 2e-6
    assert slope == pytest.approx(2 * error * robust_weights(errors, 1.0)[0], rel=1e-5)
    assert (robust_weights(errors, 1.0)[0] == 1) == (abs(error) < 3)


def test_a_cutoff_is_found_where_there_is_one_and_hardly_ever_elsewhere():
    fading = np.abs(complex_normal(np.random.default_rng(0), (100, 64)))
    assert [find_cutoff(np.maximum(each, 0.7)) for each in fading] == pytest.approx([0.7] * 100, rel=0.04)
    assert np.mean([find_cutoff(each) > 0 for each in fading]) < 0.08


@pytest.mark.parametrize(("noise", "least", "most"), [(0.1, 0, 0.05), (5, 0.6, 1)])
def test_repeats_show_whether_random_patterns_read_only_noise(noise, least, most):
    rng, chances = np.random.default_rng(0), []
    patterns = np.append(np.arange(32), np.arange(6)).astype(np.uint8)
    for _ in range(40):
        fields = complex_normal(rng, (32,))[patterns] + noise * complex_normal(rng, (38,))
        chances.append(readings_of(np.abs(fields), patterns[:, None]).noise_chance)
    assert least <= np.median(chances) <= most
