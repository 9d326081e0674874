"""Long captures, and the two channels of a unit in AD9361 mode."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from irsctl_drivers.emulators.ad936x import RX_GAIN
from irsctl_drivers.emulators.iiod import Antenna, PlutoEmulator
from irsctl_drivers.interfaces import Capturing, DeviceError, SetupError, simultaneously
from tests.drivers.pluto.rig import FREQUENCY_HZ, Rig, opened

SLOT_S = 1e-4
STEADY = {"drift_hz_per_s": 0, "linewidth_hz": 0}


def play(rig, amplitudes, channel=0):
    """Let the field step through `amplitudes`, one a slot, in each capture."""
    field = rig.pluto.inputs[channel].field
    rig.pluto.inputs[channel] = Antenna(
        field, lambda times: amplitudes[(times / SLOT_S).astype(int) % len(amplitudes)]
    )


def rayleigh(level_dbm, count=1000, seed=0):
    return (
        np.random.default_rng(seed).standard_normal(2 * count).view(complex) * 10 ** (level_dbm / 20) / 2**0.5
    )


def slots_of(capture, offset_hz=37e3):
    """The mean of the middle of each slot, with the carrier taken off."""
    times_s = np.arange(len(capture.samples)) / capture.sample_rate_hz
    mixed = capture.samples * np.exp(-2j * np.pi * (FREQUENCY_HZ + offset_hz - capture.centre_hz) * times_s)
    return mixed.reshape(-1, round(SLOT_S * capture.sample_rate_hz))[:, 20:-20] @ np.hanning(260) / 129.5


def misfit(found, sent):
    """The relative error that is left after the best common phase."""
    return np.linalg.norm(found * np.exp(-1j * np.angle(np.vdot(sent, found))) - sent) / np.linalg.norm(sent)


@pytest.mark.parametrize(("held_dbm", "burst_dbm"), [(-55, -55), (-85, -40), (-25, -75)])
def test_a_capture_is_unbroken_calibrated_and_unclipped_and_readings_go_on(held_dbm, burst_dbm):
    with Rig(**STEADY) as rig:
        receiver, sent = opened(rig.receiver()), rayleigh(burst_dbm)
        assert isinstance(receiver, Capturing)
        rig.assert_reads(receiver, held_dbm)
        gain_db = rig.pluto.chip.number(RX_GAIN)
        play(rig, sent)
        capture = receiver.capture(0.1)
        assert misfit(slots_of(capture), sent) < 0.01
        assert 0.02 < np.abs(capture.samples.view(np.float32)).max() / capture.full_scale < 0.99
        assert rig.pluto.chip.number(RX_GAIN) == gain_db
        rig.assert_reads(receiver, held_dbm - 5, held_dbm)


def test_a_capture_beyond_four_blocks_is_unbroken_too(monkeypatch):
    monkeypatch.setattr("irsctl_drivers.pluto.stream._MAX_BLOCK_BYTES", 2**16)
    with Rig(**STEADY) as rig:
        receiver, sent = opened(rig.receiver()), rayleigh(-55, 500)
        play(rig, sent)
        assert misfit(slots_of(receiver.capture(0.05)), sent) < 0.01
        rig.faults.rates["pluto-stale-buffers"] = 1  # the count that was once taken no longer holds
        with pytest.raises(DeviceError, match="refused 10 kernel buffers"):
            receiver.capture(0.05)


@pytest.mark.parametrize("trouble", [{"most_blocks": 1}, {"most_blocks": 3}, {"slow_link": True}], ids=str)
def test_an_overflow_between_blocks_is_a_fault_and_later_captures_are_unbroken(trouble):
    with Rig(**STEADY | trouble) as rig:
        receiver, sent = opened(rig.receiver()), rayleigh(-55)
        play(rig, sent)
        with pytest.raises(DeviceError, match="overflow"):
            receiver.capture(0.1)
        assert misfit(slots_of(receiver.capture(0.1)), sent) < 0.01


def test_a_capture_that_needs_several_blocks_survives_a_slow_link_but_not_too_few_blocks(monkeypatch):
    monkeypatch.setattr("irsctl_drivers.pluto.stream._MAX_BLOCK_BYTES", 2**16)
    with Rig(slow_link=True, **STEADY) as rig:
        receiver, sent = opened(rig.receiver()), rayleigh(-55, 200)
        play(rig, sent)
        with pytest.raises(DeviceError, match="overflow"):
            receiver.capture(0.02)
        assert misfit(slots_of(receiver.capture(0.02)), sent) < 0.01
        rig.pluto.most_blocks = 3
        with pytest.raises(DeviceError, match=r"overflow.*Restart"):
            receiver.capture(0.02)


def test_an_overflow_harms_neither_readings_nor_a_short_capture():
    with Rig(most_blocks=1, slow_link=True, **STEADY) as rig:
        receiver, sent = opened(rig.receiver()), rayleigh(-55, 300)
        rig.assert_reads(receiver, -50, -70)
        assert rig.pluto.chip.overflowed
        play(rig, sent)
        assert misfit(slots_of(receiver.capture(0.03)), sent) < 0.01


def test_a_unit_that_shows_no_registers_still_captures():
    with Rig(without=["direct_reg_access"], **STEADY) as rig:
        receiver, sent = opened(rig.receiver()), rayleigh(-55)
        play(rig, sent)
        assert misfit(slots_of(receiver.capture(0.1)), sent) < 0.01


def test_a_capture_that_clips_late_is_a_fault_and_the_next_is_right():
    with Rig(**STEADY) as rig:
        receiver, sent = opened(rig.receiver(gain_db=30)), np.full(200, 10 ** (-55 / 20))
        sent[100:] *= 10
        play(rig, sent)
        with pytest.raises(DeviceError, match="clipped"):
            receiver.capture(0.02)
        assert misfit(slots_of(receiver.capture(0.02)), sent) < 0.01


@pytest.mark.parametrize("duration_s", [0, 11, float("nan")])
def test_an_impossible_duration_is_refused(duration_s):
    with Rig() as rig, pytest.raises(ValueError, match="up to 10 s"):
        opened(rig.receiver()).capture(duration_s)


def test_a_long_capture_gets_a_time_out_that_it_fits_in_and_readings_get_theirs_back(mocker):
    commands = mocker.spy(PlutoEmulator, "_control")
    mocker.patch("irsctl_drivers.pluto.radio._SAMPLE_RATE_HZ", 600_000)
    with Rig(**STEADY) as rig:
        receiver = opened(rig.receiver(timeout_s=10))
        commands.reset_mock()
        receiver.capture(2.6)
        sent = [call.args[1] for call in commands.call_args_list]
    # libiio gives the server half of its own time-out.
    assert [int(words[1]) for words in sent if words[0] == "TIMEOUT"] == [5000 + 2600, 5000]


def test_units_capture_at_once_and_in_real_time():
    with Rig(real_time=True, **STEADY) as one, Rig(real_time=True, **STEADY) as two:
        receivers, sent = [opened(rig.receiver()) for rig in (one, two)], rayleigh(-55, 2000)
        play(one, sent)
        play(two, sent[::-1])
        began = time.perf_counter()
        with ThreadPoolExecutor() as threads:
            captures = list(threads.map(lambda receiver: receiver.capture(0.2), receivers))
        assert time.perf_counter() - began > 0.2 + 0.025  # the last of four blocks crosses USB afterwards
        assert misfit(slots_of(captures[0]), sent) < 0.01
        assert misfit(slots_of(captures[1]), sent[::-1]) < 0.01


def test_the_emulated_oscillator_has_the_stated_linewidth_and_drift():
    def phases(**oscillator):
        with Rig(noise_dbm_hz=-200, **STEADY | oscillator) as rig:
            return np.unwrap(np.angle(slots_of(opened(rig.receiver()).capture(0.2))))

    # The steps are 10 slots, of which the window over a slot takes a little away.
    assert np.var(np.diff(phases(linewidth_hz=5)[::10])) == pytest.approx(2 * np.pi * 5 * 1e-3, rel=0.45)
    curve = np.polyfit(SLOT_S * np.arange(2000), phases(drift_hz_per_s=50), 2)
    assert curve[0] / np.pi == pytest.approx(50, rel=0.02)


@pytest.fixture
def pair():
    """Both channels open, in a room whose two fields the test sets."""
    with Rig(antennas=2, **STEADY) as rig:
        rig.fields = [1e-3, 1e-3]
        rig.pluto.inputs = [Antenna(lambda _hz, index=index: rig.fields[index]) for index in (0, 1)]
        receivers = [rig.receiver(channel=channel) for channel in (0, 1)]
        yield rig, [opened(receiver) for receiver in receivers]


def test_two_channels_give_the_true_vector_but_for_a_common_phase(pair):
    rig, receivers = pair
    for level_dbm in (-70, -60, -30, -65):  # the gain changes on the way
        rig.fields = 10 ** (level_dbm / 20) * np.array([1, 0.4]) * np.exp(1j * level_dbm * np.array([1, 3]))
        readings = [receiver.read() for receiver in receivers]
        expected = rig.fields * np.exp(-1j * np.angle(rig.fields[0]))
        assert [each.field for each in readings] == pytest.approx(expected, rel=0.02)
        assert [each.power_db for each in readings] == pytest.approx(20 * np.log10(abs(expected)), abs=0.2)
        assert all(each.relative_phase for each in readings)


def test_channels_share_samples_only_when_told_that_nothing_changes(pair):
    rig, (first, second) = pair
    with simultaneously([first, second]):
        first.read()
        rig.fields = [1e-3, 1e-4]
        assert [second.read().power_db for _ in range(2)] == pytest.approx([-60, -80], abs=0.3)
    first.read()
    rig.fields = [1e-3, 1e-2]
    assert second.read().power_db == pytest.approx(-40, abs=0.3)


def test_both_channels_hear_one_burst_with_one_phase(pair):
    rig, receivers = pair
    sent = rayleigh(-55, 400).reshape(2, -1)
    for channel in (0, 1):
        play(rig, sent[channel], channel)
    with simultaneously(receivers), ThreadPoolExecutor() as threads:
        captures = list(threads.map(lambda receiver: receiver.capture(0.02), receivers))
    assert misfit(np.concatenate([slots_of(each) for each in captures]), sent.ravel()) < 0.01


def test_the_second_channel_alone_reads_power_only():
    with Rig(antennas=2) as rig:
        rig.pluto.inputs[1] = Antenna(lambda _hz: 1e-2)
        reading = opened(rig.receiver(channel=1)).read()
        assert (reading.power_db, reading.field) == (pytest.approx(-40, abs=0.1), None)


def test_a_unit_with_one_channel_and_channels_with_two_gains_are_refused():
    with Rig() as rig:
        with pytest.raises(SetupError, match="2r2t"):
            rig.receiver(channel=1).open()
        with pytest.raises(ValueError, match="same gain_db"):
            rig.receiver(gain_db=20)
