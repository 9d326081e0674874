"""A seeded run on a simulated or emulated bench gives the same readings however slow the machine is."""

import time
from contextlib import nullcontext
from pathlib import Path

import pytest

from irsctl.runs.store import load_run
from irsctl_drivers.emulators.faults import Faults
from tests.bench.benches import bench_file, emulated


def slow_down(mocker):
    """Make everything that the run times seem to take a thousand times as long."""
    for module in ("bench.receivers", "bench.timing", "jobs.check"):
        clock = mocker.patch(f"irsctl.{module}.time", wraps=time)
        clock.perf_counter = lambda: 1000 * time.perf_counter()


def in_both_speeds(mocker, monkeypatch, run):
    results = []
    for name in ("quick", "slow"):
        (folder := Path(name).resolve()).mkdir()
        monkeypatch.chdir(folder)
        results.append(run())
        slow_down(mocker)
    return results


@pytest.mark.parametrize("receiver", [None, "pluto", "visa"])
def test_a_beam_with_its_timing_and_noise_does_not_depend_on_the_clock(cli, mocker, monkeypatch, receiver):
    def run():
        name = "sim.toml" if receiver else "bench.toml"
        path = bench_file(name, size=4, users=["a", "b"], transmitter={"driver": "sim"})
        with emulated(path, receiver=receiver) if receiver else nullcontext():
            assert cli("beam", "--target", "a", "--target", "b", "--budget", 40).code == 0
        return [(reading.purpose, reading.patterns, reading.power_db) for reading in load_run().readings]

    quick, slow = in_both_speeds(mocker, monkeypatch, run)
    assert "noise" in [purpose for purpose, _, _ in quick]
    assert quick == slow


def test_whether_check_finds_a_drift_does_not_depend_on_the_clock(cli, mocker, monkeypatch):
    def run():
        user = cli("check", "--bench", bench_file(size=4), "--json").json["users"]["user1"]
        return user["drift_db_per_min"] / user["drift_error_db_per_min"]

    quick, slow = in_both_speeds(mocker, monkeypatch, run)
    assert quick == pytest.approx(slow)


def test_the_schedule_of_one_fault_does_not_depend_on_when_others_have_their_chances():
    def schedule(order):
        faults = Faults({"board-ignored": 0.3, "scpi-late": 0.3})
        chances = [(name, faults.fires(name)) for name in order]
        return [fired for name, fired in chances if name == "scpi-late"]

    in_turn = schedule(["board-ignored", "scpi-late"] * 200)
    assert in_turn == schedule(["scpi-late"] * 200)
    assert 30 < sum(in_turn) < 90
