"""How close the default search comes to the true optimum, scene by scene: python -m benchmarks.readings

The first part is the table of hard rooms, beside the best baseline method. Rooms are drawn from
`--first-seed` on. The settings were tuned on seeds below 10,000.
"""

import argparse
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import product

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import full_wave
from irsctl.search.adaptive.beam import find_beam
from irsctl.search.adaptive.calibrate import learn_links
from irsctl.search.baselines.methods import BASELINES
from irsctl.search.protocol import Goal, drive
from irsctl.sim.scenes import Conditions, Scene, uneven_cell

SIGHT, RICH = Conditions("line-of-sight"), Conditions("rich")
KINDS = {"sight": SIGHT, "rich": RICH}
HARDSHIPS = {
    "5 dB SNR": {"snr_db": 5},
    "5% dead": {"dead": 0.05},
    "coupling": {"coupling": 0.3},
    "1 dB drift": {"drift_db": 1},
    "2% outliers": {"outliers": 0.02},
}

Trial = Callable[..., dict[str, float]]
Row = tuple[str, Trial, Conditions, int | None]


def shortfall(conditions: Conditions, budget: int | None, seed: int, method: str = "auto") -> dict:
    scene, started = Scene(replace(conditions, drift_readings=budget or 512), seed), time.process_time()
    rng = np.random.default_rng(seed + 1)
    beam = drive(find_beam(scene.rig, Goal(), rng, method=method, budget=budget), scene.observe)
    cost = {"readings": scene.readings, "ms": 1e3 * (time.process_time() - started) / scene.readings}
    return {"short dB": scene.shortfall_db(beam.states), "stated bound": beam.left_db or 0, **cost}


def against_baselines(conditions: Conditions, budget: int, seed: int) -> dict:
    return {name: shortfall(conditions, budget, seed, name)["short dB"] for name in ("auto", *BASELINES)}


def null(conditions: Conditions, budget: int | None, seed: int) -> dict:
    """The last user is nulled; if there are two, the first is the target."""
    scene, last = Scene(conditions, seed), conditions.users - 1
    goal = Goal(targets=tuple(range(last)), nulls=(last,))
    beam = drive(find_beam(scene.rig, goal, np.random.default_rng(seed + 1), budget=budget), scene.observe)
    return {
        "level dB": scene.power_db(beam.states)[last] - scene.random_mean_db()[last],
        "cost dB": scene.shortfall_db(beam.states) if last else 0,
        "readings": scene.readings,
    }


def switch(conditions: Conditions, budget: int | None, seed: int) -> dict:
    """Calibrate, then point the beam at each user in turn; the worst user counts."""
    scene, rng, started = Scene(conditions, seed), np.random.default_rng(seed + 1), time.process_time()
    learned = drive(learn_links(scene.rig, rng, budget=budget), scene.observe)
    found = {"calibration": scene.readings, "s": time.process_time() - started}
    counts, shortfalls = [], []
    for user in range(conditions.users):
        before = scene.readings
        beam = drive(find_beam(scene.rig, Goal((user,)), rng, known=learned.links), scene.observe)
        counts.append(scene.readings - before)
        shortfalls.append(scene.shortfall_db(beam.states, user))
    return {"short dB": max(shortfalls), "switch": max(counts), **found}


