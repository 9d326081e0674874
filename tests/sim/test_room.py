from itertools import product

import numpy as np
import pytest

from irsctl.config.file import load_bench
from irsctl.sim.room import Room
from tests.bench.benches import bench_file

CLEAN = {"echoes": 0, "diffuse_db": -200, "direct": 0, "jitter_db": 0}
WAVELENGTH_M = 299_792_458 / 3.5e9


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


def make_room(size=8, surface=None, **room):
    bench, clock = load_bench(bench_file(size=size, surface=surface, room=room)), Clock()
    return Room(bench.room, bench.layout, bench.user_names, clock=clock), clock


def at(source, user):
    return {"transmitter": source, "user1": user}


def test_one_element_follows_the_radar_equation():
    room, _ = make_room(size=1, positions_m=at([0, 0, 2.0], [0, 0, 5.0]), **CLEAN)
    area = (WAVELENGTH_M / 2) ** 2
    assert abs(room.field("user1")) ** 2 == pytest.approx(10 * 10 * area**2 / (4 * np.pi * 2 * 5) ** 2)


def test_waves_are_spherical_so_a_near_user_wants_another_pattern_than_a_far_one():
    near, _ = make_room(size=16, positions_m=at([0, 0, 500.0], [0, 0, 0.5]), **CLEAN)
    far, _ = make_room(size=16, positions_m=at([0, 0, 500.0], [0, 0, 500.0]), **CLEAN)
    assert far.true_shortfall_db("user1") == pytest.approx(0, abs=1e-9)
    assert near.true_shortfall_db("user1") > 6


@pytest.mark.parametrize(("size", "surface"), [(3, {}), (2, {"bits": 2}), (4, {"gang": [2, 2], "bits": 2})])
def test_the_true_best_is_that_of_brute_force(size, surface):
    room, _ = make_room(size, surface, scattering="rich", direct=1, stuck=0.2)
    (panel,) = room.layout.panels
    every = product(range(len(panel.cell)), repeat=panel.size)
    best_db = max(room.true_gain_db("user1", room.layout.expand(np.array(states))) for states in every)
    assert room.true_gain_db("user1", room.true_best("user1")) == pytest.approx(best_db)


def test_the_field_settles_with_the_stated_time_constant():
    room, clock = make_room(settle_s=0.01, jitter_db=0)
    before = room.field("user1")
    room.latch("panel", np.ones(64, np.uint8))
    clock.now = 0.01
    midway = room.field("user1")
    clock.now = 10
    after = room.field("user1")
    assert (midway - after) / (before - after) == pytest.approx(np.exp(-1))


def test_drift_and_noise_are_as_stated():
    room, clock = make_room(drift_db_per_min=2, jitter_db=0, snr_db=10)
    rng, start = np.random.default_rng(0), room.field("user1")
    noise = np.mean([abs(room.noisy_field("user1") - start) ** 2 for _ in range(2000)])
    signal = np.mean(
        [10 ** (room.true_gain_db("user1", [rng.integers(2, size=(8, 8))]) / 10) for _ in range(2000)]
    )
    assert 10 * np.log10(signal / noise) == pytest.approx(10, abs=0.5)
    clock.now = 30
    assert 20 * np.log10(abs(room.field("user1") / start)) == pytest.approx(1)


def test_broken_elements_ignore_their_state_and_the_others_do_not():
    room, _ = make_room(dead=0.1, stuck=0.1, jitter_db=0)
    zeros, responds = room.field("user1"), []
    for states in np.eye(64, dtype=np.uint8):
        room.latch("panel", states)
        responds.append(room.field("user1") != zeros)
    assert room.broken.sum() == 12
    assert responds == list(~room.broken)


def test_fading_keeps_the_mean_field_in_proportion():
    still, _ = make_room(jitter_db=0)
    fading, _ = make_room(jitter_db=0, fading=0.36)
    mean = np.mean([fading.field("user1") for _ in range(4000)])
    assert abs(mean - 0.8 * still.field("user1")) < 0.04 * np.sqrt(still.noise_mw("user1") * 10**2.5)


def test_a_walking_user_leaves_the_beam():
    room, clock = make_room(size=16, speeds_m_s={"user1": 1.0})
    room.latch("panel", room.true_best("user1")[0].ravel())
    clock.now = 1.5
    assert room.true_shortfall_db("user1") > 6


def test_an_unknown_name_in_the_room_is_refused():
    with pytest.raises(ValueError, match="Did you mean 'user1'"):
        make_room(speeds_m_s={"usr1": 1.0})
