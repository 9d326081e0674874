"""Each step of the tracker against a closed form or a known truth."""

from dataclasses import replace

import numpy as np
import pytest

from irsctl.channel.fading import complex_normal
from irsctl.channel.geometry import element_positions
from irsctl.search.protocol import Panel, Rig
from irsctl.search.tracking import pointing, refresh
from irsctl.search.tracking.bursts import BurstUpdates
from irsctl.search.tracking.level import LevelMeter, RunningMean
from irsctl.solvers.alphabet import ideal_states
from irsctl.solvers.discrete import best_pattern
from irsctl_calibration.model.link import LinkModel

RIG = Rig((Panel(12, 12, ideal_states(2)),))
X, Y, _ = element_positions(12, 12, (0.5, 0.5)).T
WAVE = np.exp(1j * (1.3 * X - 0.7 * Y + 0.08 * (X**2 + Y**2)))


def link_of(gains, direct=0j):
    return LinkModel(direct, gains, (RIG.panels[0].cell,), RIG.sizes, np.zeros(RIG.size), 0.0)


def best(link):
    return best_pattern(link.direct, link.terms)


def test_the_meter_finds_the_noise_under_a_steady_fall():
    found = []
    for noise in np.random.default_rng(0).normal(0, 0.4, (40, 70)):
        meter = LevelMeter()
        for level_db in noise - np.arange(70):
            meter.add(level_db)
        found.append(meter.noise_db)
    assert np.mean(found) == pytest.approx(0.4, rel=0.12)


def test_the_meter_ignores_one_outlier_and_follows_two():
    meter = LevelMeter()
    for level_db in [0.0] * 20 + [-9.0]:
        meter.add(level_db)
    assert meter.level_db == 0
    meter.add(-9.0)
    assert meter.level_db == -9


@pytest.mark.parametrize("error_rad", [-0.5, 0.0, 0.3])
@pytest.mark.parametrize("index", [0, 1, 2])
def test_lobing_measures_a_known_pointing_error(index, error_rad):
    link = link_of(WAVE)
    mode = pointing.modes(RIG, link, 0)[index]
    truth = link_of(WAVE * np.exp(1j * error_rad * mode.shape))
    patterns = [best(link_of(WAVE * np.exp(1j * side * mode.shape))) for side in (0, -0.6, 0.6)]
    readings = [pointing.BeamReading(link, states, 0.8 * abs(truth.field(states))) for states in patterns]
    assert pointing.pointing_error(mode, readings, 0.0, 0.0) == pytest.approx(error_rad, abs=0.02)


def test_the_common_phase_is_followed_only_beside_a_direct_path():
    assert [len(pointing.modes(RIG, link_of(WAVE, direct), 0)) for direct in (0.1, 40)] == [3, 4]


def test_the_rate_converges_on_that_of_a_steady_motion():
    mode = pointing.Mode(X, 0.6, 1.0)
    for now in range(40, 440, 40):
        mode.correct((0.02 - mode.rate_rad) * 40, now)
    assert mode.rate_rad == pytest.approx(0.02, rel=0.1)


def test_the_line_of_sight_is_picked_out_of_echoes_and_a_rich_room_has_none():
    diffuse = complex_normal(np.random.default_rng(0), (RIG.size,))
    found = pointing.line_of_sight_part(RIG, link_of(WAVE + 0.3 * diffuse))
    assert np.mean(np.abs(found.gains - WAVE) ** 2) < 0.01
    assert found.spread == pytest.approx(0.3, rel=0.2)
    assert pointing.line_of_sight_part(RIG, link_of(diffuse)) is None


def test_the_refresh_update_has_the_error_that_it_states():
    rng = np.random.default_rng(0)
    errors, stated = [], []
    for _ in range(4):
        link = link_of(complex_normal(rng, (RIG.size,)))
        truth = replace(link, gains=link.gains + 0.2 * complex_normal(rng, (RIG.size,)))
        draws = link.gains + 0.7 * complex_normal(rng, (200, RIG.size))
        patterns = np.array([best(link_of(gains)) for gains in draws])
        variance = np.append(0, np.full(RIG.size, 0.04))
        found = refresh._posterior(RIG, link, variance, patterns, np.abs(truth.field(patterns)), 0.002)
        errors.append(np.mean(np.abs(found.gains - truth.gains) ** 2))
        stated.append(np.mean(found.spread**2))
    assert np.mean(errors) < 0.6 * 0.04
    assert np.mean(errors) == pytest.approx(np.mean(stated), rel=0.25)


def test_the_running_mean_is_in_watts_and_has_students_interval():
    mean = RunningMean(10 * np.log10([1, 2, 3, 6]))
    assert mean.mean_db == pytest.approx(10 * np.log10(3))
    assert mean.error_db == pytest.approx(4.343 * 3.182 * np.std([1, 2, 3, 6], ddof=1) / 2 / 3, rel=1e-3)
    assert RunningMean([0.0]).error_db is None


def test_the_running_means_error_holds_for_readings_that_drift_together():
    levels_db = np.random.default_rng(0).normal(0, 0.1, (200, 60)).repeat(8, axis=1)
    means = [RunningMean(each) for each in levels_db]
    assert 0.88 < np.mean([abs(mean.mean_db) < mean.error_db for mean in means]) < 0.995


def test_failed_bursts_are_tried_ever_more_seldom():
    updates = BurstUpdates(replace(RIG, burst_slot_s=1e-4), 0)
    for pause in (16, 32, 64):
        updates.judge(False, 100)
        assert (updates.ready(99 + pause), updates.ready(100 + pause)) == (False, True)
    updates.judge(True, 100)
    assert updates.ready(100)
