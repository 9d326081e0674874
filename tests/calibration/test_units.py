"""Decibels, and numbers as they are shown."""

import numpy as np
import pytest

from irsctl_units.decibels import amplitude_to_db, db_to_amplitude, db_to_power, mean_db, power_to_db
from irsctl_units.wording import counted, duration, level, with_error


def test_powers_and_amplitudes_convert_both_ways():
    assert (power_to_db(100.0), amplitude_to_db(6 + 8j)) == pytest.approx((20, 20))
    assert (db_to_power(20.0), db_to_amplitude(20.0)) == pytest.approx((100, 10))
    assert np.isfinite(power_to_db(0.0))
    assert mean_db([0, -300]) == pytest.approx(-3.0103)


def test_wording():
    assert (counted(1, "device fault"), counted(1200, "reading")) == ("1 device fault", "1,200 readings")
    assert (level(-0.04, "dB"), level(-0.04, "dB", "+.1f"), level(np.nan, "dB")) == ("0.0 dB", "+0.0 dB", "-")
    assert with_error(-0.01, 0.001, "dB") == "0.0 +/- 0.1 dB"
    assert with_error(18.84, 0.41, "dB") == "18.8 +/- 0.5 dB"
    assert [duration(each) for each in (1.23, 600, 7500)] == ["1.2 s", "10 min", "2 h 5 min"]
