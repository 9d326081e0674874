import json
import signal
import subprocess
from contextlib import nullcontext

import numpy as np
import pytest

import irsctl
from irsctl.bench.recording import RunCallbacks
from irsctl.config.file import load_bench
from irsctl.jobs.job import run_job
from irsctl.jobs.watching import Stopped, TrackJob, _as_last_held, _Held, monitor_bench
from irsctl.runs.store import load_run, run_folders
from irsctl.search.protocol import Beam, Probe
from irsctl.sim.room import room_of
from tests.bench.benches import IRSCTL, bench_file, interrupt_at, wait_until

RICH = {"scattering": "rich"}


def true_db(path, result=None):
    """The true power of a result's pattern, or of the best one."""
    room = room_of(load_bench(path))
    patterns = [np.array(result["states"]["panel"])] if result else room.true_best("user1")
    return room.true_gain_db("user1", patterns)


@pytest.mark.fixed_seed
def test_ctrl_c_ends_track_with_its_summary(cli):
    path = bench_file("bench.toml")
    command = [*IRSCTL, "track", "--target", "user1", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        wait_until(
            lambda: run_folders() and sum(each.purpose == "hold" for each in load_run().readings) > 9, process
        )
        process.send_signal(signal.SIGINT)
        out, err = process.communicate(timeout=60)
    result = json.loads(out)
    assert (process.returncode, result["stop_reason"], "error" in err) == (0, "it was stopped", False)
    assert result["power_db"] == pytest.approx(true_db(path, result), abs=0.3)
    assert cli("measure", "--json").json["pattern"] == result["pattern"]


def test_tracks_figures_are_those_of_its_record():
    with pytest.raises(Stopped) as stopped:
        job = TrackJob(targets=["user1"], interval_s=0)
        run_job(job, load_bench(bench_file(room=RICH)), RunCallbacks(interrupt_at(60)))
    result, run = stopped.value.summary, load_run()
    held = 10 ** (np.array([each.power_db[0] for each in run.readings if each.purpose == "hold"]) / 10)
    held = held[: result["held"]]  # the interruption may come between a reading's line and its use
    assert result["mean_power_db"] == pytest.approx(10 * np.log10(held.mean()))
    assert result["power_db"] == pytest.approx(10 * np.log10(held[-8:].mean()))
    assert 0 < result["power_error_db"] < 0.5
    assert result["held"] > 25
    assert result["probes"] <= 3


def test_the_gains_error_grows_by_the_change_in_level_since_the_start():
    states, one = np.zeros(4, np.uint8), np.ones(1)
    first = Beam(states, -40 * one, -70 * one, -60 * one, "", predicted_db=-40 * one, gain_error_db=0.4 * one)
    held = _Held(first)
    for _ in range(3):
        held.add(Probe(states + 1, "hold"), -43.0)
    last = _as_last_held(first, held)
    assert (last.power_db[0], last.gain_error_db[0]) == pytest.approx((-43, 3.4))
    assert (last.predicted_db, last.states.tolist()) == (None, [1] * 4)


def test_monitor_averages_only_the_last_pattern():
    controls = []

    def progress(done, _total):
        if done == 5:
            controls[0].click(0, 0, 0)
        if done == 8:
            controls[0].stop()

    def watch(_folder, given):
        controls.append(given)
        return nullcontext()

    with pytest.raises(Stopped) as stopped:
        monitor_bench(load_bench(bench_file(size=2)), [], None, 0, RunCallbacks(progress, watch))
    result, last = stopped.value.summary, [each.power_db[0] for each in load_run().readings[5:]]
    assert (result["readings"], result["averaged"], result["states"]["panel"]) == (8, 3, [[1, 0], [0, 0]])
    assert result["users"]["user1"]["power_db"] == pytest.approx(
        10 * np.log10(np.mean(10 ** (np.array(last) / 10)))
    )


@pytest.mark.parametrize("done", [1, 6])
def test_a_run_with_a_burst_resumes_without_another(cli, done):
    path = bench_file(room=RICH)
    with pytest.raises(KeyboardInterrupt):
        irsctl.beam("user1", path, method="burst", progress=interrupt_at(done))
    result = cli("resume", "--json").json
    assert true_db(path) - true_db(path, result) < 0.3
    # With only a burst in the record, there is no reading by which to tell that the room is the same.
    if done > 1:
        assert sum(each.purpose == "burst" for each in load_run().readings) == 1
