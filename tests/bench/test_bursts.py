"""The loop's side of a burst, judged by what the simulated room reads for other patterns."""

import threading
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

from irsctl.bench.bursts import burst_support, take_burst
from irsctl.bench.devices import connected
from irsctl.bench.loop import Loop
from irsctl.config.file import load_bench
from irsctl.search.protocol import Probe, Rig
from irsctl.sim.devices import SimReceiver, SimSurface
from irsctl_drivers.interfaces import DeviceError
from irsctl_units.decibels import db_to_amplitude
from tests.bench.benches import bench_file

ROOM = {"scattering": "rich", "snr_db": 40, "jitter_db": 0, "direct": 20}
WIRED = {"rows": 6, "columns": 10, "bits": 2, "wiring": "serpentine column-first inverted"}
TWO_SURFACES = {
    "left": {"driver": "sim", "rows": 8, "columns": 8, "wiring": "mirrored inverted"},
    "right": {"driver": "sim", **WIRED, "gang": [1, 2]},
}


@contextmanager
def open_loop(**tables):
    bench = load_bench(bench_file(room=ROOM, transmitter={"driver": "sim"}, **tables))
    with connected(bench, "test", bench.user_names) as devices, Loop(devices) as loop:
        yield loop


def random_controls(loop, count):
    rig, rng = Rig(loop.layout.panels), np.random.default_rng(0)
    return np.array([rig.random_states(rng) for _ in range(count)])


def amplitudes_read(loop, patterns):
    return db_to_amplitude(np.array([loop.measure(each, "check").power_db for each in patterns]))


def relative_error(amplitudes, read):
    return np.sqrt(np.mean((amplitudes - read) ** 2)) / read.std()


@pytest.mark.parametrize(
    "tables",
    [
        {"surface": WIRED},
        {"surface": {"gang": "columns", "wiring": "flipped mirrored"}},
        {"surfaces": TWO_SURFACES, "users": ("near", "far")},
    ],
    ids=["wiring", "ganging", "two surfaces and users"],
)
def test_one_burst_predicts_the_readings_of_other_patterns(tables):
    with open_loop(**tables) as loop:
        held, *others = random_controls(loop, 41)
        seen = loop.observe(Probe(held, "burst", capture_s=0.1))
        assert np.array_equal(loop.layout.reduce(loop.read_back()), held)
        read = amplitudes_read(loop, map(loop.layout.expand, others))
    for link, amplitudes in zip(seen.links, read.T, strict=True):
        assert relative_error(np.abs(link.field(np.array(others))), amplitudes) < 0.15  # unrelated: 1.4


def test_the_recorded_level_of_each_pattern_is_what_it_reads_alone():
    with open_loop(surfaces=TWO_SURFACES) as loop:
        burst = loop.measure_burst(loop.layout.expand(*random_controls(loop, 1)), 0.0).burst
        read = amplitudes_read(loop, map(loop.layout.from_hex, burst.patterns[::7]))
    assert 0.9 * (160 + 320) <= len(burst.patterns) <= 160 + 320  # the decoder may trim a tenth of a cycle
    assert burst.capture_s > (160 + 320) / 2 * burst.slot_s
    assert relative_error(db_to_amplitude(np.array(burst.power_db[0][::7])), read[:, 0]) < 0.15


def test_a_user_who_hears_no_burst_gets_a_note_and_no_link():
    notes, rng = [], np.random.default_rng(0)
    with open_loop(users=("near", "far")) as loop:
        far, capture = loop.devices.receivers[1].driver, loop.devices.receivers[1].driver.capture
        far.capture = lambda seconds: replace(each := capture(seconds), samples=rng.permutation(each.samples))
        loop.transmit()
        reads, burst = take_burst(
            loop.devices, loop.read_back(), 1e-4, 0.05, lambda *note: notes.append(note)
        )
    assert (
        [link is None for link in burst.links] == [level is None for level in burst.power_db] == [False, True]
    )
    assert [place for message, place in notes if "no burst" in message] == ["users.far"]
    assert np.isfinite([read.power_db for read in reads]).all()


@pytest.mark.parametrize("failing", ["start_burst", "capture", "confirm", "samples"])
def test_a_fault_restarts_the_burst(failing, mocker):
    starts = mocker.spy(SimSurface, "start_burst")
    with open_loop() as loop:
        patterns = loop.read_back()
        device = (loop.devices.receivers if failing in ("capture", "samples") else loop.devices.surfaces)[
            0
        ].driver
        name = "capture" if failing == "samples" else failing
        working = getattr(device, name)

        def fail_once(*arguments):
            delattr(device, name)
            result = working(*arguments)
            if failing == "samples":
                return replace(result, samples=result.samples * np.nan)
            raise DeviceError("unplugged")

        setattr(device, name, fail_once)
        assert loop.measure_burst(patterns, 0.05).burst.links[0] is not None
    assert (loop.recovery.faults, starts.call_count) == (1, 2)


def test_ctrl_c_during_a_capture_ends_the_burst(mocker):
    mocker.patch.object(SimReceiver, "capture", side_effect=KeyboardInterrupt)
    with open_loop() as loop:
        with pytest.raises(KeyboardInterrupt):
            loop.measure_burst(loop.read_back(), 0.05)
        assert loop.devices.surfaces[0].driver._room.burst_slot_s is None


def test_separate_receivers_capture_the_same_burst_at_the_same_time(mocker):
    starts, together, capture = (
        mocker.spy(SimSurface, "start_burst"),
        threading.Barrier(3),
        SimReceiver.capture,
    )

    def capture_together(receiver, duration_s):
        together.wait(60)
        return capture(receiver, duration_s)

    mocker.patch.object(SimReceiver, "capture", capture_together)
    with open_loop(users=("a", "b", "c")) as loop:
        for receiver in loop.devices.receivers:
            receiver.driver.address = receiver.spec.name
        assert None not in loop.measure_burst(loop.read_back(), 0.05).burst.links
    assert starts.call_count == 1


@pytest.mark.parametrize(
    ("shortest_s", "tables", "slot_s"),
    [
        (20e-6, {}, 100e-6),
        (180.2e-6, {}, 181e-6),
        (20e-6, {"burst_slot_s": 40e-6}, 40e-6),
        (96e-6, {"burst_slot_s": 40e-6}, 96e-6),
    ],
)
def test_the_slot_is_never_shorter_than_a_board_can_hold(shortest_s, tables, slot_s, mocker):
    mocker.patch.object(SimSurface, "shortest_slot_s", return_value=shortest_s)
    with open_loop(**tables) as loop:
        assert burst_support(loop.devices).slot_s == slot_s


@pytest.mark.parametrize(
    ("shortest_s", "tables", "reason", "worth_noting"),
    [
        (None, {}, "Flash", True),
        (20e-6, {"bursts": False}, "bursts = false", False),
        (20e-6, {"surface": {"bits": 3}}, "3 bits", False),
        (0.03, {"size": 16}, "longest capture", False),
    ],
)
def test_a_bench_without_bursts_says_why(shortest_s, tables, reason, worth_noting, mocker):
    mocker.patch.object(SimSurface, "shortest_slot_s", return_value=shortest_s)
    with open_loop(**tables) as loop:
        support = burst_support(loop.devices)
    assert (support.slot_s, reason in support.reason, support.worth_noting) == (None, True, worth_noting)
