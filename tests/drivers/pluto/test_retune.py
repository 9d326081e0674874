"""Retuning a Pluto that sends and receives."""

import pytest

from irsctl_drivers.emulators.ad936x import TX_POWERDOWN
from irsctl_drivers.interfaces import NO_TONE, SetupError
from tests.drivers.pluto.rig import FREQUENCY_HZ, Rig, opened


@pytest.mark.parametrize("order", [1, -1])
def test_one_unit_follows_in_either_order_across_its_gain_tables(order):
    with Rig(carrier_hz=None, tone_offset_hz=0) as rig:
        devices = receiver, transmitter = opened(rig.receiver()), opened(rig.transmitter())
        transmitter.start()
        rig.assert_reads(receiver, -90)  # at a gain that the band above 4 GHz does not have
        # The first step puts the old transmit oscillator where the new tone is sought.
        for frequency_hz in (FREQUENCY_HZ - 700e3, 5.8e9, 70e6):
            assert [device.retune(frequency_hz) for device in devices[::order]] == [frequency_hz] * 2
            transmitter.confirm()
            assert rig.radiated[-1][0] == frequency_hz
            rig.assert_reads(receiver, -80)


def test_a_receiver_left_behind_loses_the_tone():
    with Rig(carrier_hz=None) as rig:
        receiver, transmitter = opened(rig.receiver()), opened(rig.transmitter())
        transmitter.start()
        transmitter.retune(FREQUENCY_HZ + 1e6)
        assert NO_TONE in receiver.read().notes


def test_a_carrier_that_is_off_stays_off_and_reopening_keeps_the_frequency():
    with Rig(carrier_hz=None) as rig:
        devices = receiver, transmitter = opened(rig.receiver()), opened(rig.transmitter())
        assert [device.retune(2e9) for device in devices] == [2e9] * 2
        assert (rig.radiated, rig.pluto.chip.number(TX_POWERDOWN)) == ([], 1)
        for device in devices:
            device.close()
            device.open()
        transmitter.start()
        assert rig.radiated[-1][0] == 2e9
        rig.assert_reads(receiver, -60)


def test_a_frequency_out_of_range_leaves_both_working_at_the_old_one():
    with Rig(carrier_hz=None, wide_range=False) as rig:
        devices = receiver, transmitter = opened(rig.receiver()), opened(rig.transmitter())
        transmitter.start()
        for device in devices:
            with pytest.raises(SetupError, match="AD9364"):
                device.retune(5.5e9)
        transmitter.confirm()
        assert rig.radiated[-1][0] == FREQUENCY_HZ
        rig.assert_reads(receiver, -60)


def test_the_crystals_offset_is_carried_over_so_that_a_stronger_spur_is_not_taken():
    tuned_hz = [FREQUENCY_HZ]
    with Rig(carrier_hz=lambda: tuned_hz[0], spurs=[(5.25e9 - 90e3, -55)], tone_offset_hz=40e3) as rig:
        receiver = opened(rig.receiver())
        rig.assert_reads(receiver, -60)
        tuned_hz[0], rig.pluto.tone_offset_hz = receiver.retune(5.25e9), 60e3
        rig.assert_reads(receiver, -70)
