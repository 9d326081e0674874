"""Bench files for tests, and the same benches behind emulators."""

import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import tomli_w

from irsctl.config.file import load_bench
from irsctl.sim.emulation import Choices, emulating

IRSCTL = [sys.executable, "-m", "irsctl"]
NOISELESS = {"snr_db": 200, "jitter_db": 0}


def bench_file(name="sim.toml", *, size=8, users=("user1",), surface=None, user=None, **top):
    """A simulated bench with one square surface. `surface` and `user` add keys to those tables."""
    tables = {
        "frequency_hz": 3.5e9,
        "surfaces": {"panel": {"driver": "sim", "rows": size, "columns": size, **(surface or {})}},
        "users": {each: {"driver": "sim", **(user or {})} for each in users},
        **top,
    }
    Path(name).write_text(tomli_w.dumps(tables), encoding="utf-8")
    return Path(name)


@contextmanager
def emulated(path, faults=None, outage_s=0.1, **choices):
    """Serve the bench in `path`, and write ./bench.toml to reach it."""
    with emulating(load_bench(path), faults, Choices(outage_s=outage_s, **choices)) as emulation:
        Path("bench.toml").write_text(emulation.text, encoding="utf-8")
        yield emulation


def edit(path, old, new):
    text = Path(path).read_text(encoding="utf-8")
    assert old in text
    Path(path).write_text(text.replace(old, new), encoding="utf-8")


def wait_until(condition, process=None, patience_s=120):
    """Wait for `condition()`. Fail if `process` ends first, or long after any machine would be done."""
    deadline = time.monotonic() + patience_s
    while not condition():
        assert process is None or process.poll() is None, process.stderr and process.stderr.read()
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)


def interrupt_at(count):
    """A progress callback that acts as Ctrl-C once `count` readings are taken."""

    def progress(done, _total):
        if done == count:
            raise KeyboardInterrupt

    return progress


def true_db(room, run):
    """(readings, users) what the room gives for the patterns of a run."""
    patterns = [room.layout.from_hex(reading.patterns) for reading in run.readings]
    return np.array([[room.true_gain_db(user, each) for user in run.start.users] for each in patterns])
