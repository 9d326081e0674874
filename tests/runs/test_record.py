import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import irsctl
from irsctl.bench.loop import observation
from irsctl.runs.calibrations import model_from_json, read_calibration
from irsctl.runs.entries import Event
from irsctl.runs.reader import Tail, read_run
from irsctl.runs.scans import read_scan
from irsctl.runs.store import find_run, load_run, new_run_folder
from irsctl.runs.writer import Recorder
from irsctl.search.protocol import Probe
from tests.bench.benches import bench_file
from tests.conftest import SAMPLES


def test_each_reading_is_in_the_file_before_the_next_is_taken():
    path, seen = bench_file(), []
    result = irsctl.beam(
        "user1",
        path,
        budget=24,
        seed=5,
        progress=lambda done, _: seen.append((done, len(load_run().readings))),
    )
    run = load_run()
    assert seen == [(count, count) for count in range(1, result["readings"] + 1)]
    assert (run.start.seed, run.start.bench_text, run.status) == (5, path.read_text(), "finished")
    assert run.start.versions["irsctl"] == irsctl.__version__
    assert run.start.devices["users.user1"] == {"model": "simulated"}
    assert run.result.summary == result
    assert run.states[-1].tolist() == np.ravel(result["states"]["panel"]).tolist()


def test_a_follower_waits_for_the_rest_of_a_line_and_a_torn_one_is_skipped():
    folder = new_run_folder("beam")
    record, tail = folder / "record.jsonl", Tail(folder)
    line = b'{"type":"event","time_s":1,"kind":"note","message":"one"}\n'
    record.write_bytes(line[:20])
    assert list(tail.new_entries()) == []
    record.write_bytes(line + line[:20])
    assert [entry.message for entry in tail.new_entries()] == ["one"]
    recorder = Recorder(folder)
    recorder.append(Event(2, "note", "two"))
    recorder.close()
    assert [entry.message for entry in tail.new_entries()] == ["two"]


def test_runs_begun_together_get_folders_of_their_own():
    with ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(new_run_folder, ["beam"] * 40))) == 40


def test_a_run_is_found_by_number_name_or_path_and_by_bench():
    one, two = bench_file("one.toml"), bench_file("two.toml")
    first, second = (Path(irsctl.beam("user1", path, budget=8)["run"]) for path in (one, two))
    for name in ("1", first.name, first, first / "record.jsonl"):
        assert find_run(name) == first
    assert (find_run(), find_run(bench=one)) == (second, first)
    with pytest.raises(ValueError, match="irsctl runs"):
        find_run("7")


def test_a_newer_format_asks_for_an_upgrade():
    record = Path(irsctl.beam("user1", bench_file(), budget=8)["run"], "record.jsonl")
    record.write_text(record.read_text().replace('"version":2', '"version":3'))
    with pytest.raises(ValueError, match="Upgrade irsctl"):
        read_run(record.parent)


def test_a_record_of_format_1_opens_whole():
    folder = SAMPLES / "run-v1"
    lines = [json.loads(line) for line in (folder / "record.jsonl").read_text().splitlines()]
    run = read_run(folder)
    assert run.power_db.tolist() == [line["power_db"] for line in lines if line["type"] == "reading"]
    assert 3 + len(run.readings) + len(run.events) == len(lines)
    assert (run.start.users, run.status, run.states.shape[1]) == (["user1"], "finished", 16)
    model = model_from_json(run.result.models["user1"])
    assert model.power_db(run.states[-1]) == pytest.approx(run.power_db[-1, 0], abs=1)


@pytest.mark.parametrize(
    ("name", "gains"), [("calibration-v1.json", (16,)), ("calibration-v1-antennas.json", (16, 2))]
)
def test_a_calibration_of_format_1_opens_whole(name, gains):
    saved = json.loads((SAMPLES / name).read_text())
    calibration = read_calibration(SAMPLES / name)
    assert calibration.to_json() == saved
    assert model_from_json(calibration.users["user1"].model).gains.shape == gains


def test_a_record_of_format_2_opens_whole():
    lines = [json.loads(line) for line in (SAMPLES / "run-v2" / "record.jsonl").read_text().splitlines()]
    first, second = (line["burst"] for line in lines if "burst" in line)
    run = read_run(SAMPLES / "run-v2")
    assert run.shows_pattern.tolist() == [False, False, False, True, True]
    assert second["patterns"] is None
    assert [vars(reading.burst) for reading in run.readings[1:3]] == [
        first,
        second | {"patterns": first["patterns"]},
    ]
    seen = observation(Probe(run.states[1], "burst"), run.readings[1])
    assert seen.links[0].power_db(run.states[3]) == pytest.approx(run.power_db[3, 0], abs=0.5)
    assert (run.readings[-1].azimuth_deg, run.readings[-1].tuned_hz) == (15, 3.6e9)


def test_a_scan_of_format_2_opens_whole():
    run, scan = read_run(SAMPLES / "run-v2-scan"), read_scan(SAMPLES / "run-v2-scan")
    assert (scan.plan.shape, len(run.references)) == ((3, 2, 2), 10)
    assert scan.power_db.ravel().tolist() == run.power_db.ravel().tolist()
    assert scan.drift.change_db[1, 0] == run.result.summary["users"]["user1"]["drift_db"]
