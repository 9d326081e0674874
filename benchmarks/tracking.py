"""Loss against the moving optimum, and the share of readings spent probing, with and without tracking."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from irsctl.search.adaptive.beam import find_beam
from irsctl.search.protocol import Goal, drive
from irsctl.search.tracking.tracker import track
from irsctl.sim.moving_scenes import Drift, MovingScene, Walk
from irsctl.sim.scenes import Conditions

_SCORED_EVERY = 7


@dataclass(frozen=True)
class Tracked:
    held_loss_db: float
    loss_db: float  # probes included
    untracked_loss_db: float
    probing: float


def follow(scene: MovingScene, readings: int, seed: int, first_budget: int = 512) -> Tracked:
    rng = np.random.default_rng(seed)
    beam = drive(find_beam(scene.rig, Goal(), rng, budget=first_budget), scene.observe)
    scene.moving = True
    tracker = track(scene.rig, Goal(), beam, rng)
    probe, probes, scored = next(tracker), 0, []
    for index in range(readings):
        seen = scene.observe(probe)
        probes += probe.purpose != "hold"
        if index % _SCORED_EVERY == 0:
            losses = scene.optimum_db() - scene.power_db(np.array([probe.states, beam.states]))[:, 0]
            scored.append((probe.purpose == "hold", *losses))
        probe = tracker.send(seen)
    held, loss, untracked = np.transpose(scored)
    return Tracked(np.mean(loss[held > 0]), loss.mean(), untracked.mean(), probes / readings)


def _walk(speed: float, **conditions: float) -> Callable[[int], MovingScene]:
    return partial(Walk, Conditions(**conditions), speed=speed)  # type: ignore[arg-type]


def _drift(memory: float, bits: int) -> Callable[[int], MovingScene]:
    return partial(Drift, Conditions("rich", bits=bits), memory=memory)


CASES = {
    "still, 1 bit": (_walk(0), 1000),
    "0.02 wavelengths a reading, 1 bit": (_walk(0.02), 3000),
    "0.1 wavelengths a reading, 1 bit": (_walk(0.1), 2000),
    "0.1 wavelengths a reading, 2 bits": (_walk(0.1, bits=2), 2000),
    "0.1 wavelengths a reading, 1 bit, strong direct path": (_walk(0.1, direct=30), 2000),
    "0.1 wavelengths a reading, 1 bit, 5 dB SNR": (_walk(0.1, snr_db=5), 2000),
    "0.3 wavelengths a reading, 1 bit": (_walk(0.3), 2000),
    "rich, memory 20,000 readings, 1 bit": (_drift(20_000, 1), 10_000),
    "rich, memory 20,000 readings, 2 bits": (_drift(20_000, 2), 10_000),
    "rich, memory 4,000 readings, 1 bit": (_drift(4_000, 1), 6_000),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rooms", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--only", default="", help="run the cases whose name holds this")
    options = parser.parse_args()
    print(f"{'mean over rooms':55}{'held dB':>9}{'all dB':>9}{'untracked':>11}{'probing':>9}")
    for name, (scene, readings) in CASES.items():
        if options.only in name:
            seeds = range(options.first_seed, options.first_seed + options.rooms)
            runs = [list(vars(follow(scene(seed), readings, seed)).values()) for seed in seeds]
            held, loss, untracked, probing = np.mean(runs, axis=0)
            print(f"{name:55}{held:9.2f}{loss:9.2f}{untracked:11.1f}{probing:9.1%}", flush=True)


if __name__ == "__main__":
    main()
