"""Finding the tone again at each new frequency: in the driver alone, and through `irsctl scan`."""

from functools import partialmethod
from pathlib import Path

import numpy as np
import pytest

from irsctl.runs.reader import read_run
from irsctl.sim.room import Room
from irsctl_drivers.emulators.ad936x import FULL_POWER_DBM
from irsctl_drivers.emulators.faults import Faults
from irsctl_drivers.emulators.front_end import FULL_SCALE_DBM, Line
from irsctl_drivers.emulators.iiod import PlutoEmulator
from irsctl_units.decibels import mean_db
from tests.bench.benches import bench_file, emulated
from tests.drivers.pluto.rig import FREQUENCY_HZ, NULL, Rig, opened

JUMPS_HZ = (3.3e9, 3.7e9)
NOISE_DBM = -165 + 10 * np.log10(5 * 3e6 / 4096)  # in the five bins of a reading
FIXED, SCALED = {"tone_offset_hz": 60e3}, {"tone_offset_hz": 0, "tone_offset_ppm": 17}
MIXED = {"tone_offset_hz": 70e3, "tone_offset_ppm": 20}
ROOM = {"scattering": "rich", "jitter_db": 0}
BOARD = {"settle_s": 0, "driver": "irsctl", "port": "unused", "timeout_s": 60}
UNIT = {"driver": "pluto", "uri": "ip:127.0.0.1:1", "timeout_s": 60}
RECEIVER = UNIT | {"lag": 0, "offset_db": FULL_SCALE_DBM - 30}
laws = pytest.mark.parametrize("law", [FIXED, SCALED, MIXED], ids=["fixed", "scaled", "mixed"])


class Jumping(Rig):
    """A receiver that has seen the tone once, and a carrier that follows it."""

    def __init__(self, **settings):
        self.tuned_hz = FREQUENCY_HZ
        super().__init__(carrier_hz=lambda: self.tuned_hz, **settings)
        self.meter = opened(self.receiver(gain_db=50))
        self.assert_reads(self.meter, -70)

    def read_at(self, frequency_hz, *levels_dbm):
        self.tuned_hz = self.meter.retune(frequency_hz)
        return [self.read(self.meter, level_dbm) for level_dbm in levels_dbm]


def test_the_emulated_offset_has_a_fixed_part_and_one_that_scales():
    with Jumping(**MIXED) as rig:
        for frequency_hz, offset_hz in ((1e9, 90e3), (4e9, 150e3)):
            rig.read_at(frequency_hz)
            capture = rig.meter.capture(0.002)
            lines_hz = capture.centre_hz + np.fft.fftfreq(len(capture.samples), 1 / capture.sample_rate_hz)
            assert lines_hz[np.abs(np.fft.fft(capture.samples)).argmax()] == frequency_hz + offset_hz


@pytest.mark.parametrize("scales", [False, True])
def test_a_strong_tone_is_read_right_however_far_from_the_other_laws_place(scales):
    with Jumping(tone_offset_hz=0) as rig:
        for offset_hz in np.arange(20e3, 70e3, 1e3):  # the two laws then differ by 3 to 11 bins
            rig.pluto.tone_offset_hz = 0 if scales else offset_hz
            rig.pluto.tone_offset_ppm = offset_hz / 3500 if scales else 0
            read_dbm = [rig.read_at(frequency_hz, -65)[0].power_db for frequency_hz in JUMPS_HZ]
            assert read_dbm == pytest.approx([-65, -65], abs=0.1)


@laws
def test_a_tone_too_weak_for_one_capture_is_not_read_low_after_a_retune(law):
    with Jumping(**law) as rig:
        read_dbm = [rig.read_at(each, NOISE_DBM + 2)[0].power_db for each in JUMPS_HZ * 20]
    # The mean of 40 scatters by 0.4 dB, and noise alone would be 4.1 dB lower.
    assert mean_db(read_dbm) == pytest.approx(mean_db([NOISE_DBM + 2, NOISE_DBM]) + 3, abs=1.5)


