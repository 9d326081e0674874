import errno
import shutil
from pathlib import Path

import numpy as np
import pytest

import irsctl
from irsctl.config.file import load_bench
from irsctl.runs.store import load_run
from irsctl.sim.room import room_of
from tests.bench.benches import NOISELESS, bench_file, edit, interrupt_at
from tests.conftest import SAMPLES


def shortfall_db(path, result):
    room = room_of(load_bench(path))
    found_db = room.true_gain_db("user1", [np.array(result["states"]["panel"])])
    return room.true_gain_db("user1", room.true_best("user1")) - found_db


def interrupted(path, count, **arguments):
    with pytest.raises(KeyboardInterrupt):
        irsctl.beam("user1", path, progress=interrupt_at(count), **arguments)
    return load_run()


@pytest.mark.parametrize("method", ["auto", "greedy"])
def test_a_resumed_run_asks_for_exactly_what_an_unbroken_one_does(cli, method):
    path = bench_file(room=NOISELESS | {"scattering": "rich"})
    irsctl.beam("user1", path, budget=100, method=method)
    whole = [reading.patterns for reading in load_run().readings]
    assert interrupted(path, 40, budget=100, method=method).status == "aborted"
    result = cli("resume", "--json").json
    run = load_run()
    assert [reading.patterns for reading in run.readings if reading.purpose != "recheck"] == whole
    assert (run.status, result["readings"]) == ("finished", len(whole) + 4)


@pytest.mark.parametrize("share", [0.0, 0.31, 0.67, 0.93, 0.999])
def test_a_record_torn_anywhere_resumes(cli, share):
    path = bench_file()
    record = Path(irsctl.beam("user1", path, budget=96)["run"], "record.jsonl")
    start, rest = record.read_bytes().split(b"\n", 1)
    record.write_bytes(start + b"\n" + rest[: int(share * len(rest))])
    kept, torn = load_run().readings, record.read_bytes()
    result = cli("resume", "--json").json
    assert record.read_bytes().startswith(torn)
    assert load_run().readings[: len(kept)] == kept
    assert not any(event.kind == "restart" for _, event in load_run().events)
    assert shortfall_db(path, result) < 1
    assert cli("measure", "--bench", path, "--json").json["pattern"] == result["pattern"]


def test_a_changed_room_is_noticed_and_the_search_begins_again(cli):
    path = bench_file(room={"seed": 1})
    interrupted(path, 50, budget=128)
    edit(path, "seed = 1", "seed = 2")
    result = cli("resume", "--json").json
    assert "room has changed" in result["notes"][0]
    assert load_run().first_valid == 54
    assert shortfall_db(path, result) < 1


def test_another_bench_is_refused(cli):
    path = bench_file()
    interrupted(path, 10, budget=64)
    edit(path, "rows = 8", "rows = 4")
    ran = cli("resume")
    assert (ran.code, "surfaces changed" in ran.err) == (2, True)


def test_a_full_disk_loses_only_the_reading_in_flight(cli, mocker):
    real_open = Path.open

    class Filling:
        def __init__(self, file):
            self.file, self.room = file, 8000

        def __getattr__(self, name):
            return getattr(self.file, name)

        def write(self, data):
            if not self.room:
                raise OSError(errno.ENOSPC, "No space left on device")
            written = self.file.write(data[: self.room])
            self.room -= written
            return written

    def filling_open(self, mode="r", *arguments, **keywords):
        file = real_open(self, mode, *arguments, **keywords)
        return Filling(file) if mode == "a+b" else file

    path = bench_file(room={"scattering": "rich"})
    mocker.patch.object(Path, "open", filling_open)
    ran = cli("beam", "--target", "user1", "--bench", path, "--budget", 256)
    mocker.stopall()
    assert (ran.code, "Free some space" in ran.err) == (1, True)
    assert f"{len(load_run().readings)} readings are saved" in ran.err
    assert shortfall_db(path, cli("resume", "--json").json) < 1


def test_calibrate_resumes_and_saves(cli):
    path = bench_file(users=["user1", "user2"])
    with pytest.raises(KeyboardInterrupt):
        irsctl.calibrate(path, progress=interrupt_at(30))
    assert cli("resume").code == 0
    assert irsctl.beam("user2", path)["reused"]


def test_a_finished_run_is_not_measured_again(cli):
    first = irsctl.beam("user1", bench_file(), budget=32)
    assert cli("resume", "--json").json["power_db"] == first["power_db"]
    assert len(load_run().readings) == first["readings"]


def test_an_interrupted_run_of_format_1_resumes(cli):
    shutil.copytree(SAMPLES / "run-v1-interrupted", "irsctl-runs/0001-beam")
    kept = load_run().readings
    result = cli("resume", "--json").json
    assert load_run().readings[: len(kept)] == kept
    assert result["gain_db"] > 10
