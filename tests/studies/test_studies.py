"""The findings that docs/studies.md states, and the ways of running a study."""

import csv
from pathlib import Path

import numpy as np
import pytest
from distributed import LocalCluster

from irsctl.sim.fading_rooms import scattering_room
from irsctl.solvers.frame.searches import Budget
from irsctl.studies import swarm
from irsctl.studies.catalog import load_study
from irsctl.studies.results import run_study
from irsctl.studies.study import MEAN


def curves(name, trials=1):
    """For each panel in turn, the values along each curve."""
    results = run_study(load_study(name), trials=trials)
    column = results.study.summary.columns[0]
    return [
        {label: np.array([row.values[column] for row in rows]) for label, rows in found.items()}
        for found in map(results.curves, (panel.title for panel in results.study.panels))
    ]


def rising(values):
    return np.all(np.diff(values) > 0)


def test_rate_rises_with_antennas_and_elements():
    for panel in curves("size", 3):
        assert rising(panel["optimised surface"])
        assert np.all(panel["optimised surface"] > panel["no surface"])


def test_the_solvers_agree_and_each_bit_helps():
    methods, bits = curves("methods", 2)
    for name in ("ao", "ucmo", "sdp"):
        assert methods[name] == pytest.approx(methods["auto"], rel=0.03)
    assert rising(np.transpose([bits[name] for name in ("zf-random", "auto, 1-bit", "auto, 2-bit", "auto")]))


def test_more_surfaces_fill_the_rank():
    eigenvalues, rate = curves("rank", 2)
    assert eigenvalues["eigenvalue 2"][0] < -30 < eigenvalues["eigenvalue 2"][-1]
    assert rate["sum-rate"][-1] > rate["sum-rate"][0]


def test_zero_forcing_withstands_outdated_csi_better_than_plain_svd():
    (rates,) = curves("correlation")
    assert np.all(rates["perfect CSI"] >= rates["SVD-ZF"] - 1e-9)
    assert np.all(rates["SVD-ZF"][:-1] > rates["plain SVD"][:-1])
    assert rates["plain SVD"][-1] == pytest.approx(rates["perfect CSI"][-1])


def test_no_solver_falls_between_iterations():
    assert all(
        np.all(np.diff(rates) >= 0) and rates[-1] > rates[0] for rates in curves("convergence")[0].values()
    )


def test_the_stages_study_credits_no_polish_to_a_published_method(mocker):
    mocker.patch("irsctl.studies.stages._FORMS", [("auto", False), ("ucmo", True)])
    for panel in curves("stages"):
        start, method, polished = panel["ucmo as published"]
        assert start < method == polished
        assert panel["auto"][-1] == pytest.approx(100)


def test_the_swarm_study_counts_each_searchs_evaluations():
    rng, budget = np.random.default_rng(0), Budget(particles=5, iterations=3, samples=12, batches=6)
    found = swarm.follow(scattering_room(rng), swarm.VARIANTS, rng, budget=budget)
    counts = {label: [count for name, count in found if name == label] for label in swarm.VARIANTS}
    assert counts["full-batch PSO"] == [60, 120, 180]
    assert counts["rsPSO"] == [10, 30, 50]  # remembered bests are scored again
    assert counts["rsPSO as published"] == [10, 20, 30]
    assert counts["stochastic gradient"] == [72, 84, 96]
    assert found["rsPSO", 10] == found["rsPSO without its surrogate", 10]  # the same starts and samples


@pytest.mark.parametrize(
    ("own", "flags"), [("rank.csv", []), ("rank.png", []), ("a.csv", ["--out", "a.svg"])]
)
def test_a_study_replaces_no_file_of_the_users(cli, own, flags):
    Path(own).write_text("mine")
    ran = cli("study", "rank", *flags)
    assert (ran.code, "irsctl did not write it" in ran.err, Path(own).read_text()) == (2, True, "mine")


def test_the_default_search_leads_the_readings_study(mocker):
    mocker.patch("irsctl.studies.readings.BUDGETS", (64, 256))
    in_sight, rich = (
        panel.pop("irsctl (default)") < np.min(list(panel.values()), axis=0)
        for panel in curves("readings", trials=3)
    )
    assert in_sight.all()
    assert rich[-1]  # 64 readings are too few there for any method


def test_confidence_intervals_cover_the_mean_95_times_in_100():
    intervals = np.array([MEAN.of(draws)[1:] for draws in np.random.default_rng(0).normal(size=(6000, 4))])
    assert np.mean((intervals[:, 0] < 0) & (intervals[:, 1] > 0)) == pytest.approx(0.95, abs=0.015)


@pytest.mark.fixed_seed
def test_cores_and_a_cluster_give_the_same_numbers(cli):
    def rows(*flags):
        return cli("study", "size", "--trials", 2, "--seed", 5, "--json", *flags).json["rows"]

    alone = rows()
    assert rows("--jobs", 2) == alone
    with LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        assert rows("--scheduler", cluster.scheduler_address) == alone
    assert [
        float(row["mean"]) for row in csv.DictReader(Path("size.csv").read_text("utf-8-sig").splitlines())
    ] == [row["mean"] for row in alone]
    assert Path("size.png").read_bytes().startswith(b"\x89PNG")
