import numpy as np

from benchmarks.tracking import follow
from irsctl.sim.moving_scenes import Drift, Walk
from irsctl.sim.scenes import Conditions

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
