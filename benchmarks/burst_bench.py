"""`beam` in rich rooms by a burst and by readings, in real time: python -m benchmarks.burst_bench

The real serial and Pluto drivers talk to emulators in another process, which take as long as the serial line
and the converter would. The loss is judged on the room's true channel.
"""

import argparse
import multiprocessing
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

import numpy as np

import irsctl
from irsctl.config.file import load_bench
from irsctl.sim.emulation import Choices, emulating
from irsctl.sim.room import room_of

_BENCH = """
frequency_hz = 3.5e9
surfaces.panel = {{ driver = "sim", rows = 16, columns = 16, bits = {bits} }}
users.user = {{ driver = "sim" }}
transmitter = {{ driver = "sim" }}
room = {{ scattering = "rich", seed = {seed}, snr_db = {snr_db} }}
"""
# Each way's line for the bench file, and its budget.
_WAYS = {"burst": ("", None), "readings, until done": ("bursts = false\n", None), "512 readings": ("", 512)}


class _Result(NamedTuple):
    run_s: float  # learning the channel, solving, and proving the beam with readings
    call_s: float  # the same with opening and closing the devices
    readings: int
    loss_db: float


def _serve(bench: Path, pipe: Connection) -> None:
    choices = Choices(board="irsctl", receiver="pluto", transmitter="pluto", real_time=True)
    with emulating(load_bench(bench), None, choices) as emulation:
        pipe.send(emulation.text)
        pipe.recv()


@contextmanager
def _emulated(bench: Path) -> Iterator[str]:
    """Serve a bench from a process of its own, and yield the bench file that reaches it."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(bench, theirs), daemon=True)
    process.start()
    theirs.close()
    try:
        yield ours.recv()
        ours.send("done")
        process.join(10)
    finally:
        process.kill()


def _room_results(folder: Path, text: str, warm_up: bool) -> dict[str, _Result]:
    simulated, emulated = folder / "simulated.toml", folder / "emulated.toml"
    simulated.write_text(text, encoding="utf-8")
    room, results = room_of(load_bench(simulated)), {}
    best_db = room.true_gain_db("user", room.true_best("user"))
    with _emulated(simulated) as emulated_text:
        for way, (line, budget) in _WAYS.items():
            emulated.write_text(line + emulated_text, encoding="utf-8")
            if warm_up:  # so that neither way is charged with importing libraries
                irsctl.beam("user", emulated, budget=None if way == "burst" else 40)
            started = time.perf_counter()
            found = irsctl.beam("user", emulated, budget=budget)
            call_s = time.perf_counter() - started
            loss_db = best_db - room.true_gain_db("user", [np.array(found["states"]["panel"], np.uint8)])
            results[way] = _Result(found["time_s"], call_s, found["readings"], loss_db)
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rooms", type=int, default=3)
    parser.add_argument("--bits", type=int, choices=(1, 2), default=1)
    parser.add_argument("--snr-db", type=float, default=25, help="of one reading of a random pattern")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        os.environ["IRSCTL_RUNS"] = str(Path(folder) / "runs")
        texts = [
            _BENCH.format(bits=options.bits, seed=seed, snr_db=options.snr_db)
            for seed in range(options.rooms)
        ]
        rooms = [_room_results(Path(folder), text, warm_up=text is texts[0]) for text in texts]
    print(f"Emulated, 16 x 16, {options.bits}-bit, rich scattering; medians of {options.rooms} rooms\n")
    print("| way | readings | dB below the best | seconds | times the burst's | with connecting | times |")
    print("|---|---|---|---|---|---|---|")
    burst = np.array([room["burst"] for room in rooms])
    for way in _WAYS:
        results = np.array([room[way] for room in rooms])
        run_s, call_s, readings, loss_db = np.median(results, axis=0)
        run_ratio, call_ratio = np.median(results[:, :2] / burst[:, :2], axis=0)
        times = f"{run_s:.2f} | {run_ratio:.0f} | {call_s:.2f} | {call_ratio:.0f}"
        print(f"| {way} | {readings:.0f} | {loss_db:z.2f} | {times} |")


if __name__ == "__main__":
    main()
