"""Beams by bursts through the real serial and Pluto drivers, judged on the room's true channel."""

import contextlib
from functools import partialmethod
from pathlib import Path

import pytest

import irsctl
from irsctl.bench.recording import RunCallbacks
from irsctl.config.file import load_bench
from irsctl.jobs.beam import BeamJob
from irsctl.jobs.job import run_job
from irsctl.runs.reader import read_run
from irsctl_drivers.emulators.boards import IrsctlBoardEmulator
from irsctl_drivers.emulators.faults import Faults
from irsctl_drivers.emulators.iiod import PlutoEmulator
from irsctl_drivers.pluto.receiver import PlutoReceiver
from tests.bench.benches import bench_file, emulated, interrupt_at
from tests.sim.test_emulation import opened_drivers

BEAM = ("beam", "--target", "user1", "--json")
WIRED = {"rows": 6, "columns": 10, "bits": 2, "wiring": "serpentine column-first inverted"}


@contextlib.contextmanager
def rich_room(faults=None, snr_db=30, users=("user1",), surfaces=None):
    """Each user has a Pluto. The time-outs are long, so that a busy computer causes no fault."""
    patient = {"timeout_s": 60}
    surfaces = surfaces or {"panel": {"rows": 8, "columns": 8}}
    path = bench_file(
        surfaces={
            name: {"driver": "irsctl", "port": name, **patient, **keys} for name, keys in surfaces.items()
        },
        users={},
        room={"scattering": "rich", "snr_db": snr_db},
        transmitter={"driver": "pluto", "uri": "ip:127.0.0.1:1", **patient},
    )
    with path.open("a", encoding="utf-8") as file:
        for port, user in enumerate(users, 1):
            file.write(f'[users.{user}]\ndriver = "pluto"\nuri = "ip:127.0.0.1:{port}"\ntimeout_s = 60\n')
    with emulated(path, faults, outage_s=0.01) as emulation:
        yield emulation.room


def test_one_burst_and_a_few_single_reads_give_the_beam_even_where_buffers_are_stale(cli, mocker):
    stale = partialmethod(PlutoEmulator.__init__, ignores_buffer_count=True)
    mocker.patch.object(PlutoEmulator, "__init__", stale)
    reads = mocker.spy(PlutoReceiver, "read")
    with rich_room() as room:
        found = cli(*BEAM).json
        assert room.true_shortfall_db("user1") < 0.3
    assert found["notes"] == []
    assert found["bursts"] >= 1
    assert reads.call_count == found["readings"] - found["bursts"] <= 16  # none is spent on the timing
    assert found["power_db"] == pytest.approx(found["predicted_db"], abs=1)


def test_two_wired_surfaces_serve_two_users(cli):
    surfaces = {"left": {"rows": 8, "columns": 8, "wiring": "mirrored"}, "right": {**WIRED, "gang": [1, 2]}}
    with rich_room(surfaces=surfaces, users=("user1", "user2")) as room:
        found = cli(*BEAM, "--null", "user2").json
        assert room.true_shortfall_db("user1") < 1.5
        assert room.true_gain_db("user1") - room.true_gain_db("user2") > 20
    assert found["bursts"] >= 1
    assert found["readings"] < 64


def test_the_order_and_the_moment_in_which_units_capture_change_no_sample():
    def samples(order):
        with rich_room(users=("a", "b")) as room, opened_drivers() as drivers:
            drivers["transmitter"].start()
            room.play("panel", irsctl.burst_patterns((8, 8)).reshape(-1, 64), 1e-4, 60)
            return {user: drivers[user].capture(0.005).samples.tobytes() for user in order}

    assert samples("ab") == samples("ba")


def test_a_reading_does_not_depend_on_how_often_earlier_patterns_or_the_noise_were_read():
    def levels_db(extra_reads):
        with rich_room() as room, opened_drivers() as drivers:
            receiver, transmitter, found = drivers["user1"], drivers["transmitter"], []
            for pattern in irsctl.burst_patterns((8, 8))[1:4]:
                transmitter.start()
                room.latch("panel", pattern.ravel())
                found.append(receiver.read().power_db)
                for _ in range(extra_reads):
                    receiver.read()
                transmitter.stop()
                for _ in range(extra_reads):
                    receiver.read_noise()
            return found

    assert levels_db(0) == levels_db(5)


def test_a_weak_link_gets_a_longer_capture(cli):
    with rich_room(snr_db=3) as room:
        found = cli(*BEAM, "--method", "burst").json
        assert room.true_shortfall_db("user1") < 0.8
    lengths_s = [each.burst.capture_s for each in read_run(Path(found["run"])).readings if each.burst]
    assert lengths_s[-1] > 3 * lengths_s[0]


@pytest.mark.parametrize(
    ("fault", "after"),
    [
        ("board-reboot", 1),  # at the BURST, which follows one SET
        ("board-corrupt-command", 1),
        ("board-unplugged", 1),
        ("pluto-restart", 1),  # in the capture, which follows a preview
        ("pluto-frozen", 1),
    ],
)
def test_a_fault_during_the_burst_costs_only_that_burst(cli, fault, after):
    faults = Faults()
    faults.inject(fault, after)
    with rich_room(faults) as room:
        found = cli(*BEAM).json
        assert room.true_shortfall_db("user1") < 0.3
    assert (faults.fired[fault], found["notes"]) == (1, [])
    assert found["faults"] >= 1
    assert found["readings"] <= 16


def test_an_interrupted_run_is_resumed_from_its_recorded_burst(cli, mocker):
    with rich_room() as room:
        with pytest.raises(KeyboardInterrupt):
            run_job(BeamJob(targets=["user1"]), load_bench(), RunCallbacks(interrupt_at(6)))
        captures = mocker.spy(PlutoReceiver, "capture")
        found = cli("resume", "--json").json
        assert room.true_shortfall_db("user1") < 0.3
    assert found["bursts"] >= 1
    assert captures.call_count == 0


def test_an_older_board_gets_readings_and_a_note_unless_bursts_are_insisted_on(cli, mocker):
    older = partialmethod(IrsctlBoardEmulator.__init__, bursts=False)
    mocker.patch.object(IrsctlBoardEmulator, "__init__", older)
    with rich_room(surfaces={"panel": {"rows": 4, "columns": 4, "settle_s": 0}}) as room:
        refused, found = cli(*BEAM, "--method", "burst"), cli(*BEAM).json
        assert room.true_shortfall_db("user1") < 1
    assert (refused.code, "Flash" in refused.err) == (2, True)
    assert (found["bursts"], found["faults"]) == (0, 0)
    assert any("Flash" in note for note in found["notes"])
