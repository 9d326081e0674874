"""The Pluto transmitter, through real pyadi-iio and libiio."""

import subprocess
import sys

import numpy as np
import pytest

from irsctl_drivers.emulators.ad936x import FULL_POWER_DBM, PHY, TX_POWERDOWN
from irsctl_drivers.interfaces import NO_TONE, DeviceError, SetupError
from tests.drivers.pluto.rig import FREQUENCY_HZ, Rig, opened

UNIT_AMPLITUDE = 0.9 * 10 ** ((FULL_POWER_DBM - 10) / 20)


@pytest.mark.parametrize("frequency_hz", [70e6, 2.45e9, 6e9])  # at 70 MHz the oscillator is above the tone
def test_two_antennas_radiate_the_precoder_at_the_frequency(frequency_hz):
    with Rig(frequency_hz, antennas=2) as rig:
        transmitter = opened(rig.transmitter(antennas=2))
        assert not rig.radiated
        for precoder in (None, [0.6, 0.8j], [0, -1], [0.3 - 0.4j, -0.5 - 0.1j]):
            transmitter.start(None if precoder is None else np.array(precoder))
            transmitter.confirm()
            tone_hz, amplitudes = rig.radiated[-1]
            assert tone_hz == frequency_hz
            assert amplitudes / UNIT_AMPLITUDE == pytest.approx(precoder or [0.5**0.5] * 2, abs=1e-4)


def test_one_antenna_leaves_the_second_silent():
    with Rig(antennas=2) as rig:
        opened(rig.transmitter()).start()
        assert rig.radiated[-1][1] == pytest.approx([UNIT_AMPLITUDE, 0])


@pytest.mark.parametrize("precoder", [[1, 1], [1], [np.nan, 0]])
def test_a_bad_precoder_is_refused(precoder):
    with Rig(antennas=2) as rig:
        with pytest.raises(ValueError, match="norm of at most 1"):
            opened(rig.transmitter(antennas=2)).start(np.array(precoder))
        assert not rig.radiated


@pytest.mark.parametrize(("frequency_hz", "antennas", "cure"), [(5.5e9, 1, "AD9364"), (3.5e9, 2, "AD9361")])
def test_what_the_unit_cannot_do_is_refused_before_it_transmits(frequency_hz, antennas, cure):
    with Rig(frequency_hz, wide_range=False) as rig:
        with pytest.raises(SetupError, match=cure):
            rig.transmitter(antennas=antennas).open()
        assert not rig.radiated


def test_an_oscillator_left_powered_down_is_powered_up():
    with Rig() as rig:
        rig.faults.inject("pluto-tx-powered-down")
        opened(rig.transmitter()).start()
        assert rig.faults.fired["pluto-tx-powered-down"]
        assert rig.on_air


def test_a_carrier_lost_in_mid_run_is_noticed_and_started_again():
    with Rig() as rig:
        transmitter = opened(rig.transmitter())
        transmitter.start()
        rig.pluto.chip.write(TX_POWERDOWN, "1")
        with pytest.raises(DeviceError, match="powerdown"):
            transmitter.confirm()
        transmitter.start()
        assert rig.on_air


@pytest.mark.parametrize("connection_lost", [False, True])
def test_closing_switches_everything_off(connection_lost):
    with Rig() as rig:
        transmitter = opened(rig.transmitter())
        transmitter.start()
        if connection_lost:
            rig.pluto.go_away(0)
        transmitter.close()
        chip = rig.pluto.chip
        assert chip.number(TX_POWERDOWN) == 1
        assert chip.number((PHY, "OUTPUT", "voltage0", "hardwaregain")) == -89.75
        assert {value for key, value in chip.values.items() if key[3] in ("raw", "scale")} == {"0"}


def test_stop_says_when_the_carrier_may_still_be_on():
    with Rig() as rig:
        transmitter = opened(rig.transmitter())
        transmitter.start()
        rig.pluto.stop()
        with pytest.raises(DeviceError, match="may still be on"):
            transmitter.stop()


@pytest.mark.parametrize(("ending", "left_on"), [("raise KeyError", False), ("import os; os._exit(1)", True)])
def test_a_program_that_never_closes(ending, left_on):
    with Rig() as rig:
        program = (
            "from irsctl_drivers.pluto.transmitter import PlutoTransmitter\n"
            f"t = PlutoTransmitter(uri={rig.pluto.uri!r}, frequency_hz={FREQUENCY_HZ}, timeout_s=10)\n"
            f"t.open(); t.start(); {ending}"
        )
        assert subprocess.run([sys.executable, "-c", program], capture_output=True).returncode == 1
        assert rig.radiated
        assert rig.on_air == left_on
        rig.transmitter().open()
        assert not rig.on_air


@pytest.mark.parametrize("reopened", [0, 1])
def test_one_pluto_is_both_and_reopening_either_serves_both(reopened):
    with Rig(carrier_hz=None) as rig:
        devices = receiver, transmitter = opened(rig.receiver()), opened(rig.transmitter())
        assert NO_TONE in receiver.read().notes
        transmitter.start()
        rig.assert_reads(receiver, -85)  # weaker than the leaking oscillator
        rig.pluto.restart()
        devices[reopened].close()
        devices[reopened].open()
        with pytest.raises(DeviceError):
            transmitter.confirm()
        transmitter.start()
        rig.assert_reads(receiver, -50)


def test_reopening_the_receiver_leaves_the_carrier_on():
    with Rig(carrier_hz=None) as rig:
        receiver, transmitter = opened(rig.receiver()), opened(rig.transmitter())
        transmitter.start()
        receiver.close()
        rig.assert_reads(opened(receiver), -60)
        transmitter.confirm()
