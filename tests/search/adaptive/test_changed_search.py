"""A run that version 0.1.0 left unfinished is continued by today's search, which asks for other patterns."""

import shutil

import numpy as np
import pytest

from irsctl.config.file import parse_bench
from irsctl.runs.store import load_run
from irsctl.sim.room import room_of
from tests.conftest import SAMPLES


@pytest.mark.fixed_seed  # the stored readings are of one room
def test_its_readings_are_used(cli):
    shutil.copytree(SAMPLES / "run-v1-interrupted-16x16", "irsctl-runs/0001-beam")
    kept = load_run().readings
    result = cli("resume", "--json").json
    run = load_run()
    fresh = [reading for reading in run.readings[len(kept) :] if reading.purpose != "recheck"]
    assert (len(kept), len(fresh)) == (44, 4)  # far too few to find a beam by themselves
    room = room_of(parse_bench(run.start.bench_text, None))
    found_db = room.true_gain_db("user1", [np.array(result["states"]["panel"])])
    assert found_db > room.true_gain_db("user1", room.true_best("user1")) - 0.8
