"""Fuzzes the frame decoder, the drivers' reply parsers and the C core under ASan and UBSan.

python -m tests.firmware_proto.fuzz --streams 200000 --seed 1
"""

import argparse
import random
import tempfile
from itertools import islice
from pathlib import Path

from firmware_proto import messages
from firmware_proto.framing import MAX_ENCODED_BYTES, Frame, decode, encode, frame_splitter
from firmware_proto.messages import STAGING, Command
from tests.drivers.hostile_replies import fuzz_drivers, mutated
from tests.firmware_proto.targets import (
    LARGEST,
    SMALL,
    TINY,
    UNEVEN,
    assert_answers_as_the_model,
    build_host,
)


def _requests(board, rng):
    """The (command, body) pairs of a sound job, drawn from few patterns so that recalls can hit."""
    packed = random.Random(rng.randrange(3)).randbytes(board.pattern_bytes)
    chunks, digest = messages.chunks(packed), messages.digest(packed)
    buffer = rng.choice([rng.randrange(board.slots + 3), rng.randrange(1, board.slots + 2), 255])
    staging = [(Command.WRITE, bytes([STAGING, at]) + chunk) for at, chunk in enumerate(chunks[:-1])]
    filling = [(Command.WRITE, bytes([buffer, at]) + chunk) for at, chunk in enumerate(chunks)]
    return rng.choice(
        [
            [*staging, (Command.SET, digest + chunks[-1])],
            [*filling, (Command.RECALL, bytes([buffer]) + digest)],
            [(Command.RECALL, bytes([buffer]) + digest)],
            [(Command.HELLO, rng.randbytes(4)), (Command.STATUS, bytes([buffer]))],
            [(Command.READ, bytes([buffer, rng.randrange(len(chunks) + 1)]))],
            [(rng.choice([rng.randrange(8), rng.randrange(256)]), rng.randbytes(rng.randrange(59)))],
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
    """Returns how many frames were accepted. Each must be the one encoding of its content."""
    splitter, accepted = frame_splitter(), 0
    for stream in streams(UNEVEN, count, seed):
        for piece in splitter.feed(stream):
            if frame := decode(piece):
                assert encode(frame) == piece + b"\0"
                accepted += 1
        assert len(splitter.pending) <= MAX_ENCODED_BYTES + 1
    return accepted


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--streams", type=int, default=200_000, help="for each thing fuzzed")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    count, seed = options.streams, options.seed
    print(f"frame decoder: {fuzz_decoder(count, seed)} sound frames in {count} streams")
    print(f"drivers: {dict(fuzz_drivers(count, seed))}")
    for board in (SMALL, UNEVEN, LARGEST, TINY):
        with tempfile.TemporaryDirectory() as folder:
            command = build_host(board, Path(folder))
            _, latches = assert_answers_as_the_model(command, board, streams(board, count, seed))
        print(f"C core, {board.rows} x {board.columns}: as the model, with {latches} latches")


if __name__ == "__main__":
    main()
