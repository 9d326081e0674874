"""Faults found, good elements accused and readings taken by the element map, with 5% of elements stuck."""

import argparse
from typing import Any

import numpy as np

from irsctl.search.adaptive.calibrate import learn_links
from irsctl.search.adaptive.health import map_elements
from irsctl.search.protocol import drive
from irsctl.sim.scenes import Conditions, Scene
from irsctl_calibration.health.element_map import Verdict

CASES: dict[str, dict[str, Any]] = {
    "line of sight, 1 bit": {},
    "line of sight, 2 bits": {"bits": 2},
    "line of sight, 1 bit, strong direct path": {"direct": 30},
    "line of sight, 1 bit, coupling, drift and outliers": {"coupling": 0.1, "drift_db": 1, "outliers": 0.01},
    "line of sight, 1 bit, 10 dB SNR": {"snr_db": 10},
    "rich, 1 bit": {"kind": "rich"},
    "rich, 1 bit, 35 dB SNR": {"kind": "rich", "snr_db": 35},
    "rich, 1 bit, three users": {"kind": "rich", "users": 3},
}


def mapped(scene: Scene, seed: int, budget: int | None) -> tuple[float, ...]:
    rng = np.random.default_rng(seed)
    links = drive(learn_links(scene.rig, rng, budget=budget), scene.observe).links
    health = drive(map_elements(scene.rig, links, rng), scene.observe)
    good = ~np.isin(np.arange(scene.rig.size), scene.stuck)
    weak = np.mean(health.verdicts == Verdict.TOO_WEAK)
    return health.frozen[~good].mean(), health.faulty[good].mean(), weak, health.readings


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rooms", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--link-budget", type=int, default=512, help="readings for the link model beforehand")
    options = parser.parse_args()
    print(f"{'mean over rooms':52}{'found':>8}{'accused':>9}{'too weak':>10}{'readings':>10}")
    for name, settings in CASES.items():
        seeds = range(options.first_seed, options.first_seed + options.rooms)
        runs = [mapped(Scene(Conditions(stuck=0.05, **settings), s), s, options.link_budget) for s in seeds]
        found, accused, weak, readings = np.mean(runs, axis=0)
        print(f"{name:52}{found:8.1%}{accused:9.2%}{weak:10.1%}{readings:10.0f}", flush=True)


if __name__ == "__main__":
    main()
