from dataclasses import replace

import numpy as np
import pytest

from benchmarks.tracking import follow
from irsctl.search.adaptive.beam import find_beam
from irsctl.search.protocol import Goal, drive
from irsctl.search.tracking.tracker import _Tracker
from irsctl.sim.moving_scenes import Drift, Walk
from irsctl.sim.scenes import Conditions, Scene

SMALL = (8, 8)


def medians(runs):
    return {name: np.median([vars(run)[name] for run in runs]) for name in vars(runs[0])}


def test_a_walking_user_is_held_with_few_probes():
    scenes = [Walk(Conditions(shape=SMALL), seed, speed=0.1) for seed in range(5)]
    found = medians([follow(scene, 600, 0, first_budget=64) for scene in scenes])
    assert found["held_loss_db"] < 1.5
    assert found["untracked_loss_db"] > 5
    assert found["probing"] < 0.25 + 64 / 600  # the long-run share, and the reserve


def test_a_still_user_is_hardly_probed():
    scenes = [Walk(Conditions(shape=SMALL), seed, speed=0) for seed in range(3)]
    found = medians([follow(scene, 300, 0, first_budget=96) for scene in scenes])
    assert found["held_loss_db"] < 0.5
    assert found["probing"] < 0.08


def test_a_slowly_fading_rich_room_is_followed():
    scenes = [Drift(Conditions("rich", shape=SMALL), seed, memory=4000) for seed in range(3)]
    found = medians([follow(scene, 3000, 0, first_budget=160) for scene in scenes])
    assert found["held_loss_db"] < 0.6 * found["untracked_loss_db"]


def test_bursts_follow_a_rich_room_that_is_too_fast_for_readings():
    def median_run(bursts):
        scenes = [Drift(Conditions("rich", shape=SMALL), seed, memory=150) for seed in range(3)]
        return medians([follow(scene, 400, 0, first_budget=128, bursts=bursts) for scene in scenes])

    by_bursts = median_run(bursts=True)
    assert by_bursts["held_loss_db"] < 1 < 2 < median_run(bursts=False)["held_loss_db"]
    assert by_bursts["probing"] < 0.35


def test_a_still_room_gets_no_bursts():
    scenes = [Drift(Conditions("rich", shape=SMALL), seed, memory=1e9) for seed in range(3)]
    assert (
        medians([follow(scene, 200, 0, first_budget=128, bursts=True) for scene in scenes])["probing"] < 0.03
    )


def still_tracker():
    scene, rng = Scene(Conditions(shape=SMALL), 0), np.random.default_rng(0)
    beam = drive(find_beam(scene.rig, Goal(), rng, budget=96), scene.observe)
    return scene, _Tracker(scene.rig, Goal(), beam, rng)


def test_between_probes_the_beam_is_steered_ahead_at_the_learned_rate():
    scene, tracker = still_tracker()
    gains, states, mode = tracker.link.gains, tracker.states, tracker.modes[0]
    mode.rate_rad = 0.05
    for _ in range(10):
        drive(tracker._hold(), scene.observe)
    assert tracker.link.gains == pytest.approx(gains * np.exp(0.5j * mode.shape), rel=1e-6, abs=0)
    assert not np.array_equal(tracker.states, states)


def test_a_new_model_is_taken_only_if_its_beam_reads_higher():
    scene, tracker = still_tracker()
    good = tracker.link
    bad = replace(good, gains=np.random.default_rng(1).permutation(good.gains))
    drive(tracker._try(bad), scene.observe)
    assert scene.shortfall_db(tracker.states) < 1
    tracker._adopt(bad)
    drive(tracker._try(good), scene.observe)
    assert scene.shortfall_db(tracker.states) < 1
