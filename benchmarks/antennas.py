"""The sum-rate found from powers, fields or bursts, against the same solver's on the true channel.

Four antennas, two users and two surfaces. The noise is not told to the search.
"""

import argparse
from typing import Any

import numpy as np

from irsctl.search.protocol import Goal, drive
from irsctl.search.rates.sum_rate import sum_rate_beam
from irsctl.sim.antenna_scenes import AntennaScene
from irsctl.sim.burst_scenes import BurstScene
from irsctl.solvers.slot.sum_rate import maximise_rate

CASES: dict[str, dict[str, Any]] = {
    "line of sight, 1 bit": {},
    "line of sight, 2 bits": {"bits": (2, 2)},
    "line of sight, 1 bit, 5 dB SNR": {"snr_db": 5},
    "rich, 1 bit": {"rich": True},
    "rich, 2 bits": {"rich": True, "bits": (2, 2)},
}


def rate_shares(
    scene: AntennaScene, method: str, seed: int, budget: int | None = None, bursts: bool = False
) -> tuple[float, float]:
    """The measured and the true sum-rate of what the search finds, over the solver's on the true channel."""
    rng, link = np.random.default_rng(seed), scene.downlink()
    goal = Goal(targets=tuple(range(scene.rig.users)))
    bench = BurstScene(scene, seed) if bursts else scene
    beam = drive(sum_rate_beam(bench.rig, goal, rng, method=method, budget=budget), bench.observe)
    assert beam.sinr_db is not None and beam.precoder is not None
    best = maximise_rate(link, rng, method=method.replace("rspso", "auto"), cell=scene.rig.reflection).rate
    true = link.rate(scene.rig.reflection[np.arange(scene.rig.size), beam.states], beam.precoder)
    return np.log2(1 + 10 ** (beam.sinr_db / 10)).sum() / best, true / best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rooms", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--side", type=int, default=8, help="rows and columns of each surface")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--reads", choices=("powers", "fields", "bursts"), default="powers")
    parser.add_argument("--budget", type=int)
    parser.add_argument("--only", default="", help="run the cases whose name holds this")
    options = parser.parse_args()
    print(f"{'':32}{'measured: median':>17}{'worst':>8}{'true: median':>14}{'worst':>8}{'readings':>10}")
    for name, settings in CASES.items():
        if options.only not in name:
            continue
        runs = []
        for seed in range(options.first_seed, options.first_seed + options.rooms):
            scene = AntennaScene(seed, side=options.side, coherent=options.reads == "fields", **settings)
            shares = rate_shares(scene, options.method, seed, options.budget, options.reads == "bursts")
            runs.append((*shares, scene.readings))
        (measured, true, readings), worst = np.median(runs, axis=0), np.min(runs, axis=0)
        print(
            f"{name:32}{measured:17.1%}{worst[0]:8.1%}{true:14.1%}{worst[1]:8.1%}{readings:10.0f}", flush=True
        )


if __name__ == "__main__":
    main()
