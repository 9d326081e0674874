"""Runs the serial drivers against boards whose replies are mangled, with no port and no waiting."""

import random
from collections import Counter
from types import SimpleNamespace
from unittest import mock

import numpy as np

from irsctl_drivers.boards.irsctl_board import IrsctlBoard
from irsctl_drivers.boards.opensourceris import MAX_LINE_BYTES, OpenSourceRis
from irsctl_drivers.boards.serial_port import SerialPort
from irsctl_drivers.emulators.boards import IrsctlBoardEmulator, OpenSourceRisEmulator
from irsctl_drivers.interfaces import DeviceError, SetupError
from irsctl_firmware_proto.framing import Frame, decode, encode


def mutated(data, rng):
    """`data` with one stretch flipped, dropped, doubled, or replaced by noise or delimiters."""
    start = rng.randrange(len(data) + 1)
    end = start + rng.choice([1, 1, 1, 2, 9, len(data)])
    stretch = data[start:end]
    replacements = [
        bytes(byte ^ 1 << rng.randrange(8) for byte in stretch),
        b"",
        stretch * 2,
        rng.randbytes(rng.choice([1, 5, 70, 300])),
        rng.choice([b"\0", b"\n", b"\1", b"\xff", b"9"]) * rng.choice([1, 2, 70]),
    ]
    return data[:start] + rng.choice(replacements) + data[end:]


class HostilePort(SerialPort):
    """Also stands in for the clock, which moves only as the driver polls."""

    def __init__(self, firmware, rng):
        super().__init__("hostile", 115200, 0.05)
        self.firmware, self.rng, self.waiting, self.now_s = firmware, rng, b"", 0.0

    is_open = True

    def open(self):
        pass

    def send(self, data):
        reply, chance = self.firmware.feed(data), self.rng.random()
        if chance < 0.1:
            reply = mutated(reply, self.rng)
        elif chance < 0.12 and (frame := decode(reply[:-1])):  # nonsense under a good CRC
            reply = encode(Frame(self.rng.choice([0, 0x80, 0xFF]), frame.sequence, frame.body[:1]))
        elif chance < 0.13:
            reply += self.firmware.reset()
        self.waiting += reply

    def receive(self):
        self.now_s += 0.01
        size = self.rng.choice([0, 3, 4096, 4096, 4096])
        data, self.waiting = self.waiting[:size], self.waiting[size:]
        return data


def fuzz_drivers(count, seed):
    """Each call must end soon, in DeviceError or in the truth. Returns the counts of outcomes."""
    rng, latched, outcomes = random.Random(seed), [], Counter()
    for kind, emulator, bits in [
        (OpenSourceRis, OpenSourceRisEmulator(16, 16, latched.append), 1),
        (
            IrsctlBoard,
            IrsctlBoardEmulator(16, 16, 2, latched.append, slots=3, on_burst=lambda *burst: None),
            2,
        ),
    ]:
        driver = kind(rows=16, columns=16, bits=bits, port="hostile")
        port = driver._port = HostilePort(emulator._firmware, rng)
        patterns = list(np.random.default_rng(seed).integers(2**bits, size=(5, 256), dtype=np.uint8))
        with mock.patch(
            "irsctl_drivers.boards.serial_board.time",
            SimpleNamespace(perf_counter=lambda port=port: port.now_s),
        ):
            for turn in range(count):
                started_s = port.now_s
                try:
                    if turn % 50 == 0:
                        driver.open()
                    _use(driver, rng.sample(patterns, 2), latched, rng)
                    outcomes["confirmed"] += 1
                except SetupError:
                    outcomes["wrongly refused"] += 1
                except DeviceError:
                    outcomes["fault"] += 1
                assert port.now_s - started_s < 10
                assert len(driver._splitter.pending) <= MAX_LINE_BYTES + 1
                del latched[:-1]
    return outcomes


def _use(driver, patterns, latched, rng):
    if isinstance(driver, IrsctlBoard) and rng.random() < 0.1:
        driver.preload(patterns)
    if isinstance(driver, IrsctlBoard) and rng.random() < 0.1 and (slot_s := driver.shortest_slot_s()):
        driver.start_burst(slot_s, 1.0)
    driver.write(patterns[0])
    during_the_reading = latched[-1]
    driver.confirm()
    assert np.array_equal(during_the_reading, patterns[0])
