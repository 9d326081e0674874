from itertools import product

import numpy as np
import pytest

from irsctl.channel.fading import jakes_correlation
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
    return Room(bench, clock), clock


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


FAR = at([0, 0, 5000.0], [0, 0, 5000.0])


def steered(room, azimuth_deg):
    """Latch the 3-bit phase ramp that turns a wave from the front to `azimuth_deg`."""
    ramp = -0.5 * np.sin(np.radians(azimuth_deg)) * np.arange(16)
    room.latch("panel", np.tile(np.round(8 * ramp).astype(int) % 8, 16).astype(np.uint8))


def radiation_pattern(room, azimuths_deg):
    levels_db = []
    for azimuth_deg in azimuths_deg:
        room.turn(azimuth_deg)
        levels_db.append(room.true_gain_db("user1"))
    return np.array(levels_db)


def test_the_beamwidth_and_first_side_lobe_are_those_of_a_uniform_aperture():
    room, _ = make_room(16, positions_m=FAR, **CLEAN)
    azimuths = np.arange(0, 14, 0.05)
    levels_db = radiation_pattern(room, azimuths)
    levels_db -= levels_db[0]
    assert 2 * azimuths[levels_db > -3.01][-1] == pytest.approx(np.degrees(0.886 / 8), abs=0.1)
    assert levels_db[azimuths > 7.2].max() == pytest.approx(-13.2, abs=0.1)


@pytest.mark.parametrize("scale", [0.9, 1, 1.1])
def test_the_beam_squints_as_the_inverse_of_the_frequency(scale):
    room, _ = make_room(16, {"bits": 3}, positions_m=FAR, **CLEAN)
    steered(room, 30)
    room.tune(scale * 3.5e9)
    azimuths = np.arange(24, 37, 0.05)
    peak_deg = azimuths[radiation_pattern(room, azimuths).argmax()]
    assert peak_deg == pytest.approx(np.degrees(np.arcsin(0.5 / scale)), abs=0.2)


def test_the_cell_follows_the_frequency():
    path = bench_file(surface={"cell": "opensourceris"}, frequency_hz=5.53e9)
    room, apart_deg = Room(load_bench(path)), []
    for frequency_hz in (5.53e9, 5.875e9):
        room.tune(frequency_hz)
        off, on = room.true_channel("user1").reflection[0]
        apart_deg.append(abs(np.angle(on / off, deg=True)))
    assert apart_deg == pytest.approx([179, 92], abs=1)


@pytest.mark.parametrize("settle_s", [0, 4e-5])
def test_a_burst_gives_the_fields_of_latching_its_patterns_one_by_one(settle_s):
    (playing, _), (latched, clock) = (make_room(4, jitter_db=0, settle_s=settle_s) for _ in range(2))
    patterns = np.random.default_rng(0).integers(2, size=(5, 16), dtype=np.uint8)
    playing.play("panel", patterns, 1e-4, 2e-3)
    wanted = []
    for slot in range(20):
        clock.now = slot * 1e-4
        latched.latch("panel", patterns[slot % 5])
        clock.now += 3e-5
        wanted.append(latched.field("user1"))
    found = playing.fields("user1", np.arange(22) * 1e-4 + 3e-5)
    assert found[10:20] == pytest.approx(wanted[10:], rel=1e-6)
    assert found[20:] == pytest.approx(playing.field("user1"))


def test_fades_are_correlated_over_a_delay_as_jakes_says():
    room, _ = make_room(32, fading=1, doppler_hz=10, **CLEAN)
    now, later = (room.true_channel("user1", time_s).outgoing.ravel() for time_s in (1, 1.02))
    assert np.vdot(now, later) / np.vdot(now, now) == pytest.approx(jakes_correlation(10, 0.02), abs=0.1)


def test_with_a_time_for_each_read_the_room_ignores_the_real_clock():
    room, clock = make_room(drift_db_per_min=60, jitter_db=0, read_s=0.5)
    first, clock.now = room.field("user1"), 100
    assert 20 * np.log10(abs(room.field("user1") / first)) == pytest.approx(0.5)
