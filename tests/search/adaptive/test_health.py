import json

import numpy as np
import pytest

from irsctl.search.adaptive.health import map_elements
from irsctl.search.protocol import drive
from irsctl.sim.antenna_scenes import AntennaScene
from irsctl.sim.scenes import Conditions, Scene
from irsctl_calibration.health.element_map import Health, Verdict
from irsctl_calibration.model.link import LinkModel


def mapped(scene, budget=None):
    """The map from link models that are only roughly right, and know of no fault."""
    rng, rig = np.random.default_rng(0), scene.rig
    cells, errors = tuple(panel.cell for panel in rig.panels), 0.25 * rng.normal(size=(rig.size, 2)) @ [1, 1j]
    links = tuple(
        LinkModel(direct.item(), gains.ravel() + errors, cells, rig.sizes, np.abs(errors), scene.noise_power)
        for direct, gains in zip(scene.direct, scene.gains, strict=True)
    )
    return drive(map_elements(rig, links, rng, budget=budget), scene.observe)


@pytest.mark.parametrize("settings", [{}, {"bits": 2}, {"outliers": 0.01, "drift_db": 1, "coupling": 0.1}])
def test_dead_and_stuck_elements_are_found_in_line_of_sight(settings):
    found, accused = [], []
    for seed in range(3):
        scene = Scene(Conditions(stuck=0.03, dead=0.02, **settings), seed)
        health, broken = mapped(scene), np.isin(np.arange(256), [*scene.dead, *scene.stuck])
        assert health.readings == scene.readings
        found += list(health.frozen[broken])
        accused += list(health.faulty[~broken])
    assert np.mean(found) >= 0.9
    assert np.mean(accused) < 0.01


def test_stuck_elements_are_found_among_the_weak_ones_of_a_rich_room():
    scene = Scene(Conditions("rich", stuck=0.05, snr_db=30, users=2), 0)
    health = mapped(scene)
    assert health.frozen[scene.stuck].mean() >= 0.9
    assert np.delete(health.faulty, scene.stuck).mean() < 0.01


def test_a_stuck_bit_is_named_and_its_element_stays_in_use():
    scene = Scene(Conditions(bits=2), 3)
    scene.reflection[40], scene.reflection[200] = scene.cell[[0, 0, 2, 2]], scene.cell[[2, 3, 2, 3]]
    health = mapped(scene)
    assert health.verdicts[[40, 200]].tolist() == [Verdict.STUCK_BIT] * 2
    assert health.stuck_bits[[40, 200]].tolist() == [0b01, 0b10]
    assert not health.frozen[[40, 200]].any()


def test_a_dead_row_is_found_but_a_shadow_is_not_accused():
    scene = Scene(Conditions(), 4)
    scene.reflection[32:48] = 0
    scene.truth.outgoing[0, 160:] *= 0.01
    verdicts = mapped(scene).verdicts
    assert np.mean(verdicts[32:48] == Verdict.DEAD_OR_STUCK) > 0.85
    assert np.mean(verdicts[160:] == Verdict.TOO_WEAK) > 0.95


@pytest.mark.parametrize("snr_db", [10, 20, 50])
def test_weak_elements_in_a_rich_room_are_not_accused(snr_db):
    scene = Scene(Conditions("rich", snr_db=snr_db), 0)
    health, strength = mapped(scene), np.abs(scene.gains[0])
    assert not health.faulty.any()
    assert health.verdicts[strength.argmin()] == Verdict.TOO_WEAK
    assert np.all(health.verdicts[strength > 1.2] == Verdict.GOOD)


def test_other_users_clear_elements_that_one_hardly_hears():
    one, three = (mapped(Scene(Conditions("rich", users=users), 0)).counts() for users in (1, 3))
    assert three["too weak to judge"] < one["too weak to judge"] / 3


def test_panels_of_different_depths_are_mapped_together():
    scene = AntennaScene(0, bits=(1, 2), antennas=1, users=1, snr_db=30)
    scene.truth.outgoing[0, [9, 100]] = 0
    assert np.flatnonzero(mapped(scene).faulty).tolist() == [9, 100]


@pytest.mark.parametrize("budget", [0, 255, 300, 800])
def test_a_short_budget_leaves_elements_unjudged(budget):
    scene = Scene(Conditions(), 1)
    health = mapped(scene, budget)
    assert scene.readings <= budget
    assert health.faulty.mean() < 0.01


@pytest.mark.parametrize("shape", [(1, 1), (1, 2), (2, 3)])
def test_tiny_panels_end_without_accusations(shape):
    assert not mapped(Scene(Conditions(shape=shape), 0)).faulty.any()


def test_a_map_survives_json_and_a_damaged_one_is_refused():
    health = Health(np.array([0, 1, 2, 3], np.uint8), np.array([0, 0, 2, 3], np.uint8), 99)
    saved = json.loads(json.dumps(health.to_json()))
    assert saved == {"verdicts": ".?bX", "stuck_bits": [0, 0, 2, 3], "readings": 99}
    assert Health.from_json(saved).frozen.tolist() == [False, False, False, True]
    with pytest.raises(ValueError, match="Calibrate again"):
        Health.from_json(saved | {"verdicts": ".?b"})