def large(conditions: Conditions, budget: int, seed: int) -> dict:
    found = shortfall(conditions, budget, seed)
    return found | {"peak MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}


ROOMS = [
    (f"{name}, {bits} bit, direct {direct}", replace(base, bits=bits, direct=direct))
    for (name, base), bits, direct in product(KINDS.items(), (1, 2), (3, 30))
]
IN_SIGHT = ROOMS[:4]
PARTS: dict[str, list[Row]] = {
    "sight": [(name, shortfall, room, budget) for budget in (32, 48, 64) for name, room in IN_SIGHT],
    "any": [(name, shortfall, room, 512) for name, room in ROOMS],
    "uneven": [
        (name, shortfall, replace(room, cell=uneven_cell(room.bits)), 1024 if "rich, 2" in name else 768)
        for name, room in ROOMS
    ],
    "shapes": [
        (f"{shape}, {name}", shortfall, replace(room, shape=shape), 64 if "sight" in name else 512)
        for shape, (name, room) in product(((8, 32), (20, 12), (10, 16)), (ROOMS[0], ROOMS[3], ROOMS[6]))
    ],
    "unlimited": [(name, shortfall, room, None) for name, room in ROOMS],
    "baselines": [
        (f"{hardship}, {name}", against_baselines, replace(room, **changes), budget)
        for budget, (hardship, changes), (name, room) in product((64, 256), HARDSHIPS.items(), ROOMS)
    ],
    "nulls": [
        (f"{users - 1} target, {name}", null, replace(room, users=users), None)
        for users, (name, room) in product((1, 2), ROOMS)
    ],
    "switch": [(name, switch, replace(room, users=3), None) for name, room in ROOMS],
    "large": [
        (f"{side} x {side}, {name}", large, replace(room, shape=(side, side)), budget)
        for side, budget, rooms in ((32, 256, IN_SIGHT), (64, 256, IN_SIGHT), (32, 2048, ROOMS[4:5]))
        for name, room in rooms
    ],
}


HARD_ROOMS = {
    "weak link, 0 dB SNR": (replace(SIGHT, snr_db=0), 96),
    "weak link, -8 dB SNR": (replace(SIGHT, snr_db=-8), 320),
    "feed at 4 to 8 wavelengths": (replace(SIGHT, source_distance=(4, 8)), 64),
    "four waves of like strength": (replace(SIGHT, echoes=3, echo_db=-1.5), 80),
    "floor at the random mean": (replace(SIGHT, floor_db=0), 64),
    "whole-dB RSSI, 0.5 dB of noise": (replace(SIGHT, step_db=1, jitter_db=0.5), 64),
    "wandering direct path": (replace(SIGHT, direct=10, wander=3), 64),
    "compressing receiver": (replace(SIGHT, saturation_db=15), 64),
    "line of sight": (SIGHT, 32),
    "rich scattering, short": (RICH, 256),
    "rich scattering": (RICH, 384),
}


def hard_room(conditions: Conditions, budget: int, seed: int) -> dict:
    """Return the default search's figures and each baseline's shortfall. Odd seeds have 2 bits."""
    room = replace(conditions, bits=1 + seed % 2)
    return shortfall(room, budget, seed) | {
        name: shortfall(room, budget, seed, name)["short dB"] for name in BASELINES
    }


def _print_hard_rooms(pool: ProcessPoolExecutor, seeds: range, only: str) -> None:
    print(f"\nhard: dB below the optimum in {len(seeds)} rooms, half 1-bit and half 2-bit")
    print(f"{'room':<32}readings  median  90th  best baseline's median  left_db held  ms a reading")
    for name, (conditions, budget) in HARD_ROOMS.items():
        if only not in name:
            continue
        found = list(pool.map(_run, [(hard_room, conditions, budget, seed) for seed in seeds]))
        column = {key: np.array([one[key] for one in found]) for key in found[0]}
        median, tail = np.quantile(column["short dB"], (0.5, 0.9))
        best_db, best = min((np.median(column[method]), method) for method in BASELINES)
        held = np.mean(column["short dB"] <= column["stated bound"])
        print(
            f"{name:<32}{budget:>8}{median:>8.2f}{tail:>6.1f}{best:>17}{best_db:>7.1f}{held:>14.0%}"
            f"{column['ms'].mean():>14.1f}",
            flush=True,
        )


def _print_part(part: str, pool: ProcessPoolExecutor, seeds: range, only: str) -> None:
    print(f"\n{part}: median (90th percentile) of {len(seeds)} rooms")
    for name, trial, conditions, budget in PARTS[part]:
        if only not in (name := f"{name}, budget {budget}"):
            continue
        found = list(pool.map(_run, [(trial, conditions, budget, seed) for seed in seeds]))
        summary = {key: np.quantile([one[key] for one in found], (0.5, 0.9)) for key in found[0]}
        cells = (f"{key} {median:.3g} ({tail:.3g})" for key, (median, tail) in summary.items())
        print(f"{name:<52}", "  ".join(cells), flush=True)


def _run(task: tuple[Trial, Conditions, int | None, int]) -> dict[str, float]:
    with threadpool_limits(1):
        return task[0](*task[1:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["hard", *PARTS, "full-wave"]
    parser.add_argument("parts", nargs="*", default=parts, help=", ".join(parts))
    parser.add_argument("--rooms", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=10_000)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--only", default="", help="run only the rows whose name contains this")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}; choose from {', '.join(parts)}")
    seeds = range(given.first_seed, given.first_seed + given.rooms)
    with ProcessPoolExecutor(given.jobs) as pool:
        for part in given.parts:
            if part == "hard":
                _print_hard_rooms(pool, seeds, given.only)
            elif part == "full-wave":
                full_wave.print_table(given.rooms, given.first_seed)
            else:
                _print_part(part, pool, seeds, given.only)


if __name__ == "__main__":
    main()