@laws
def test_a_null_just_after_a_retune_reads_as_noise_and_the_next_pattern_is_right(law):
    with Jumping(**law) as rig:
        for frequency_hz in JUMPS_HZ * 2:
            null, beam = rig.read_at(frequency_hz, NULL, -70)
            assert null.power_db < NOISE_DBM + 8
            assert beam.power_db == pytest.approx(-70, abs=0.1)


def test_a_jump_of_a_few_bins_is_not_mistaken_for_the_windows_leakage():
    with Jumping() as rig:
        for step_hz in np.arange(2e3, 7e3, 50):
            for sign in (1, -1):
                rig.pluto.tone_offset_hz += sign * step_hz
                rig.assert_reads(rig.meter, -65)


def test_a_spur_in_a_null_is_doubted_until_it_is_seen_with_the_carrier_off():
    with Jumping(spurs=[(3.7e9 - 90e3, -80)]) as rig:
        assert "tone in doubt" in rig.read_at(3.7e9, NULL)[0].notes
        rig.meter.read_noise()
        assert rig.read(rig.meter, NULL).power_db < NOISE_DBM + 8
        rig.assert_reads(rig.meter, -100, -70)


def test_a_spur_where_the_other_law_puts_the_tone_is_doubted_and_then_not_read_in_a_null():
    with Jumping(spurs=[(3.7e9 + 200e3 * 3.7 / 3.5, -65)], tone_offset_hz=200e3) as rig:
        assert "tone in doubt" in rig.read_at(3.7e9, -70)[0].notes
        rig.level_dbm = NULL
        rig.meter.read_noise()
        assert rig.read(rig.meter, NULL).power_db < NOISE_DBM + 8
        rig.assert_reads(rig.meter, -70)


def test_a_spur_that_first_passed_for_the_tone_is_not_read_in_a_later_null():
    with Rig(spurs=[(FREQUENCY_HZ - 90e3, -50)]) as rig:
        receiver = opened(rig.receiver())
        rig.read(receiver, NULL)
        assert "tone in doubt" in rig.read(receiver, -75).notes
        rig.level_dbm = NULL
        receiver.read_noise()
        assert receiver.read().power_db < -100
        rig.assert_reads(receiver, -75)


@pytest.mark.parametrize(("sides_hz", "doubted"), [([8e3], True), ([-8e3, 8e3], False)])
def test_a_weak_new_line_raises_doubt_unless_it_is_mirrored_like_phase_noise(sides_hz, doubted):
    with Rig() as rig:
        receiver = opened(rig.receiver())
        rig.assert_reads(receiver, -45)
        rig.pluto._spurs = [Line.steady(FREQUENCY_HZ + 37e3 + each, 10 ** (-80 / 20)) for each in sides_hz]
        assert any("tone in doubt" in receiver.read().notes for _ in range(3)) == doubted


def test_a_tone_under_a_spur_stays_in_doubt_and_is_not_read_as_noise():
    with Jumping(spurs=[(3.7e9 + 37.5e3, -67), (3.7e9 - 90e3, -55)]) as rig:
        rig.read_at(3.7e9, NULL)
        rig.meter.read_noise()
        assert all("tone in doubt" in rig.read(rig.meter, -75).notes for _ in range(20))


@laws
def test_two_frequencies_teach_the_law_so_that_a_third_raises_no_doubt(law):
    with Jumping(**law) as rig:
        rig.read_at(3.3e9, -70, -80)
        for frequency_hz in (3.7e9, 3.3e9, 3.6e9):
            assert "tone in doubt" not in rig.read_at(frequency_hz, -70)[0].notes


@pytest.mark.parametrize(("spur_dbm", "doubted"), [(-50, True), (-70, True), (-100, False)])
def test_a_steady_tone_is_doubted_only_beside_a_line_of_like_strength(spur_dbm, doubted):
    with Rig(spurs=[(FREQUENCY_HZ - 90e3, spur_dbm)]) as rig:
        receiver = opened(rig.receiver())
        assert {"tone in doubt" in rig.read(receiver, -60).notes for _ in range(20)} == {doubted}


