"""`irsctl compare`, with built-in methods and a user's own."""

import csv
from pathlib import Path

import numpy as np
import pytest

from irsctl.jobs.compare.results import Baseline, Trial, method_rows
from irsctl.runs.reader import read_run
from irsctl.runs.store import find_run
from tests.bench.benches import bench_file, emulated
from tests.plots.report.test_report import report

MINE = """
import numpy as np

def endless(measure, shape, bits, rng):
    while True:
        try:
            measure(rng.integers(2**bits, size=shape))
        except Exception:
            pass

def in_bulk(bench, rng):
    bench.measure_many(rng.integers(2, size=bench.shape) for _ in iter(int, 1))

def zeros(bench, target, budget, spare=None):
    print("chatter", bench.measure(np.ones(bench.shape, int))[target], budget)
    return np.zeros(bench.shape, int)

def through_optimize(measure, shape, budget, seed):
    import irsctl
    return irsctl.optimize(measure, shape, budget=budget, seed=seed, method="greedy")

calls = []

def fails_later(measure, shape):
    calls.append(measure(np.zeros(shape, int)))
    return np.zeros(shape, int) + 1 // (len(calls) < 3)

def wrong_shape(shape):
    return [0, 1]

def wants_more(measure, colour):
    pass

def tunes(bench):
    bench.tune(3.6e9)
"""


@pytest.fixture
def compare(cli):
    bench_file("bench.toml", size=4, room={"snr_db": 40})
    Path("mine.py").write_text(MINE)

    def run(*methods, more=()):
        named = [word for method in methods for word in ("--method", method)]
        return cli("compare", "--target", "user1", "--budget", 24, "--repeats", 3, *named, *more, "--json")

    return run


def test_methods_take_turns_with_one_budget_and_one_baseline(compare, cli):
    summary = compare("greedy", "random", "mine.py:endless", more=["-o", "t.csv", "-o", "f.png"]).json
    rows, run = summary["methods"], read_run(Path(summary["run"]))
    order = sorted((trial["first_reading"], name) for name, row in rows.items() for trial in row["trials"])
    assert "".join(name[0] for _, name in order) == "grmrmgmgr"
    for name, row in rows.items():
        assert row["gain_db"] == pytest.approx(row["power_db"] - summary["random_mean_db"])
        assert row["gain_error_db"] > max(row["power_error_db"], summary["random_mean_error_db"])
        for trial in row["trials"]:
            assert trial["readings"] == 24 or (name == "greedy" and trial["readings"] < 24)
            proofs = run.readings[trial["first_reading"] + trial["readings"] :][:4]
            assert {(each.purpose, *each.patterns) for each in proofs} == {("verify", *trial["patterns"])}
            assert trial["power_db"] == pytest.approx(np.mean([each.power_db for each in proofs]), abs=0.01)
    own = rows["mine.py:endless"]["trials"][0]
    best = max(run.readings[own["first_reading"] :][:24], key=lambda each: each.power_db)
    assert own["patterns"] == best.patterns
    assert "stopped at its budget" in summary["notes"][0]
    with Path("t.csv").open() as table:
        assert [float(row["gain_db"]) for row in csv.DictReader(table)] == [
            r["gain_db"] for r in rows.values()
        ]
    assert Path("f.png").read_bytes().startswith(b"\x89PNG")
    assert Path(summary["figure"]).read_bytes().startswith(b"%PDF")
    page = report(cli)
    assert {"Methods compared", *rows} <= set(page.texts)
    assert {*rows, "simulated"} <= set(page.figures[0])


def test_a_function_gets_what_it_names_and_is_judged_by_what_it_returns(compare):
    ran = compare("mine.py:zeros", "mine.py:in_bulk", "mine.py:through_optimize")
    zeros, in_bulk, optimized = ran.json["methods"].values()
    assert "chatter" in ran.err
    assert (zeros["readings"], zeros["trials"][0]["patterns"]) == (1, ["0x0000"])
    assert in_bulk["readings"] == 24
    assert optimized["readings"] <= 24


