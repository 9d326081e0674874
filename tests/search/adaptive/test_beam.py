"""The default search, judged by the truth of random rooms. benchmarks/readings.py has the full tables."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.readings import against_baselines, null, shortfall, switch
from irsctl.search.adaptive.beam import find_beam
from irsctl.search.adaptive.calibrate import learn_links
from irsctl.search.adaptive.finish import verify_best
from irsctl.search.budget import ReadingLog
from irsctl.search.objective import Objective
from irsctl.search.protocol import Goal, Observation, Probe, drive
from irsctl.sim.scenes import Conditions, Scene, uneven_cell

SMALL = Conditions("rich", (6, 8))


def search(scene, goal=None, observe=None, **options):
    return drive(
        find_beam(scene.rig, goal or Goal(), np.random.default_rng(0), **options), observe or scene.observe
    )


def median_db(conditions, budget, rooms):
    return np.median([shortfall(conditions, budget, seed)["short dB"] for seed in range(500, 500 + rooms)])


@pytest.mark.parametrize("changes", [{}, {"bits": 2}, {"direct": 30}, {"shape": (8, 32)}, {"outliers": 0.03}])
def test_line_of_sight_takes_64_readings(changes):
    assert median_db(Conditions(**changes), 64, 5) < 0.8


@pytest.mark.parametrize("changes", [{"drift_db": 1}, {"bits": 2, "cell": uneven_cell(2)}])
def test_rich_scattering_takes_under_three_readings_an_element(changes):
    assert median_db(Conditions("rich", (10, 12), **changes), 330, 3) < 0.8


def test_a_large_panel_is_found_from_a_window():
    assert median_db(Conditions(shape=(32, 32)), 160, 3) < 1.5


def test_states_in_another_order_than_declared_are_learned():
    assert median_db(replace(SMALL, bits=2, cell=1j ** np.array([0, 1, 3, 2])), 384, 3) < 0.5


def test_a_coherent_receiver_needs_half_the_readings():
    room = replace(SMALL, bits=2)
    assert median_db(replace(room, coherent=True), 60, 5) < 0.5 < median_db(room, 60, 5)


@pytest.mark.parametrize("changes", [{"snr_db": 5}, {"coupling": 0.3, "dead": 0.05}])
def test_no_baseline_is_ahead_in_a_hard_room(changes):
    found = [against_baselines(Conditions("rich", (8, 10), **changes), 100, seed) for seed in range(5)]
    medians = {name: np.median([each[name] for each in found]) for name in found[0]}
    assert medians["auto"] == min(medians.values())


@pytest.mark.parametrize("conditions", [Conditions(), SMALL])
def test_without_a_budget_it_stops_by_itself_near_the_optimum(conditions):
    found = []
    for scene in (Scene(conditions, seed) for seed in range(3)):
        beam = search(scene)
        assert beam.stop_reason == "little is left to gain"
        errors_db = beam.power_db - scene.power_db(beam.states), beam.random_mean_db - scene.random_mean_db()
        found.append(
            [scene.readings, scene.shortfall_db(beam.states), beam.left_db, *np.abs(errors_db)[:, 0]]
        )
    assert (np.median(found, axis=0) < [300, 0.6, 1.2, 0.3, 1]).all()


@pytest.mark.parametrize("budget", [1, 2, 3, 5, 9, 17, 40])
@pytest.mark.parametrize("shape", [(1, 1), (2, 2), (5, 7)])
def test_any_budget_is_kept_and_ends_on_the_pattern_returned(shape, budget):
    scene, probes = Scene(Conditions(shape=shape), 0), []
    beam = search(scene, observe=lambda probe: probes.append(probe) or scene.observe(probe), budget=budget)
    assert len(probes) <= budget
    assert (probes[-1].purpose, probes[-1].states.tolist()) == ("verify", beam.states.tolist())


def test_readings_that_no_linear_model_fits_are_polished_and_announced():
    def polished(seed):
        rng, scene, read = np.random.default_rng(seed), Scene(Conditions("rich", (5, 5)), seed), []
        pairs = rng.normal(size=(25, 25)) / 5

        def observe(probe):
            signs = 1 - 2.0 * probe.states
            read.append(20 * np.log10(abs(scene.field(probe.states)[0] + signs @ pairs @ signs)))
            return Observation(probe, read[-1] + 0.02 * rng.normal(size=1))

        beam = search(scene, observe=observe, budget=400)
        return "does not explain" in "".join(beam.notes) and read[-1] > max(read) - 0.1

    assert sum(map(polished, range(3))) >= 2


@pytest.mark.parametrize("error_db", [-12, 12])
@pytest.mark.parametrize("place", range(8))
def test_no_outlier_among_the_last_readings_changes_the_result(place, error_db):
    survey, patterns = ReadingLog(Scene(SMALL, 0).rig, None), np.eye(2, 48, dtype=np.uint8)
    survey.note(Observation(Probe(patterns[1]), np.array([20.0])))  # the weaker one once read high

    def observe(probe):
        power_db = (10 if probe.states[0] else 8) + error_db * (survey.spent - 1 == place)
        return Observation(probe, np.array([power_db], float))

    objective = Objective(Goal(), np.ones(1), np.ones(1))
    states, power = drive(verify_best(survey, objective, patterns[:1], 8, 0.01), observe)
    assert (states.tolist(), power) == (patterns[0].tolist(), pytest.approx([10]))


def likeness(link, scene):
    found, true = link.gains, scene.gains[0]
    match = max(abs(found @ true), abs(found @ true.conj()))  # one bit hides conjugation
    return match / (np.linalg.norm(found) * np.linalg.norm(true))


def test_a_1_bit_calibration_in_rich_scattering_learns_both_parts_of_each_gain():
    scenes = [Scene(Conditions("rich", (8, 10)), seed) for seed in range(3)]
    learned = [drive(learn_links(scene.rig, np.random.default_rng(0)), scene.observe) for scene in scenes]
    assert (
        np.median([likeness(one.links[0], scene) for one, scene in zip(learned, scenes, strict=True)]) > 0.9
    )


def test_so_does_a_beam_on_an_ample_budget():
    scenes = [Scene(Conditions("rich", (8, 10), direct=5, snr_db=25), seed) for seed in range(5)]
    assert np.median([likeness(search(scene, budget=400).links[0], scene) for scene in scenes]) > 0.9


@pytest.mark.parametrize("users", [1, 2])
def test_a_null_is_20_db_deep_and_costs_a_target_little(users):
    found = [null(Conditions(users=users, shape=(12, 12), snr_db=25), None, seed) for seed in range(7)]
    assert (np.median([(each["level dB"], each["cost dB"]) for each in found], axis=0) < [-20, 1.5]).all()


@pytest.mark.parametrize("objective", ["sum-rate", "min-power"])
def test_two_targets_get_what_brute_force_gives_them(objective):
    def worth(scene, states):
        power_db = scene.power_db(states)
        return power_db.min(-1) if objective == "min-power" else np.log2(1 + 10 ** (power_db / 10)).sum(-1)

    goal, patterns = Goal((0, 1), objective=objective, noise_db=(0, 0)), np.array(list(np.ndindex((2,) * 12)))
    scenes = [Scene(Conditions("rich", (3, 4), users=2, snr_db=35), seed) for seed in range(3)]
    lost = [
        worth(each, patterns).max() - worth(each, search(each, goal, budget=128).states) for each in scenes
    ]
    assert np.median(lost) < 0.1


def test_after_calibrating_a_switch_takes_ten_readings_at_most():
    found = [switch(replace(SMALL, users=3), None, seed) for seed in range(3)]
    assert (np.median([(each["switch"], each["short dB"]) for each in found], axis=0) <= [10, 0.5]).all()


def test_a_model_of_another_room_is_noticed_and_replaced():
    known, short_db = (
        drive(learn_links((old := Scene(SMALL, 0)).rig, np.random.default_rng(0)), old.observe),
        [],
    )
    for new in (Scene(SMALL, seed) for seed in (1, 2, 3)):
        beam = search(new, known=known.links)
        assert (beam.reused, "no longer matches" in beam.notes[0]) == (False, True)
        short_db.append(new.shortfall_db(beam.states))
    assert np.median(short_db) < 0.8
