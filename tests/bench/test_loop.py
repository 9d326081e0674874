from itertools import chain, repeat

import numpy as np
import pytest

import irsctl
from irsctl.bench.devices import connected
from irsctl.bench.loop import Loop, observation
from irsctl.bench.receivers import mean_reading
from irsctl.config.file import load_bench
from irsctl.jobs.job import answering, rig_of
from irsctl.runs.entries import Measured
from irsctl.runs.export import Export
from irsctl.runs.store import load_run
from irsctl.search.protocol import Probe
from irsctl.sim.devices import SimReceiver
from irsctl_drivers.emulators.iiod import PlutoEmulator
from irsctl_drivers.interfaces import Reading
from tests.bench.benches import NOISELESS, bench_file, emulated

ZEROS = np.zeros(64, dtype=np.uint8)


def test_a_noise_probe_sees_no_stale_carrier_and_is_no_fault(mocker):
    mocker.patch.dict(PlutoEmulator.__init__.__kwdefaults__, ignores_buffer_count=True)
    mocker.patch("irsctl.bench.receivers._MOST_NOISE_READS", 8)
    with (
        emulated(bench_file(surface={"settle_s": 0}, room=NOISELESS), transmitter="visa"),
        connected(load_bench(), "beam", ["user1"]) as devices,
        Loop(devices) as loop,
    ):
        assert rig_of(devices).controls_carrier
        before, noise, after = (
            loop.observe(Probe(ZEROS, each)).power_db[0] for each in ("zeros", "noise", "zeros")
        )
        assert (loop.recovery.faults, loop.without_tone(1)) == (0, [])
    assert noise < before - 20
    assert after == pytest.approx(before, abs=0.5)


def test_a_replayed_reading_keeps_its_purpose_and_its_pattern():
    with connected(load_bench(bench_file()), "beam", ["user1"]) as devices:
        assert not rig_of(devices).controls_carrier
        seen = answering(Loop(devices), [Measured(0, "search", ["0x" + "F" * 16], [-7.0])])(
            Probe(ZEROS, "random")
        )
    assert (seen.probe.purpose, seen.probe.states.all(), seen.power_db[0]) == ("search", True, -7)


@pytest.mark.parametrize(("relative", "power"), [(False, 0.5), (True, 1.0)])
def test_fields_are_averaged_coherently_only_if_their_phase_is_the_carriers(relative, power):
    mean = mean_reading([Reading(0, field, relative_phase=relative) for field in (1, 1j)])
    assert (10 ** (mean.power_db / 10), mean.field) == pytest.approx((power, power**0.5 * 1j**0.5))


def test_relative_phases_are_never_passed_on_as_coherent_fields(mocker):
    mocker.patch.object(SimReceiver, "read", return_value=Reading(0, 1j, relative_phase=True))
    with irsctl.connect(bench_file(user={"lag": 0})) as bench:
        assert bench.measure().relative_phase
    seen, arrays = observation(Probe(ZEROS), load_run().readings[0]), Export(bench.run).arrays()
    assert (seen.field, seen.relative_field.tolist()) == (None, [1j])
    assert ("field" in arrays, arrays["relative_field"].tolist()) == (False, [[1j]])


def test_a_mean_that_holds_one_doubtful_read_is_taken_again(mocker):
    spur, tone = Reading(-20, notes=("tone in doubt",)), Reading(-60)
    reads = chain([spur], repeat(tone))
    mocker.patch("irsctl.sim.devices.SimReceiver.read", side_effect=lambda: next(reads))
    bench = load_bench(bench_file(surface={"settle_s": 0}, user={"lag": 0, "averages": 4}))
    with connected(bench, "beam", ["user1"]) as devices, Loop(devices) as loop:
        assert loop.observe(Probe(ZEROS, "zeros")).power_db[0] == pytest.approx(-60)
