"""The Pluto receiver, through real pyadi-iio and libiio."""

import os

import numpy as np
import pytest

from irsctl_drivers.emulators.ad936x import (
    DDS,
    DELIVERED_RATE,
    GAIN_MODE,
    LOOPBACK,
    PHY,
    RX_GAIN,
    RX_PORT,
    RX_POWERDOWN,
    SAMPLE_RATE,
    TX_POWERDOWN,
)
from irsctl_drivers.emulators.faults import Faults
from irsctl_drivers.emulators.iiod import PlutoEmulator
from irsctl_drivers.interfaces import NO_TONE, DeviceError, SetupError
from irsctl_drivers.pluto.library import quiet_libiio
from irsctl_units.decibels import mean_db
from tests.drivers.pluto.rig import FREQUENCY_HZ, NULL, Rig, opened

FLOOR_DBM = -110
FIR = (PHY, "INPUT", "out", "voltage_filter_fir_en")
OPTIONAL = ("hardwaregain_available", "frequency_available", "powerdown", "rf_bandwidth", "raw")


def test_the_emulator_has_the_traps_that_plain_pyadi_falls_into():
    import adi

    with Rig() as rig:
        sdr = adi.Pluto(rig.pluto.uri)
        sdr.rx_lo = int(FREQUENCY_HZ - 1e6)

        def powers_db(*levels_dbm):
            powers = []
            for rig.level_dbm in levels_dbm:
                powers.append(10 * np.log10(np.var(sdr.rx())))
            sdr.rx_destroy_buffer()
            return np.array(powers)

        assert np.ptp(powers_db(-60, *[-40] * 6)) < 1.5  # the AGC hides 20 dB
        sdr.gain_control_mode_chan0 = "manual"
        sdr.rx_hardwaregain_chan0 = 25
        powers = powers_db(-60, *[-40] * 6)
        assert list(powers > powers[0] + 15) == [False] * 5 + [True] * 2


@pytest.mark.parametrize("gain_db", [None, 20, 60])
def test_each_reading_is_of_the_level_set_just_before(gain_db):
    with Rig() as rig:
        receiver = opened(rig.receiver(**({} if gain_db is None else {"gain_db": gain_db})))
        rig.assert_reads(receiver, *np.random.default_rng(0).uniform(-80, -30, 40))
        assert receiver.unit == "dBm"


def test_without_an_offset_readings_are_dbfs_at_the_gain_given():
    with Rig() as rig:
        receiver = opened(rig.receiver(gain_db=25, offset_db=None))
        reading = rig.read(receiver, -45)
        assert (receiver.unit, reading.power_db) == ("dBFS", pytest.approx(-10, abs=0.05))
        assert reading.headroom_db == pytest.approx(10, abs=0.6)


@pytest.mark.parametrize("offset_hz", [-230e3, -200e3, 0, 183, 366, 549, 61.7e3, 200e3])
def test_the_tone_is_found_and_has_no_scalloping(offset_hz):
    with Rig(tone_offset_hz=offset_hz) as rig:
        assert rig.read(opened(rig.receiver()), -50).power_db == pytest.approx(-50, abs=0.02)


def test_a_null_reads_as_noise_even_first_and_keeps_the_tone():
    with Rig() as rig:
        receiver = opened(rig.receiver())
        for _ in range(20):
            reading = rig.read(receiver, NULL)
            assert reading.power_db < FLOOR_DBM
            assert NO_TONE in reading.notes
        assert NO_TONE not in rig.read(receiver, -80).notes
        assert all(rig.read(receiver, NULL).power_db < FLOOR_DBM for _ in range(100))
        reading = rig.read(receiver, -100)
        assert (reading.power_db, reading.notes) == (pytest.approx(-100, abs=0.7), ())


