from pathlib import Path

import pytest

import irsctl
from irsctl.runs.store import load_run
from tests.bench.benches import bench_file, edit


@pytest.fixture
def calibrated():
    path = bench_file(users=["user1", "user2"], room={"seed": 1})
    return path, irsctl.calibrate(path, budget=160)


def test_calibrate_reads_every_user_and_beam_reuses_it(calibrated):
    path, result = calibrated
    assert load_run().power_db.shape == (result["readings"], 2)
    assert result["readings"] <= 160
    beam = irsctl.beam("user2", path)
    assert (beam["reused"], beam["calibration"], beam["readings"] <= 10) == (True, "0001-calibrate", True)
    assert beam["power_db"] == pytest.approx(beam["predicted_db"], abs=1)
    assert not irsctl.beam("user2", path, fresh=True, budget=32)["reused"]


@pytest.mark.parametrize(
    ("old", "new", "word"),
    [
        ("3500000000.0", "3510000000.0", "frequency"),
        ("rows = 8", 'rows = 8\nwiring = "mirrored"', "wiring"),
        ("rows = 8", "rows = 8\nbits = 2", "surfaces"),
        ("users.user2", "users.user3]\ndriver = 'sim'\n[users.user2", None),
    ],
)
def test_a_model_from_another_setup_is_never_used_silently(calibrated, old, new, word):
    path, _ = calibrated
    edit(path, old, new)
    beam = irsctl.beam("user2" if word else "user3", path, budget=32)
    assert not beam["reused"]
    assert "is not used" in beam["notes"][0]
    assert (word or "user3") in beam["notes"][0]


def test_a_model_from_another_bench_file_is_not_used(calibrated):
    other = bench_file("other.toml", users=["user1", "user2"], room={"seed": 1})
    assert "another bench file" in irsctl.beam("user2", other, budget=32)["notes"][0]


def test_a_model_that_the_readings_refute_is_learned_again(mocker):
    mocker.patch("irsctl.bench.fingerprint._digest", return_value="same")  # a real room has no fingerprint
    path = bench_file(room={"seed": 1})
    irsctl.calibrate(path, budget=128)
    edit(path, "seed = 1", "seed = 2")
    beam = irsctl.beam("user1", path, budget=128)
    assert (beam["reused"], bool(beam["notes"]), beam["gain_db"] > 8) == (False, True, True)


def test_a_damaged_calibration_costs_only_readings(calibrated):
    path, result = calibrated
    Path(result["calibration"]).write_text('{"version": 1, "users": {"user2": ')
    assert "cannot be read" in irsctl.beam("user2", path, budget=32)["notes"][0]


def test_stuck_elements_are_mapped_and_the_map_is_used():
    from irsctl.config.file import load_bench
    from irsctl.sim.room import room_of

    path = bench_file(room={"stuck": 0.05})
    found = irsctl.calibrate(path, elements=True)["elements"]["faulty"]
    broken = room_of(load_bench(path)).broken.nonzero()[0].tolist()
    assert [8 * each["row"] + each["column"] for each in found] == broken
    assert irsctl.beam("user1", path)["reused"]
    assert load_run().start.known["elements"]["verdicts"].count("X") == len(broken)
