"""Rotators that wrap, step, or lack a command, through the real rotctld."""

import contextlib

import pytest

import irsctl
from irsctl.runs.store import load_run
from irsctl_drivers.emulators.turntables import RotctldEmulator
from irsctl_drivers.interfaces import DeviceError, SetupError
from irsctl_drivers.positioners.rotctld import Rotctld
from tests.bench.benches import bench_file, edit
from tests.drivers.positioners.hamlib import Gs232, daemon


def bench_for(table, **keys):
    positioner = {"driver": "rotctld", "address": table.address, "settle_s": 0, "timeout_s": 30, **keys}
    return bench_file("bench.toml", size=2, positioner=positioner, user={"lag": 0}, surface={"settle_s": 0})


def scan(cli, azimuths):
    return cli("scan", "zeros", f"--azimuths={azimuths}", "--reference-every", 0, "--json")


@pytest.mark.parametrize(
    ("daemon_options", "keys", "azimuths"),
    [
        ([603], {}, "-5:5:5"),
        ([601], {"limits_deg": [-90, 90]}, "10,5,-5"),
        ([603], {"zero_deg": 20}, "0,-30"),
        ([603], {"zero_deg": 400}, "0,60"),
        ([603, "--set-azoffset=-20"], {}, "30,10"),
        ([603, "-C", "south_zero=1"], {}, "170,190"),
    ],
)
def test_a_scan_that_the_rotator_would_wrap_is_refused_before_it_moves(cli, daemon_options, keys, azimuths):
    with Gs232(*daemon_options, pace_deg=60) as table:
        bench_for(table, **keys)
        ran = scan(cli, azimuths)
    assert (table.travelled_deg, table.sent) == (0, [])
    assert ran.code == 2
    assert "zero_deg" in ran.err


@pytest.mark.parametrize(
    ("daemon_options", "keys", "at_deg"),
    [
        ([603], {"zero_deg": 180}, 180),
        ([601, "--set-azoffset=180"], {}, 180),
        ([603, "-C", "south_zero=1"], {}, 180),
        ([603], {"range_deg": [-180, 180]}, 0),
    ],
)
def test_each_cure_scans_through_zero_the_short_way(cli, daemon_options, keys, at_deg):
    with Gs232(*daemon_options, at_deg=at_deg, endless=not at_deg) as table:
        bench_for(table, **keys)
        assert scan(cli, "-10:10:10").json["faults"] == 0
    assert table.travelled_deg == 30


def test_a_refused_turn_leaves_the_bench_as_it_was():
    with Gs232(pace_deg=60) as table, irsctl.connect(bench_for(table)) as bench:
        bench.turn(5)
        with pytest.raises(SetupError, match="0 to 450"):
            bench.turn(-5)
        assert bench.measure().azimuth_deg == table.travelled_deg == 5


def test_resume_checks_every_azimuth_before_it_moves(cli, mocker):
    with RotctldEmulator() as earlier, Gs232(pace_deg=60) as table:
        bench_for(earlier)
        stopped = mocker.patch.object(Rotctld, "move", side_effect=KeyboardInterrupt)
        assert scan(cli, "5,-5").code
        mocker.stop(stopped)
        edit("bench.toml", earlier.address, table.address)
        ran = cli("resume", "--bench", "bench.toml")
    assert (ran.code, table.travelled_deg) == (2, 0)
    assert "outside its range" in ran.err


def test_a_table_that_goes_the_long_way_in_spite_of_its_stated_range_is_stopped_once(cli):
    with Gs232() as table:
        bench_for(table, range_deg=[-180, 180])
        ran = scan(cli, "-5:5:5")
    assert "moved away from -5 degrees" in ran.err
    assert table.sent == [(355, 0)]
    assert table.goal_deg == table.at_deg == table.travelled_deg <= 15


def test_a_table_parked_beyond_half_a_turn_may_come_back_the_long_way(cli):
    with Gs232(at_deg=350, pace_deg=25) as table:
        bench_for(table)
        assert scan(cli, "0,340").code == 0
    assert table.travelled_deg == 350 + 340


