import json
from pathlib import Path

import pytest

import irsctl
from irsctl.runs.store import load_run
from irsctl_drivers.interfaces import DeviceError
from tests.bench.benches import bench_file, edit, emulated


def test_a_small_budget_reports_no_error_and_says_why():
    result = irsctl.calibrate(bench_file(), budget=20)
    assert result["users"]["user1"]["check_rms_db"] is None
    assert any("error was not measured" in note for note in result["notes"])


def test_bursts_calibrate_in_few_readings_and_the_wiring_is_left_alone():
    result = irsctl.calibrate(path := bench_file())
    user = result["users"]["user1"]
    assert (result["readings"] < 64, result["suggested_wiring"]) == (True, None)
    assert user["random_mean_error_db"] < 0.5
    low, high = user["check_rms_interval_db"]
    assert 0 < low < user["check_rms_db"] < high < 4 * user["check_rms_db"]
    assert irsctl.beam("user1", path)["reused"]


def test_the_snr_is_that_of_random_patterns_and_not_of_beams():
    found = [irsctl.calibrate(bench_file(size=16, room={"snr_db": 20}), seed=seed) for seed in range(3)]
    assert 14 < sorted(each["users"]["user1"]["snr_db"] for each in found)[1] < 26


@pytest.mark.parametrize("budget", [None, 400])
def test_a_strong_direct_path_does_not_hide_the_surface(budget):
    path = bench_file(size=16, room={"direct": 400, "snr_db": 20})
    assert irsctl.calibrate(path, budget=budget)["users"]["user1"]["problem"] is None


def test_a_surface_with_no_effect_is_refused():
    with pytest.raises(DeviceError, match="no effect"):
        irsctl.calibrate(bench_file(size=4, room={"dead": 1.0}), budget=100)
    assert len(load_run().power_db) <= 100


def test_a_serpentine_panel_that_is_declared_plain_gets_its_wiring(cli):
    room = {"positions_m": {"user1": [2.5, 0.0, 3.0]}}
    with emulated(bench_file(surface={"wiring": "serpentine"}, room=room)):
        edit("bench.toml", 'wiring = "serpentine"', "")
        result = cli("calibrate", "--json").json
    assert result["suggested_wiring"] == "serpentine"
    assert any('`wiring = "serpentine"`' in note for note in result["notes"])


def test_a_panel_s_coupling_is_saved_and_serves_in_another_room():
    def bench(seed, coupling=0.8):
        return bench_file(
            size=6, users=("user1", "user2"), room={"coupling": coupling, "snr_db": 30, "seed": seed}
        )

    result = irsctl.calibrate(bench(0))
    assert result["readings"] <= 2048 and result["suggested_wiring"] is None
    assert json.loads(Path(result["coupling"]).read_bytes())["format"] == "irsctl-coupling"
    assert irsctl.beam("user2", bench(0))["reused"]
    irsctl.calibrate(bench(0), budget=12)  # too few readings to overrule what is saved

    moved = irsctl.beam("user1", bench(1), budget=100)
    assert not moved["reused"]
    assert "multiport" in load_run().result.models["user1"]

    assert irsctl.calibrate(bench(0, coupling=0))["coupling"] is None
    assert not Path(result["coupling"]).exists()
