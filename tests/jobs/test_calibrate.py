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
    assert 0 < user["check_error_db"] < 3 * user["check_rms_db"]
    assert irsctl.beam("user1", path)["reused"]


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