@pytest.mark.parametrize("first_dbm", [-50, -85, NULL])
def test_a_spur_is_left_once_the_tone_responds_and_is_not_taken_in_a_null(first_dbm):
    with Rig(spurs=[(FREQUENCY_HZ - 90e3, -70)]) as rig:
        receiver = opened(rig.receiver())
        rig.read(receiver, first_dbm)
        rig.assert_reads(receiver, -78)
        for level_dbm in (-30, -85, -55):
            assert all(rig.read(receiver, NULL).power_db < -95 for _ in range(40))
            rig.assert_reads(receiver, level_dbm)


def test_the_idle_transmit_oscillator_is_not_taken_for_the_tone():
    with Rig(2.45e9) as rig:  # where that oscillator is at power-on
        assert NO_TONE in rig.read(opened(rig.receiver()), NULL).notes


def test_the_tone_is_followed_as_it_drifts_and_jumps_even_during_a_null():
    with Rig(spurs=[(FREQUENCY_HZ - 150e3, -70)]) as rig:
        receiver = opened(rig.receiver())
        for _ in range(40):
            rig.pluto.tone_offset_hz += 900
            rig.assert_reads(receiver, -60)
        for level_dbm in (-60, -35, -80):
            rig.faults.inject("pluto-drift")
            rig.assert_reads(receiver, level_dbm)
        rig.read(receiver, NULL)
        rig.pluto.tone_offset_hz -= 120e3
        rig.read(receiver, NULL)
        rig.assert_reads(receiver, -80)


def test_clipping_as_the_beam_gains_25_db_lowers_the_gain_which_later_comes_back():
    with Rig() as rig:
        receiver = opened(rig.receiver(gain_db=40))
        rig.assert_reads(receiver, -55)
        reading = rig.read(receiver, -30)
        assert reading.power_db == pytest.approx(-30, abs=0.05)
        assert reading.notes == ("clipping: gain lowered from 40 to 16 dB",)
        rig.assert_reads(receiver, *[-85] * 70)
        assert rig.pluto.chip.number(RX_GAIN) == 40


def test_a_clipped_burst_is_read_again():
    with Rig() as rig:
        receiver = opened(rig.receiver(gain_db=30))
        receiver.read()
        rig.faults.inject("pluto-clipping")
        reading = rig.read(receiver, -55)
        assert reading.power_db == pytest.approx(-55, abs=0.1)
        assert "clipping" in reading.notes[0]


def test_clipping_at_the_lowest_gain_is_an_error():
    with Rig() as rig, pytest.raises(DeviceError, match="attenuator"):
        rig.read(opened(rig.receiver()), 5)


def test_four_stale_buffers_are_discarded_if_the_count_is_refused():
    with Rig() as rig:
        rig.faults.inject("pluto-stale-buffers")
        rig.assert_reads(opened(rig.receiver(gain_db=20)), -40, -70, -50, -60)
        assert rig.faults.fired["pluto-stale-buffers"]


def test_a_server_that_ignores_the_count_lags_but_never_mixes_gains():
    with Rig(ignores_buffer_count=True) as rig:
        receiver = opened(rig.receiver(gain_db=40))
        rig.read(receiver, -60)
        read_dbm = [rig.read(receiver, -30).power_db for _ in range(4)]
        assert read_dbm == pytest.approx([-60, -60, -30, -30], abs=0.1)


@pytest.mark.parametrize("without", [(), OPTIONAL])
def test_gain_and_frequency_out_of_range_are_setup_errors(without):
    with Rig(5.5e9, without=without) as rig, pytest.raises(SetupError, match="-10 to 62 dB"):
        rig.receiver(gain_db=70).open()
    with Rig(5.5e9, wide_range=False, without=without) as rig, pytest.raises(SetupError, match="AD9364"):
        rig.receiver().open()


@pytest.mark.parametrize("without", [OPTIONAL, ("voltage_filter_fir_en",), ("filter_fir_config",)])
def test_optional_attributes_may_be_missing(without):
    with Rig(carrier_hz=None, without=set(without) - {"raw"}) as rig:
        receiver, transmitter = opened(rig.receiver()), opened(rig.transmitter())
        transmitter.start()
        rig.assert_reads(receiver, -60, -35)
        transmitter.confirm()


