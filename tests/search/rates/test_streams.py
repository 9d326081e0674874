"""SINRs and rates from readings, and their errors."""

import numpy as np
import pytest

from irsctl.channel.fading import complex_normal
from irsctl.search.protocol import Beam, drive
from irsctl.search.rates.noise import Noise, mean_with_error
from irsctl.search.rates.streams import StreamReadings, read_streams, stream_sinr
from irsctl.search.rates.summary import rate_summary
from irsctl_units.decibels import power_to_db
from tests.search.rates.rooms import answer


def test_streams_read_at_full_power_give_the_sinrs_in_service():
    channel, noise = np.array([[4, 1j], [2, 6]]), np.array([0.5, 2.0])

    def observe(probe):
        assert np.linalg.norm(probe.precoder) == pytest.approx(1)
        return answer(probe, np.sqrt(np.abs(channel @ probe.precoder) ** 2 + noise))

    read = drive(read_streams(np.zeros(1, np.uint8), np.diag(np.sqrt([0.75, 0.25])), 2, "verify"), observe)
    assert stream_sinr(read.powers(noise), noise) == pytest.approx([12 / (0.25 + 0.5), 9 / (3 + 2)])
    assert read.total(noise) == pytest.approx([12 + 0.25 + 0.5, 9 + 3 + 2])


def test_the_sinrs_error_covers_the_truth_in_about_95_percent_of_runs():
    rng, amplitudes, shares = np.random.default_rng(0), np.array([[20, 2], [1, 10]]), np.array([0.6, 0.4])
    true_db, floor, inside = power_to_db(stream_sinr(amplitudes**2 * shares, np.ones(2))), np.ones(2), []
    for _ in range(300):
        read = StreamReadings(np.abs(amplitudes + complex_normal(rng, (20, 2, 2))) ** 2, shares)
        error_db = read.sinr_error_db([0, 1], Noise(floor, np.zeros(2)), floor)
        inside.append(np.abs(power_to_db(stream_sinr(read.powers(floor), floor)) - true_db) < error_db)
    assert 0.9 < np.mean(inside) < 0.985


def test_a_mean_has_students_interval():
    mean, error = mean_with_error(np.array([[9.0], [10.0], [11.0]]), 1.0)
    assert (mean[0], error[0]) == pytest.approx((10, 4.303 / np.sqrt(3) / 10), rel=1e-3)


@pytest.mark.parametrize(("precoder", "rate", "shares"), [(None, 5.5, [0.5, 0.5]), (np.eye(2), 11, None)])
def test_targets_take_turns_unless_a_precoder_separates_them(precoder, rate, shares):
    sinr_db, none = power_to_db(np.array([15.0, 7.0])), np.zeros(2)
    beam = Beam(none, none, none, none, "", precoder=precoder, sinr_db=sinr_db, sinr_error_db=none)
    summary = rate_summary(beam, [2.0, 1.0])
    assert (summary["sum_rate"], summary["shares"]) == (pytest.approx(rate), shares)
