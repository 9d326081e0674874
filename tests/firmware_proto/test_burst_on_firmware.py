"""The whole chain: the driver starts the AVR image, its pins make the signal, and the decoder reads it."""

from contextlib import closing

import numpy as np
import pytest
from scipy.signal import lfilter

from irsctl.api.bursts import read_burst
from irsctl.solvers.discrete import best_pattern
from irsctl_drivers.boards.irsctl_board import IrsctlBoard
from irsctl_firmware_proto.messages import Hello
from irsctl_units.decibels import amplitude_to_db
from tests.firmware_proto.targets import SMALL, OnSerialPort

RATE_HZ, SETTLING_S, SLOT_SNR = 1e6, 3e-6, 10.0
LOSSY_CELLS = {1: np.array([1, -0.85 + 0.2j]), 2: np.array([1, 0.1 + 0.8j, -0.9 + 0.15j, -0.2 - 0.75j])}


def pins_during_a_burst(command, board, duration_s):
    """The slot, and the times and states of the latches, the last of which restores the held pattern."""
    latched, shape = [], {"rows": board.rows, "columns": board.columns, "bits": board.bits}
    with (
        OnSerialPort(command, board, latched.append) as chip,
        closing(IrsctlBoard(**shape, port=chip.port, timeout_s=60)) as driver,
    ):
        driver.open()
        slot_s = max(100e-6, driver.shortest_slot_s())
        driver.start_burst(slot_s, duration_s)
        driver.confirm()
        times_s = np.array(chip.latch_times_ns[1:]) / 1e9
    return slot_s, times_s - times_s[0], np.array(latched[1:])


def capture(fields, latch_times_s, slot_s, rng):
    """What a receiver with its own clock and oscillator hears, from some way into the burst."""
    times_s = np.arange(int(0.85 * latch_times_s[-1] * RATE_HZ)) / RATE_HZ
    board_times_s = rng.uniform(0, 0.1) * latch_times_s[-1] + times_s * (1 + rng.uniform(-0.005, 0.005))
    stepped = fields[np.searchsorted(latch_times_s, board_times_s, side="right") - 1]
    memory = np.exp(-1 / (SETTLING_S * RATE_HZ))
    phase = 2 * np.pi * rng.uniform(100e3, 250e3) * times_s
    phase += np.cumsum(rng.normal(0, np.sqrt(2 * np.pi * 0.5 / RATE_HZ), len(times_s)))  # linewidth 0.5 Hz
    noise_power = np.var(fields) / SLOT_SNR * slot_s * RATE_HZ
    noise = np.sqrt(noise_power / 2) * (rng.normal(size=(len(times_s), 2)) @ [1, 1j])
    return lfilter([1 - memory], [1, -memory], stepped) * np.exp(1j * phase) + noise + 5


@pytest.mark.parametrize("board", [SMALL, Hello(10, 12, 2, 2, 1)], ids=["1-bit", "2-bit"])
def test_the_decoder_finds_the_beam_from_the_pins_of_the_avr_firmware(built, board):
    slot_s, latch_times_s, states = pins_during_a_burst(built("avr", board), board, 0.12)
    shape, cell, rng = (board.rows, board.columns), LOSSY_CELLS[board.bits], np.random.default_rng(0)
    losses_db = []
    for _ in range(5):
        gains, direct = rng.normal(size=(states.shape[1], 2)) @ [1, 1j], rng.uniform(0, 60)
        samples = capture(direct + cell[states] @ gains, latch_times_s, slot_s, rng)
        found = read_burst(samples, RATE_HZ, slot_s, shape, board.bits).states.ravel()
        best = best_pattern(complex(direct), np.outer(gains, cell))
        losses_db.append(amplitude_to_db((direct + cell[best] @ gains) / (direct + cell[found] @ gains)))
    assert np.median(losses_db) < 0.3
    assert max(losses_db) < 0.8
