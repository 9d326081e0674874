"""A gain's error holds the truth, and a gain that means nothing is not given."""

from dataclasses import replace

import numpy as np
import pytest

from irsctl.search.adaptive.beam import find_beam
from irsctl.search.gain import gain_db, keeping, sample_mean_db, with_errors
from irsctl.search.protocol import Goal, drive
from irsctl.sim.scenes import Conditions, Scene
from tests.bench.benches import bench_file

SMALL = Conditions(shape=(6, 6))


def judged(scene, seed, **options):
    seen = []
    search = find_beam(scene.rig, Goal(), np.random.default_rng(seed), **options)
    return with_errors(drive(search, keeping(scene.observe, seen)), seen, Goal())


@pytest.mark.parametrize("count", [4, 32])
@pytest.mark.parametrize("direct", [0, 10])
def test_the_interval_of_the_random_mean_holds_it(count, direct):
    fields = direct + np.random.default_rng(0).normal(size=(1000, count, 2)) @ [1, 1j] / np.sqrt(2)
    means_db, errors_db = np.transpose([sample_mean_db(np.abs(each) ** 2) for each in fields])
    assert np.mean(np.abs(means_db - 10 * np.log10(1 + direct**2)) <= errors_db) > 0.93
    assert np.median(errors_db) < (3 if direct else 12) / np.sqrt(count) + 1.5 * (count == 4)


@pytest.mark.parametrize(("method", "runs", "widest_db"), [("row-column", 100, 5), ("auto", 20, 2.5)])
def test_the_true_gain_lies_within_its_error(method, runs, widest_db):
    misses, errors = [], []
    for seed in range(runs):
        scene = Scene(SMALL, seed)
        beam = judged(scene, seed, method=method, budget=48)
        gain, error = gain_db(beam, 0)
        if gain is not None:
            misses.append(abs(gain - scene.power_db(beam.states)[0] + scene.random_mean_db()[0]))
            errors.append(error)
    assert len(errors) > 0.8 * runs
    assert np.mean(np.less_equal(misses, errors)) >= 0.8
    assert np.median(errors) < widest_db


def test_too_few_random_patterns_give_no_gain_and_a_note():
    beam = judged(Scene(SMALL, 0), 0, method="greedy", budget=4)
    assert gain_db(beam, 0) == (None, None)
    assert "larger budget" in beam.notes[0]


def test_a_surface_with_no_effect_is_reported():
    dead = replace(SMALL, dead=1.0, direct=30)
    told = ["no measurable effect" in " ".join(judged(Scene(dead, s), s, budget=24).notes) for s in range(8)]
    assert sum(told) >= 7


def test_a_calibration_narrows_the_gain_of_a_method_that_fits_no_model(cli):
    bench_file("bench.toml", size=6)
    beam = ("beam", "--target", "user1", "--method", "row-column", "--budget", 48, "--json")
    cold = cli(*beam).json
    mean_db = cli("calibrate", "--json").json["users"]["user1"]["random_mean_db"]
    warm = cli(*beam).json
    assert warm["gain_error_db"] < min(1, (cold["gain_error_db"] or 6) / 2)
    assert warm["random_mean_db"] == pytest.approx(mean_db, abs=0.7)
    assert " dB over random patterns" in cli(*beam[:-1]).out.partition("+/-")[2]
