"""What the open bench costs: python -m benchmarks.open_bench [--scan POINTS]

Time per pattern of the bare loop, of `Bench.measure` and of `irsctl serve`, on the same random patterns and
in turns. The emulators and the server are processes of their own. With --scan, the memory of a long scan.
"""

import argparse
import os
import re
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path

import numpy as np
import psutil

import irsctl
from irsctl.bench.devices import connected
from irsctl.bench.recording import RunCallbacks, new_recording, start_line
from irsctl.config.file import load_bench
from irsctl.search.protocol import Probe
from irsctl_calibration.io.patterns import pattern_to_hex
from irsctl_units.arrays import States

BENCH = """
frequency_hz = 3.5e9
surfaces.panel = {driver = "sim", rows = 16, columns = 16, settle_s = 0}
users.user1 = {driver = "sim", lag = 0}
"""
IRSCTL = [sys.executable, "-m", "irsctl"]


@contextmanager
def running(*arguments: str) -> Iterator[str]:
    """Start a command, and yield the line in which it says that it is ready."""
    with subprocess.Popen(
        [*IRSCTL, *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    ) as process:
        try:
            yield process.stderr.readline().decode()
        finally:
            process.terminate()


def bare_loop(path: str, patterns: States) -> list[float]:
    with (
        connected(load_bench(path), "beam", ["user1"]) as devices,
        new_recording(devices, start_line(devices, "beam", {}), RunCallbacks()) as recording,
    ):
        return [(recording.loop.observe(Probe(each.ravel())), time.perf_counter())[1] for each in patterns]


def bench_measure(path: str, patterns: States) -> list[float]:
    with irsctl.connect(path) as bench:
        return [(bench.measure(each)["user1"], time.perf_counter())[1] for each in patterns]


def served(path: str, patterns: States) -> list[float]:
    lines = [f"MEAS? {pattern_to_hex(each, 1)}\n".encode() for each in patterns]
    with running("serve", "--port", "0", "--bench", path) as ready:
        port = int(re.search(r"127\.0\.0\.1:(\d+)", ready)[1])
        with socket.create_connection(("127.0.0.1", port)) as client:
            return [(client.sendall(line), float(client.recv(100)), time.perf_counter())[2] for line in lines]


def compare(name: str, path: str, count: int, rounds: int) -> None:
    patterns = np.random.default_rng(0).integers(2, size=(count, 16, 16))
    ways = (bare_loop, bench_measure, served)
    times_ms = np.array(
        [[1e3 * np.median(np.diff(way(path, patterns))) for way in ways] for _ in range(rounds)]
    )
    ratios = np.median(times_ms[:, 1:] / times_ms[:, :1], axis=0)
    loop_ms = np.median(times_ms[:, 0])
    print(f"{name}: loop {loop_ms:.3f} ms, Bench.measure {ratios[0]:.2f} x, serve {ratios[1]:.2f} x")


def scan_memory(points: int) -> None:
    Path("table.toml").write_text(BENCH + 'positioner = {driver = "sim"}')
    patterns = np.random.default_rng(0).integers(2, size=(max(points // 1000, 1), 16, 16))
    Path("list.txt").write_text("\n".join(pattern_to_hex(each, 1) for each in patterns))
    ranges = ["--azimuths=-45:45:10", "--frequencies", "3.001e9:3.1e9:1e6"]
    command = [*IRSCTL, "scan", "list.txt", *ranges, "--bench", "table.toml", "--out", "scan.npz"]
    samples = []
    with psutil.Popen(command, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None:
            samples.append((process.memory_info().rss / 1e6, sum(process.cpu_times()[:2])))
            time.sleep(0.2)
    memory_mb, cpu_s = np.transpose(samples)
    at = {f"{share:.0%}": round(memory_mb[int(share * len(samples))]) for share in (0.1, 0.3, 0.5, 0.7)}
    rows = len(np.load("scan.npz")["power_db"])
    print(
        f"{rows:,} points: MB at {at} of the time, {memory_mb.max():.0f} at most; {cpu_s.max():.0f} s of CPU"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--scan", type=int, metavar="POINTS")
    arguments = parser.parse_args()
    os.environ.pop("IRSCTL_RUNS", None)
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        if arguments.scan:
            return scan_memory(arguments.scan)
        Path("sim.toml").write_text(BENCH)
        for receiver in ("pluto", "visa"):
            with running("emulate", "--bench", "sim.toml", "--receiver", receiver, "--out", "emulated.toml"):
                compare(f"emulated board and {receiver}", "emulated.toml", 200, arguments.rounds)
        return compare("simulated devices", "sim.toml", 2000, arguments.rounds)


if __name__ == "__main__":
    main()