@pytest.mark.parametrize("fault", ["pluto-gain-refused", "pluto-frequency-refused"])
def test_a_refused_setting_fails_once_and_is_no_setup_error(fault):
    with Rig() as rig:
        rig.faults.inject(fault)
        receiver = rig.receiver()
        with pytest.raises(DeviceError) as caught:
            receiver.open()
        assert not isinstance(caught.value, SetupError)
        rig.assert_reads(opened(receiver), -60)


def test_a_stall_times_out_and_the_next_reading_is_right():
    with Rig(stall_s=200) as rig:
        receiver = opened(rig.receiver())
        receiver._radio._set_timeout(0.2)  # for this connection only, so that nothing else must be quick
        rig.faults.inject("pluto-stall", after=1)
        with pytest.raises(DeviceError, match="capturing"):
            rig.read(receiver, -40)
        rig.assert_reads(receiver, -70)


@pytest.mark.parametrize("reopen", [False, True])
def test_after_a_restart_nothing_is_read_with_the_settings_lost(reopen):
    with Rig() as rig:
        receiver = opened(rig.receiver())
        rig.faults.inject("pluto-restart")
        with pytest.raises(DeviceError):
            receiver.read()
        if reopen:
            receiver.close()
            receiver.open()
        rig.assert_reads(receiver, -70, -50)


def test_a_pluto_that_is_away_is_named_and_found_again():
    with Rig() as rig:
        receiver = opened(rig.receiver())
        rig.pluto.stop()
        with pytest.raises(DeviceError):
            receiver.read()
        with pytest.raises(DeviceError, match=f"No Pluto answers at {rig.pluto.uri}"):
            receiver.open()
        rig.pluto.start()
        rig.assert_reads(opened(receiver), -60)


def test_agc_switched_on_by_another_program_gives_no_reading():
    with Rig() as rig:
        receiver = opened(rig.receiver(gain_db=20))
        rig.pluto.chip.write(GAIN_MODE, "slow_attack")
        with pytest.raises(DeviceError, match="by itself"):
            receiver.read()
        rig.assert_reads(receiver, -60)


def test_mixed_faults_never_give_a_wrong_reading():
    rates = dict.fromkeys(PlutoEmulator.FAULTS, 0.02) | {"pluto-stall": 0}
    with Rig(faults=Faults(rates, seed=1)) as rig:
        receiver, errors_db = rig.receiver(), []
        opened(receiver)
        for level_dbm in np.random.default_rng(1).uniform(-75, -35, 300):
            try:
                errors_db.append(rig.read(receiver, level_dbm).power_db - level_dbm)
            except DeviceError:
                continue
        assert 200 < len(errors_db) < 300
        assert np.abs(errors_db).max() < 0.5


LEFT_BY_OTHERS = {
    "oscillator off": lambda chip: chip.write(RX_POWERDOWN, "1"),
    "decimator on": lambda chip: chip.write(DELIVERED_RATE, "3840000"),
    "loopback": lambda chip: chip.write(LOOPBACK, "1"),
    "another port": lambda chip: chip.write(RX_PORT, "TX_MONITOR1"),
    "another rate": lambda chip: chip.write(SAMPLE_RATE, "1000000") and chip.write(FIR, "1"),
    "nothing": lambda chip: True,
}


def settings_of(pluto):
    """All that the next program meets. The FIR filter's taps cannot be read from a real unit."""
    read = {key: pluto.chip.read(key) for key in pluto.chip.values if key[3] != "filter_fir_config"}
    return read | {"buffers": pluto.kernel_buffers}


@pytest.mark.parametrize("change", LEFT_BY_OTHERS)
def test_a_unit_that_another_program_changed_works_and_is_left_as_found(change):
    with Rig(5.5e9) as rig:
        assert LEFT_BY_OTHERS[change](rig.pluto.chip)
        found = settings_of(rig.pluto)
        receiver = opened(rig.receiver())
        rig.assert_reads(receiver, -60, -35)
        receiver.close()
        assert settings_of(rig.pluto) == found


