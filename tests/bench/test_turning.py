import time

import pytest

import irsctl
from irsctl.runs.store import load_run
from tests.bench.benches import bench_file
from tests.bench.fakes import Table, register


@pytest.fixture
def table(mocker):
    return register(mocker, "positioner", Table)


def connect(**keys):
    positioner = {"driver": "fake", "settle_s": 0, **keys}
    return irsctl.connect(bench_file(positioner=positioner, transmitter={"driver": "sim"}))


@pytest.mark.parametrize(("keys", "stops_at"), [({}, 9.85), ({"tolerance_deg": 1.5}, 9)])
def test_a_turn_ends_only_within_the_tolerance(table, mocker, keys, stops_at):
    mocker.patch.object(table, "path", return_value=[3, 6, 9, 9.7, 9.85, 10])
    with connect(**keys) as bench:
        bench.turn(10)
        assert table.latest[0] == stops_at


def test_an_overshoot_starts_the_settling_time_again(table, mocker):
    mocker.patch.object(table, "path", return_value=[10, 11, 12, 11, 10.1])
    with connect(settle_s=0.5) as bench:
        began = time.perf_counter()
        bench.turn(10)
        assert table.latest[0] == 10.1
        assert table.latest[1] - began > 0.5 + 4 * 0.02


def test_a_table_may_report_a_negative_angle_as_its_turn_from_north(table, mocker):
    mocker.patch.object(table, "path", return_value=[0, 355, 350])
    with connect() as bench:
        bench.turn(-10)
        assert bench.measure().azimuth_deg == -10


@pytest.mark.parametrize("azimuth", [61, -60.5, float("nan"), "left"])
def test_an_angle_beyond_the_limits_is_never_asked_of_the_table(table, azimuth):
    with connect(limits_deg=[-60, 60]) as bench, pytest.raises(ValueError, match=r"limits|number"):
        bench.turn(azimuth)
    assert table.calls == ["open", "close"]


def test_a_stall_is_a_fault_that_stops_the_table_after_one_more_try(table, mocker):
    mocker.patch.object(table, "path", return_value=[1, 4])
    with connect(stall_s=0.05) as bench:
        bench.measure()
        with pytest.raises(irsctl.DeviceError, match="stalled at 4 degrees on its way to 10"):
            bench.turn(10)
        assert table.calls[1:5] == [10, "stop", 10, "stop"]
        assert (bench.azimuth_deg, bench.carrier) == (None, False)
    assert [event.device for _, event in load_run().events if event.kind == "fault"] == ["positioner"] * 2


def test_an_interrupt_stops_the_table_and_the_turn_is_not_taken_up_again(table, mocker):
    with connect() as bench:
        azimuth = mocker.patch.object(table, "azimuth", side_effect=KeyboardInterrupt)
        with pytest.raises(KeyboardInterrupt):
            bench.turn(10)
        mocker.stop(azimuth)
        assert table.calls == ["open", 10, "stop"]
        assert bench.measure().azimuth_deg is None
    assert table.calls.count(10) == 1


def test_a_reading_during_which_the_table_slipped_is_taken_again(table, mocker):
    mocker.patch.object(table, "path", side_effect=[[10, 13], [10]])
    with connect() as bench:
        bench.turn(10)
        bench.measure()
    assert table.calls == ["open", 10, 10, "stop", "close"]
    assert len(load_run().readings) == 1


def test_a_table_that_cannot_be_stopped_is_announced_and_the_carrier_still_goes_off(table, mocker):
    mocker.patch.object(table, "stop", side_effect=irsctl.DeviceError("gone."))
    mocker.patch("irsctl.bench.devices._STOP_PATIENCE_S", 0)
    with pytest.raises(irsctl.DeviceError, match="TABLE MAY STILL BE TURNING"), connect() as bench:
        bench.turn(10)
        bench.measure()
    assert bench.carrier is False


def test_safe_stops_the_table_and_a_search_leaves_it_alone(table, cli):
    path = bench_file(positioner={"driver": "fake"})
    irsctl.beam("user1", path, budget=8)
    assert table.calls == []
    assert "positioner" in cli("safe", "--bench", path, "--json").json["off"]
    assert table.calls == ["open", "stop", "close"]


@pytest.mark.parametrize(
    ("path", "stopped_at"),
    [(range(0, 351, 2), 8), (range(0, -90, -2), -20), ([0, -5, -9, *range(0, 351, 2)], 2)],
    ids=["the long way", "past its goal", "back again"],
)
def test_a_table_that_moves_away_is_stopped_and_not_sent_again(table, mocker, path, stopped_at):
    mocker.patch.object(table, "path", return_value=[each for each in path if each != -10])
    with connect() as bench:
        with pytest.raises(irsctl.DeviceError, match="moved away from -10 degrees"):
            bench.turn(-10)
        assert (table.calls[:3], table.latest[0]) == (["open", -10, "stop"], stopped_at)
        assert bench.measure().azimuth_deg is None
    assert table.calls.count(-10) == 1


def test_a_table_that_runs_off_after_a_slip_is_not_sent_again(table, mocker):
    mocker.patch.object(table, "path", side_effect=[[10, 13], range(13, 300, 2)])
    with connect(stall_s=0.2) as bench:
        bench.turn(10)
        with pytest.raises(irsctl.DeviceError, match="moved away"):
            bench.measure()
    assert table.calls[:4] == ["open", 10, 10, "stop"]
    assert (table.calls.count(10), load_run().readings) == (2, [])


def test_the_last_target_shows_that_a_table_at_355_must_not_go_back_to_0(table, mocker):
    mocker.patch.object(table, "path", side_effect=[[0, 355], range(355, -1, -5)])
    with connect() as bench:
        bench.turn(-5)
        with pytest.raises(irsctl.DeviceError, match="moved away"):
            bench.turn(0)
    assert table.latest[0] == 340


@pytest.mark.parametrize(
    ("target", "path"),
    [(100, [270, 275, 280, 285, 350, 30, 100]), (10, [0, 2, 200, 4, 10]), (10, [0, 14, 13, 10])],
    ids=["from -90, reported as 270", "one garbled report", "overshoot"],
)
def test_a_table_on_its_way_is_not_taken_to_be_moving_away(table, mocker, target, path):
    mocker.patch.object(table, "path", return_value=path)
    with connect() as bench:
        bench.turn(target)
    assert table.calls.count(target) == 1


@pytest.mark.parametrize(("target", "path"), [(2.7, [1, 2]), (3, [1, 2]), (0.5, [0]), (10, [8])])
def test_a_table_may_rest_within_one_of_its_steps(table, mocker, target, path):
    mocker.patch.object(table, "path", return_value=path)
    with connect(stall_s=0.05) as bench:
        bench.turn(target)
        assert bench.measure().azimuth_deg == target
        assert "may be off by a step" in bench.notes[0]
    assert table.calls.count(target) == 1


@pytest.mark.parametrize(
    ("target", "path", "keys"),
    [
        (2.7, [0.9, 2], {}),
        (1, [0], {}),
        (4, [1, 2], {}),
        (12, [4, 8], {}),
        (2.5, [1, 2], {"tolerance_deg": 0.2}),
    ],
    ids=["no steps", "never moved", "two steps short", "a large step short", "the user's tolerance"],
)
def test_steps_do_not_excuse_a_stall(table, mocker, target, path, keys):
    mocker.patch.object(table, "path", return_value=path)
    with connect(stall_s=0.05, **keys) as bench, pytest.raises(irsctl.DeviceError, match="stalled"):
        bench.turn(target)
