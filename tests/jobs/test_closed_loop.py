"""The whole loop through real pyserial, pyadi-iio, libiio and pyvisa, judged by the room's truth."""

import numpy as np
import pytest

import irsctl
from irsctl.runs.store import load_run
from irsctl_drivers.emulators.faults import Faults
from tests.bench.benches import bench_file, emulated

UNDECLARED = {"magnitude": [0.9, 0.7], "phase_deg": [0, 109]}
QUICK = {"settle_s": 0}


@pytest.mark.parametrize(
    ("surface", "room"),
    [
        ({}, {"seed": 11, "direct": 30}),
        ({}, {"seed": 12, "direct": 1, "scattering": "rich"}),
        ({}, {"seed": 13, "direct": 3, "cell": UNDECLARED}),
        ({"bits": 2, "wiring": "serpentine"}, {"seed": 14, "direct": 3}),
    ],
)
def test_beam_leaves_the_board_within_1_db_of_the_optimum(surface, room):
    with emulated(bench_file(size=16, surface=QUICK | surface, room=room), transmitter="pluto") as emulation:
        result = irsctl.beam("user1", budget=1024)
        assert emulation.room.true_shortfall_db("user1") < 1
        assert emulation.room.patterns[0].tolist() == result["states"]["panel"]
        assert not emulation.room.amplitudes.any()
    assert result["readings"] == len(load_run().readings) <= 1024
    assert (result["unit"], result["simulated"]) == ("dBFS", True)


def test_seven_faults_cost_only_time():
    faults = Faults()
    kinds = ["board-ignored", "board-wrong-digit", "board-reboot", "board-unplugged", "board-deaf"]
    kinds += ["pluto-stall", "pluto-restart"]
    for index, kind in enumerate(kinds):
        faults.inject(kind, after=20 + 25 * index)
    path = bench_file(size=16, surface=QUICK, room={"seed": 15, "scattering": "rich"})
    with emulated(path, faults, transmitter="pluto") as emulation:
        result = irsctl.beam("user1", budget=1024)
        assert emulation.room.true_shortfall_db("user1") < 1
    events = [event.kind for _, event in load_run().events]
    assert set(faults.fired) == set(kinds)
    assert result["faults"] == events.count("fault") >= 7
    assert events.count("recovered") >= 7


def test_after_calibrating_the_beam_switches_between_a_pluto_and_an_analyser_in_ten_readings():
    with emulated(bench_file(users=["a", "b", "c"], surface=QUICK), transmitter="visa") as emulation:
        calibrated = irsctl.calibrate()
        assert [user["unit"] for user in calibrated["users"].values()] == ["dBFS", "dBFS", "dBm"]
        for user in ("c", "a", "c"):
            result = irsctl.beam(user)
            assert result["reused"]
            assert result["readings"] <= 10
            assert emulation.room.true_shortfall_db(user) < 1


def test_a_network_analysers_phase_is_recorded():
    path = bench_file(surface=QUICK, user={"driver": "visa", "profile": "rs-znb", "resource": "unused"})
    with emulated(path) as emulation:
        irsctl.beam("user1", budget=96)
        assert emulation.room.true_shortfall_db("user1") < 1
    for reading in load_run().readings:
        assert 20 * np.log10(np.hypot(*reading.field[0])) == pytest.approx(reading.power_db[0])


def test_two_surfaces_on_two_ports_are_optimised_together():
    surfaces = {
        "left": {"driver": "sim", "rows": 8, "columns": 8, **QUICK},
        "right": {"driver": "sim", "rows": 4, "columns": 12, "bits": 2, "gang": [2, 1]},
    }
    with emulated(bench_file(surfaces=surfaces)) as emulation:
        irsctl.beam("user1", budget=384)
        assert emulation.room.true_shortfall_db("user1") < 1


def test_a_two_antenna_pluto_serves_two_users_as_predicted():
    transmitter = {"driver": "sim", "antennas": 2}
    path = bench_file(
        size=4,
        users=["a", "b"],
        surface=QUICK,
        transmitter=transmitter,
        room={"scattering": "rich", "snr_db": 35},
    )
    with emulated(path):
        irsctl.calibrate()
        result = irsctl.beam(["a", "b"])
    assert np.shape(result["precoder"]) == (2, 2, 2)
    for user in result["users"].values():
        assert user["sinr_db"] > 12
        assert user["sinr_db"] == pytest.approx(user["predicted_sinr_db"], abs=4)


def test_a_saved_beam_is_recalled_from_the_boards_table():
    with emulated(bench_file(size=16, users=["a", "b"], surface=QUICK), board="irsctl") as emulation:
        irsctl.calibrate()
        board, sent = emulation.emulators["surfaces.panel"], []
        for user in ("a", "b", "a"):
            before = board.bytes_received
            assert irsctl.beam(user)["reused"]
            sent.append(board.bytes_received - before)
    assert sent[2] < sent[0] - 32
