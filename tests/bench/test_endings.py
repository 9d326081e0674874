"""However a run ends, the carrier is off, the devices are free and the record says what happened."""

import signal
import subprocess
from contextlib import contextmanager, nullcontext
from itertools import groupby
from pathlib import Path

import pytest

import irsctl
from irsctl.bench.devices import connected
from irsctl.bench.locks import holding
from irsctl.bench.recording import RunCallbacks, new_recording, start_line
from irsctl.config.file import load_bench
from irsctl.runs.store import load_run, run_folders
from irsctl_drivers.emulators.faults import Faults
from tests.bench.benches import IRSCTL, bench_file, edit, emulated, wait_until

QUICK = {"settle_s": 0}


@contextmanager
def long_run(*arguments):
    """A scan in another process that never retunes, so that its carrier stays on from the first reading."""
    command = [*IRSCTL, "scan", "--frequencies", ",".join(["3.5e9"] * 1000), *["zeros"] * 1000, *arguments]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            wait_until(lambda: run_folders() and load_run().readings, process)
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_run_cleanly_and_until_then_a_second_irsctl_is_refused(cli, number):
    with emulated(bench_file(surface=QUICK), transmitter="pluto") as emulation, long_run() as process:
        refused = cli("measure")
        assert refused.code == 1
        assert f"in use by `irsctl scan` (process {process.pid})" in refused.err
        assert emulation.room.amplitudes.any()
        process.send_signal(number)
        assert process.wait(30) == 130
        assert "Traceback" not in process.stderr.read()
        assert not emulation.room.amplitudes.any()
        assert load_run().status == "aborted"
        assert cli("measure").code == 0


def test_safe_ends_a_carrier_that_outlived_a_killed_run(cli):
    with emulated(bench_file(surface=QUICK), transmitter="pluto") as emulation:
        with long_run() as process:
            process.kill()
        assert emulation.room.amplitudes.any()
        assert cli("runs", "--json").json["runs"][0]["status"] == "unfinished"
        assert cli("safe", "--json").json["off"] == ["surfaces.panel", "transmitter"]
        assert not emulation.room.amplitudes.any()
        assert not emulation.room.patterns[0].any()


def test_safe_still_ends_the_carrier_when_the_board_is_missing(cli):
    with emulated(bench_file(), transmitter="visa") as emulation:
        emulation.room.radiate([1.0])
        edit("bench.toml", emulation.emulators["surfaces.panel"].port, str(Path("no-such-port").absolute()))
        ran = cli("safe")
    assert (ran.code, "transmitter: off" in ran.out, "no-such-port" in ran.err) == (1, True, True)


def test_a_board_that_stays_away_fails_the_run_which_then_resumes(cli, mocker):
    mocker.patch("irsctl_drivers.boards.serial_port._REPLUG_WAIT_S", 0)
    faults = Faults()
    faults.inject("board-unplugged", after=30)
    path = bench_file(surface=QUICK, patience_s=0.2)
    with emulated(path, faults, outage_s=0, transmitter="pluto") as emulation:
        cable = emulation.emulators["surfaces.panel"]._end
        plug_in = cable.plug_in
        mocker.patch.object(cable, "plug_in")
        ran = cli("beam", "--target", "user1", "--budget", 128)
        assert (ran.code, "stayed away" in ran.err, "irsctl resume 0001-beam" in ran.err) == (1, True, True)
        assert not emulation.room.amplitudes.any()
        assert load_run().status == "failed"
        # A repeated pattern is not written again.
        assert len(list(groupby(reading.patterns for reading in load_run().readings))) == 30
        plug_in()
        assert cli("resume").code == 0
        assert emulation.room.true_shortfall_db("user1") < 1


def test_a_fault_that_never_clears_is_retried_a_bounded_number_of_times(mocker):
    read = mocker.patch("irsctl.sim.devices.SimReceiver.read", return_value=irsctl.Reading(9.9e37))
    mocker.patch("irsctl.bench.recovery._LONGEST_PAUSE_S", 0)
    with pytest.raises(irsctl.DeviceError, match=r"\[users.user1\] failed 8 times"):
        irsctl.beam("user1", bench_file(bursts=False))
    assert (read.call_count, load_run().readings) == (8, [])


