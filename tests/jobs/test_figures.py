"""The figures of `scan`, `compare`, `beam` and `calibrate` against the truth, in the text and the report."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import irsctl
from irsctl.bench.recording import RunCallbacks
from irsctl.config.file import load_bench
from irsctl.jobs.compare.job import CompareJob
from irsctl.jobs.job import run_job
from irsctl.runs.entries import REFERENCE, Measured
from irsctl.runs.reader import read_run
from irsctl.runs.scans import drift_of
from irsctl.sim.devices import SimReceiver
from irsctl.sim.room import room_of
from tests.bench.benches import bench_file, edit, emulated
from tests.plots.report.test_report import report

CARRIER = {"transmitter": {"driver": "sim"}}


def references(levels_db):
    """(visits, repeats, users) readings, as a scan records them."""
    return [
        Measured(float(point), REFERENCE, ["0x0"], list(each), point=point)
        for point, visit in enumerate(levels_db)
        for each in visit
    ]


@pytest.mark.parametrize(("visits", "users", "snr"), [(2, 1, 100), (40, 1, 100), (12, 3, 100), (12, 1, 2)])
def test_the_largest_change_in_a_still_room_lies_within_its_error(visits, users, snr):
    noise = np.random.default_rng(0).normal(size=(300, visits, 5, users, 2)) @ [1, 1j] / np.sqrt(2 * snr)
    scans = 20 * np.log10(np.abs(1 + noise))
    drifts = [drift_of(references(levels_db)) for levels_db in scans]
    assert sum((np.abs(drift.change_db) > drift.error_db).any() for drift in drifts) <= 27  # 5% is 15 +/- 3.8


def test_a_real_drift_is_still_found():
    scans = np.random.default_rng(0).normal(size=(100, 40, 5, 1)) + np.linspace(0, 4, 40)[:, None, None]
    drifts = [drift_of(references(levels_db)) for levels_db in scans]
    assert sum(drift.change_db.max() > drift.error_db[0] + 0.5 for drift in drifts) >= 95


def test_a_scan_of_a_still_room_seldom_warns_of_drift(cli):
    alarms = misses = 0
    for seed in range(16):
        bench_file("bench.toml", size=4, positioner={"driver": "sim"}, room={"snr_db": 10, "seed": seed})
        ran = cli("scan", "zeros", "--azimuths", "0,5," * 30 + "0", "--reference-every", 3600, "--json")
        user = ran.json["users"]["user1"]
        misses += abs(user["drift_db"]) > user["drift_error_db"]
        alarms += any("drifted" in note for note in ran.json["notes"])
    assert alarms <= misses <= 4  # 5% is 0.8


def test_calibrate_finds_no_drift_in_a_still_room():
    users = []
    for seed in range(24):
        bench = bench_file(size=3, bursts=False, room={"snr_db": 12, "seed": seed})
        users.append(irsctl.calibrate(bench, budget=48)["users"]["user1"])
    assert abs(np.mean([user["drift_db"] for user in users])) < 0.95  # one run scatters by 1.5 dB
    assert sum(abs(user["drift_db"]) > user["drift_error_db"] for user in users) <= 5


def test_check_finds_no_drift_in_a_still_room_on_a_weak_link(cli, mocker):
    mocker.patch.multiple("irsctl.jobs.check", _DRIFT_TIME_S=0.001, _SIMULATED_LEVELS=24, create=True)
    benches = (bench_file(size=3, room={"snr_db": 5, "seed": seed}) for seed in range(24))
    found = [json.loads(cli("check", "--bench", bench, "--json").out) for bench in benches]
    users = [each["users"]["user1"] for each in found]
    assert abs(np.mean([user["drift_db"] for user in users])) < 1.3  # one run scatters by 1.7 dB
    assert sum(any("drifts" in note for note in each["notes"]) for each in found) <= 3
    assert sum(abs(user["drift_db"]) > user["drift_error_db"] for user in users) <= 5


@pytest.mark.parametrize(
    "command",
    [
        "calibrate",
        "scan zeros --azimuths 0,5,0",
        "compare --target user1 --method greedy --budget 16",
        "beam --target user1 --budget 64",
    ],
)
def test_the_report_repeats_every_printed_figure(cli, command):
    bench_file("bench.toml", size=4, positioner={"driver": "sim"})
    printed = re.findall(r"-?\d+\.\d+ \+/- \d+\.\d+", cli(*command.split()).out)
    assert printed
    assert set(printed) <= set(re.findall(r"-?\d+\.\d+ \+/- \d+\.\d+", report(cli).text))


def true_gain_db(bench, user, patterns):
    """Return the mean gain of some patterns over random ones, free of noise."""
    room, layout = room_of(bench), bench.layout
    link = room.true_channel(user, 0.0)
    random = np.random.default_rng(0).integers(2, size=(4000, layout.panels[0].size))
    mean_db = 10 * np.log10(np.mean(np.abs(link.channel(random)) ** 2))
    return np.mean([room.true_gain_db(user, layout.from_hex(each)) for each in patterns]) - mean_db


@pytest.mark.parametrize("more", [{}, {"user": {"averages": 8}}, CARRIER])
def test_compare_gives_only_a_bound_where_random_patterns_read_noise(more):
    held = []
    for seed in range(5):
        bench = load_bench(bench_file(room={"snr_db": -9, "direct": 0, "seed": seed}, **more))
        best = room_of(bench).true_best("user1")[0]
        Path(f"best{seed}.py").write_text(f"def search():\n    return {best.tolist()}")
        job = CompareJob(8, seed, ["user1"], [f"best{seed}.py:search"], 6)
        summary = run_job(job, bench, RunCallbacks())
        (row,) = summary["methods"].values()
        true_db = true_gain_db(bench, "user1", [bench.layout.to_hex([best])])
        held.append(0 < (row.get("least_gain_db") or 0) < true_db and row["gain_db"] is None)
        assert row["gain_db"] is not None or "only a lower bound" in " ".join(summary["notes"])
    assert sum(held) >= 4


@pytest.mark.parametrize(
    ("clips", "more"), [(True, {}), (False, CARRIER), (False, {"user": {"noise_db": -55}})]
)
def test_compare_sees_a_floor_that_does_not_scatter(mocker, cli, clips, more):
    read = SimReceiver.read

    def steady(receiver):
        power_db = read(receiver).power_db
        return irsctl.Reading(
            max(power_db, -55) if clips else 10 * np.log10(10 ** (power_db / 10) + 10**-5.5)
        )

    mocker.patch.object(SimReceiver, "read", steady)
    bench = load_bench(bench_file("bench.toml", room={"snr_db": 50, "direct": 0}, **more))
    best = room_of(bench).true_best("user1")[0].tolist()
    Path("best.py").write_text(f"def search():\n    return {best}")
    out = cli("compare", "--target", "user1", "--method", "best.py:search", "--budget", 8).out
    assert re.search(r"best.py:search +-\d+\.\d \+/- 0\.1 +at least \d", out)


def nulled(cli, *more, **bench):
    bench_file("bench.toml", users=("a", "b"), **bench)
    return cli("beam", "--target", "a", "--null", "b", *more, "--json").json


@pytest.mark.parametrize(
    ("more", "calibrated", "bench"),
    [
        ((), True, {}),
        ((), False, {}),
        ((), False, CARRIER),
        ((), False, {"user": {"averages": 8}}),
        (("--budget", 160), False, {}),
    ],
)
def test_a_null_on_the_floor_is_read_16_times_and_is_a_bound(cli, more, calibrated, bench):
    bench = bench | {"room": {"snr_db": 15, "direct": 3}}
    if calibrated:
        irsctl.calibrate(bench_file("bench.toml", users=("a", "b"), **bench))
    found = nulled(cli, *more, **bench)
    null, run = found["users"]["b"], read_run(Path(found["run"]))
    assert {each.purpose for each in run.readings[-8:]} == {"verify"}
    verified = [each.power_db[1] for each in run.readings if each.purpose == "verify"][-16:]
    assert len(verified) == 16
    assert null["power_db"] == pytest.approx(
        10 * np.log10(np.mean(10 ** (np.array(verified) / 10))), abs=0.01
    )
    assert null["power_error_db"] < 2.5
    assert null["least_depth_db"] == pytest.approx(-null["gain_db"] - null["gain_error_db"])
    assert any("noise floor" in note and "only a bound" in note for note in found["notes"])
    assert found["readings"] <= 160


def test_text_and_report_give_the_same_bound_on_a_null(cli):
    bench_file("bench.toml", users=("a", "b"), room={"snr_db": 15, "direct": 3})
    (bound,) = re.findall(r"at least [\d.]+ dB under", cli("beam", "--null", "b").out)
    assert report(cli).texts.count(bound) == 2  # at the top, and in the table


def test_a_null_above_the_noise_has_a_depth_and_no_bound(cli):
    found = nulled(cli, size=4, room={"snr_db": 50, "direct": 40})
    null = found["users"]["b"]
    true_db = true_gain_db(load_bench(Path("bench.toml")), "b", [[found["pattern"]]])
    assert null["least_depth_db"] is None
    assert null["gain_db"] == pytest.approx(true_db, abs=2 * null["gain_error_db"])
    assert [note[:14] for note in found["notes"] if "null" in note] == ["A null is only"]


@pytest.mark.parametrize("budget", [1, 2, 9, 24])
def test_measuring_a_null_keeps_to_the_budget(cli, budget):
    assert nulled(cli, "--budget", budget, size=4, **CARRIER)["readings"] <= budget


def test_calibrate_and_its_report_give_one_error(cli):
    bench_file("bench.toml", size=4)
    rms, interval = re.search(r"(\S+ dB RMS) (\(.*\))", cli("calibrate").out).groups()
    page = report(cli)
    assert {text for figure in page.figures for text in figure if "RMS" in text} == {rms}
    assert f"{rms} {interval}" in page.texts


@pytest.mark.parametrize(
    ("objective", "units", "warned"),
    [
        ("min-power", {"a": "dBm", "b": "dBFS", "c": "dBm"}, True),
        ("min-power", {"a": "dBm", "b": "dBm", "c": "dBFS"}, False),
        ("sum-rate", {"a": "dBm", "b": "dBFS", "c": "dBm"}, False),
    ],
)
def test_min_power_warns_of_targets_in_unlike_units(mocker, objective, units, warned):
    mocker.patch.object(SimReceiver, "unit", property(lambda receiver: units[receiver._name]))
    found = irsctl.beam(["a", "b"], bench_file(size=4, users=units), null="c", objective=objective)
    assert any("(a in dBm, b in dBFS)" in note for note in found["notes"]) == warned


def test_min_power_warns_of_radios_at_unlike_gains():
    with emulated(bench_file(size=2, users=("a", "b"), bursts=False), receiver="pluto"):
        edit("bench.toml", "[users.b]\n", "[users.b]\ngain_db = 20\n")
        found = irsctl.beam(["a", "b"], "bench.toml", objective="min-power", budget=4)
    assert any("(a in dBFS, b in dBFS at gain_db = 20" in note for note in found["notes"])


@pytest.mark.parametrize("method", ["ao", "greedy"])
def test_sum_rate_needs_no_common_unit(mocker, method):
    read, bench, found = SimReceiver.read, bench_file(size=3, users=("a", "b"), bursts=False, **CARRIER), []
    for offset_db in (0, 50):

        def shifted(receiver, offset_db=offset_db):
            return irsctl.Reading(read(receiver).power_db + offset_db * (receiver._name == "b"))

        mocker.patch.object(SimReceiver, "read", shifted)
        found.append(irsctl.beam(["a", "b"], bench, method=method, budget=100)["sum_rate"])
    assert found[1] == pytest.approx(found[0], abs=0.3)
