from dataclasses import replace

import numpy as np
import pytest

from irsctl.channel.fading import complex_normal
from irsctl.search.adaptive.beam import find_beam
from irsctl.search.budget import ReadingLog
from irsctl.search.bursts.captures import error_share
from irsctl.search.bursts.learn import burst_beam, burst_links, noise_of_repeats
from irsctl.search.protocol import Goal, drive
from irsctl.sim.burst_scenes import BurstScene
from irsctl.sim.scenes import Conditions, Scene

ONE = Goal()


def bench_of(seed=0, slot_loss_db=0.0, **conditions):
    return BurstScene(Scene(Conditions("rich", (8, 8), **conditions), seed), seed, slot_loss_db)


def beam_on(bench, goal=ONE, observe=None, **options):
    return drive(find_beam(bench.rig, goal, np.random.default_rng(0), **options), observe or bench.observe)


def attempt(bench, observe=None):
    search = burst_beam(ReadingLog(bench.rig, None), ONE, np.random.default_rng(0), insist=False)
    return drive(search, observe or bench.observe)


@pytest.mark.parametrize("conditions", [{}, {"bits": 2, "direct": 100}, {"more_bits": (2,)}])
def test_the_default_search_takes_a_burst_and_a_few_readings(conditions):
    benches = [bench_of(seed, **conditions) for seed in range(3)]
    beams = [beam_on(bench) for bench in benches]
    assert (
        np.median([b.scene.shortfall_db(beam.states) for b, beam in zip(benches, beams, strict=True)]) < 0.15
    )
    assert np.median([len(bench.captures_s) + bench.scene.readings for bench in benches]) <= 11
    assert all(beam.power_db == pytest.approx(beam.predicted_db, abs=1) for beam in beams)


def test_a_budget_keeps_to_readings_unless_bursts_are_insisted_on():
    bench = bench_of()
    beam_on(bench, budget=20)
    assert (bench.captures_s, bench.scene.readings) == ([], 20)
    for budget in (2, 3, 7, 12):
        bench = bench_of()
        assert bench.scene.shortfall_db(beam_on(bench, method="burst", budget=budget).states) < 0.4
        assert len(bench.captures_s) + bench.scene.readings <= budget
    with pytest.raises(ValueError, match="budget of 2"):
        beam_on(bench, method="burst", budget=1)
    with pytest.raises(ValueError, match="cannot take bursts"):
        beam_on(bench.scene, method="burst")


def test_a_weak_link_gets_a_longer_capture():
    benches = [bench_of(seed, slot_loss_db=23) for seed in range(3)]
    losses_db = [bench.scene.shortfall_db(beam_on(bench).states) for bench in benches]
    # At -3 dB in a slot, a loss of 0.25 dB needs 64 * 2 / 0.06 data slots, which take 0.27 s.
    assert 0.2 < np.median([bench.captures_s[-1] for bench in benches]) < 0.6
    assert np.median(losses_db) < 0.5


def test_one_burst_serves_two_targets_and_a_null():
    gains_db = []
    for seed in range(3):
        bench = bench_of(seed, users=3, snr_db=30)
        beam = beam_on(bench, Goal((0, 1), (2,)))
        assert len(bench.captures_s) <= 2
        gains_db.append(bench.scene.power_db(beam.states) - bench.scene.random_mean_db())
    first_db, second_db, null_db = np.median(gains_db, axis=0)
    assert min(first_db, second_db) > 7
    assert null_db < -20


def test_a_calibration_is_fine_enough_for_nulls_and_knows_the_noise_of_a_reading():
    ratios = []
    for seed in range(5):
        bench = bench_of(seed, slot_loss_db=10, users=2)
        found = drive(burst_links(ReadingLog(bench.rig, None), np.random.default_rng(0)), bench.observe)
        assert max(map(error_share, found.links)) < 0.007
        ratios += [link.noise_power / bench.scene.noise_power for link in found.links]
    assert 0.5 < np.median(ratios) < 2


def test_a_coupled_panel_is_left_to_readings():
    found = [attempt(bench_of(seed, coupling=0.6, snr_db=30)) for seed in range(3)]
    assert sum(not each.links and "not linear" in each.notes[0] for each in found) >= 2


def test_without_a_burst_the_search_goes_on_by_readings_or_insists():
    bench = bench_of()

    def deaf(probe):
        return replace(bench.scene.observe(probe), links=(None,))

    beam = beam_on(bench, observe=deaf)
    assert "heard no usable burst" in beam.notes[0]
    assert bench.scene.shortfall_db(beam.states) < 1.5
    with pytest.raises(ValueError, match="no usable burst was heard in 8 s"):
        beam_on(bench, observe=deaf, method="burst")


def test_a_model_that_readings_contradict_is_not_used_or_is_flagged():
    bench, elsewhere = bench_of(0), bench_of(1)

    def observe(probe):
        return (elsewhere if probe.purpose == "burst" else bench).observe(probe)

    found = attempt(bench, observe)
    assert (found.links, "did not bear out" in found.notes[0], len(elsewhere.captures_s)) == ((), True, 2)
    beam = beam_on(bench, observe=observe, method="burst")
    assert (beam.left_db, "may be far from the best" in beam.notes[0]) == (None, True)


def test_the_noise_of_repeats_is_right_whether_the_tone_is_strong_or_weak():
    fields = np.array([1.0, 3.0, 30.0]) + complex_normal(np.random.default_rng(0), (50_000, 3))
    assert noise_of_repeats(np.abs(fields) ** 2) == pytest.approx(1, rel=0.08)
