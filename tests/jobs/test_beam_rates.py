"""The SINRs and rates that `beam` reports, against the room's truth."""

import numpy as np
import pytest

import irsctl
from benchmarks.two_timescale import run
from irsctl.config.file import load_bench
from irsctl.sim.room import Room
from irsctl_units.decibels import db_to_power, power_to_db
from tests.bench.benches import bench_file

CARRIER = {"transmitter": {"driver": "sim"}}


def true_snr_db(path, result, user="user1"):
    room = Room(load_bench(path))
    return room.true_gain_db(user, [np.array(result["states"]["panel"])]) - power_to_db(room.noise_mw(user))


def test_with_a_transmitter_the_sinr_is_true_and_varies_by_under_2_db_between_seeds():
    path = bench_file(size=4, **CARRIER)
    results = [irsctl.beam("user1", path, method="ucmo", fresh=True, seed=seed) for seed in range(4)]
    assert np.ptp([result["sinr_db"] for result in results]) < 2
    for result in results:
        assert result["sinr_db"] == pytest.approx(true_snr_db(path, result), abs=1)
        assert 0 < result["sinr_error_db"] < 2.5


def test_without_a_known_noise_there_is_no_sinr_and_a_note_says_what_would_give_one():
    result = irsctl.beam("user1", bench_file(size=4), method="ao")
    rates = ("sinr_db", "predicted_sinr_db", "sum_rate", "start_rate", "method_rate", "predicted_sum_rate")
    assert [result[key] for key in rates] == [None] * len(rates)
    assert any("[transmitter]" in note and "noise_db" in note for note in result["notes"])


def test_without_a_transmitter_the_sinr_is_over_the_stated_noise():
    result = irsctl.beam("user1", bench_file(size=4, user={"noise_db": -80}), method="ao")
    assert result["sinr_db"] == pytest.approx(result["power_db"] + 80, abs=0.05)


@pytest.mark.parametrize("method", ["auto", "ao", "greedy"])
def test_two_targets_on_one_antenna_get_the_rate_of_taking_turns(cli, method):
    path = bench_file("bench.toml", size=4, users=["a", "b"], **CARRIER)
    result = irsctl.beam(["a", "b"], method=method)
    alone = [np.log2(1 + db_to_power(true_snr_db(path, result, user))) for user in "ab"]
    assert (result["sum_rate"], result["shares"]) == (pytest.approx(np.mean(alone), abs=0.4), [0.5, 0.5])
    if method == "greedy":
        assert "taking turns" in cli("beam", "--target", "a", "--target", "b", "--method", method).out


def test_as_published_reaches_the_solver_and_is_refused_where_there_is_none(cli):
    bench_file("bench.toml", size=4, surface={"bits": 2}, **CARRIER)
    result = cli("beam", "--target", "user1", "--method", "ucmo", "--as-published", "--json").json
    assert result["start_rate"] + 0.2 < result["method_rate"] == result["predicted_sum_rate"]
    assert (result["as_published"], result["fallbacks"]) == (True, [])
    assert "no published form" in cli("beam", "--target", "user1", "--as-published").err


def test_the_example_bench_measures_within_5_percent_of_two_timescales_on_the_true_channel():
    result, truth = run("fading-mimo.toml", {})
    own, best = truth.rates(result, 200)
    rates = result["two_timescale"]["rates"]
    assert result["sum_rate"] == rates["svd-zf"] == pytest.approx(own, rel=0.05)
    assert own > 0.95 * best
    assert max(rates["svd"], rates["random"]) + 1 < rates["svd-zf"] < rates["perfect"]


def test_the_two_channels_of_an_emulated_pluto_measure_their_frames_true_rate():
    result, truth = run("pluto-mimo.toml", {"scattering": "rich"}, {"rows": 2, "columns": 3}, budget=560)
    own = truth.rates(result, 200)[0]
    assert result["sum_rate"] == pytest.approx(own, abs=2 * result["sum_rate_error"])
    assert result["sum_rate_error"] < 0.12 * own


def test_two_timescales_are_refused_where_the_receivers_give_no_phase():
    with pytest.raises(ValueError, match="coherent = true"):
        irsctl.beam(["a", "b"], bench_file(users=["a", "b"], **CARRIER), method="two-timescale")


def test_one_antenna_at_each_end_gets_one_stream_and_a_note_on_averaging():
    path = bench_file(size=3, user={"coherent": True, "averages": 2}, room={"snr_db": 30}, **CARRIER)
    result = irsctl.beam("user1", path, method="two-timescale", budget=200)
    (stream,) = result["two_timescale"]["streams"]
    assert stream["sinr_db"] == pytest.approx(true_snr_db(path, result), abs=1)
    assert any("averages = 1" in note for note in result["notes"])
