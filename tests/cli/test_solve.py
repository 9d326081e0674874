import numpy as np
import pytest
from scipy.io import loadmat, savemat

from tests.bench.benches import bench_file
from tests.solvers.slot.links import hops


def arrays(count=3, **sizes):
    stacked = map(np.array, zip(*(hops(seed=seed, **sizes) for seed in range(count)), strict=True))
    return dict(zip(("G", "Hr", "Hd"), stacked, strict=True)) | {"power": 2, "noise": 30, "weights": [1, 2]}


def test_the_saved_solution_has_the_stated_rate(cli):
    np.savez("in.npz", **(given := arrays()))
    result = cli("solve", "in.npz", "--bits", 1, "--save", "out.mat", "--json").json
    saved = loadmat("out.mat")
    channel = given["Hd"] + (given["Hr"] * saved["reflection"][:, None]) @ given["G"]
    powers = np.abs(channel @ saved["precoder"]) ** 2
    signal = np.einsum("rkk->rk", powers)
    assert result["rates"] == pytest.approx(np.log2(1 + signal / (powers.sum(2) - signal + 30)) @ [1, 2])
    assert np.array_equal(saved["reflection"], 1 - 2.0 * saved["states"])


@pytest.mark.parametrize("antennas", [1, 3])
def test_matlab_files_and_single_realisations_read_alike(cli, antennas):
    given = arrays(antennas=antennas)
    np.savez("all.npz", **given)
    savemat("all.mat", {name.upper(): np.squeeze(value) for name, value in given.items()})
    np.savez("first.npz", **given | {name: given[name][0] for name in ("G", "Hr", "Hd")})
    rates = [cli("solve", name, "--json").json["rates"] for name in ("all.npz", "all.mat", "first.npz")]
    assert rates[1] == pytest.approx(rates[0])
    assert rates[2] == pytest.approx(rates[0][:1])


def test_each_stage_has_its_rate_and_the_mean_has_its_error(cli):
    np.savez("in.npz", **arrays(8))
    ours, published = (
        cli("solve", "in.npz", "--method", "ao", "--bits", 1, "--json", *flag).json
        for flag in ([], ["--as-published"])
    )
    assert published["start_rate"] < published["method_rate"] == published["mean_rate"]
    assert published["start_rate"] < ours["start_rate"] < ours["mean_rate"] > ours["method_rate"]
    assert (ours["fallbacks"], ours["notes"]) == ([], [])
    assert "--method sdp" in published["notes"][0]
    assert ours["mean_rate_error"] == pytest.approx(2.3646 * np.std(ours["rates"], ddof=1) / np.sqrt(8), 1e-4)


def test_a_failing_sdp_is_shown_and_counted(cli, mocker):
    mocker.patch("irsctl.solvers.slot.reflection_steps._solve", return_value=False)
    assert "Fallback: The SDP solver failed" in (shown := cli("solve", "example", "--method", "sdp").out)
    assert "4 of 4" in shown


def test_a_benchs_cell_is_used(cli):
    path = bench_file(surface={"cell": {"magnitude": [0.9, 0.5], "phase_deg": [0, 90]}})
    assert cli("solve", "example", "--bench", path, "--save", "out.npz").code == 0
    assert np.unique(np.load("out.npz")["reflection"].round(9)).tolist() == [0.5j, 0.9]


def test_two_timescales_run_from_a_file(cli):
    np.savez("in.npz", **arrays(1))
    fading = ("solve", "in.npz", "--method", "aligned", "--kappa", 0.5, "--json", "--correlation")
    assert cli(*fading, 1).json["mean_rate_error"] > 0
    assert cli(*fading, 1).json["mean_rate"] > cli(*fading, 0).json["mean_rate"]


@pytest.mark.parametrize(
    ("changes", "flags", "message"),
    [
        ({"G": np.ones((3, 3, 20))}, [], "(R, N, Nt)"),
        ({"Hd": np.ones((2, 2, 3))}, [], "(3, 2, 3) or (2, 3)"),
        ({"Hr": []}, [], "no array Hr"),
        ({"noise": [1, np.nan]}, [], "NaN or infinity, first at [1]"),
        ({}, ["--method", "rspso"], "--kappa"),
        ({}, ["--kappa", 0.5], "does not apply"),
        ({}, ["--save", "in.npz"], "an input"),
        ({}, ["--out", "./in.npz"], "an input"),
        ({}, ["--save", "out.csv"], ".npz or .mat"),
    ],
)
def test_bad_input_is_refused_with_its_cure(cli, changes, flags, message):
    np.savez("in.npz", **arrays() | changes)
    ran = cli("solve", "in.npz", *flags)
    assert (ran.code, message in ran.err) == (2, True), ran.err


@pytest.mark.parametrize(
    ("flags", "low", "high"),
    [
        ([], 0.959, 0.97),
        (["--method", "ucmo"], 0.925, 0.97),
        (["--method", "no-surface"], 0.99 * 0.5813, 1.01 * 0.5813),
        (["--bits", 2, "--starts", 2], 0.90, 0.955),
        (["--bits", 1, "--starts", 4], 0.82, 0.90),
    ],
)
def test_published_channels_reach_their_rates(cli, outside_data, flags, low, high):
    result = cli("solve", outside_data / "wsr-channels.npz", *flags, "--json").json
    assert low < result["mean_rate"] * np.log(2) < high
