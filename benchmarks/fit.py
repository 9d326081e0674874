"""Accuracy of `irsctl fit`, and its time and memory against a log's rows: python -m benchmarks.fit"""

import sys
import tempfile
import time
import tracemalloc
from functools import partial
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


def greedy_log(scene: Scene, passes: int) -> Log:
    """Return the log of a search that changes one element at a time, and keeps what reads higher."""
    rng, conditions, levels = np.random.default_rng(0), scene.conditions, 2**scene.conditions.bits
    best, best_db, rows, power_db = rng.integers(levels, size=scene.rig.size, dtype=np.uint8), -np.inf, [], []
    for element in [*range(scene.rig.size)] * passes:
        rows.append(best.copy())
        rows[-1][element] = (best[element] + rng.integers(1, levels)) % levels
        power_db.append(scene.observe(Probe(rows[-1])).power_db[0])
        if power_db[-1] > best_db:
            best, best_db = rows[-1], power_db[-1]
    surface = LoggedSurface("panel", conditions.shape, conditions.bits)
    return Log((surface,), np.array(rows), np.array(power_db), "dBm")


def sweep_log(scene: Scene) -> Log:
    """Return the log of a codebook of plane waves, 4 degrees apart."""
    conditions, levels = scene.conditions, 2**scene.conditions.bits
    row, column = np.divmod(np.arange(scene.rig.size), conditions.shape[1])
    azimuth, elevation = np.radians(np.mgrid[-88:89:4, -44:45:4].reshape(2, -1, 1))
    turns = (column * np.sin(azimuth) * np.cos(elevation) + row * np.sin(elevation)) / 2
    states = (np.round(levels * turns) % levels).astype(np.uint8)
    power_db = np.array([scene.observe(Probe(pattern)).power_db[0] for pattern in states])
    return Log((LoggedSurface("panel", conditions.shape, conditions.bits),), states, power_db, "dBm")


def coverage(rooms: int = 10) -> None:
    print(f"Of {rooms} rooms: the true power lies in the interval; the pattern is as good as the best row")
    rich, line_of_sight = partial(Conditions, "rich", (8, 8)), partial(Conditions, shape=(12, 12))
    logs = {
        "random, 6 per element": (rich(), partial(random_log, rows=384)),
        "random, 2 per element": (rich(), partial(random_log, rows=128)),
        "random, coupled, 5 dB SNR": (rich(coupling=0.3, snr_db=5), partial(random_log, rows=512)),
        "greedy, 2 bits": (rich(bits=2, snr_db=25), partial(greedy_log, passes=3)),
        "greedy, strong direct path": (
            line_of_sight(direct=70, jitter_db=0.1),
            partial(greedy_log, passes=2),
        ),
        "steering sweep over a floor": (
            Conditions(shape=(8, 8), bits=3, coupling=0.1, max_angle_deg=30, jitter_db=0.3, floor_db=6),
            sweep_log,
        ),
    }
    for name, (conditions, make_log) in logs.items():
        results = []
        for seed in range(rooms):
            log = make_log(scene := Scene(conditions, 100 + seed))
            offer = fit_log(log, np.random.default_rng(0)).offer
            true_db, row_db = scene.power_db(np.array([offer.states, log.states[log.power_db.argmax()]]))[
                :, 0
            ]
            results.append((abs(true_db - offer.power_db), offer.error_db, true_db - row_db))
        missed_db, error_db, gained_db = np.transpose(results)
        print(
            f"{name:<27} within {np.sum(missed_db <= error_db)}, as good {np.sum(gained_db > -0.1)}; median "
            f"miss {np.median(missed_db):.2f} dB, half-width {np.median(error_db):.2f} dB",
            flush=True,
        )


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
        for part in sys.argv[1:] or ("accuracy", "coverage", "scaling"):
            {"accuracy": accuracy, "coverage": coverage, "scaling": scaling}[part]()
