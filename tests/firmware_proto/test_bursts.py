"""Bursts as the pins show them: the sequence, the slot's jitter, and the ways in which one ends."""

import numpy as np
import pytest

from irsctl_firmware_proto.cycle import burst_cycle
from irsctl_firmware_proto.framing import Frame, decode, encode
from irsctl_firmware_proto.messages import ERROR, REPLY, Burst, Command, ErrorCode, Hello, digest, pack
from irsctl_firmware_proto.model import BoardModel
from tests.firmware_proto.targets import (
    LARGEST,
    SMALL,
    TINY,
    UNEVEN,
    VECTORS,
    Simulated,
    assert_plays_the_cycle,
    name_of,
)

SESSION = VECTORS["burst_session"]
PADDED = Hello(**SESSION["board"])
ICESTICK = {"CLOCK_HZ": 12_000_000, "BAUD": 1_000_000}
JITTER_NS = {"host": 0, "verilog": 1, "avr": 250, "sketch": 250}  # an AVR polls its timer every four cycles


def assert_follows_the_session(feed, outputs):
    for step in SESSION["steps"]:
        outputs.clear()
        assert feed(bytes.fromhex(step["send"]), step.get("wait_ms", 0)).hex() == step["reply"], step["why"]
        assert [pins.hex() for pins in outputs] == step["latches"], step["why"]


def test_the_model_follows_the_burst_vectors():
    outputs = []
    model = BoardModel(PADDED, outputs.append, SESSION["shortest_slot_us"])

    def feed(data, wait_ms):
        reply = model.feed(data)
        while wait_ms and model.burst:
            model.tick()
        return reply

    assert_follows_the_session(feed, outputs)


@pytest.mark.parametrize("target", ["host", "avr", "verilog"])
def test_firmware_follows_the_burst_vectors(built, target):
    outputs = []
    with Simulated(
        built(target, PADDED, MIN_SLOT_US=SESSION["shortest_slot_us"]), outputs.append
    ) as firmware:
        firmware.reset()
        assert_follows_the_session(firmware.feed, outputs)


@pytest.mark.parametrize(
    ("target", "board", "cycles", "variables"),
    [
        *((target, board, 1.1, {}) for target in ("host", "avr") for board in (SMALL, UNEVEN, TINY)),
        ("host", LARGEST, 1.01, {}),
        ("host", Hello(256, 256, 1, 0, 1), 1e-4, {"PATTERN_RAM": 2**14, "MIN_SLOT_US": 100}),
        ("avr", LARGEST, 0.05, {}),
        ("sketch", LARGEST, 0.05, {}),
        ("verilog", TINY, 1.1, {}),
        ("verilog", PADDED, 1.1, {}),
        ("verilog", UNEVEN, 0.03, {}),
        ("verilog", TINY, 0.5, {"CLOCK_HZ": 2_500_000}),
    ],
    ids=name_of,
)
def test_the_cycle_is_played_on_time_at_the_shortest_slot_stated(built, target, board, cycles, variables):
    outputs = []
    with Simulated(built(target, board, **variables), outputs.append) as firmware:
        firmware.reset()
        slot_us = firmware.shortest_slot_us()
        slots = cycles * burst_cycle(board.rows * board.columns, board.bits).slots
        times_ns = assert_plays_the_cycle(
            firmware, outputs, board, Burst(slot_us, int(slots * slot_us / 1000) + 1)
        )
    one_clock_ns = 400 if "CLOCK_HZ" in variables else 0  # a slot is then no whole number of clocks
    assert np.ptp(times_ns - 1000 * slot_us * np.arange(len(times_ns))) <= JITTER_NS[target] + one_clock_ns


@pytest.mark.parametrize(
    ("target", "duration_ms", "variables"), [("avr", 70, {}), ("sketch", 70, {}), ("verilog", 2, ICESTICK)]
)
def test_16_by_16_holds_100_microseconds(built, target, duration_ms, variables):
    outputs = []
    with Simulated(built(target, SMALL, **variables), outputs.append) as firmware:
        firmware.reset()
        times_ns = assert_plays_the_cycle(firmware, outputs, SMALL, Burst(100, duration_ms))
    assert np.ptp(times_ns - 100_000 * np.arange(10 * duration_ms)) <= JITTER_NS[target]


@pytest.mark.parametrize("slot_us", [4096, 4097, 32767])
def test_long_slots_are_exact_on_either_side_of_the_avr_prescaler(built, slot_us):
    outputs = []
    with Simulated(built("avr", TINY), outputs.append) as firmware:
        firmware.reset()
        times_ns = assert_plays_the_cycle(firmware, outputs, TINY, Burst(slot_us, 70))
    assert np.abs(np.diff(times_ns) - 1000 * slot_us).max() <= JITTER_NS["avr"]


@pytest.mark.parametrize(
    ("target", "board"), [("avr", SMALL), ("sketch", SMALL), ("verilog", UNEVEN)], ids=name_of
)
def test_a_request_ends_a_burst_and_the_held_pattern_is_back_before_its_reply(built, target, board):
    outputs, cycle = [], burst_cycle(board.rows * board.columns, board.bits)
    held = pack(cycle.mask ^ 1, board.bits)
    with Simulated(built(target, board), outputs.append) as firmware:
        firmware.reset()
        firmware.ask(Command.WRITE, b"\1\0" + held[:32])
        firmware.ask(Command.SET, digest(held) + held[(len(held) - 1) // 32 * 32 :])
        start = encode(Frame(Command.BURST, 2, Burst(firmware.shortest_slot_us(), 60_000).to_bytes()))
        for wait_ms in (3, 4):  # the second burst must start from slot 0 again
            outputs.clear()
            replies = firmware.feed(start, wait_ms, then=encode(Frame(Command.STATUS, 3, b"\0")))
            *played, last = outputs
            assert 2 < len(played) < 50
            assert played == [pack(states, board.bits) for states in cycle.states(np.arange(len(played)))]
            assert (last, firmware.sent_before_latch) == (held, encode(Frame(Command.BURST | REPLY, 2)))
            assert decode(replies.split(b"\0")[1]).body == b"\1" + digest(held)


@pytest.mark.parametrize("target", ["avr", "verilog"])
def test_active_low_inverts_a_burst_too(built, target):
    outputs = []

    def invert(pins):
        outputs.append(bytes(levels ^ 0xFF for levels in pins))

    with Simulated(built(target, TINY, ACTIVE_LOW=1), invert) as firmware:
        firmware.reset()
        assert_plays_the_cycle(firmware, outputs, TINY, Burst(100, 2))


@pytest.mark.parametrize("target", ["avr", "verilog"])
@pytest.mark.parametrize(("bits", "bursts"), [(8, 1), (1, 0)])
def test_a_board_without_bursts_does_not_know_their_commands(built, target, bits, bursts):
    board, refusal = Hello(2, 2, bits, 0, 1), Frame(ERROR, 1, bytes([ErrorCode.UNKNOWN_COMMAND]))
    model = BoardModel(board, lambda pins: None, 100 if bursts else None)
    with Simulated(built(target, board, BURSTS=bursts), lambda pins: None) as firmware:
        firmware.reset()
        for command, body in [(Command.SHORTEST_SLOT, b""), (Command.BURST, Burst(1000, 1).to_bytes())]:
            assert firmware.ask(command, body) == refusal
            assert model.feed(encode(Frame(command, 1, body))) == encode(refusal)
