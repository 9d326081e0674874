"""`optimize` gives no gain for a function that does not return dB."""

import numpy as np
import pytest

import irsctl
from irsctl.search.protocol import Probe
from irsctl.sim.scenes import Conditions, Scene


def optimum(convert, seed=0):
    scene = Scene(Conditions(shape=(8, 8)), seed)
    relative_db = -scene.random_mean_db()[0]

    def measure(states):
        return convert(scene.observe(Probe(states.ravel())).power_db[0] + relative_db)

    return irsctl.optimize(measure, (8, 8), budget=48, seed=seed)


@pytest.mark.parametrize("mean", [1e-9, 1e-3, 1e3, 1e7])
def test_watts_and_counts_are_refused(mean):
    with pytest.raises(ValueError, match=r"linear.*10 \* log10") as caught:
        optimum(lambda level_db: mean * 10 ** (level_db / 10))
    assert len(caught.value.readings_db) < 48


def test_a_linear_power_that_could_be_a_level_gets_no_gain():
    told = 0
    for seed in range(8):
        try:
            result = optimum(lambda level_db: 10 ** (level_db / 10), seed)
            told += result.gain_db is None and "linear" in " ".join(result.notes)
        except ValueError as error:
            told += "linear" in str(error)
    assert told >= 6


@pytest.mark.parametrize("offset_db", [-60, 0, 30, 100])
def test_levels_in_db_are_taken_at_any_offset(offset_db):
    results = [optimum(lambda level_db: level_db + offset_db, seed) for seed in range(3)]
    assert np.median([result.gain_db or 0 for result in results]) > 10


def test_pure_noise_gets_no_gain():
    rng = np.random.default_rng(0)
    results = [
        irsctl.optimize(lambda _: -80 + 10 * np.log10(rng.exponential()), (4, 4), budget=32, seed=seed)
        for seed in range(10)
    ]
    assert (
        sum(each.gain_db is None and "no measurable effect" in " ".join(each.notes) for each in results) >= 8
    )
