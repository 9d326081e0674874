"""What `check` makes of rooms that are hard, but sound."""

import pytest

from tests.bench.benches import bench_file


def test_a_direct_path_that_drowns_random_patterns_is_no_fault(cli):
    bench_file("bench.toml", size=16, room={"direct": 400})
    assert cli("check", "--json").json["ok"]


def test_a_surface_that_does_nothing_is_a_fault(cli):
    bench_file("bench.toml", size=4, room={"dead": 1})
    ran = cli("check")
    assert ran.code == 1
    assert "user1" in ran.err


@pytest.mark.parametrize("rate", [0, 20])
def test_drift_is_measured_and_a_strong_one_is_warned_of(cli, rate):
    bench_file("bench.toml", size=4, room={"drift_db_per_min": rate, "snr_db": 40})
    summary = cli("check", "--json").json
    user = summary["users"]["user1"]
    assert abs(abs(user["drift_db_per_min"]) - rate) < 2 * user["drift_error_db_per_min"] + 0.1 * rate
    assert any("drifts" in note for note in summary["notes"]) == bool(rate)
