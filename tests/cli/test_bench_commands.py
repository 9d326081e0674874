import json
import subprocess
from pathlib import Path

import numpy as np
import pytest

from irsctl.bench.controls import Controls
from irsctl.bench.recording import RunCallbacks
from irsctl.config.file import load_bench
from irsctl.jobs.watching import monitor_bench
from irsctl.runs.store import load_run
from irsctl.sim.room import room_of
from tests.bench.benches import IRSCTL, bench_file, wait_until


def test_the_main_job_needs_no_bench_file(cli):
    assert "Simulated" in cli("calibrate").out
    shown = cli("beam", "--target", "user2").out
    for part in ("Simulated", "dBm", "dB over random patterns", "all zeros", "readings in", "█", "0002-beam"):
        assert part in shown
    result = cli("beam", "--target", "user2", "--json").json
    room = room_of(load_bench())
    assert result["power_db"] == pytest.approx(room.true_gain_db("user2", room.true_best("user2")), abs=1)
    assert result["random_mean_db"] == pytest.approx(10 * np.log10(room.noise_mw("user2")) + 25, abs=1)
    assert result["gain_db"] == pytest.approx(result["power_db"] - result["random_mean_db"])
    assert [run["status"] for run in cli("runs", "--json").json["runs"]] == ["finished"] * 3


@pytest.mark.parametrize(
    "method",
    ["auto", "ao", "ucmo", "sdp", "rspso", "greedy", "row-column", "csm", "voting", "codebook", "random"],
)
def test_every_method_runs_on_a_bench_within_its_budget(cli, method):
    path = bench_file(size=4, room={"direct": 2})
    result = cli(
        "beam", "--target", "user1", "--bench", path, "--method", method, "--budget", 120, "--json"
    ).json
    assert result["readings"] == len(load_run().readings) <= 120
    assert result["gain_db"] > 3


def test_the_same_seed_gives_the_same_run(cli):
    runs = []
    for seed in (1, 1, 2):
        assert (
            cli("beam", "--target", "user1", "--bench", bench_file(), "--budget", 32, "--seed", seed).code
            == 0
        )
        runs.append([(reading.patterns, reading.power_db) for reading in load_run().readings])
    assert runs[0] == runs[1] != runs[2]


def test_a_null_beside_a_target(cli):
    path = bench_file(users=["a", "b"], room={"snr_db": 35})
    users = cli("beam", "--target", "a", "--null", "b", "--bench", path, "--json").json["users"]
    assert users["a"]["gain_db"] > 8
    assert users["b"]["gain_db"] < -20


def test_ganged_columns_stay_whole(cli):
    path = bench_file(surface={"gang": "columns"})
    states = np.array(cli("beam", "--target", "user1", "--bench", path, "--json").json["states"]["panel"])
    assert (states == states[0]).all()
    assert "ganged" in cli("apply", "0x8000000000000000", "--bench", path).err


def test_apply_takes_hex_files_and_runs_and_measure_reads_what_is_there(cli):
    bench_file("bench.toml")
    found = cli("beam", "--target", "user1", "--budget", 64, "--json").json
    np.savetxt("grid.csv", found["states"]["panel"], fmt="%d", delimiter=",")
    for source in (found["pattern"], "grid.csv", "0001-beam", found["run"]):
        assert cli("apply", "zeros").code == 0
        assert cli("measure", "--json").json["power_db"] < found["power_db"] - 3
        assert cli("apply", source, "--json").json["pattern"] == found["pattern"]
        assert cli("measure", "--count", 4, "--json").json["power_db"] == pytest.approx(
            found["power_db"], abs=0.5
        )
    wrong = cli("apply", "0xFF00")
    assert (wrong.code, "16" in wrong.err) == (2, True)


def test_steering_by_geometry_reaches_a_user_in_line_of_sight(cli):
    positions = {"transmitter": [-0.8, 0.2, 1.5], "user1": [1.0, -0.5, 2.0]}
    bench_file(
        "bench.toml", size=16, room={"positions_m": positions, "echoes": 0, "direct": 0, "diffuse_db": -60}
    )
    assert cli("steer", "--from", "-0.8,0.2,1.5", "--to", "1,-0.5,2").code == 0
    room = room_of(load_bench())
    assert cli("measure", "--json").json["power_db"] == pytest.approx(
        room.true_gain_db("user1", room.true_best("user1")), abs=0.3
    )
    assert cli("steer", "--azimuths", "-60:60:30", "--elevations", "0:10:10", "--out", "book.npz").code == 0
    assert np.load("book.npz")["states"].shape == (10, 16, 16)
    assert cli("steer", "--to", "north").code == 2


def test_track_ends_holding_the_beam(cli):
    bench_file("bench.toml")
    result = cli("track", "--target", "user1", "--duration", 0.5, "--interval", 0.005, "--json").json
    assert result["held"] > result["probes"]
    assert result["mean_power_db"] > result["random_mean_db"] + 8
    assert cli("measure", "--json").json["pattern"] == result["pattern"]


def test_in_monitor_a_click_steps_an_element_and_stop_ends_the_run():
    from contextlib import nullcontext

    held: list[Controls] = []

    def watch(_folder, controls):
        held.append(controls)
        controls.click(0, 1, 2)
        return nullcontext()

    callbacks = RunCallbacks(lambda done, _total: done == 3 and held[0].stop(), watch)
    with pytest.raises(KeyboardInterrupt):
        monitor_bench(load_bench(bench_file()), [], None, 0, callbacks)
    run = load_run()
    assert (run.status, len(run.readings), np.flatnonzero(run.states[-1]).tolist()) == ("finished", 3, [10])


def test_init_writes_a_working_file_and_keeps_an_existing_one(cli):
    assert cli("init").code == cli("check").code == 0
    Path("bench.toml").write_text("mine")
    assert (cli("init").code, Path("bench.toml").read_text()) == (2, "mine")


def test_an_error_is_one_json_object_too_and_debug_adds_the_traceback(cli):
    ran = cli("beam", "--target", "[red]x", "--json")
    assert (ran.code, json.loads(ran.out)["exit_code"], "Traceback" in ran.err) == (2, 2, False)
    assert "'[red]x'" in ran.err
    assert "Traceback" in cli("beam", "--target", "x", "--debug").err


def test_emulate_serves_another_process_and_judges_what_it_left(cli):
    command = [*IRSCTL, "emulate", "--bench", bench_file(), "--fault", "board-ignored=0.05", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as server:
        try:
            wait_until(Path("emulated.toml").exists, server)
            result = cli(
                "beam", "--target", "user1", "--bench", "emulated.toml", "--budget", 128, "--json"
            ).json
        finally:
            server.terminate()
        judged = json.load(server.stdout)
    assert judged["users"]["user1"]["below_best_db"] < 1
    assert result["faults"] >= judged["faults"]["board-ignored"] > 0
    assert cli("emulate", "--out", "sim.toml", "--duration", 0.1).code == 2
