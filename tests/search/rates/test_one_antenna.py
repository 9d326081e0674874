"""AO, UCMO, SDP and rsPSO on a bench with one transmit antenna."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from irsctl.channel.fading import complex_normal
from irsctl.search.protocol import Beam, Goal, drive
from irsctl.search.rates import sum_rate
from irsctl.search.rates.broadcast import Broadcast, _Targets, solve_broadcast
from irsctl.search.rates.downlink import Method
from irsctl.search.rates.particles import TOO_FEW_SAMPLES, Seed, swarm_pattern
from irsctl.search.rates.sum_rate import sum_rate_beam, with_rates
from irsctl.sim.moving_scenes import Fading
from irsctl.sim.scenes import Conditions, Scene
from irsctl.solvers.slot import reflection_steps
from irsctl_calibration.model.link import LinkModel
from irsctl_units.decibels import power_to_db
from tests.search.rates.rooms import answer

ROOM = Conditions("rich", (4, 4), bits=2, snr_db=30, controls_carrier=True)


def true_links(scene):
    known = (scene.cell,), scene.rig.sizes, np.zeros(scene.rig.size), scene.noise_power
    return [LinkModel(*paths, *known) for paths in zip(scene.direct, scene.gains, strict=True)]


def true_rate(scene, states, weights=1.0):
    return np.mean(weights * np.log2(1 + np.abs(scene.field(states)) ** 2 / scene.noise_power), axis=-1)


def search(scene, method, **options):
    found = sum_rate_beam(scene.rig, Goal(), np.random.default_rng(0), method=method, **options)
    return drive(found, scene.observe)


@pytest.mark.parametrize("method", ["ao", "ucmo", "sdp"])
def test_as_published_each_method_climbs_from_random_phases_to_the_optimum_by_itself(method):
    scene = Scene(replace(ROOM, bits=3, shape=(5, 5), direct=8), 0)
    beam = search(scene, method, as_published=True, known=true_links(scene))
    start, own, polished = beam.solver_rates
    assert scene.shortfall_db(beam.states) < 0.5
    assert start + 0.5 < own == polished == pytest.approx(true_rate(scene, beam.states), abs=0.4)
    assert beam.power_db == pytest.approx(scene.power_db(beam.states), abs=0.3)
    assert beam.sinr_db == pytest.approx(beam.power_db - power_to_db(scene.noise_power), abs=1)


@pytest.mark.parametrize("method", ["ao", "ucmo"])
def test_for_weighted_users_the_method_comes_close_to_brute_force_and_the_polish_closer(method):
    patterns, weights, gaps = np.array(list(product(range(4), repeat=6))), np.array([3.0, 1.0]), []
    for seed in range(7):
        scene, goal = Scene(replace(ROOM, shape=(2, 3), users=2), seed), Goal((0, 1), weights=tuple(weights))
        solved = solve_broadcast(scene.rig, goal, true_links(scene), Method(method), np.random.default_rng(0))
        assert solved.rates[2] == pytest.approx(true_rate(scene, solved.states, weights))
        gaps.append(true_rate(scene, patterns, weights).max() - solved.rates)
    start, own, polished = np.median(gaps, axis=0)
    assert polished < 0.02 and own < min(0.25, start)


@pytest.mark.parametrize("weakest", [False, True])
def test_the_quadratic_of_a_step_slopes_as_the_weighted_rate_or_the_weakest_power_does(weakest):
    rng, weights = np.random.default_rng(0), np.array([3.0, 1.0])
    targets = _Targets(complex_normal(rng, (2,)), complex_normal(rng, (5, 2)), weights, weakest)
    reflection = np.exp(2j * np.pi * rng.random(5))
    merit, powers = targets.merit(reflection)[0], np.abs(targets.direct + reflection @ targets.gains) ** 2
    assert merit == pytest.approx(min(powers / weights) if weakest else weights @ np.log1p(powers), rel=0.06)
    numerical = [(targets.merit(reflection * np.exp(1e-7j * each))[0] - merit) / 1e-7 for each in np.eye(5)]
    slopes = (targets.quadratic(reflection, 1).gradient(reflection) * reflection.conj()).imag
    assert slopes * (merit if weakest else 1) == pytest.approx(numerical, rel=1e-3, abs=1e-4)


def test_the_noise_is_taken_off_a_weak_reading_for_its_snr():
    def found(_budget):
        yield from ()
        return Beam(np.zeros(16, np.uint8), *power_to_db(np.full((3, 1), 12.0)), "")

    beam = drive(
        with_rates(Scene(ROOM, 0).rig, Goal(), found, None), lambda probe: answer(probe, np.array([2.0]))
    )
    assert beam.sinr_db == pytest.approx(power_to_db((12 - 4) / 4))


def test_a_failing_sdp_is_named_and_gets_no_credit(monkeypatch):
    monkeypatch.setattr(reflection_steps, "_solve", lambda program: False)
    scene = Scene(ROOM, 0)
    beam = search(scene, "sdp", known=true_links(scene))
    assert beam.fallbacks == (reflection_steps.SDP_FAILED,)
    assert beam.solver_rates[0] == beam.solver_rates[1] <= beam.solver_rates[2]
    assert scene.shortfall_db(beam.states) < 0.01


@pytest.mark.parametrize("as_published", [False, True])
def test_a_pattern_that_measures_worse_gives_way_to_the_default_unless_as_published(
    monkeypatch, as_published
):
    scene = Scene(ROOM, 0)
    worse = (scene.best_states() + np.arange(16) % 2 * 2).astype(np.uint8) % 4
    monkeypatch.setattr(sum_rate, "solve_broadcast", lambda *_: Broadcast(worse, (1, 2, 3), ()))
    beam = search(scene, "ao", known=true_links(scene), as_published=as_published)
    assert np.array_equal(beam.states, worse) == as_published
    assert ["below the default one" in each for each in beam.fallbacks] == [True] * (not as_published)


def test_a_swarm_with_no_readings_is_named():
    scene = Scene(ROOM, 0)
    assert search(scene, "rspso", budget=20, known=true_links(scene)).fallbacks == (TOO_FEW_SAMPLES,)


@pytest.mark.parametrize("signal", [1, 0])
def test_the_swarm_replaces_its_seed_by_what_measures_better_and_seldom_by_chance(signal):
    scene, rng = Scene(replace(ROOM, shape=(2, 4)), 0), np.random.default_rng(0)
    seed = Seed(np.zeros(8, np.uint8), np.zeros(8), scene.rig.reflection)

    def sample(states):
        yield from ()
        return signal * np.sum(states == 1) + rng.normal(0, 0.3)

    ends = [drive(swarm_pattern(scene.rig, seed, sample, 300, rng), scene.observe) for _ in range(12)]
    assert np.mean([won for _, won in ends]) == pytest.approx(signal, abs=0.35)
    assert np.mean([np.sum(leader == 1) for leader, _ in ends]) > 3 * signal


def test_on_a_fading_bench_rspso_scores_every_particle_in_each_pass():
    scene, probes = Fading(Conditions(shape=(4, 4), bits=2), 0, share=0.3), []
    found = sum_rate_beam(scene.rig, Goal(), np.random.default_rng(0), method="rspso", budget=900)
    beam = drive(found, lambda probe: probes.append(probe) or scene.observe(probe))
    first = next(index for index, probe in enumerate(probes) if probe.upcoming)
    particles = list(probes[first].upcoming)
    assert np.array_equal([probe.states for probe in probes[first:][: 2 * len(particles)]], 2 * particles)
    assert (len(probes) <= 900, scene.steady.shortfall_db(beam.states) < 1) == (True, True)