def test_a_carrier_that_cannot_be_reached_is_announced(mocker):
    mocker.patch("irsctl.sim.devices.SimTransmitter.stop", side_effect=irsctl.DeviceError("gone."))
    with pytest.raises(irsctl.DeviceError, match="CARRIER MAY STILL BE ON"):
        irsctl.beam("user1", bench_file(patience_s=0, transmitter={"driver": "sim"}), budget=16)
    assert "CARRIER" in load_run().end.error


@pytest.mark.parametrize(
    ("old", "new", "arguments", "message"),
    [
        ("", "", ["--target", "user9"], "Did you mean 'user1'"),
        ("", "", ["--target", "user1", "--null", "user1"], "named twice"),
        ("", "", ["--target", "user1", "--method", "gredy"], "Did you mean 'greedy'"),
        ("", "", ["--target", "user1", "--budget", 0], "budget"),
        ("", "", ["--target", "user1", "--weight", 1, "--weight", 2], "one for each"),
        ("", "", [], "Give --target"),
        ("rows = 8", "rows = 4", ["--target", "user1"], "Set rows = 8"),
        ("3500000000.0", '"28 GHz"', ["--target", "user1"], "MHz"),
        ('port = "', 'port = "/no/such', ["--target", "user1"], "/no/such"),
    ],
)
def test_bad_input_is_refused_before_anything_is_transmitted(cli, mocker, old, new, arguments, message):
    with emulated(bench_file(), transmitter="pluto") as emulation:
        radiate = mocker.spy(emulation.room, "radiate")
        edit("bench.toml", old, new)
        ran = cli("beam", *arguments)
    assert (ran.code, message in ran.err) == (2, True), ran.err
    assert not any(call.args[0].any() for call in radiate.call_args_list)
    assert not run_folders()


def test_check_reports_every_fault_at_once(cli):
    with emulated(bench_file(users=["a", "b"])) as emulation:
        edit("bench.toml", "rows = 8", "rows = 4")
        edit("bench.toml", emulation.emulators["users.b"].uri, "ip:127.0.0.1:1")
        ran = cli("check")
    assert ran.code == 1
    assert [line.removeprefix("error: ").split()[0] for line in ran.err.splitlines()] == [
        "[surfaces.panel]",
        "[users.b]",
    ]


@pytest.mark.parametrize("emulators", [True, False], ids=["emulated", "simulated"])
def test_safe_stops_a_live_run_of_its_own_bench_only(cli, emulators):
    path = bench_file("sim.toml" if emulators else "bench.toml", surface=QUICK)
    with emulated(path, transmitter="pluto") if emulators else nullcontext() as emulation:
        with long_run() as process:
            assert cli("safe", "--bench", bench_file("other.toml"), "--json").json["stopped"] == []
            found = cli("safe", "--json").json
            assert process.wait(30) == 130
        assert found["stopped"] == [f"`irsctl scan` (process {process.pid})"]
        assert "`irsctl safe` stopped" in load_run().end.error
        if emulators:
            assert not emulation.room.amplitudes.any()
            assert not emulation.room.patterns[0].any()


def test_safe_closes_the_bench_of_an_idle_notebook(cli):
    with emulated(bench_file(surface=QUICK), transmitter="visa") as emulation, irsctl.connect() as bench:
        bench.set_carrier(True)
        assert len(cli("safe", "--json").json["stopped"]) == 1
        assert not emulation.room.amplitudes.any()
        with pytest.raises(irsctl.DeviceError, match="`irsctl safe` stopped"):
            bench.measure()
    assert load_run().status == "aborted"


def test_safe_says_so_when_the_holder_does_not_let_go(cli, mocker):
    mocker.patch("irsctl.jobs.safe._STOP_PATIENCE_S", 0.1)
    with emulated(bench_file(), transmitter="visa") as emulation:
        emulation.room.radiate([1.0])
        with holding(emulation.emulators["surfaces.panel"].port, "beam"):
            ran = cli("safe")
        assert (ran.code, "transmitter: off" in ran.out, "did not stop" in ran.err) == (1, True, True)


def test_a_run_that_is_stopped_after_its_result_has_finished():
    with connected(load_bench(bench_file()), "track") as devices:
        start = start_line(devices, "track", {})
        with pytest.raises(KeyboardInterrupt), new_recording(devices, start, RunCallbacks()) as recording:
            recording.conclude({})
            raise KeyboardInterrupt
    assert load_run().status == "finished"