@pytest.mark.parametrize(("step_deg", "azimuths"), [(1, "2.5,5"), (4, "5,11")])
def test_a_table_that_moves_in_steps_is_no_stall_and_the_user_is_told(cli, step_deg, azimuths):
    with Gs232(step_deg=step_deg, pace_deg=step_deg) as table:
        bench_for(table, stall_s=0.2)
        summary = scan(cli, azimuths).json
    assert (summary["faults"], len(load_run().readings)) == (0, 2)
    assert sum(f"steps of {step_deg}" in note for note in summary["notes"]) == 1


@contextlib.contextmanager
def opened(address, **keys):
    with contextlib.closing(Rotctld(address=address, **{"timeout_s": 30} | keys)) as rotator:
        rotator.open()
        yield rotator


def test_a_rotator_that_cannot_report_its_position_is_refused_for_that(cli):
    with Gs232(201) as table:
        bench_for(table)
        ran = scan(cli, "0,5")
    assert ran.code == 2
    assert "cannot report its position" in ran.err


class Unstoppable(RotctldEmulator):
    """Answers as rotctld does for a model without a stop command."""

    heeds = True

    def _answer(self, line):
        if line.startswith("P") and not self.heeds:
            return "RPRT 0\n"
        return "RPRT -11\n" if line == "S" else super()._answer(line)


def test_a_scan_on_a_rotator_without_a_stop_ends_well(cli):
    with Unstoppable() as table:
        bench_for(table)
        assert scan(cli, "0,5").json["faults"] == 0


def test_a_rotator_without_a_stop_is_halted_by_a_new_goal_or_said_to_keep_turning(mocker):
    mocker.patch("irsctl_drivers.positioners.rotctld._REST_S", 0.05, create=True)
    with Unstoppable(speed_deg_s=2) as table, opened(table.address) as rotator:
        rotator.move(400)
        rotator.stop()
        assert table._to_deg < 100
        rotator.move(400)
        table.heeds = False
        with pytest.raises(DeviceError, match=r"no stop command.*Switch it off"):
            rotator.stop()


def test_an_unplugged_rotator_is_not_blamed_on_the_daemons_address():
    with Gs232() as table, opened(table.address) as rotator:
        table.unplug()
        with pytest.raises(DeviceError, match="rotator's cable"):
            rotator.azimuth()


def test_a_slow_rotator_is_given_more_time():
    with (
        Gs232(603, "-C", "post_write_delay=60000") as table,
        pytest.raises(DeviceError, match=r"raise timeout_s from 0\.5"),
        opened(table.address, timeout_s=0.5),
    ):
        pass


@pytest.mark.parametrize(
    ("model", "reported_deg", "sent_deg"), [(603, 182, 180), (611, 45, 0), (603, 30, 30)]
)
def test_an_elevation_that_is_misread_beyond_its_range_does_not_keep_it_from_turning(
    model, reported_deg, sent_deg
):
    with Gs232(model, elevation_deg=reported_deg) as table, opened(table.address) as rotator:
        rotator.move(3)
        assert (rotator.azimuth(), table.sent) == (3, [(3, sent_deg)])


def test_an_elevation_far_beyond_its_range_is_never_changed_unasked():
    with (
        Gs232(603, "-C", "max_el=90", elevation_deg=150) as table,
        opened(table.address) as rotator,
        pytest.raises(SetupError, match=r"0 to 90 degrees, and reports 150\. Set elevation_deg"),
    ):
        rotator.move(3)
    assert table.sent == []


def test_the_dummy_keeps_its_negative_azimuths_and_a_given_elevation_is_named():
    with (
        daemon(1) as address,
        opened(address, elevation_deg=100) as rotator,
        pytest.raises(SetupError, match="elevation_deg is 100"),
    ):
        rotator.move(-180)


def test_a_rotor_ez_is_not_sent_to_360_which_hamlib_makes_0():
    with RotctldEmulator() as table:
        table.model, table.range_deg = 401, (0, 360)
        with opened(table.address) as rotator, pytest.raises(SetupError, match=r"0 to 359\.4"):
            rotator.move(360)
