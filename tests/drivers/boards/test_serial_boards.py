"""What both serial drivers must do, through real pyserial."""

import os
from contextlib import suppress

import numpy as np
import pytest

from irsctl_drivers.boards.serial_port import SerialPort
from irsctl_drivers.interfaces import DeviceError, SetupError
from tests.drivers.boards.hostile_replies import fuzz_drivers
from tests.drivers.boards.rig import DRIVERS, EMULATORS, rig

each_kind = pytest.mark.parametrize("kind", DRIVERS)
SHAPE = {"rows": 16, "columns": 16, "bits": 1}


def read_under(board, pattern, latched):
    """Do as the loop does. Returns what was latched during the reading that counted."""
    for attempt in range(6):
        with suppress(DeviceError):
            if attempt > 1:
                board.close()
                board.open()
            board.write(pattern)
            during_the_reading = latched[-1]
            board.confirm()
            return during_the_reading
    raise AssertionError("the driver never recovered")


@each_kind
@pytest.mark.parametrize("use_socket", [False, True])
@pytest.mark.parametrize(("rows", "columns"), [(16, 16), (3, 5), (24, 30)])
def test_a_pattern_is_latched_read_back_and_left_for_the_next_process(kind, use_socket, rows, columns):
    with rig(kind, rows, columns, use_socket=use_socket, serial_number=7) as bench:
        (pattern,) = bench.patterns(1)
        with bench.opened() as board:
            board.write(pattern)
            assert np.array_equal(bench.latched, [pattern])
            board.confirm()
        with bench.driver(timeout_s=10) as board:
            assert board.open()["serial_number"] == "7"
            board.confirm()
            assert np.array_equal(board.read_back(), pattern)
        assert len(bench.latched) == 1


@pytest.mark.parametrize(
    ("kind", "fault"), [(kind, name) for kind in DRIVERS for name in EMULATORS[kind].FAULTS]
)
def test_no_fault_pairs_a_reading_with_the_wrong_pattern(kind, fault):
    with rig(kind) as bench, bench.opened(timeout_s=0.15) as board:
        for turn in (0, 3, 4):
            bench.faults.inject(fault, after=turn)
        for pattern in bench.patterns(6):
            assert np.array_equal(read_under(board, pattern, bench.latched), pattern)
        assert bench.faults.fired == {fault: 3}


@each_kind
@pytest.mark.parametrize("use_socket", [False, True])
def test_mixed_faults(kind, use_socket):
    with rig(kind, bits=1 + (kind == "irsctl"), use_socket=use_socket) as bench:
        bench.faults.rates = dict.fromkeys(bench.emulator.FAULTS, 0.005)
        with bench.opened(timeout_s=0.1) as board:
            for pattern in bench.patterns(300):
                assert np.array_equal(read_under(board, pattern, bench.latched), pattern)
        assert len(bench.faults.fired) > 6


@each_kind
@pytest.mark.parametrize("fault", ["board-ignored", "board-late-reply", "board-deaf"])
def test_the_write_after_a_time_out_works_without_opening_again(kind, fault):
    with rig(kind) as bench, bench.opened(timeout_s=1) as board:
        first, second = bench.patterns(2)
        bench.faults.inject(fault)
        with pytest.raises(DeviceError):
            board.write(first)
        with pytest.raises(DeviceError, match="Write it again"):
            board.confirm()
        board.write(second)
        assert np.array_equal(bench.latched[-1], second)
        board.confirm()


@each_kind
@pytest.mark.parametrize("state", [0, 1])
def test_confirm_catches_a_reboot_just_after_the_acknowledgement(kind, state):
    with rig(kind, reboot_s=0) as bench, bench.opened() as board:
        bench.faults.inject("board-reboot")
        board.write(np.full(256, state, np.uint8))
        with pytest.raises(DeviceError, match="restarted"):
            board.confirm()


@each_kind
def test_ctrl_c_during_confirm_is_no_fault(kind, mocker):
    with rig(kind) as bench, bench.opened() as board:
        board.write(bench.patterns(1)[0])
        interrupted = mocker.patch.object(SerialPort, "receive", side_effect=KeyboardInterrupt)
        with pytest.raises(KeyboardInterrupt):
            board.confirm()
        mocker.stop(interrupted)
        board.confirm()


