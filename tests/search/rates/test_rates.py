"""The sum-rate solvers in the loop."""

import numpy as np
import pytest

from benchmarks.antennas import rate_shares
from irsctl.search.protocol import Goal, drive
from irsctl.search.rates.antennas import learn_cascaded
from irsctl.search.rates.sum_rate import sum_rate_beam
from irsctl.sim.antenna_scenes import AntennaScene
from irsctl.sim.moving_scenes import Fading
from irsctl.sim.scenes import Conditions, Scene


def search(scene, targets=(0, 1), **options):
    return drive(sum_rate_beam(scene.rig, Goal(targets), np.random.default_rng(0), **options), scene.observe)


@pytest.mark.parametrize("settings", [{}, {"rich": True, "bits": (1, 2), "side": 4}])
def test_four_antennas_and_two_surfaces_come_within_5_percent_of_the_true_channel(settings):
    measured, true = rate_shares(AntennaScene(1, **settings), "auto", 1)
    assert (measured, true) == pytest.approx((1, 1), abs=0.05)


@pytest.mark.parametrize("method", ["auto", "ao", "ucmo", "sdp", "rspso"])
def test_with_saved_models_each_method_measures_what_it_predicts(method):
    scene = AntennaScene(2, side=4, antennas=2)
    beam = search(scene, method=method, budget=200, known=scene.true_models())
    assert (beam.reused, scene.readings <= 200) == (True, True)
    true = scene.downlink().sinr(scene.rig.reflection[np.arange(scene.rig.size), beam.states], beam.precoder)
    assert 10 * np.log10(true) == pytest.approx(beam.predicted_sinr_db, rel=0.05)
    # The mean of 18 readings of the noise scatters by 1 dB.
    assert beam.sinr_db == pytest.approx(10 * np.log10(true), abs=3)
    assert beam.sinr_db.min() > 10


def test_the_noise_behind_the_predicted_sinr_is_measured():
    scene = AntennaScene(1, side=4, antennas=2, snr_db=30)
    links = drive(learn_cascaded(scene.rig, np.random.default_rng(0)), scene.observe).links
    assert [link.noise_power / scene.noise_power for link in links] == pytest.approx([1, 1], abs=0.5)


@pytest.mark.parametrize("method", ["ao", "ucmo", "sdp", "rspso"])
def test_with_one_antenna_the_boards_phases_are_not_the_conjugates(method):
    scene = Scene(Conditions("rich", (4, 5), bits=2), 0)
    assert scene.shortfall_db(search(scene, (0,), method=method, budget=200).states) < 0.5


def test_on_a_fading_bench_rspso_scores_every_particle_in_each_pass():
    scene, probes = Fading(Conditions(shape=(8, 8), bits=2), 0, share=0.3), []
    found = sum_rate_beam(scene.rig, Goal(), np.random.default_rng(0), method="rspso", budget=1200)
    beam = drive(found, lambda probe: probes.append(probe) or scene.observe(probe))
    first = next(index for index, probe in enumerate(probes) if probe.upcoming)
    particles = list(probes[first].upcoming)
    assert np.array_equal([probe.states for probe in probes[first:][: 2 * len(particles)]], 2 * particles)
    assert (len(probes) <= 1200, scene.steady.shortfall_db(beam.states) < 0.5) == (True, True)


def test_a_budget_too_small_for_the_antennas_is_refused_before_any_reading():
    scene = AntennaScene(0)
    with pytest.raises(ValueError, match="Give at least"):
        search(scene, budget=64)
    assert not scene.readings
