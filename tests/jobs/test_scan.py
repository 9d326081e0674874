import csv
import itertools
import os
import socket
import subprocess
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

from irsctl.bench.recording import RunCallbacks
from irsctl.config.file import load_bench
from irsctl.jobs.scan import run_scan
from irsctl.runs.export import Export
from irsctl.runs.scans import read_scan
from irsctl.runs.store import find_run, load_run, run_folders
from irsctl.sim.room import room_of
from tests.bench.benches import IRSCTL, NOISELESS, bench_file, emulated, interrupt_at, wait_until
from tests.bench.fakes import FixedMeter, Table, TunableMeter, register
from tests.drivers.positioners.hamlib import rotctld  # noqa: F401

PATTERNS = ["0x00FF00FF00FF00FF", "0xF0F0F0F0F0F0F0F0", "0xCCCCCCCCCCCCCCCC"]
STATES = [np.unpackbits(np.frombuffer(bytes.fromhex(text[2:]), np.uint8)) for text in PATTERNS]
FREQUENCIES = [3.4e9, 3.5e9, 3.6e9]
TABLE = {"driver": "sim"}


@pytest.fixture(autouse=True)
def _list_of_patterns(_own_folder):
    Path("list.txt").write_text("\n".join(PATTERNS))


def assert_right(arrays, path, azimuths, tolerance_db):
    """Every point is there once, in order, with the power that the room gives at its setting."""
    room, points = room_of(load_bench(path)), list(itertools.product(azimuths, FREQUENCIES, STATES))
    expected_db = []
    for azimuth, frequency, states in points:
        room.turn(azimuth)
        room.tune(frequency)
        expected_db.append([room.true_gain_db(user, [states.reshape(8, 8)]) for user in room.users])
    for name, column in zip(("azimuth_deg", "tuned_hz", "states"), zip(*points, strict=True), strict=True):
        assert np.array_equal(np.squeeze(arrays[name]), column)
    assert arrays["frequency_hz"] == 3.5e9
    assert np.min(np.ptp(np.reshape(expected_db, (3, 3, 3, -1)), axis=0).max(axis=(0, 1))) > 5 * tolerance_db
    assert arrays["power_db"] == pytest.approx(np.array(expected_db), abs=tolerance_db)


def test_a_simulated_scan_in_every_format(cli):
    path = bench_file("bench.toml", users=["a", "b"], positioner=TABLE, room=NOISELESS)
    ranges = ["--azimuths=30:-30:-30", "--frequencies", "3.4GHz:3.6GHz:100MHz"]
    summary = cli("scan", "list.txt", *ranges, "--out", "scan.npz", "--json").json
    arrays = np.load("scan.npz")
    assert_right(arrays, path, [30, 0, -30], 1e-6)
    best = arrays["power_db"][:, 1].argmax()
    strongest = summary["users"]["b"]["strongest"]
    assert (summary["readings"], strongest["azimuth_deg"]) == (27, arrays["azimuth_deg"][best])
    assert np.array_equal(read_scan(find_run()).power_db.reshape(27, 2), arrays["power_db"])
    assert [cli("export", "--out", name).code for name in ("scan.mat", "scan.csv")] == [0, 0]
    assert_right(loadmat("scan.mat"), path, [30, 0, -30], 1e-6)
    rows = list(csv.DictReader(Path("scan.csv").read_text().splitlines()))
    for column, values in (("power b [dBm]", arrays["power_db"][:, 1]), ("tuned_hz", arrays["tuned_hz"])):
        assert [float(row[column]) for row in rows] == values.tolist()


def test_through_the_real_rotctld_and_an_analyser_killed_and_resumed(cli, mocker, rotctld):  # noqa: F811
    path = bench_file(surface={"settle_s": 0}, room=NOISELESS)
    host, port = rotctld.split(":")
    with (
        emulated(path, receiver="visa", transmitter="visa") as emulation,
        socket.create_connection((host, int(port))) as daemon,
        daemon.makefile() as replies,
    ):
        room, field = emulation.room, emulation.room.field

        def field_where_the_table_really_is(user):
            daemon.sendall(b"p\n")
            room.turn(float([replies.readline(), replies.readline()][0]))
            return field(user)

        mocker.patch.object(room, "field", field_where_the_table_really_is)
        with Path("bench.toml").open("a") as file:
            file.write(f'[positioner]\ndriver = "rotctld"\naddress = "{rotctld}"\n')
        scan = ["scan", "list.txt", "--azimuths=-4:4:4", "--frequencies", "3.4e9:3.6e9:1e8", "-o", "scan.npz"]
        with subprocess.Popen([*IRSCTL, *scan], stderr=subprocess.DEVNULL) as process:
            wait_until(lambda: run_folders() and len(load_run().readings) >= 11, process)
            process.kill()
        kept = load_run().readings
        assert len(kept) < 27
        assert cli("resume").code == 0
        assert not room.amplitudes.any()
    assert load_run().readings[: len(kept)] == kept
    assert_right(np.load("scan.npz"), path, [-4, 0, 4], 0.1)


