"""The Python model, the C core, the AVR images and the Verilog give the same bytes."""

import pytest

from irsctl_firmware_proto.messages import Burst, Command, ErrorCode
from irsctl_firmware_proto.model import BoardModel
from tests.firmware_proto.fuzz import streams
from tests.firmware_proto.targets import (
    BOARDS,
    LARGEST,
    SMALL,
    TINY,
    UNEVEN,
    VECTORS,
    Simulated,
    assert_answers_as_the_model,
    assert_plays_the_cycle,
    build_avr,
    build_verilog,
    make,
    name_of,
    need,
    run,
    settings,
)

SESSIONS = dict(zip(BOARDS, VECTORS["sessions"], strict=True))


def assert_follows_the_vectors(firmware, outputs, board):
    session = SESSIONS[board]
    assert firmware.reset().hex() == session["greeting"]
    assert outputs == [bytes(board.pattern_bytes)], "the first thing on the pins must be all off"
    for step in session["steps"]:
        outputs.clear()
        assert firmware.feed(bytes.fromhex(step["send"])).hex() == step["reply"], step["why"]
        latched = {pins.hex() for pins in outputs}
        assert latched == ({step["outputs"]} if "outputs" in step else set()), step["why"]


@pytest.mark.parametrize("board", SESSIONS, ids=name_of)
def test_the_model_follows_the_vectors(board):
    outputs = []
    assert_follows_the_vectors(BoardModel(board, outputs.append), outputs, board)


@pytest.mark.parametrize(
    ("target", "board"),
    [*((target, board) for target in ("host", "avr", "verilog") for board in SESSIONS), ("sketch", LARGEST)],
    ids=name_of,
)
def test_firmware_follows_the_vectors_from_power_up_and_after_a_reset(built, target, board):
    outputs = []
    with Simulated(built(target, board), outputs.append) as firmware:
        for _ in range(2):
            outputs.clear()
            assert_follows_the_vectors(firmware, outputs, board)


@pytest.mark.parametrize("target", ["host", "avr", "verilog"])
def test_one_latch_comes_before_the_acknowledgement(built, target):
    step, outputs = next(step for step in SESSIONS[SMALL]["steps"] if step["why"] == "set"), []
    with Simulated(built(target, SMALL), outputs.append) as firmware:
        firmware.reset()
        assert firmware.feed(bytes.fromhex(step["send"])).hex() == step["reply"]
    assert (len(outputs), firmware.sent_before_latch) == (2, b"")


@pytest.mark.parametrize("build", [build_avr, build_verilog])
def test_active_low_inverts_the_pins_from_reset_on_and_nothing_on_the_wire(tmp_path, build):
    outputs = []

    def invert(pins):
        outputs.append(bytes(levels ^ 0xFF for levels in pins))

    with Simulated(build(SMALL, tmp_path, ACTIVE_LOW=1), invert) as firmware:
        assert_follows_the_vectors(firmware, outputs, SMALL)


@pytest.mark.parametrize(
    ("target", "board", "count"),
    [
        *(("host", board, 5000) for board in BOARDS),
        ("avr", UNEVEN, 1000),
        ("verilog", UNEVEN, 300),
    ],
    ids=name_of,
)
def test_corrupted_streams_are_answered_as_by_the_model(built, target, board, count):
    sent = streams(board, count, seed=0)
    if target != "host":  # a real UART keeps only 64 bytes while it answers, so wait after each frame
        sent = (piece + b"\0" for piece in b"".join(sent).split(b"\0"))
    replies, latches = assert_answers_as_the_model(built(target, board), board, sent)
    assert replies == {*Command.__members__, *ErrorCode.__members__}
    assert latches > count / 100


@pytest.mark.parametrize("percent", [97, 103])
def test_the_verilog_uart_at_12_mhz_bears_a_host_whose_clock_is_off(tmp_path, percent):
    command = build_verilog(TINY, tmp_path, CLOCK_HZ=12_000_000, BAUD=115200, HOST_SPEED_PERCENT=percent)
    step = SESSIONS[TINY]["steps"][0]
    with Simulated(command, lambda pins: None) as firmware:
        firmware.reset()
        assert firmware.feed(bytes.fromhex(step["send"])).hex() == step["reply"]


def test_the_ice40_netlist_fits_an_hx1k_and_follows_the_vectors(tmp_path):
    cell_models = "/usr/share/yosys/ice40/cells_sim.v"
    need("yosys", cell_models)
    report = make("netlist", tmp_path, FPGA_HZ=1_000_000, BAUD=125_000, **settings(SMALL))
    cells = {name: int(count) for name, count in map(str.split, report.splitlines())}
    assert 100 < cells["SB_LUT4"] < 1050  # of 1,280 cells, some of which hold only a register or a carry
    assert 1 <= cells["SB_RAM40_4K"] <= 16

    netlist, outputs = tmp_path / "netlist.v", []
    run(
        "yosys", "-q", tmp_path / "irs_board.json", "-p", "hierarchy -top irs_board; splitnets", "-o", netlist
    )
    sources = ["-DNETLIST", "-DNO_ICE40_DEFAULT_ASSIGNMENTS", cell_models, netlist]
    with Simulated(build_verilog(SMALL, tmp_path, sources), outputs.append) as firmware:
        assert_follows_the_vectors(firmware, outputs, SMALL)
        assert_plays_the_cycle(firmware, outputs, SMALL, Burst(firmware.shortest_slot_us(), 4))


def test_1024_two_bit_elements_fit_the_atmega328p_with_room_for_the_stack(tmp_path):
    need("avr-gcc")
    report = make("avr", tmp_path, ROWS=32, COLUMNS=32, BITS=2)
    text, data, bss = map(int, report.splitlines()[1].split()[:3])
    assert text + data < 4096
    assert 2 * 256 < data + bss <= 2048 - 256


@pytest.mark.parametrize(
    ("variables", "cure"),
    [({"ROWS": 64, "COLUMNS": 64, "BITS": 2}, "do not fit"), ({"BITS": 0}, "from 1 to 8")],
)
def test_impossible_c_settings_stop_the_build(tmp_path, variables, cure):
    need("avr-gcc")
    with pytest.raises(AssertionError, match=cure):
        make("avr", tmp_path, **variables)


def test_impossible_verilog_settings_stop_the_build(tmp_path):
    with pytest.raises(AssertionError, match="set_SLOTS_from_0_to_254"):
        build_verilog(SMALL, tmp_path, SLOTS=255)
