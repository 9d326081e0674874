from pathlib import Path

import numpy as np
import pytest

from irsctl.config.file import load_bench
from irsctl.sim.devices import SimSurface, SimTransmitter
from irsctl.sim.room import room_of
from irsctl_drivers.emulators.faults import Faults
from tests.bench.benches import bench_file, emulated

WIRED = {"bits": 2, "wiring": "serpentine inverted"}


def test_a_burst_is_played_with_the_carrier_on_and_leaves_the_pattern(cli, mocker):
    carrier_on, carrier_off = mocker.spy(SimTransmitter, "start"), mocker.spy(SimTransmitter, "stop")
    bench_file("bench.toml", surface=WIRED, transmitter={"driver": "sim"})
    started = mocker.patch.object(
        SimSurface,
        "start_burst",
        side_effect=lambda *_: carrier_on.assert_called_once() or carrier_off.assert_not_called(),
    )
    ran = cli("burst", "--slot", 2e-4, "--duration", 0.1)
    started.assert_called_once_with(2e-4, 0.1)
    assert carrier_off.called
    assert "--shape 8x8 --bits 2 --slot 0.0002" in ran.out
    assert "--bench" in ran.out
    assert "3500 MHz" in ran.err


def test_through_the_serial_driver_a_burst_survives_a_reboot_and_the_pattern_comes_back(cli):
    faults = Faults()
    with emulated(bench_file(), faults, board="irsctl") as emulation:
        held = cli("apply", "0x0123456789ABCDEF", "--json").json["states"]["panel"]
        faults.inject("board-reboot", after=1)  # at the BURST, which follows one SET
        ran = cli("burst", "--duration", 0.05, "--json")
        assert (ran.json["slot_s"], ran.err.count("Playing")) == (1e-4, 2)
        assert emulation.room.patterns[0].tolist() == held
        assert emulation.room.burst_slot_s is None


def test_each_users_saved_capture_fits_to_that_users_beam(cli):
    pytest.importorskip("sigmf")
    path = bench_file("bench.toml", users=("near", "far"), surface=WIRED, room={"scattering": "rich"})
    files = cli("burst", "--out", "room.sigmf-meta", "--json").json["files"]
    assert files == {"near": "room-near.sigmf-meta", "far": "room-far.sigmf-meta"}
    room = room_of(load_bench(path))
    for user, name in files.items():
        found = np.uint8(cli("fit", name, "--json").json["states"]["surface"])
        assert room.true_gain_db(user, room.true_best(user)) - room.true_gain_db(user, [found]) < 0.5


def test_a_name_that_the_user_did_not_type_replaces_no_file_of_theirs(cli):
    pytest.importorskip("sigmf")
    bench_file("bench.toml", users=("near", "far"))
    Path("room-far.sigmf-data").write_text("mine")
    assert cli("burst", "--out", "room").code == 2
    assert Path("room-far.sigmf-data").read_text() == "mine"


@pytest.mark.parametrize(
    ("flags", "cure"),
    [
        (["--slot", 100], "Give seconds"),
        (["--slot", "nan"], "Give seconds"),
        (["--slot", 1e-6], "shortest"),
        (["--duration", 0.001], "one cycle"),
        (["--duration", 61], "to 60 s"),
        (["--duration", "nan"], "to 60 s"),
        (["--duration", 11, "--out", "x"], "to 10 s"),
        (["--user", "user1"], "--out"),
        (["--surface", "other"], "panel"),
        (["--out", "."], "folder"),
    ],
)
def test_bad_flags_name_the_cure(cli, flags, cure):
    if "--out" in flags:
        pytest.importorskip("sigmf")
    bench_file("bench.toml")
    ran = cli("burst", *flags)
    assert (ran.code, cure in ran.err) == (2, True)


def test_a_board_that_plays_no_bursts_is_named(cli):
    with emulated(bench_file(size=16), board="opensourceris"):
        ran = cli("burst")
    assert (ran.code, "[surfaces.panel] cannot play bursts" in ran.err) == (2, True)


@pytest.mark.parametrize("gang", ["columns", [2, 4]])
def test_a_ganged_surface_takes_the_pattern_that_its_recording_gives(cli, gang):
    pytest.importorskip("sigmf")
    path = bench_file("bench.toml", surface=WIRED | {"gang": gang}, room={"scattering": "rich"})
    assert cli("burst", "--out", "room.sigmf-meta").code == 0
    result = cli("fit", "room.sigmf-meta", "--out", "best.hex", "--json").json
    assert (cli("apply", "best.hex").code, result["groups"]) == (0, 8)
    room, found = room_of(load_bench(path)), np.uint8(result["states"]["surface"])
    assert room.true_gain_db("user1", room.true_best("user1")) - room.true_gain_db("user1", [found]) < 0.5


def test_the_advice_after_a_burst_keeps_the_gang(cli):
    path = bench_file("lab.toml", size=4, surface={"gang": "rows"})
    shown = cli("burst", "--bench", path, "--duration", 0.02).out
    assert ('lab.toml"' in shown, "has a `gang`" in shown) == (True, True)
