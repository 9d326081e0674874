from contextlib import closing, contextmanager

import numpy as np
import pytest
import serial
from hypothesis import given
from hypothesis import strategies as st

from irsctl_drivers.boards.opensourceris import MAX_LINE_BYTES, OpenSourceRis, Reply, parse_reply
from irsctl_drivers.interfaces import DeviceError, SetupError
from tests.drivers.boards.rig import rig, scripted

BANNER = (
    b"\nOpen Source RIS\nFirmware version: 1.1\nSerial no.:  12\nRow count: 16\nColumn count: 16\n\n#READY!\n"
)
BLANK = (b"?Pattern\n", b"#0X" + b"0" * 64 + b"\n")
SERIAL = (b"?SerialNo\n", b"#SerNo:  12\n")
OPENING = [BLANK, SERIAL, SERIAL, BLANK, BLANK]
LEFT_HALF = np.tile(np.repeat(np.uint8([1, 0]), 8), 16)
SET_LEFT_HALF = b"!0x" + b"FF00" * 16 + b"\n"
HOLDS_LEFT_HALF = (b"?Pattern\n", b"#0X" + b"FF00" * 16 + b"\n")


@contextmanager
def board_saying(pairs, **settings):
    settings = {"rows": 16, "columns": 16, "bits": 1, "timeout_s": 10} | settings
    with scripted(pairs) as port, closing(OpenSourceRis(port=port, **settings)) as board:
        yield board


def test_exact_commands():
    top_left = (b"!0x8" + b"0" * 63 + b"\n", b"#OK\n")
    with board_saying([*OPENING, top_left, (SET_LEFT_HALF, b"#OK\n"), *[HOLDS_LEFT_HALF] * 3]) as board:
        assert board.open() == {"model": "OpenSourceRIS", "serial_number": "12"}
        board.write(np.eye(1, 256, dtype=np.uint8)[0])
        board.write(LEFT_HALF)
        board.confirm()
        assert np.array_equal(board.read_back(), LEFT_HALF)


def test_a_banner_and_a_reply_left_by_an_earlier_process_are_read_past():
    with board_saying([(BLANK[0], b"\xff\x00#OK\n" + BANNER + BLANK[1]), *OPENING[1:]]) as board:
        assert board.open()["serial_number"] == "12"


def test_the_banner_settles_an_unusual_shape():
    banner = BANNER.replace(b"Row count: 16", b"Row count: 8").replace(b"count: 16", b"count: 32")
    with (
        board_saying([(BLANK[0], banner + BLANK[1]), *OPENING[1:]]) as board,
        pytest.raises(SetupError, match="rows = 8, columns = 32"),
    ):
        board.open()


def test_another_size_is_refused_without_a_banner():
    with (
        rig("opensourceris", 8, 8) as bench,
        pytest.raises(SetupError, match="64 elements"),
        bench.opened(rows=16),
    ):
        pass


def test_firmware_that_has_no_serial_number():
    silent = (SERIAL[0], b"")
    with board_saying([BLANK, silent, silent, BLANK, BLANK], timeout_s=1) as board:
        assert board.open()["serial_number"] == "unknown"


def test_a_corrupted_serial_number_is_outvoted():
    with board_saying([BLANK, (SERIAL[0], b"#SerNo:  13\n"), *OPENING[1:]], serial_number=12) as board:
        assert board.open()["serial_number"] == "12"


def test_one_garbled_answer_does_not_fail_the_opening():
    with board_saying([*OPENING[:3], (BLANK[0], b"#0X00?0\n"), *OPENING]) as board:
        assert board.open()["serial_number"] == "12"


def test_a_stale_ok_does_not_vouch_for_a_reading():
    # The first #OK is an old one: the real one comes after the reading, when the pattern is right.
    late = (HOLDS_LEFT_HALF[0], b"#OK\n" + HOLDS_LEFT_HALF[1])
    with board_saying([*OPENING, (SET_LEFT_HALF, b"#OK\n"), late]) as board:
        board.open()
        board.write(LEFT_HALF)
        with pytest.raises(DeviceError, match="#OK"):
            board.confirm()


def test_a_corrupted_read_back_is_not_returned():
    with board_saying([*OPENING, (BLANK[0], BLANK[1].replace(b"00\n", b"04\n")), BLANK]) as board:
        board.open()
        with pytest.raises(DeviceError, match="differ"):
            board.read_back()


def test_confirm_catches_a_digit_turned_into_another():
    with rig("opensourceris") as bench, bench.opened() as board:
        bench.faults.inject("board-wrong-digit")
        board.write(LEFT_HALF)
        assert 1 <= np.sum(bench.latched[-1] != LEFT_HALF) <= 4
        with pytest.raises(DeviceError, match="another pattern"):
            board.confirm()


def test_the_emulator_speaks_as_the_board_does():
    malformed = [
        SET_LEFT_HALF[:-1] + b"\r\n",
        SET_LEFT_HALF[:-2] + b"\n",
        b"!0x12" + SET_LEFT_HALF,
        b"?What\n",
    ]
    pairs = [(b"".join(malformed) + b"?Vext\n", b"#09.14 V\n"), BLANK, SERIAL, (SET_LEFT_HALF, b"#OK\n")]
    with rig("opensourceris") as bench, serial.serial_for_url(bench.emulator.port, timeout=10) as port:
        for command, reply in [*pairs, HOLDS_LEFT_HALF, (b"!Reset\n", BANNER), BLANK]:
            port.write(command)
            assert port.read(len(reply)) == reply
    assert np.array_equal(bench.latched, [LEFT_HALF, np.zeros(256)])


@given(st.binary(min_size=1, max_size=64))
def test_any_pattern_line_is_understood(packed):
    assert parse_reply(b"#0X" + packed.hex().upper().encode()) == Reply("pattern", packed.hex().upper())


@given(st.sampled_from([b"", b"#0X", b"#SerNo:", b"Row count:", b"Firmware version:"]), st.binary())
def test_whatever_is_understood_can_be_used(start, rest):
    reply = parse_reply(start + rest)
    if reply.kind == "pattern":
        assert bytes.fromhex(reply.value)
    elif reply.kind in ("serial number", "rows", "columns"):
        assert int(reply.value) >= 0
    else:
        assert reply.kind in ("ok", "banner", "blank", "damaged")


@pytest.mark.parametrize("line", [b"#OKK", b"#0X123", b"#0XGG", b"#SerNo:", b"#0X" + b"00" * MAX_LINE_BYTES])
def test_near_misses_are_damaged(line):
    assert parse_reply(line).kind == "damaged"