@each_kind
def test_confirm_catches_a_pattern_set_by_someone_else(kind):
    with rig(kind) as bench, bench.opened() as board:
        ours, theirs = bench.patterns(2)
        board.write(ours)
        board.close()
        with bench.opened() as other:
            other.write(theirs)
        board.open()
        with pytest.raises(DeviceError, match=r"changed|another pattern"):
            board.confirm()


@each_kind
def test_open_waits_out_a_board_that_is_deaf_for_two_seconds(kind):
    with rig(kind, resets_on_open=True, deaf_s=2) as bench, bench.opened() as board:
        (pattern,) = bench.patterns(1)
        board.write(pattern)
        board.confirm()
        assert np.array_equal(bench.latched, [np.zeros(256), pattern])


@each_kind
def test_an_unplugged_board_is_found_under_its_new_name(kind):
    with rig(kind) as bench, bench.opened() as board:
        (pattern,), name = bench.patterns(1), os.path.realpath(bench.emulator.port)
        bench.faults.inject("board-unplugged")
        with pytest.raises(DeviceError, match="USB cable"):
            board.write(pattern)
        board.close()
        board.open()
        assert os.path.realpath(bench.emulator.port) != name
        board.write(pattern)
        assert np.array_equal(bench.latched[-1], pattern)


@each_kind
def test_another_board_in_its_place_is_refused(kind, tmp_path):
    link = tmp_path / "board"
    with rig(kind, serial_number=1) as first, rig(kind, serial_number=2) as second:
        link.symlink_to(first.emulator.port)
        with first.opened(port=str(link)) as board:
            link.unlink()
            link.symlink_to(second.emulator.port)
            with pytest.raises(SetupError, match="serial number 2, not 1"):
                board.open()
        with pytest.raises(SetupError, match="serial number 2, not 5"), second.opened(serial_number=5):
            pass
        assert second.latched == []


@each_kind
@pytest.mark.parametrize(
    "wrong", [{"rows": 8}, {"rows": 8, "columns": 32}, {"bits": 2}, {"rows": 8, "bits": 2}]
)
def test_a_shape_that_differs_is_refused_with_the_right_one(kind, wrong):
    with rig(kind) as bench:
        with (
            pytest.raises(SetupError, match="Set rows = 16, columns = 16 and bits = 1"),
            bench.opened(**wrong),
        ):
            pass
        with bench.opened():  # so the port was let go
            assert bench.latched == []


@each_kind
def test_the_other_kind_of_board_is_left_alone(kind, monkeypatch):
    monkeypatch.setattr("irsctl_drivers.boards.serial_board._BOOT_WAIT_S", 0.3)
    with rig(next(other for other in DRIVERS if other != kind)) as bench:
        with pytest.raises(DeviceError, match="driver and baud_rate"):
            DRIVERS[kind](**SHAPE, port=bench.emulator.port, timeout_s=0.1).open()
        assert bench.latched == []


@each_kind
@pytest.mark.parametrize(
    "states", [np.zeros(255, np.uint8), np.zeros((16, 16), np.uint8), np.full(256, 2), np.full(256, 0.5)]
)
def test_a_bad_pattern_is_refused_before_anything_is_sent(kind, states):
    with pytest.raises(ValueError, match="Give"):
        DRIVERS[kind](**SHAPE, port="never opened").write(states)


@each_kind
@pytest.mark.parametrize(
    "setting", [{"port": " "}, {"baud_rate": 0}, {"timeout_s": 0}, {"timeout_s": np.nan}, {"rows": 0}]
)
def test_bad_settings_are_refused(kind, setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        DRIVERS[kind](**SHAPE | {"port": "never opened"} | setting)


def test_fuzzed_replies_give_the_truth_or_a_device_error():
    outcomes = fuzz_drivers(3000, seed=0)
    assert outcomes.keys() == {"confirmed", "fault"}
    assert min(outcomes.values()) > 500


def test_an_error_in_on_latch_is_not_lost():
    emulator = EMULATORS["irsctl"](16, 16, 1, lambda states: 1 / 0, resets_on_open=True)
    with pytest.raises(ZeroDivisionError), emulator:
        port = SerialPort(emulator.port, 115200, None)
        port.open()
        emulator._thread.join(10)
        port.close()
