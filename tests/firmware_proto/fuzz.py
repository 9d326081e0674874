"""Fuzzes the frame decoder, the drivers' reply parsers and the C core under ASan and UBSan.

python -m tests.firmware_proto.fuzz --seconds 120 --seed 1
"""

import argparse
import os
import random
import tempfile
from collections import Counter
from functools import partial
from itertools import islice
from pathlib import Path

from irsctl_firmware_proto import messages
from irsctl_firmware_proto.framing import MAX_ENCODED_BYTES, Frame, decode, encode, frame_splitter
from irsctl_firmware_proto.messages import STAGING, Burst, Command
from tests.drivers.boards.hostile_replies import fuzz_drivers, mutated
from tests.firmware_proto.targets import BOARDS, UNEVEN, assert_answers_as_the_model, build_host

_ROUND = 10_000  # streams from one seed


def _requests(board, rng):
    """The (command, body) pairs of a sound job, drawn from few patterns so that recalls can hit."""
    packed = random.Random(rng.randrange(3)).randbytes(board.pattern_bytes)
    chunks, digest = messages.chunks(packed), messages.digest(packed)
    buffer = rng.choice([rng.randrange(board.slots + 3), rng.randrange(1, board.slots + 2), 255])
    staging = [(Command.WRITE, bytes([STAGING, at]) + chunk) for at, chunk in enumerate(chunks[:-1])]
    filling = [(Command.WRITE, bytes([buffer, at]) + chunk) for at, chunk in enumerate(chunks)]
    # No accepted slot is so short that one would be played before the byte that ends the burst has arrived.
    slot_us = rng.choice([0, 19, 700, 1000, 2000, 32767, 32768, 65535])
    burst = Burst(slot_us, rng.choice([0, 1, 2, 3, 256, 60000, 60001, 65535]))
    return rng.choice(
        [
            [*staging, (Command.SET, digest + chunks[-1])],
            [*filling, (Command.RECALL, bytes([buffer]) + digest)],
            [(Command.RECALL, bytes([buffer]) + digest)],
            [(Command.HELLO, rng.randbytes(4)), (Command.STATUS, bytes([buffer]))],
            [(Command.READ, bytes([buffer, rng.randrange(len(chunks) + 1)]))],
            [(Command.SHORTEST_SLOT, b""), (Command.BURST, burst.to_bytes())],
            [(rng.choice([rng.randrange(20), rng.randrange(256)]), rng.randbytes(rng.randrange(59)))],
        ]
    )


def streams(board, count, seed):
    """Requests: most sound, some with bad arguments under a good CRC, some damaged on the wire."""
    rng = random.Random(seed)

    def endless():
        while True:
            for command, body in _requests(board, rng):
                if rng.random() < 0.15:
                    body = mutated(body, rng)[:58]
                wire = encode(Frame(command, rng.randrange(256), body))
                yield mutated(wire, rng) if rng.random() < 0.15 else wire

    return islice(endless(), count)


def fuzz_decoder(count, seed):
    """Each frame accepted must be the one encoding of its content. Returns counts."""
    splitter, accepted = frame_splitter(), 0
    for stream in streams(UNEVEN, count, seed):
        for piece in splitter.feed(stream):
            if frame := decode(piece):
                assert encode(frame) == piece + b"\0"
                accepted += 1
        assert len(splitter.pending) <= MAX_ENCODED_BYTES + 1
    return {"streams": count, "sound frames": accepted}


def fuzz_core(command, board, count, seed):
    """Each reply and each latch must be the model's. Returns counts."""
    _, latches = assert_answers_as_the_model(command, board, streams(board, count, seed))
    return {"streams": count, "latches": latches}


def _cpu_s():
    """Of this process and of those that it has waited for."""
    return sum(os.times()[:4])


def _repeat(name, fuzz, seconds, seed):
    counts, end_s = Counter(), _cpu_s() + seconds
    while _cpu_s() < end_s:
        try:
            counts.update(fuzz(_ROUND, seed))
        except Exception as failure:
            failure.add_note(f"To see this at once, give --seed {seed}.")
            raise
        seed += 1
    print(f"{name}:", ", ".join(f"{count:,} {what}" for what, count in counts.items()), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=120, help="of CPU time, for each of the three")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    _repeat("frame decoder", fuzz_decoder, options.seconds, options.seed)
    _repeat("drivers", fuzz_drivers, options.seconds, options.seed)
    for board in BOARDS:
        with tempfile.TemporaryDirectory() as folder:
            fuzz = partial(fuzz_core, build_host(board, Path(folder)), board)
            name = f"C core, {board.rows} x {board.columns} x {board.bits}"
            _repeat(name, fuzz, options.seconds / len(BOARDS), options.seed)


if __name__ == "__main__":
    main()
