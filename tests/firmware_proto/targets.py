"""Builds each firmware with its harness, and runs it in step with a test.

A harness reads hex words: a byte for the UART, 100 to run until the board is quiet, 101 to reset it,
10000 + n to wait n milliseconds.
It prints "sent BYTE" for each byte from the UART, "outputs BYTES NANOSECONDS" whenever the shift registers'
pins are latched or enabled, and "quiet".
"""

import json
import shutil
import subprocess
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest

from irsctl_drivers.emulators.boards import IrsctlBoardEmulator
from irsctl_firmware_proto.cycle import burst_cycle
from irsctl_firmware_proto.framing import Frame, decode, encode
from irsctl_firmware_proto.messages import ERROR, REPLY, Command, ErrorCode, Hello, digest, pack, unpack
from irsctl_firmware_proto.model import BoardModel
from tests.conftest import ROOT

SOURCES = ROOT / "firmware_proto"
HARNESS = Path(__file__).parent / "harness"
VECTORS = json.loads((SOURCES / "vectors.json").read_text())
BOARDS = [Hello(**session["board"]) for session in VECTORS["sessions"]]
SMALL, UNEVEN, LARGEST, TINY = BOARDS

WARNINGS = ["-Wall", "-Wextra", "-Wpedantic", "-Wconversion", "-Wshadow", "-Werror"]
SANITISERS = ["-fsanitize=address,undefined,bounds-strict", "-fno-sanitize-recover=all"]


def name_of(value):
    return f"{value.rows}x{value.columns}x{value.bits}" if isinstance(value, Hello) else None


def need(*tools):
    for tool in tools:
        if not shutil.which(tool) and not Path(tool).exists():
            pytest.skip(f"needs {tool}; `make test-firmware` installs it")


def run(*command):
    """What the command prints. It must succeed, and warn of nothing."""
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, ""), done.stdout + done.stderr
    return done.stdout


def settings(board):
    return {name.upper(): value for name, value in asdict(board).items()}


def make(target, folder, **variables):
    need("make")
    words = [f"{name}={value}" for name, value in variables.items()]
    # Without the flags of a make that may be running these tests.
    return run("env", "-u", "MAKEFLAGS", "make", "-s", "-C", SOURCES, target, f"BUILD={folder}", *words)


def build_host(board, folder, **variables):
    need("gcc")
    core, program = SOURCES / "irsctl_mcu", folder / "host"
    defines = [f"-DIRS_{name}={value}" for name, value in (settings(board) | variables).items()]
    sources = [core / "irs_core.c", HARNESS / "host.c"]
    run("gcc", "-std=c99", "-O1", "-g", *WARNINGS, *SANITISERS, *defines, "-I", core, *sources, "-o", program)
    return [program]


def build_avr(board, folder, **variables):
    need("avr-gcc")
    make("avr", folder, **settings(board), **variables)
    return [_build_simavr(board, folder), folder / "atmega328p.elf"]


def build_sketch(board, folder, **variables):
    need("arduino-builder", "/usr/share/arduino/hardware/arduino/avr")
    make("sketch", folder, **settings(board), **variables)
    return [_build_simavr(board, folder), folder / "sketch" / "irsctl_mcu.ino.elf"]


def _build_simavr(board, folder):
    need("gcc", "/usr/include/simavr")
    program, chain = folder / "simavr", f"-DCHAIN_BYTES={board.pattern_bytes}"
    run("gcc", "-O2", "-Wall", chain, HARNESS / "simavr.c", "-lsimavr", "-lelf", "-o", program)
    return program


def build_verilog(board, folder, sources=(), **parameters):
    need("iverilog")
    program, sources = folder / "icarus", sources or ["-g2005", *(SOURCES / "verilog").glob("*.v")]
    defines = [f"-Pharness.{name}={value}" for name, value in (settings(board) | parameters).items()]
    run("iverilog", "-s", "harness", *defines, "-o", program, *sources, HARNESS / "icarus.v")
    return ["vvp", "-n", program]


BUILDERS = {"host": build_host, "avr": build_avr, "sketch": build_sketch, "verilog": build_verilog}


