from benchmarks.kills import killed_and_resumed
from benchmarks.soak import soak
from irsctl_drivers.boards.serial_board import SerialBoard


def test_a_short_soak_pairs_every_reading_with_its_pattern():
    found = soak(600, 0.08)
    assert (found["recorded"], found["wrong"]) == (600, 0)
    assert found["kinds injected"] >= 15


def test_the_soak_does_notice_wrong_readings(mocker):
    mocker.patch.object(SerialBoard, "confirm")
    mocker.patch("benchmarks.soak.fault_rates", return_value={"board-wrong-digit": 0.2})
    assert soak(40, 0)["wrong"] > 0


def test_a_killed_run_loses_at_most_the_reading_in_flight(tmp_path, monkeypatch):
    monkeypatch.setenv("IRSCTL_RUNS", "restored afterwards")
    kept, lost, shortfall_db = killed_and_resumed(0, tmp_path)
    assert kept > 0
    assert lost <= 1
    assert shortfall_db < 1
