"""The real driver, through pyserial, against the compiled AVR images and the Verilog."""

from contextlib import closing

import numpy as np
import pytest

from irsctl_drivers.boards.irsctl_board import IrsctlBoard
from irsctl_drivers.emulators.faults import Faults
from irsctl_drivers.interfaces import DeviceError
from tests.firmware_proto.targets import LARGEST, SMALL, UNEVEN, OnSerialPort


def driver_for(board, port, timeout_s=20):
    shape = {"rows": board.rows, "columns": board.columns, "bits": board.bits}
    return closing(IrsctlBoard(**shape, port=port, timeout_s=timeout_s))


def patterns_for(board, count):
    size = (count, board.rows * board.columns)
    return list(np.random.default_rng(0).integers(2**board.bits, size=size, dtype=np.uint8))


@pytest.mark.parametrize(
    ("target", "board"),
    [("avr", SMALL), ("avr", LARGEST), ("verilog", SMALL), ("verilog", UNEVEN), ("sketch", LARGEST)],
    ids=["avr-1-bit", "avr-2-bit", "verilog-1-bit", "verilog-2-bit", "sketch-2-bit"],
)
def test_patterns_written_and_recalled_reach_the_shift_registers(built, target, board):
    latched, patterns = [], patterns_for(board, 3)
    with (
        OnSerialPort(built(target, board), board, latched.append) as chip,
        driver_for(board, chip.port) as ours,
    ):
        assert ours.open()["serial_number"] == str(board.serial_number)
        ours.write(patterns[0])
        ours.preload(patterns[1:])
        ours.confirm()
        for pattern in patterns[1:]:
            before = chip.bytes_received
            ours.write(pattern)
            assert chip.bytes_received - before == 11
            ours.confirm()
        assert np.array_equal(ours.read_back(), patterns[-1])
    assert np.array_equal(latched, [np.zeros_like(patterns[0]), *patterns])


@pytest.mark.parametrize("target", ["avr", "verilog"])
@pytest.mark.parametrize("fault", ["board-reboot", "board-corrupt-command", "board-dropped-command"])
def test_a_fault_is_noticed_and_latches_no_stray_pattern(built, target, fault):
    latched, faults, (first, second) = [], Faults(), patterns_for(SMALL, 2)
    faults.inject(fault, after=1)
    chip = OnSerialPort(built(target, SMALL), SMALL, latched.append, faults, reboot_s=0)
    with chip, driver_for(SMALL, chip.port) as ours:
        ours.open()
        ours.write(first)
        with pytest.raises(DeviceError, match=r"restarted|BAD_FRAME"):
            ours.write(second)
            ours.confirm()
        ours.write(second)
        ours.confirm()
    blank = np.zeros_like(first)
    lost = [second, blank] if fault == "board-reboot" else []
    assert np.array_equal(latched, [blank, first, *lost, second])
