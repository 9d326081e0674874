"""Logs whose highest number is not their best row: losses, and gross errors."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from benchmarks.fit import greedy_log, random_log
from irsctl.runs.logs import read_log
from irsctl.search.protocol import Probe
from irsctl.sim.scenes import Conditions, Scene, uneven_cell
from irsctl_calibration.io.patterns import pattern_from_hex, pattern_to_hex
from irsctl_calibration.logs.log import LogOptions

STATES = np.random.default_rng(0).integers(2, size=(12, 16), dtype=np.uint8)
GAIN_DB = -60 - np.arange(12.0)


def write(columns, states=STATES, bits=1):
    cells = zip((pattern_to_hex(row, bits) for row in states), *columns.values(), strict=True)
    lines = [",".join(map(str, row)) for row in [("pattern", *columns), *cells]]
    Path("log.csv").write_text("\n".join(lines), encoding="utf-8")
    return "log.csv"


def read(name, shape=(4, 4), **options):
    return read_log(name, LogOptions(shape, **options))


@pytest.mark.parametrize("choice", [{}, {"power_column": "2", "unit": "dB"}])
@pytest.mark.parametrize(
    "heading",
    [
        *("path loss (dB)", "Path Loss", "pathloss_db", "PathLossdB", "PL [dB]", "pl", "PL_dB", "avgPL"),
        *("IL (dB)", "Insertion Loss/dB", "attenuation [dB]", "Atten. (dB)", "power loss (dB)"),
        *("S21 loss dB", "Dämpfung [dB]"),
    ],
)
def test_a_loss_is_read_as_the_negative_of_a_gain(heading, choice):
    log = read(write({heading: -GAIN_DB}), **choice)
    assert (log.power_db.tolist(), log.unit) == (GAIN_DB.tolist(), "dB")
    assert "the lowest is the best" in log.notes[0]


def test_losses_as_ratios_as_negative_numbers_in_arrays_and_in_json():
    np.savez("log.npz", patterns=STATES, PL=-GAIN_DB)
    savemat("log.mat", {"patterns": STATES, "attenuation": {"values": -GAIN_DB}})
    rows = [{"pattern": row.tolist(), "pathLoss": -db} for row, db in zip(STATES, GAIN_DB, strict=True)]
    Path("log.json").write_text(json.dumps(rows))
    logs = [read("log.npz"), read("log.npz", power_column="PL", unit="dB"), read("log.mat"), read("log.json")]
    logs.append(read(write({"loss (linear)": 10 ** (-GAIN_DB / 10)})))
    logs.append(read(write({"insertion loss (dB)": GAIN_DB})))
    for log in logs:
        np.testing.assert_allclose(log.power_db, GAIN_DB)
    assert "read as a gain" in logs[-1].notes[0]


@pytest.mark.parametrize(
    "heading",
    [
        "power (dBm)",
        "power after attenuator (dBm)",
        "amplitude (dB)",
        "sample power dBm",
        "lossless level dB",
    ],
)
def test_a_power_beside_a_loss_stays_a_power(heading):
    log = read(write({"attenuation (dB)": [10] * 12, heading: GAIN_DB + 80}))
    assert log.power_db.tolist() == (GAIN_DB + 80).tolist()


@pytest.mark.parametrize(("heading", "noted"), [("RSSI (dBm)", True), ("L (dB)", True), ("power_db", False)])
def test_a_whole_column_without_minus_signs_is_pointed_out(heading, noted):
    assert ("lack their minus signs" in "".join(read(write({heading: -GAIN_DB})).notes)) == noted


@pytest.mark.parametrize("setting", [{"attenuation (dB)": [10] * 12}, {"attenuator (dB)": [0, 10] * 6}])
def test_an_attenuator_s_setting_is_not_taken_for_the_readings(setting):
    with pytest.raises(ValueError, match="--power-column"):
        read(write(setting | {"result": GAIN_DB}))


def test_a_log_of_losses_with_one_wrong_sign_gives_the_best_pattern(cli):
    scene = Scene(Conditions("rich", (4, 4), snr_db=35), 0)
    log = random_log(scene, 120)
    loss_db = 80 - log.power_db
    loss_db[40] *= -1
    result = cli("fit", write({"path loss (dB)": loss_db}, log.states), "--shape", "4x4", "--json").json
    assert scene.shortfall_db(pattern_from_hex(result["pattern"], 16, 1)) < 0.3
    assert (result["dropped"], result["best_logged_db"]) == (1, pytest.approx(-np.delete(loss_db, 40).min()))


ROOMS = [
    (Conditions("rich", (16, 16), direct=0), 100),
    (Conditions("rich", (16, 16), 2, cell=uneven_cell(2)), 60),
    (Conditions(shape=(24, 24), direct=0), 400),
    (Conditions("rich", (8, 8), floor_db=3), 400),
    (Conditions("rich", (8, 8), direct=30), None),
]


@pytest.mark.parametrize(("conditions", "rows"), ROOMS)
@pytest.mark.parametrize("seed", range(2))
def test_gross_errors_are_dropped_and_a_true_beam_beside_them_is_kept(conditions, rows, seed):
    scene = Scene(conditions, seed)
    log = random_log(scene, rows) if rows else greedy_log(scene, 1)
    states = np.vstack([log.states, scene.best_states()])
    true_db = np.append(log.power_db, scene.observe(Probe(states[-1])).power_db[0])
    true_db -= np.median(true_db) + 60
    written = true_db.copy()
    written[[5, 6, 30]] = -true_db[5], -true_db[6], 0  # two lost signs, and a rig's mark for "no reading"
    np.savez("log.npz", patterns=states, power_dbm=written)
    for name in (write({"power_dbm": written}, states, conditions.bits), "log.npz"):
        found = read(name, conditions.shape, bits=conditions.bits)
        assert (found.power_db.tolist(), found.dropped) == (np.delete(true_db, [5, 6, 30]).tolist(), 3)
        assert ("lines 7, 8, 32" if name == "log.csv" else "readings 6, 7, 31") in found.notes[0]


def test_at_a_beam_s_level_the_other_rows_tell_it_from_an_error():
    scene = Scene(Conditions("rich", (16, 16), direct=0), 0)
    log, best = random_log(scene, 4000), scene.best_states()
    power_db = np.append(log.power_db, scene.optimum_db()) - 90
    for last, dropped in ((best, 0), (np.random.default_rng(1).permutation(best), 1)):
        np.savez("log.npz", patterns=np.vstack([log.states, last]), power_dbm=power_db)
        found = read("log.npz", (16, 16))
        assert (found.dropped, len(found.notes)) == (dropped, dropped)


def test_a_reading_that_few_rows_cannot_judge_is_kept_with_a_note():
    states = np.random.default_rng(0).integers(4, size=(20, 256), dtype=np.uint8)
    power_db = np.append(-60 - np.arange(19) % 7, -50)
    found = read(write({"power_dbm": power_db}, states, 2), (16, 16), bits=2)
    assert (found.dropped, "Line 21 reads 10 dB above" in found.notes[0]) == (0, True)