def test_the_slowest_device_moves_least(cli, mocker):
    table, meter = register(mocker, "positioner", Table), register(mocker, "receiver", TunableMeter)
    bench_file("bench.toml", positioner={"driver": "fake", "settle_s": 0}, user={"driver": "fake", "lag": 0})
    summary = cli("scan", "list.txt", "--azimuths", "0:20:10", "--frequencies", "3.4e9,3.5e9", "--json").json
    assert table.calls == ["open", 0, 10, 20, "stop", "close"]
    assert meter.calls == ["open", *[3.4e9, 3.5e9] * 3, "close"]
    assert summary["users"]["user1"]["drift_db"] is None
    assert any("Drift was not measured" in note for note in summary["notes"])
    table.calls.clear()
    assert cli("scan", "--azimuths", "0:20:10", "--reference-every", 1e-4).code == 0
    assert table.calls[-4:] == [20, 0, "stop", "close"]


def test_timing_and_the_reference_are_taken_where_there_is_a_signal(cli):
    bench_file("bench.toml", positioner=TABLE, room={"direct": 0, "snr_db": 30})
    found = cli("scan", "list.txt", "--azimuths=-180:180:90", "--frequencies", "1e9,3.5e9", "--json").json
    run = load_run()
    assert found["notes"] == []
    assert {(each.azimuth_deg, each.tuned_hz) for each in run.references} == {(0, 3.5e9)}
    assert sorted({each.point for each in run.references}) == [0, 12, 30]  # first, in passing and last
    assert run.references[0].power_db[0] > run.power_db[15:18].max() - 1.5


@pytest.mark.parametrize("step_db", [0, -2])
def test_the_reference_shows_drift(mocker, step_db):
    meter = register(mocker, "receiver", TunableMeter)
    bench = load_bench(bench_file(user={"driver": "fake", "lag": 0}, transmitter={"driver": "sim"}))
    read = mocker.patch.object(meter, "read")
    read.return_value.configure_mock(power_db=-40.0, field=None, notes=())

    def progress(done, total):
        assert total == 9
        read.return_value.power_db += step_db * (done == 4)

    summary = run_scan(bench, ["list.txt"], None, "1e9:3e9:1e9", RunCallbacks(progress))
    assert summary["users"]["user1"]["drift_db"] == pytest.approx(step_db)
    assert [("drifted by -2.0" in note) for note in summary["notes"]] == [True] * bool(step_db)


def test_a_resume_does_not_replace_a_file_saved_since(cli):
    bench = load_bench(bench_file())
    with pytest.raises(KeyboardInterrupt) as caught:
        run_scan(bench, ["list.txt"], None, None, RunCallbacks(interrupt_at(2)), out=Path("out.csv"))
    assert "irsctl resume 0001-scan" in caught.value.__notes__[0]
    Path("out.csv").write_text("mine")
    os.utime("out.csv", (time.time() + 5,) * 2)
    assert (cli("resume", "--json").json["readings"], Path("out.csv").read_text()) == (3, "mine")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--azimuths=-60:60:-5"], "above 0"),
        (["--azimuths=60:-60:5"], "below 0"),
        (["--azimuths=0:60:0"], "above 0"),
        (["--azimuths=-60:5:60"], "comes last"),
        (["--azimuths=0:60:1e-300"], "limit is"),
        (["--azimuths=0:nan:1"], "not a number"),
        (["--azimuths=0:60"], "three parts"),
        (["--azimuths=0:120:10"], "limits"),
        (["--frequencies", "3.4:3.6:0.01"], "3.4 GHz"),
        (["--frequencies", "3.4e9:3.6e9:1"], "limit is"),
        (["--frequencies", "5e9:7e9:1e9"], "only 6 GHz"),
        (["--frequencies", "3e9:4e9:1e4", "--azimuths=0:90:0.1"], "split the scan"),
        (["list.txt", "--out", "list.txt"], "list.txt"),
        (["--out", "scan.xlsx"], ".npz"),
        (["--reference-every", "nan"], "0 for none"),
    ],
)
def test_a_bad_scan_is_refused_before_a_device_is_opened(cli, mocker, arguments, message):
    meter = register(mocker, "receiver", TunableMeter)
    bench_file("bench.toml", positioner=TABLE | {"limits_deg": [-90, 90]}, user={"driver": "fake"})
    ran = cli("scan", *arguments)
    assert (ran.code, message in ran.err, meter.calls, run_folders()) == (2, True, [], []), ran.err


def test_memory_does_not_grow_with_a_scan_or_its_export(mocker):
    mocker.patch("irsctl.runs.export._BLOCK_ROWS", 50)
    register(mocker, "receiver", FixedMeter)
    bench, peaks = load_bench(bench_file(user={"driver": "fake", "lag": 0})), []
    for frequencies in (2, 2, 20):  # the first also imports
        tracemalloc.start()
        summary = run_scan(bench, ["zeros"] * 60, None, f"1e9:{9 + frequencies}e8:1e8", RunCallbacks())
        Export(Path(summary["run"])).save(Path("scan.npz"))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert summary["readings"] == 1200
    assert peaks[2] - peaks[1] < 200 * 1080  # a reading that is kept takes about 500 bytes