def scan_errors(cli, mocker, faults=None, nulls=False, jumps=4, snr_db=60, **pluto):
    """Scan two patterns. Returns each error, in amplitudes of the noise and beyond 2% of the tone."""
    mocker.patch.object(PlutoEmulator, "__init__", partialmethod(PlutoEmulator.__init__, **pluto))
    path = bench_file(room=ROOM | {"snr_db": snr_db}, surface=BOARD, user=RECEIVER, transmitter=UNIT)
    patterns = np.random.default_rng(0).integers(0, 2, (2, 8, 8))
    np.save("patterns.npy", patterns)
    with emulated(path, faults) as emulation:
        room, read = emulation.room, emulation.room._read

        def in_null(held):
            return nulls and np.array_equal(held[0], patterns[0])

        def with_null(*arguments):
            link, level = read(*arguments)
            return link, 0 if in_null(room.patterns) else level

        mocker.patch.object(room, "_read", with_null)
        scan = cli("scan", "patterns.npy", "--frequencies", ",".join(map(str, JUMPS_HZ * jumps)), "--json")
    errors = []
    for reading in read_run(Path(scan.json["run"])).readings:
        room.tune(reading.tuned_hz)
        held = room.layout.from_hex(reading.patterns)
        true = 0 if in_null(held) else 0.9 * 10 ** ((room.true_gain_db("user1", held) + FULL_POWER_DBM) / 20)
        errors.append(abs(10 ** (reading.power_db[0] / 20) - true) - 0.02 * true)
    assert len(errors) >= 4 * jumps
    return np.array(errors) / np.sqrt(room.noise_mw("user1"))


@pytest.mark.parametrize("law", [{}, FIXED, SCALED, MIXED], ids=["default", "fixed", "scaled", "mixed"])
def test_a_scan_that_jumps_in_frequency_records_no_wrong_reading(cli, mocker, law):
    assert scan_errors(cli, mocker, jumps=25, **law).max() < 4


def test_a_scan_that_jumps_in_frequency_records_no_wrong_reading_while_the_tone_drifts(cli, mocker):
    drift = Faults({"pluto-drift": 0.2})
    assert scan_errors(cli, mocker, drift, jumps=15, drift_step_hz=4.4e3, **SCALED).max() < 4


@pytest.mark.parametrize("nulls", [False, True])
@pytest.mark.parametrize("spur_hz", [-90e3, 48e3])
def test_a_scan_records_no_spur_for_the_tone_even_in_a_null_after_a_retune(cli, mocker, nulls, spur_hz):
    spurs = [(frequency_hz + spur_hz, -40) for frequency_hz in JUMPS_HZ]
    assert scan_errors(cli, mocker, nulls=nulls, snr_db=50, spurs=spurs, **SCALED).max() < 4


def measured_beside_a_spur(cli, mocker):
    """Measure with a carrier that irsctl cannot switch. The tone has -65 dBm, and the spur 10 dB more."""
    spur = partialmethod(PlutoEmulator.__init__, spurs=[(FREQUENCY_HZ - 90e3, -55)])
    mocker.patch.object(PlutoEmulator, "__init__", spur)
    path = bench_file(room=ROOM | {"snr_db": 100}, surface=BOARD, user=RECEIVER)
    with emulated(path) as emulation:
        room = emulation.room
        room.radiate(np.array([10 ** ((-65 - room.true_gain_db("user1")) / 20)]))
        return cli("measure", "--json")


def test_without_a_transmitter_other_patterns_tell_the_tone_from_a_stronger_spur(cli, mocker):
    assert measured_beside_a_spur(cli, mocker).json["power_db"] == pytest.approx(-65, abs=0.3)


def test_a_tone_that_stays_in_doubt_gives_an_error_and_no_number(cli, mocker):
    mocker.patch.object(Room, "latch")  # the surface has no effect
    refused = measured_beside_a_spur(cli, mocker)
    assert refused.code != 0
    assert "search_hz" in refused.err
