"""How often the truth lies within the errors that irsctl states: python -m benchmarks.coverage [PART...]

Methods, budgets and rooms are drawn at random. The truth is free of noise.
"""

import argparse
from dataclasses import replace

import numpy as np

from irsctl.search.adaptive.beam import find_beam
from irsctl.search.adaptive.calibrate import learn_links
from irsctl.search.baselines.methods import BASELINES
from irsctl.search.gain import gain_db, keeping, with_errors
from irsctl.search.protocol import Beam, Goal, Probe, drive
from irsctl.search.rates.sum_rate import sum_rate_beam
from irsctl.sim.antenna_scenes import AntennaScene
from irsctl.sim.scenes import Conditions, Scene, uneven_cell


def mixed_room(rng, shapes=((8, 8), (10, 12), (16, 16))):
    bits = int(rng.integers(1, 3))
    conditions = Conditions(
        kind=rng.choice(["line-of-sight", "rich"], p=[0.6, 0.4]),
        shape=shapes[rng.integers(len(shapes))],
        bits=bits,
        direct=rng.choice([0, 3, 10, 30]),
        snr_db=rng.choice([5, 10, 20, 20, 30]),
        cell=uneven_cell(bits) if rng.random() < 0.25 else None,
    )
    flaws = [{}, {}, {}, {"jitter_db": 0.5, "step_db": 1}, {"dead": 0.05}, {"drift_db": 0.5}, {"echo_db": -4}]
    return Scene(replace(conditions, **flaws[rng.integers(len(flaws))]), int(rng.integers(2**31)))


def judged(scene, search, goal) -> Beam:
    seen = []
    return with_errors(drive(search, keeping(scene.observe, seen)), seen, goal)


def gain_run(seed, **room):
    """Return the method, the gain's miss and stated error, and the shortfall and its prediction."""
    rng = np.random.default_rng(seed)
    scene, method = mixed_room(rng, **room), "auto" if rng.random() < 0.5 else rng.choice(list(BASELINES))
    budget = int(rng.choice([16, 32, 48, 64, 128, 256]))
    beam = judged(scene, find_beam(scene.rig, Goal(), rng, method=method, budget=budget), Goal())
    gain, error = gain_db(beam, 0)
    true = scene.power_db(beam.states)[0] - scene.random_mean_db()[0]
    miss = np.nan if gain is None else gain - true
    left = np.nan if beam.left_db is None else beam.left_db
    return method, miss, error or np.nan, scene.shortfall_db(beam.states), left


def sinr_run(seed):
    """Return each target's miss and stated error, with one antenna or two."""
    rng = np.random.default_rng(seed)
    antennas = 1 if seed % 4 else 2
    scene = AntennaScene(
        seed, bits=(1,), side=6, antennas=antennas, users=antennas, snr_db=rng.uniform(5, 25)
    )
    goal = Goal(tuple(range(antennas)))
    search = sum_rate_beam(scene.rig, goal, rng, method="ao", budget=64 if antennas == 1 else 500)
    beam = judged(scene, search, goal)
    precoder = np.ones((1, 1)) if beam.precoder is None else beam.precoder
    true = scene.downlink().sinr(scene.reflection[np.arange(scene.rig.size), beam.states], precoder)
    served = true > 0.1
    return (beam.sinr_db - 10 * np.log10(true + 1e-30))[served], beam.sinr_error_db[served]


def calibration_run(seed):
    """Return the stated RMS error on unseen patterns, and that of 500 more."""
    rng = np.random.default_rng(seed)
    scene = mixed_room(rng, ((6, 6), (8, 8)))
    learned = drive(learn_links(scene.rig, rng, budget=int(rng.choice([20, 64, 128, 256]))), scene.observe)
    patterns = np.array([scene.rig.random_states(rng) for _ in range(500)])
    read_db = np.array([scene.observe(Probe(states)).power_db[0] for states in patterns])
    true = np.sqrt(np.mean((read_db - learned.links[0].power_db(patterns)) ** 2))
    return learned, true


def _report(name, misses, errors):
    given = np.isfinite(errors)
    held = np.mean(np.abs(misses[given]) <= errors[given])
    print(
        f"{name:34}{given.sum():5} of {len(errors):<5}{held:8.1%}{np.median(errors[given]):11.2f} dB",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["gain", "sinr", "calibrate"])
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=70_000)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.runs)
    print(f"{'figure':34}{'stated':>9}{'held':>13}{'median error':>14}")
    if "gain" in options.parts:
        methods, *columns = zip(*map(gain_run, seeds), strict=True)
        (misses, errors, shortfalls, lefts), default = np.array(columns), np.array(methods) == "auto"
        _report("gain_error_db", misses, errors)
        _report("  of the default search", misses[default], errors[default])
        _report("  of baseline methods", misses[~default], errors[~default])
        _report("left_db, as a bound", shortfalls[default], lefts[default])
    if "sinr" in options.parts:
        _report("sinr_error_db", *map(np.concatenate, zip(*map(sinr_run, seeds), strict=True)))
    if "calibrate" in options.parts:
        runs = list(map(calibration_run, seeds))
        misses = np.array([learned.check_rms_db[0] - true for learned, true in runs])
        _report("calibrate's check_rms_db", misses, np.array([each.check_error_db[0] for each, _ in runs]))


if __name__ == "__main__":
    main()
