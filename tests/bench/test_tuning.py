import numpy as np
import pytest

import irsctl
from irsctl.config.file import load_bench
from irsctl.runs.store import load_run
from tests.bench.benches import bench_file
from tests.bench.fakes import FixedMeter, TunableMeter, register


def connect(**top):
    return irsctl.connect(bench_file(user={"driver": "fake", "lag": 0}, **top))


def test_a_plug_in_that_cannot_retune_is_opened_anew(mocker):
    meter = register(mocker, "receiver", FixedMeter)
    with connect() as bench:
        bench.tune("3.6 GHz")
        assert bench.measure()["user1"] == 3.6
    assert meter.calls == ["open", "close", "open", "close"]
    assert load_run().readings[0].tuned_hz == 3.6e9


@pytest.mark.parametrize("driver", [FixedMeter, TunableMeter])
def test_when_one_device_refuses_a_frequency_all_stay_at_the_old_one(mocker, driver):
    register(mocker, "receiver", driver)
    with connect(transmitter={"driver": "sim"}) as bench:
        bench.tune(3.6e9)
        bench.set_carrier(True)
        retune = mocker.spy(irsctl.sim.devices.SimTransmitter, "retune")
        with pytest.raises((ValueError, irsctl.SetupError), match=r"users.user1.*only 6 GHz"):
            bench.tune(7e9)
        assert [call.args[1] for call in retune.call_args_list] == [7e9, 3.6e9]
        assert (bench.frequency_hz, bench.carrier, bench.measure()["user1"]) == (3.6e9, True, 3.6)


def test_a_wrong_read_back_is_a_fault(mocker):
    mocker.patch.object(register(mocker, "receiver", TunableMeter), "error_hz", 1e5)
    mocker.patch("irsctl.bench.recovery._LONGEST_PAUSE_S", 0)
    with connect() as bench, pytest.raises(irsctl.DeviceError, match=r"reads back 3.6001 GHz"):
        bench.tune(3.6e9)


def test_a_device_that_is_opened_again_after_faults_keeps_the_new_frequency(mocker):
    meter = register(mocker, "receiver", TunableMeter)
    faults, read = [irsctl.DeviceError("lost.")] * 2, meter.read

    def failing_twice(self):
        if faults:
            raise faults.pop()
        return read(self)

    with connect() as bench:
        bench.tune(3.6e9)
        mocker.patch.object(meter, "read", failing_twice)
        assert bench.measure()["user1"] == 3.6
    assert meter.calls.count("open") == 2


def test_the_cell_table_follows_the_frequency_and_the_pitch_stays():
    cell = {"circuit": {"r_on_ohm": 2, "c_off_pf": 0.2, "l_patch_nh": 2, "c_patch_pf": 1}}
    there = load_bench(bench_file("there.toml", surface={"cell": cell}, frequency_hz=4e9)).layout.surfaces[0]
    path = bench_file(surface={"cell": cell})
    with irsctl.connect(path) as bench:
        before = bench.cells["panel"]
        bench.tune(4e9)
        assert np.allclose(bench.cells["panel"], there.cell)
        assert not np.allclose(before, there.cell)
    here = load_bench(path)
    assert here.layout_at(4e9).surfaces[0].pitch_m == here.layout.surfaces[0].pitch_m
