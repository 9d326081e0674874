"""Loss against the moving optimum, and the share of the time spent probing, by readings and by bursts.

Time is counted in readings of 10 ms. A burst lasts as many as its capture, and the room changes during it.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from irsctl.search.adaptive.beam import find_beam
from irsctl.search.protocol import Goal, drive
from irsctl.search.tracking.tracker import track
from irsctl.sim.burst_scenes import BurstScene
from irsctl.sim.moving_scenes import Drift, MovingScene, Walk
from irsctl.sim.scenes import Conditions

_READING_S = 0.01
_DECODING = 3  # readings for which the old beam is held after a burst, while the capture is decoded
_SCORED_EVERY = 7


@dataclass(frozen=True)
class Tracked:
    held_loss_db: float
    loss_db: float  # probes included
    untracked_loss_db: float
    probing: float


def follow(
    scene: MovingScene, readings: int, seed: int, first_budget: int = 512, bursts: bool = False
) -> Tracked:
    rng = np.random.default_rng(seed)
    beam = drive(find_beam(scene.rig, Goal(), rng, budget=first_budget), scene.observe)
    scene.moving = True
    bench = BurstScene(scene, seed, reading_s=_READING_S) if bursts else scene
    tracker = track(bench.rig, Goal(), beam, rng)
    probe, now, probing, scored = next(tracker), 0, 0, []
    while now < readings:
        seen, is_burst = bench.observe(probe), probe.purpose == "burst"
        lasted = round(probe.capture_s / _READING_S) if is_burst else 1
        probing += lasted * (probe.purpose != "hold")
        for index in range(lasted + _DECODING * is_burst):
            if index >= lasted:
                scene.step()
            if now % _SCORED_EVERY == 0:
                levels_db = scene.power_db(np.array([probe.states, beam.states]))[:, 0]
                if is_burst and index < lasted:
                    levels_db[0] = scene.random_mean_db()[0]
                scored.append((probe.purpose == "hold", *(scene.optimum_db() - levels_db)))
            now += 1
        probe = tracker.send(seen)
    held, loss, untracked = np.transpose(scored)
    return Tracked(np.mean(loss[held > 0]), loss.mean(), untracked.mean(), probing / now)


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
    "rich, memory 1,000 readings, 1 bit": (_drift(1_000, 1), 2_000),
    "rich, memory 300 readings, 1 bit": (_drift(300, 1), 1_000),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rooms", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--only", default="", help="run the cases whose name holds this")
    parser.add_argument("--bursts", action="store_true", help="give the bench bursts")
    options = parser.parse_args()
    print(f"{'mean over rooms':55}{'held dB':>9}{'all dB':>9}{'untracked':>11}{'probing':>9}")
    for name, (scene, readings) in CASES.items():
        if options.only in name:
            seeds = range(options.first_seed, options.first_seed + options.rooms)
            runs = [
                list(vars(follow(scene(seed), readings, seed, bursts=options.bursts)).values())
                for seed in seeds
            ]
            held, loss, untracked, probing = np.mean(runs, axis=0)
            print(f"{name:55}{held:9.2f}{loss:9.2f}{untracked:11.1f}{probing:9.1%}", flush=True)


if __name__ == "__main__":
    main()