def test_a_calibration_is_used_only_if_asked_and_then_counts(compare, cli):
    assert "Run `irsctl calibrate`" in compare("auto", more=["--calibrated"]).err
    cost = cli("calibrate", "--json").json["readings"]
    cold = compare("auto", more=["--repeats", 1]).json
    assert not cold["methods"]["auto"]["reused"]
    assert cold["methods"]["auto"]["gain_db"] is None
    assert "no interval" in cold["notes"][0]
    warm = compare("auto", more=["--calibrated"]).json
    assert warm["methods"]["auto"]["reused"]
    assert f"+ {cost} to calibrate" in report(cli).text


def test_finished_rounds_outlive_a_function_that_fails(compare):
    ran = compare("greedy", "mine.py:fails_later")
    line = MINE.splitlines().index("    return np.zeros(shape, int) + 1 // (len(calls) < 3)") + 1
    assert ran.code == 2
    assert f"failed at line {line} with ZeroDivisionError" in ran.err
    run = read_run(find_run(None, None))
    assert (run.status, run.result.summary["repeats"]) == ("failed", 2)


@pytest.mark.parametrize(
    ("methods", "more", "cause", "starts"),
    [
        (["gredy"], [], "greedy", False),
        (["greedy", "greedy"], [], "Name each one once", False),
        (["yours.py:search"], [], "no file yours.py", False),
        (["mine.py:zeroes"], [], "zeros", False),
        (["mine.py:wants_more"], [], "'colour'", False),
        (["burst"], ["--repeats", 0], "--repeats is 0", False),
        (["greedy"], ["--out", "table.xlsx"], ".csv", False),
        (["mine.py:zeros"], ["--out", "./mine.py"], "mine.py", False),
        (["mine.py:wrong_shape"], [], "must return one pattern", True),
        (["mine.py:tunes"], [], "same room", True),
    ],
)
def test_a_mistake_is_named(compare, methods, more, cause, starts):
    ran = compare(*methods, more=more)
    assert ran.code == 2
    assert cause in ran.err
    assert bool(list(Path().glob("irsctl-runs/*-compare"))) == starts
    assert Path("mine.py").read_text() == MINE


def test_it_runs_through_the_real_drivers(compare):
    with emulated(bench_file(size=4)):
        rows = compare("greedy", "mine.py:zeros", more=["--repeats", 2]).json["methods"]
    assert rows["greedy"]["power_db"] > rows["mine.py:zeros"]["power_db"]


def trials(powers_db):
    return [Trial(power_db, [], 0, 1, 0.0) for power_db in powers_db]


def test_a_drift_that_all_methods_share_does_not_blur_their_distance():
    drift_db = np.array([0.0, 2, 4, 6])
    both = {"a": trials(drift_db), "b": trials(drift_db - [0.9, 1.1, 0.9, 1.1])}
    a, b = method_rows(both, Baseline(-10, 0.5, 0)).values()
    assert a["power_error_db"] == pytest.approx(3.182 * np.sqrt(20 / 3) / 2, rel=1e-3)
    assert (b["behind_best_db"], b["behind_best_error_db"]) == pytest.approx((1, 0.1837), rel=1e-3)


@pytest.mark.parametrize(
    ("count", "snr", "least_stated"),
    [
        (128, 3, 0.9),
        *(
            (count, *case)
            for count in (64, 256)
            for case in [(100, 0.99), (4, 0.9), (1, 0), (0.3, 0), (0.05, 0)]
        ),
    ],
)
def test_the_baseline_holds_the_true_mean_of_the_signal(snr, least_stated, count):
    rng, stated, wrong = np.random.default_rng(0), 0, 0
    for _ in range(400):
        signal, first, again = rng.normal(size=(3, count, 2)) @ [1, 1j] / np.sqrt(2)
        read_db = [20 * np.log10(abs(signal + noise / np.sqrt(snr))) for noise in (first, again)]
        power_db = 10 * np.log10(1000 + 1 / snr)
        row = method_rows({"a": trials([power_db] * 2)}, Baseline.of(*read_db))["a"]
        if row["gain_db"] is None:
            wrong += row.get("least_gain_db", 0) > 30
        else:
            stated += 1
            wrong += abs(row["gain_db"] - 30) > row["gain_error_db"]
    assert stated >= 400 * least_stated
    assert wrong <= 32  # 5% is 20, with a deviation of 4.4
    assert stated <= 4 or snr >= 1  # under the noise, any gain that is stated is too low
