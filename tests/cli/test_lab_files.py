"""Made-up files in the shapes that labs publish, each through the command line."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from irsctl_calibration.io.patterns import pattern_from_hex
from tests.conftest import ROOT

CASES = ROOT / "tests" / "cases"
NUMBERED = ("ids_log.csv", "--patterns", CASES / "ids_patterns.json", "--power-column", 5, "--unit", "dBm")
SWEPT = ("swept_frequency.csv", "--power-column", 3, "--unit", "dBm")


@pytest.mark.parametrize(
    ("arguments", "pattern", "power_db", "unit"),
    [
        (["semicolon_in_cell.csv"], "0xE33B", -47.68, "dBm"),
        ([*NUMBERED, "--pattern-column", 3], "0xE33B", -47.68, "dBm"),
        (["struct_log.mat"], "0xE33B", -47.68, "dB"),
        ([*SWEPT, "--where", "2=3.5e9"], "0xE33B", -47.68, "dBm"),
        ([*SWEPT, "--where", "2=3.6GHz"], "0x2B89", -49.21, "dBm"),
        ([*SWEPT, "--where", "2=3700 MHz"], "0x6910", -48.00, "dBm"),
    ],
)
def test_logs(cli, arguments, pattern, power_db, unit):
    result = cli("fit", CASES / arguments[0], *arguments[1:], "--shape", "4x4", "--json").json
    assert (result["pattern"], result["unit"], result["rows"]) == (pattern, unit, 120)
    assert result["predicted_db"] == pytest.approx(power_db, abs=0.02)
    assert result["used_phase"] == (arguments[0] == "struct_log.mat")


@pytest.mark.parametrize(
    ("arguments", "cure"),
    [
        (["ids_log.csv"], "--power-column 5 --unit dBm. If the log numbers its patterns, give their table"),
        (SWEPT, "3 frequencies (3.5 GHz, 3.6 GHz, 3.7 GHz)"),
    ],
)
def test_a_log_that_needs_a_hint_says_which(cli, arguments, cure):
    ran = cli("fit", CASES / arguments[0], *arguments[1:], "--shape", "4x4")
    assert (ran.code, cure in ran.err) == (2, True)


def test_a_steering_sweep_over_a_noise_floor(cli):
    result = cli("fit", CASES / "sweep_floor.npz", "--shape", "10x10", "--bits", 3, "--json").json
    assert result["check_rms_db"] < 0.4
    assert result["predicted_db"] >= result["best_logged_db"]


def test_the_error_holds_for_the_pattern_that_a_greedy_log_gives(cli):
    cells = np.loadtxt(CASES / "greedy.csv", str, delimiter=",")
    row, column = np.divmod(np.arange(256), 16)
    shapes = np.array([row**0, row, column, (row - 7.5) ** 2, (column - 7.5) ** 2])

    def power_db(wave, patterns):
        signs = 1 - 2.0 * np.array([pattern_from_hex(text, 256, 1) for text in patterns])
        return 20 * np.log10(np.abs(wave[0] + wave[1] * signs @ np.exp(1j * wave[2:] @ shapes))) - 74

    # A direct path and one curved wave explain the file down to its noise, and so stand for its truth.
    start = [1, 0.008, -0.2, 0.3, 0.9, 0.02, 0.03]
    truth = least_squares(lambda wave: power_db(wave, cells[:, 1]) - cells[:, 0].astype(float), start)
    assert truth.fun.std() < 0.12
    flags = ("--shape", "16x16", "--power-column", 1, "--unit", "dBm", "--json")
    result = cli("fit", CASES / "greedy.csv", *flags).json
    true_db = power_db(truth.x, [result["pattern"]])[0]
    assert abs(result["predicted_db"] - true_db) < result["predicted_error_db"] < 6
    assert (true_db > result["best_logged_db"] + 4, result["check_kind"]) == (True, "stretches")


@pytest.mark.parametrize("geometry", "ab")
def test_real_steering_sweeps(cli, outside_data, geometry):
    log = outside_data / f"steering-sweep-{geometry}.csv"
    result = cli("fit", log, "--shape", "10x10", "--bits", 3, "--json").json
    assert result["check_rms_db"] < 0.65
    assert result["predicted_db"] >= result["best_logged_db"]
    assert not any("Log more" in note for note in result["notes"])


@pytest.mark.parametrize(
    ("arguments", "rate"),
    [
        (["simris_HGD.mat"], 7.2145),
        (["direct_named_D.mat"], 10.2839),
        (["direct_named_D.mat", "--use", "Hd=none"], 6.5897),
        (["simris_H_renamed.mat", "--use", "G=Hr", "--use", "Hr=G"], 7.5260),
    ],
)
def test_channels(cli, arguments, rate):
    result = cli("solve", CASES / arguments[0], *arguments[1:], "--json").json
    assert result["mean_rate"] == pytest.approx(rate, abs=1e-4)
    assert ("Not used: D." in result["notes"]) == ("Hd=none" in arguments)


def test_channels_that_fit_two_ways_are_not_guessed(cli):
    ran = cli("solve", CASES / "simris_H_renamed.mat")
    assert (ran.code, "--use G=Hr --use Hr=G    for 16 elements" in ran.err) == (2, True)


def test_wire_commands_with_labels(cli):
    chosen = [cli("apply", CASES / "labelled_patterns.txt", "--pick", n, "--json").json for n in (1, 2)]
    states = [pattern_from_hex(*result["patterns"].values(), 256, 1) for result in chosen]
    assert [result["label"] for result in chosen] == ["1", "2"]
    assert np.array_equal(states[1], [0, 0, 0, 0, 1, 1, 1, 1] * 32)
    assert not np.array_equal(*states)
