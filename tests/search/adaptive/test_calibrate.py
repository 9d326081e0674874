import numpy as np
import pytest

from irsctl.search.adaptive.calibrate import learn_links, rms_interval, rms_with_error
from irsctl.search.protocol import drive
from irsctl.sim.scenes import Conditions, Scene


def calibrated(seed, budget, **conditions):
    scene = Scene(Conditions(shape=(4, 4), **conditions), seed)
    return scene, drive(learn_links(scene.rig, np.random.default_rng(seed), budget=budget), scene.observe)


def test_a_budget_with_no_room_for_held_out_readings_claims_no_error():
    _, learned = calibrated(0, 20)
    assert np.isnan([learned.check_rms_db, learned.check_error_db]).all()
    assert "error was not measured" in learned.notes[0]


@pytest.mark.parametrize("count", [8, 32])
def test_the_interval_holds_the_rms_error_of_fading_readings(count):
    rng = np.random.default_rng(0)
    field, noise = rng.normal(size=(2, count, 2000, 2)) @ [1, 1j]
    errors_db = 20 * np.log10(np.abs(1 + 0.1 * noise / field))
    rms_db, error_db = rms_with_error(errors_db)
    low, high = np.transpose(list(map(rms_interval, rms_db, error_db)))
    true = np.sqrt(np.mean(errors_db**2))
    assert 0.87 < np.mean((low < true) & (true < high)) < 0.995


def test_a_good_model_narrows_the_mean_of_random_patterns():
    runs = [calibrated(seed, 160, snr_db=30) for seed in range(5)]
    misses = [abs(learned.random_mean_db - scene.random_mean_db()) for scene, learned in runs]
    # The plain mean of the 16 held-out readings would be good to 2.4 dB.
    assert np.median(misses) < np.median([learned.random_mean_error_db for _, learned in runs]) < 0.5
