from itertools import product

import numpy as np
import pytest

from irsctl.search.protocol import Probe
from irsctl.sim.scenes import Conditions, Scene


def random_readings_db(scene, count=2000, purpose="random"):
    rng = np.random.default_rng(0)
    return np.array(
        [scene.observe(Probe(scene.rig.random_states(rng), purpose)).power_db[0] for _ in range(count)]
    )


def test_a_coupled_field_is_the_sum_of_all_bounces():
    scene = Scene(Conditions(shape=(3, 3), bits=2, coupling=0.4), 0)
    truth, states = scene.truth, scene.rig.random_states(np.random.default_rng(1))
    reflection = truth.reflection[np.arange(9), states]
    bounce, total = reflection * truth.incoming[:, 0], truth.direct[0, 0]
    for _ in range(200):
        total += truth.outgoing[0] @ bounce
        bounce = reflection * (truth.scattering @ bounce)
    assert scene.field(states)[0] == pytest.approx(total)


def test_the_coupled_optimum_is_that_of_brute_force_in_most_rooms():
    every, gaps_db = np.array(list(product(range(2), repeat=8)), np.uint8), []
    for seed in range(9):
        scene = Scene(Conditions("rich", (2, 4), coupling=0.4), seed)
        gaps_db.append(scene.power_db(every).max() - scene.optimum_db())
    assert np.median(gaps_db) == pytest.approx(0, abs=1e-9)


def test_with_the_carrier_off_only_the_stated_noise_is_read():
    scene = Scene(Conditions(shape=(4, 4), snr_db=10), 0)
    assert np.mean(10 ** (random_readings_db(scene, purpose="noise") / 10)) == pytest.approx(1.6, rel=0.1)


def test_a_floor_cuts_readings_off_and_rssi_comes_in_whole_decibels():
    scene = Scene(Conditions(shape=(8, 8), floor_db=0), 0)
    readings_db = random_readings_db(scene)
    assert np.mean(readings_db == scene.random_mean_db()[0]) == pytest.approx(1 - 1 / np.e, abs=0.06)
    assert not np.any(random_readings_db(Scene(Conditions(step_db=1), 0), 20) % 1)


def test_a_compressing_receiver_reads_3_db_low_at_its_saturation():
    clean = {"snr_db": 200, "jitter_db": 0}
    linear = Scene(Conditions(**clean), 0)
    gain_db = linear.optimum_db() - linear.random_mean_db()[0]
    seen = Scene(Conditions(saturation_db=gain_db, **clean), 0).observe(Probe(linear.best_states()))
    assert seen.power_db[0] == pytest.approx(linear.optimum_db() - 3.01, abs=0.01)