@pytest.mark.parametrize("noticed", [False, True])
def test_settings_are_put_back_over_a_new_connection(noticed):
    with Rig() as rig:
        found, receiver = settings_of(rig.pluto), opened(rig.receiver())
        receiver.read()
        rig.pluto.go_away(0)
        if noticed:
            with pytest.raises(DeviceError):
                receiver.read()
        receiver.close()
        assert settings_of(rig.pluto) == found


@pytest.mark.parametrize(("scale", "powered_down"), [("0", 0), ("0.5", 1)])
def test_a_transmit_oscillator_is_powered_up_again_unless_that_makes_a_carrier(scale, powered_down):
    with Rig(2.45e9) as rig:
        rig.pluto.chip.write((DDS, "OUTPUT", "altvoltage0", "scale"), scale)
        receiver = opened(rig.receiver())
        assert rig.pluto.chip.number(TX_POWERDOWN) == 1
        receiver.close()
        assert rig.pluto.chip.number(TX_POWERDOWN) == powered_down


@pytest.mark.parametrize(
    ("frequency_hz", "offset_hz", "keys"),
    [(5.5e9, 275e3, {}), (5.5e9, -275e3, {}), (6e9, -300e3, {}), (1e9, 480e3, {"search_hz": 500e3})],
)
def test_the_search_spans_two_crystals_or_what_is_asked(frequency_hz, offset_hz, keys):
    with Rig(frequency_hz, tone_offset_hz=offset_hz) as rig:
        rig.assert_reads(opened(rig.receiver(**keys)), -70)


def test_a_narrow_search_keeps_a_stronger_neighbour_out():
    with Rig(spurs=[(FREQUENCY_HZ + 90e3, -50)]) as rig:
        rig.assert_reads(opened(rig.receiver(search_hz=50e3)), -70)


def test_constant_samples_are_a_stall_and_not_a_missing_tone():
    with Rig() as rig:
        receiver = opened(rig.receiver())
        rig.faults.inject("pluto-frozen")
        with pytest.raises(DeviceError, match="stalled"):
            receiver.read()
        rig.assert_reads(receiver, -60)


def test_libiio_prints_nothing_and_python_still_does(capfd):
    with Rig() as rig:
        receiver = opened(rig.receiver())
        rig.faults.inject("pluto-restart")
        with pytest.raises(DeviceError):
            receiver.read()
        rig.pluto.stop()
        receiver.close()
    with quiet_libiio():
        os.write(2, b"ours")
    assert capfd.readouterr().err == "ours"


NOISE_DBM = -165 + 10 * np.log10(5 * 3e6 / 4096)  # in the five bins of a reading


def test_noise_is_read_in_the_tones_bandwidth_and_disturbs_neither_search_nor_gain():
    with Rig(spurs=[(FREQUENCY_HZ - 90e3, -80)], noise_dbm_hz=-135) as rig:
        receiver = opened(rig.receiver())
        rig.assert_reads(receiver, -40)
        gain_db, rig.level_dbm = rig.pluto.chip.number(RX_GAIN), NULL
        noise = [receiver.read_noise() for _ in range(300)]
        assert mean_db([each.power_db for each in noise]) == pytest.approx(NOISE_DBM + 30, abs=0.7)
        assert (rig.pluto.chip.number(RX_GAIN), {each.notes for each in noise}) == (gain_db, {()})
        assert rig.read(receiver, -40).notes == ()


def test_a_tone_no_stronger_than_a_readings_noise_is_found_by_integration():
    with Rig() as rig:
        receiver = opened(rig.receiver())
        readings = [rig.read(receiver, NOISE_DBM - 1) for _ in range(150)]
        assert NO_TONE not in readings[50].notes
        assert mean_db([each.power_db for each in readings[50:]]) == pytest.approx(NOISE_DBM + 2.5, abs=1)
