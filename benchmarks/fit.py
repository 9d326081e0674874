"""Accuracy of `irsctl fit`, and its time and memory against a log's rows: python -m benchmarks.fit"""

import sys
import tempfile
import time
import tracemalloc
from itertools import product
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from irsctl.runs.logs import read_log
from irsctl.search.adaptive.offline import fit_log
from irsctl.search.protocol import Probe
from irsctl.sim.scenes import Conditions, Scene, uneven_cell
from irsctl_calibration.io.patterns import pattern_to_hex
from irsctl_calibration.logs.log import Log, LoggedSurface, LogOptions


def random_log(scene: Scene, rows: int) -> Log:
    rng, conditions = np.random.default_rng(0), scene.conditions
    states = rng.integers(2**conditions.bits, size=(rows, scene.rig.size), dtype=np.uint8)
    power_db = np.array([scene.observe(Probe(pattern)).power_db[0] for pattern in states])
    return Log((LoggedSurface("panel", conditions.shape, conditions.bits),), states, power_db, "dBm")


def accuracy() -> None:
    print("dB short of the optimum from random patterns; 16 x 16, uneven cell, median of 3 rooms")
    for kind, bits, direct in product(("line-of-sight", "rich"), (1, 2), (3, 30)):
        conditions, cells = Conditions(kind, bits=bits, direct=direct, cell=uneven_cell(bits)), []
        for rows in (256, 1024, 2048):
            scenes = [Scene(conditions, seed) for seed in range(3)]
            fits = [fit_log(random_log(scene, rows), np.random.default_rng(0)) for scene in scenes]
            short = np.median(
                [scene.shortfall_db(fit.states) for scene, fit in zip(scenes, fits, strict=True)]
            )
            cells.append(f"{rows} rows {short:5.2f}")
        print(f"{kind:<14} {bits} bit, direct {direct:<3}", "  ".join(cells), flush=True)


def scaling() -> None:
    print("Reading and fitting a CSV log of a 16 x 16 panel")
    for rows in (12_500, 25_000, 50_000, 100_000):
        scene = Scene(Conditions("rich"), 0)
        log = random_log(scene, rows)
        lines = (
            f"{pattern_to_hex(row, 1)},{db:.2f}" for row, db in zip(log.states, log.power_db, strict=True)
        )
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "log.csv")
            path.write_text("\n".join(["pattern,power_dbm", *lines]))

            def run(path: Path = path) -> np.ndarray:
                return fit_log(read_log(str(path), LogOptions((16, 16))), np.random.default_rng(0)).states

            started = time.process_time()
            short, spent = scene.shortfall_db(run()), time.process_time() - started
            tracemalloc.start()
            run()
            peak = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
        print(f"{rows:>7,} rows: {spent:4.1f} s, {peak:4.0f} MB, {short:.3f} dB short", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        for part in sys.argv[1:] or ("accuracy", "scaling"):
            {"accuracy": accuracy, "scaling": scaling}[part]()
