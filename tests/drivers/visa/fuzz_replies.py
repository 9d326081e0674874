"""Feed mutated replies to every parser: python -m tests.drivers.visa.fuzz_replies [CASES [SEED]]"""

import contextlib
import itertools
import math
import random
import sys
import time
from typing import get_args

from irsctl_drivers.positioners.angles import parse_angle
from irsctl_drivers.visa.profiles import Reply
from irsctl_drivers.visa.replies import (
    MAX_REPLY_BYTES,
    parse_error,
    parse_flag,
    parse_identity,
    parse_number,
    parse_reading,
    parse_status,
)

_REPLIES = (
    "-47.25",
    "+1.2E-09",
    "9.91E37",
    "-9.9E37",
    "1e-3,-2e-4",
    '-113,"Undefined"',
    "+1",
    "A,B,C,D",
    "#14ab",
    "1.2e-9,0,0",
    "45.0 DEG",
)
_PIECES = (*"0123456789+-.,;eE\"' \t\r\0#_\x1c\ufffd", "nan", "inf", "E308", "E-999", "9.9E37", "ON")


def check(text):
    """Every parser must give a sound value or raise ValueError."""
    for parse in (parse_error, parse_flag, parse_identity, parse_status):
        with contextlib.suppress(ValueError):
            parse(text)
    with contextlib.suppress(ValueError):
        assert abs(parse_number(text)) < 9e37, text
    with contextlib.suppress(ValueError):
        assert abs(parse_angle(text)) <= 1080, text
    for reply, field in itertools.product(get_args(Reply), (None, 2)):
        with contextlib.suppress(ValueError):
            reading = parse_reading(text, reply, field)
            assert -400 <= reading.power_db <= 100, text
            assert reading.field is None or math.isclose(abs(reading.field), 10 ** (reading.power_db / 20)), (
                text
            )


def mutated(rng):
    text = rng.choice(_REPLIES)
    for _ in range(rng.randrange(5)):
        start = rng.randint(0, len(text))
        piece = rng.choice((rng.choice(_PIECES), rng.choice(_REPLIES), chr(rng.randrange(128)), ""))
        repeats = rng.randrange(MAX_REPLY_BYTES) if rng.random() < 0.002 else 1
        text = (text[:start] + piece * repeats + text[start + rng.randrange(3) :])[:MAX_REPLY_BYTES]
    return text


def fuzz(cases, seed=0):
    """The CPU time of the slowest case, in seconds."""
    rng, slowest_s = random.Random(seed), 0.0
    for _ in range(cases):
        text, began = mutated(rng), time.process_time()
        check(text)
        slowest_s = max(slowest_s, time.process_time() - began)
    return slowest_s


if __name__ == "__main__":
    cases, *seed = [int(word) for word in sys.argv[1:3]] or [1_000_000]
    print(f"{cases:,} replies, no failure; the slowest took {fuzz(cases, *seed) * 1000:.0f} ms")
