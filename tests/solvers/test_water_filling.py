import numpy as np
import pytest

from irsctl.solvers.water_filling import water_fill


def test_water_filling_meets_its_optimality_conditions():
    gains, weights = np.array([9.0, 0.1, 4, 0]), np.array([1, 2, 3, 1.0])
    powers = water_fill(gains, weights)
    slopes = weights * gains / (1 + gains * powers)
    assert (powers.sum(), slopes[0], powers[1], powers[3]) == pytest.approx((1, slopes[2], 0, 0))
    assert slopes[1] < slopes[0]
