import time
from contextlib import closing, contextmanager

import numpy as np
import pytest

from irsctl_drivers.boards.irsctl_board import IrsctlBoard
from irsctl_drivers.interfaces import DeviceError, PatternTable, SetupError
from irsctl_firmware_proto.cycle import burst_cycle
from irsctl_firmware_proto.framing import Frame, encode
from tests.drivers.boards.rig import rig, scripted

NONCE = b"\x11\x22\x33\x44"
DESCRIPTION = bytes.fromhex("01 0001 0004 02 00 0000002a")  # version 1, 1 x 4, 2 bits, no table, number 42
RAMP = np.uint8([0, 1, 2, 3])
BLANK_DIGEST, RAMP_DIGEST = bytes.fromhex("d202ef8d"), bytes.fromhex("58672661")


def wire(kind, sequence, body=b""):
    return encode(Frame(kind, sequence, body))


HELLO = b"\0" + wire(1, 1, NONCE)
OPENING = [
    (HELLO, wire(0x81, 1, NONCE + DESCRIPTION)),
    (wire(5, 2, b"\0"), wire(0x85, 2, b"\0" + BLANK_DIGEST)),
]
SET_RAMP = wire(3, 3, RAMP_DIGEST + b"\x1b")


@pytest.fixture
def board_saying(mocker):
    mocker.patch("irsctl_drivers.boards.irsctl_board.token_bytes", return_value=NONCE)

    @contextmanager
    def connect(pairs):
        with (
            scripted(pairs) as port,
            closing(IrsctlBoard(rows=1, columns=4, bits=2, port=port, timeout_s=10)) as board,
        ):
            yield board

    return connect


def test_exact_commands(board_saying):
    pairs = [
        (SET_RAMP, wire(0x83, 3)),
        (wire(5, 4, b"\0"), wire(0x85, 4, b"\3" + RAMP_DIGEST)),
        (wire(6, 5, b"\0\0"), wire(0x86, 5, b"\x1b")),
        (wire(5, 6, b"\0"), wire(0x85, 6, b"\3" + RAMP_DIGEST)),
    ]
    with board_saying(OPENING + pairs) as board:
        assert board.open()["serial_number"] == "42"
        board.preload([RAMP])
        board.write(RAMP)
        board.confirm()
        assert np.array_equal(board.read_back(), RAMP)


def test_replies_to_an_earlier_process_with_the_same_sequence_numbers_are_read_past(board_saying):
    stale = wire(0x81, 1, b"old!" + DESCRIPTION) + wire(0x83, 2) + wire(0x83, 3)
    refused = (SET_RAMP, wire(0xFF, 3, b"\4"))
    with board_saying([(HELLO, stale + OPENING[0][1]), OPENING[1], refused]) as board:
        board.open()
        with pytest.raises(DeviceError, match="refused SET: WRONG_DIGEST"):
            board.write(RAMP)


def test_an_old_acknowledgement_is_not_taken_for_the_new_one(board_saying):
    with board_saying([*OPENING, (SET_RAMP, wire(0x83, 2) + wire(0xFF, 0, b"\1"))]) as board:
        board.open()
        with pytest.raises(DeviceError, match="BAD_FRAME"):
            board.write(RAMP)


def test_status_shows_a_reboot_whose_announcement_was_lost(board_saying):
    pairs = [
        (wire(3, 3, BLANK_DIGEST + b"\0"), wire(0x83, 3)),
        (wire(5, 4, b"\0"), wire(0x85, 4, b"\0" + BLANK_DIGEST)),
    ]
    with board_saying(OPENING + pairs) as board:
        board.open()
        board.write(np.zeros(4, np.uint8))
        with pytest.raises(DeviceError, match="restarted"):
            board.confirm()


def test_another_protocol_version_is_refused(board_saying):
    with (
        board_saying([(HELLO, wire(0x81, 1, NONCE + b"\2longer than ours"))]) as board,
        pytest.raises(SetupError, match="version 2"),
    ):
        board.open()


def test_bytes_on_the_wire_with_their_replies():
    with rig("irsctl") as bench, bench.opened() as board:
        assert isinstance(board, PatternTable)
        first, second = bench.patterns(2)
        board.preload([second])
        assert bench.latched == []
        assert bench.bytes_for(board.write, first) == 48
        assert bench.bytes_for(board.write, second) == 17
        assert bench.bytes_for(board.confirm) == 18
        assert np.array_equal(bench.latched, [first, second])


def test_sequence_numbers_wrap():
    with rig("irsctl", 2, 2) as bench, bench.opened() as board:
        for pattern in bench.patterns(300):
            board.write(pattern)
            board.confirm()
        assert len(bench.latched) == 300