class Simulated:
    """Firmware in a harness, used as a BoardModel is."""

    def __init__(self, command, on_latch):
        self._on_latch = on_latch
        self.sent_before_latch = b""
        self.latch_times_ns = []
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        if failure:
            self._process.kill()
        with suppress(BrokenPipeError):
            self._process.communicate()
        assert failure or self._process.returncode == 0

    def reset(self):
        return self._run("101")

    def feed(self, data, wait_ms=0, then=b""):
        """Send `data`, wait, send `then`, and return all that the board says until it is quiet."""
        wait = f"{0x10000 + wait_ms:x}" if wait_ms else ""
        return self._run(f"{data.hex(' ')} {wait} {then.hex(' ')}")

    def ask(self, command, body=b"", **waiting):
        return decode(self.feed(encode(Frame(command, 1, body)), **waiting).split(b"\0")[0])

    def shortest_slot_us(self):
        return int.from_bytes(self.ask(Command.SHORTEST_SLOT).body)

    def _run(self, words):
        print(words, "100", file=self._process.stdin, flush=True)
        sent = b""
        for line in self._process.stdout:
            event, _, value = line.strip().partition(" ")
            if event == "quiet":
                return sent
            assert event != "failed", value
            if event == "sent":
                sent += bytes.fromhex(value)
            elif event == "outputs":
                self.sent_before_latch = sent
                pins, time_ns = value.split()
                self.latch_times_ns.append(int(time_ns))
                self._on_latch(bytes.fromhex(pins))
        raise AssertionError(f"the harness ended with code {self._process.wait()} on {words}")


class OnSerialPort(IrsctlBoardEmulator):
    """The emulator's port and faults, with real firmware behind them in place of the model."""

    def __init__(self, command, board, on_latch, faults=None, **options):
        super().__init__(board.rows, board.columns, board.bits, on_latch, faults, **options)
        elements = board.rows * board.columns
        self._firmware = Simulated(command, lambda packed: on_latch(unpack(packed, elements, board.bits)))
        self.latch_times_ns = self._firmware.latch_times_ns

    def __enter__(self):
        self._firmware.reset()
        return super().__enter__()

    def __exit__(self, *failure):
        try:
            super().__exit__(*failure)
        finally:
            self._firmware.__exit__(*failure)


def assert_answers_as_the_model(command, board, streams):
    """Returns the kinds and error codes of the replies seen, and the number of latches.

    A short burst is played to its end, and a long one is ended at once by a further byte.
    """
    ours, theirs, replies = [], [], set()
    with Simulated(command, theirs.append) as firmware:
        greeting = firmware.reset()
        model = BoardModel(board, ours.append, firmware.shortest_slot_us())
        assert greeting == model.reset()
        latches = -1
        for stream in streams:
            expected, wait_ms, then = model.feed(stream), 0, b""
            if model.burst and model.burst.duration_ms <= 3 and model.burst.slot_us <= 2000:
                wait_ms = 8
                while model.burst:
                    model.tick()
            elif model.burst:
                then = b"\0"
                model.feed(then)
            assert (firmware.feed(stream, wait_ms, then), theirs) == (expected, ours), stream.hex()
            replies.update(map(_outcome, expected.split(b"\0")[:-1]))
            latches += len(ours)
            ours.clear()
            theirs.clear()
    return replies, latches


def assert_plays_the_cycle(firmware, outputs, board, burst):
    """Returns the times of the slots' latches in nanoseconds. `outputs` is what the firmware appends to."""
    held = firmware.ask(Command.STATUS, b"\0").body
    outputs.clear()
    firmware.latch_times_ns.clear()
    wait_ms = burst.duration_ms + 2 * burst.slot_us // 1000 + 2
    assert firmware.ask(Command.BURST, burst.to_bytes(), wait_ms=wait_ms).kind == Command.BURST | REPLY
    cycle = burst_cycle(board.rows * board.columns, board.bits)
    assert outputs[:-1] == [pack(states, board.bits) for states in cycle.states(np.arange(burst.slots))]
    assert digest(outputs[-1]) == held[1:]
    assert firmware.ask(Command.STATUS, b"\0").body == held
    return np.array(firmware.latch_times_ns[:-1])


def _outcome(encoded):
    frame = decode(encoded)
    return ErrorCode(frame.body[0]).name if frame.kind == ERROR else Command(frame.kind - REPLY).name
