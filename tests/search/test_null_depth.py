"""A null's stated depth, and its cost to a target, against the truth of random rooms."""

from itertools import islice

import numpy as np

from benchmarks.readings import null
from irsctl.search.adaptive.beam import find_beam
from irsctl.search.gain import gain_db, keeping, with_errors
from irsctl.search.null_depth import with_null_depths
from irsctl.search.protocol import Goal, drive
from irsctl.sim.scenes import Conditions, Scene


def test_a_depth_or_its_bound_holds_in_95_runs_of_100():
    rng, goal, figures, bounds = np.random.default_rng(0), Goal((), (0,)), [], []
    for seed in range(200):
        noise = {"snr_db": rng.choice([5, 15, 40]), "controls_carrier": seed % 2 == 0}
        scene, seen = Scene(Conditions("rich", (4, 5), direct=rng.choice([0, 3, 10]), **noise), seed), []
        search = find_beam(scene.rig, goal, rng, method="greedy", budget=int(rng.choice([24, 64, 128])))
        beam = with_errors(drive(search, keeping(scene.observe, seen)), seen, goal)
        beam = with_null_depths(beam, seen, goal, [1])
        true_db = scene.random_mean_db()[0] - scene.power_db(beam.states)[0]
        gain, error = gain_db(beam, 0)
        if np.isfinite(beam.least_depth_db[0]):
            bounds.append(beam.least_depth_db[0] <= true_db)
        elif gain is not None:
            figures.append(abs(gain + true_db) <= error)
            assert not any("noise floor" in note for note in beam.notes)
    assert min(len(figures), len(bounds)) >= 40
    assert np.mean(figures + bounds) >= 0.95


def test_a_null_inside_the_targets_beam_costs_what_the_overlap_does():
    conditions = Conditions(users=2, shape=(12, 12), snr_db=25)

    def overlap(seed):
        gains = Scene(conditions, seed).gains
        return abs(np.vdot(*gains / np.linalg.norm(gains, axis=1, keepdims=True))) ** 2

    found = []
    for seed in islice((seed for seed in range(5000) if 0.25 < overlap(seed) < 0.8), 3):
        each = null(conditions, None, seed)
        found.append((each["level dB"], each["cost dB"] + 10 * np.log10(1 - overlap(seed))))
    assert (np.median(found, axis=0) < [-20, 1.5]).all()