def test_a_batch_larger_than_the_table_is_partly_held():
    with rig("irsctl", slots=6) as bench, bench.opened() as board:
        patterns = bench.patterns(16)
        for batch in (patterns[:8], patterns[4:12], [np.zeros(256, np.uint8), *patterns[9:]]):
            board.preload(batch)
            assert [bench.bytes_for(board.write, pattern) for pattern in batch] == [17] * 6 + [48] * 2
            assert np.array_equal(bench.latched[-8:], batch)


def test_separate_processes_find_the_beams_that_earlier_ones_left():
    with rig("irsctl", 32, 32, 2, slots=4) as bench:
        beams, costs = bench.patterns(3), []
        for beam in beams * 2:
            with bench.opened() as board:
                costs.append(bench.bytes_for(board.preload, [beam]) + bench.bytes_for(board.write, beam))
        assert min(costs[:3]) > 256
        assert max(costs[3:]) <= 3 * 18 + 17
        assert np.array_equal(bench.latched, beams * 2)


def test_a_slot_that_another_process_refilled_is_never_latched():
    with rig("irsctl", slots=1) as bench, bench.opened() as board:
        ours, theirs = bench.patterns(2)
        board.preload([ours])
        board.close()
        with bench.opened() as other:
            other.preload([theirs])
        board.open()
        board.write(ours)
        board.confirm()
        assert np.array_equal(bench.latched, [ours])


def test_the_table_is_filled_again_after_a_reboot():
    with rig("irsctl", reboot_s=0) as bench, bench.opened() as board:
        patterns = bench.patterns(2)
        board.preload(patterns)
        bench.faults.inject("board-reboot")
        board.write(patterns[0])
        with pytest.raises(DeviceError):
            board.confirm()
        board.write(patterns[0])
        board.preload(patterns)
        assert bench.bytes_for(board.write, patterns[1]) == 17
        assert np.array_equal(bench.latched[-2:], patterns)


def test_exact_burst_commands(board_saying):
    pairs = [
        (wire(0x10, 3), wire(0x90, 3, b"\0\x60")),
        (wire(0x11, 4, bytes.fromhex("0064 0044")), wire(0x91, 4)),
    ]
    with board_saying(OPENING + pairs) as board:
        board.open()
        assert board.shortest_slot_s() == 96e-6
        board.start_burst(1e-4, 0.0672)


def test_the_first_released_firmware_plays_no_bursts_and_that_is_no_fault(board_saying):
    pairs = [
        (wire(0x10, 3), wire(0xFF, 3, b"\2")),
        (wire(5, 4, b"\0"), wire(0x85, 4, b"\0" + BLANK_DIGEST)),
    ]
    with board_saying(OPENING + pairs) as board:
        board.open()
        assert board.shortest_slot_s() is None
        board.confirm()


@pytest.mark.parametrize(
    ("slot_s", "duration_s"),
    [(0, 1), (100.5e-6, 1), (0.04, 1), (np.nan, 1), (np.inf, 1), (1e-4, 0), (1e-4, 60.001), (1e-4, np.nan)],
)
def test_a_burst_that_the_protocol_cannot_carry_is_refused_before_it_is_sent(slot_s, duration_s):
    with pytest.raises(ValueError, match="Give"):
        IrsctlBoard(rows=1, columns=4, bits=2, port="never opened").start_burst(slot_s, duration_s)


def test_the_emulator_plays_by_its_own_clock_until_the_next_request():
    played = []
    options = {"on_burst": lambda *burst: played.append(burst), "clock_error": 0.004}
    with rig("irsctl", 4, 5, 2, **options) as bench, bench.opened() as board:
        (held,) = bench.patterns(1)
        board.write(held)
        board.start_burst(1e-4, 0.5)
        assert len(bench.latched) == 1
        board.confirm()
        assert np.array_equal(bench.latched, [held, held])
        with pytest.raises(DeviceError, match="longer slot"):
            board.start_burst(board.shortest_slot_s() - 1e-6, 0.5)
    ((patterns, *timing),) = played
    assert np.array_equal(patterns, burst_cycle(20, 2).states())
    assert timing == pytest.approx([1.004e-4, 0.502])


def test_the_emulator_can_keep_the_wires_time():
    with rig("irsctl", real_time=True, baud_rate=9600) as bench, bench.opened() as board:
        started = time.perf_counter()
        byte_count = bench.bytes_for(board.write, *bench.patterns(1))
        assert time.perf_counter() - started >= byte_count * 10 / 9600 > 0.04
