from pathlib import Path

import numpy as np
import pytest

import irsctl
from benchmarks.fit import random_log, sweep_log
from irsctl.runs.logs import read_log
from irsctl.search.adaptive.offline import fit_log
from irsctl.search.protocol import Probe
from irsctl.sim.scenes import Conditions, Scene, uneven_cell
from irsctl_calibration.io.patterns import pattern_from_hex, pattern_to_hex
from irsctl_calibration.logs.log import LogOptions
from tests.bench.benches import bench_file
from tests.conftest import SAMPLES


def write_log(name, scene, patterns, wild=()):
    power_db = np.array([scene.observe(Probe(states)).power_db[0] for states in patterns])
    power_db[list(wild)] += 15
    texts = (pattern_to_hex(states, scene.conditions.bits) for states in patterns)
    Path(name).write_text("\n".join(["pattern,power_dbm", *map("{},{:.2f}".format, texts, power_db)]))


def shortfall_db(scene, result):
    return scene.shortfall_db(pattern_from_hex(result["pattern"], scene.rig.size, scene.conditions.bits))


@pytest.mark.parametrize(("bits", "direct"), [(1, 0), (1, 20), (2, 2)])
def test_random_patterns_give_the_best_one_despite_outliers_and_an_uneven_cell(cli, bits, direct):
    scene = Scene(Conditions("rich", (6, 8), bits, cell=uneven_cell(bits), direct=direct, snr_db=30), 0)
    patterns = random_log(scene, 700).states
    write_log("log.csv", scene, patterns[:600], wild=range(0, 600, 50))
    write_log("other.csv", scene, patterns[600:])
    flags = ("--shape", "6x8", "--bits", bits, "--check", "other.csv", "--out", "best.hex", "--json")
    result = cli("fit", "log.csv", *flags).json
    assert shortfall_db(scene, result) < 0.1
    assert result["predicted_db"] == pytest.approx(scene.optimum_db(), abs=0.5)
    assert (result["check_rms_db"] < 1.5, result["check_rows"], result["groups"]) == (True, 100, 48)
    assert not any("predicts little" in note for note in result["notes"])
    assert Path("best.hex").read_text().strip() == result["pattern"]


def test_a_short_log_is_enough_in_line_of_sight(cli):
    scene = Scene(Conditions(direct=10), 0)
    write_log("log.csv", scene, random_log(scene, 120).states)
    assert shortfall_db(scene, cli("fit", "log.csv", "--shape", "16x16", "--json").json) < 1


def test_elements_that_switched_together_or_never_are_reported_and_kept_so(cli):
    scene = Scene(Conditions("rich", (6, 4), snr_db=35), 0)
    rows = np.random.default_rng(0).integers(2, size=(80, 6))
    rows[:, 5] = 1
    write_log("log.csv", scene, np.repeat(rows, 4, axis=1))
    result = cli("fit", "log.csv", "--shape", "6x4", "--json").json
    allowed = np.repeat([(*row, 1) for row in np.ndindex((2,) * 5)], 4, axis=1)
    offered = np.ravel(result["states"]["surface"])
    assert offered.tolist() in allowed.tolist()
    assert scene.power_db(offered) > scene.power_db(allowed).max() - 0.5
    assert [note.split(" could")[0].split(" in")[0] for note in result["notes"][:2]] == [
        "Only 5 row groups",
        "4 elements never changed",
    ]


def test_a_log_that_no_model_explains_is_called_out(cli):
    scene = Scene(Conditions("rich", (4, 4), snr_db=-30), 0)
    write_log("log.csv", scene, random_log(scene, 200).states)
    assert "predicts little" in cli("fit", "log.csv", "--shape", "4x4").out


def test_a_log_of_one_pattern_is_refused(cli):
    write_log("log.csv", Scene(Conditions(shape=(4, 4)), 0), np.ones((9, 16), int))
    ran = cli("fit", "log.csv", "--shape", "4x4")
    assert (ran.code, "only 1 different" in ran.err) == (2, True)


def test_a_run_and_its_exports_give_the_same_fit(cli):
    beam = irsctl.beam("user1", bench_file(size=4, surface={"bits": 2}), budget=128)
    for name in ("run.csv", "run.npz", "run.mat"):
        assert cli("export", "--out", name).code == 0
    run, *exports = (
        read_log(str(each), LogOptions()) for each in (beam["run"], "run.csv", "run.npz", "run.mat")
    )
    for log in exports:
        assert np.array_equal(log.states, run.states)
        np.testing.assert_allclose(log.power_db, run.power_db)
    result = cli("fit", "run.csv", "--json").json
    assert (result["predicted_db"], result["simulated"]) == (pytest.approx(beam["power_db"], abs=0.5), True)


def test_the_fit_of_a_burst_run_is_no_worse_than_the_run_and_says_what_it_lacks(cli):
    beam = irsctl.beam("user1", bench_file(size=4), method="burst")
    assert cli("export", "--out", "run.csv").code == 0
    assert "from a burst" in read_log("run.csv", LogOptions()).notes[-1]
    result = cli("fit", beam["run"], "--json").json
    assert result["predicted_db"] == pytest.approx(beam["power_db"], abs=1)
    assert any("from a burst" in note for note in result["notes"])


def test_the_fit_of_a_ganged_burst_run_or_its_export_can_be_applied(cli):
    beam = irsctl.beam("user1", bench_file("bench.toml", size=4, surface={"gang": [1, 2]}), method="burst")
    assert [cli("export", "--out", name).code for name in ("run.csv", "run.mat")] == [0, 0]
    for source in (beam["run"], "run.csv"):
        result = cli("fit", source, "--out", "best.hex", "--json").json
        assert cli("apply", "best.hex").code == 0
        assert result["predicted_db"] == pytest.approx(beam["power_db"], abs=1)
    assert read_log("run.mat", LogOptions()).surfaces[0].block == (1, 2)


@pytest.mark.parametrize("name", ["export-v1.csv", "export-v1.npz", "export-v1.mat"])
def test_exports_of_format_1_hold_their_whole_run(name):
    exported, run = (read_log(str(SAMPLES / each), LogOptions()) for each in (name, "run-v1"))
    assert np.array_equal(exported.states, run.states)
    assert (exported.power_db.tolist(), exported.unit) == (run.power_db.tolist(), "dBm")


def test_real_measurements_are_predicted_within_three_quarters_of_a_db(cli, outside_data):
    head, *rows = (outside_data / "column-patterns-measured.csv").read_text().splitlines()
    Path("seen.csv").write_text("\n".join([head, *rows[::3], *rows[1::3]]))
    Path("unseen.csv").write_text("\n".join([head, *rows[2::3]]))
    result = cli("fit", "seen.csv", "--shape", "16x16", "--check", "unseen.csv", "--json").json
    assert result["check_rms_db"] < 0.75
    assert "Only 16 column groups" in result["notes"][0]


@pytest.mark.parametrize("room", [0, 3, 8])  # in 3 and 8, rows above the floor about equal the unknowns
def test_readings_on_a_floor_do_not_make_the_strong_ones_look_exact(room):
    conditions = Conditions(shape=(6, 6), bits=3, max_angle_deg=30, jitter_db=0.5, floor_db=6)
    found = fit_log(sweep_log(Scene(conditions, room)), np.random.default_rng(0))
    assert 0.4 < found.reading_error_db < 2.5  # the truth is 1 dB
