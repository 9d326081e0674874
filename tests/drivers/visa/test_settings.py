"""Traces over a span, settings that others change in mid-run, and settings that others left behind."""

import cmath
import contextlib

import numpy as np
import pytest

import irsctl
from irsctl.runs.store import load_run
from irsctl_drivers.emulators.scpi import ScpiEmulator
from irsctl_drivers.interfaces import DeviceError, SetupError
from irsctl_units.decibels import mean_db
from tests.bench.benches import NOISELESS, bench_file, emulated, true_db
from tests.drivers.visa.test_visa import FREQUENCY_HZ, GENERATORS, PHASE, RECEIVERS, SHORT_S, Rig

NETWORK_ANALYSERS = ["rs-znb", "keysight-pna"]
OWN_VNA = {"profile": None, "trigger": "INIT", "query": "CALC:DATA? SDAT", "reply": "complex"}
OWN_VNA_SETUP = ["INIT:CONT OFF", "CALC:PAR:SDEF 'a','S21'", "FORM ASC", "OUTP ON"]


def span(points):
    return ["SWE:TYPE LIN", "FREQ:CENT {frequency_hz}", "FREQ:SPAN 80e6", f"SWE:POIN {points}"]


def two_paths(frequency_hz):
    return 0.01 * np.exp(-2j * np.pi * frequency_hz * 31e-9) + 0.005 * np.exp(
        -2j * np.pi * frequency_hz * 9e-8
    )


def mean_power_db(centre_hz, points):
    return mean_db(20 * np.log10(abs(two_paths(centre_hz + np.linspace(-40e6, 40e6, points)))))


@pytest.mark.parametrize("points", [3, 201])
@pytest.mark.parametrize("profile", NETWORK_ANALYSERS)
def test_a_trace_over_a_span_gives_its_mean_power_and_no_phase(profile, points):
    with Rig(profile) as rig:
        rig.instrument._field = two_paths
        receiver = rig.open(setup=span(points))
        coherent, reading = receiver.coherent, receiver.read()
        assert reading.power_db == pytest.approx(mean_power_db(FREQUENCY_HZ, points), abs=0.01)
        assert (coherent, reading.field, "no phase" in reading.notes[0]) == (False, None, True)
        receiver.retune(3.41e9)
        assert receiver.read().power_db == pytest.approx(mean_power_db(3.41e9, points), abs=0.01)


@pytest.mark.parametrize("without", [[], ["SWE:TYPE?"]], ids=["says its sweep", "does not"])
def test_so_does_one_that_the_users_own_commands_fetch(without):
    with Rig("rs-znb", without=without) as rig:
        rig.instrument._field = two_paths
        receiver = rig.open(setup=OWN_VNA_SETUP + span(11), **OWN_VNA)
        assert receiver.read().power_db == pytest.approx(mean_power_db(FREQUENCY_HZ, 11), abs=0.01)
        assert not receiver.coherent


def test_a_span_that_no_command_moves_is_not_said_to_be_retuned():
    with Rig("rs-znb") as rig, pytest.raises(SetupError, match="FREQ:CENT"):
        rig.open(setup=["SWE:TYPE LIN", "FREQ:STAR 5e9", "FREQ:STOP 6e9", "SWE:POIN 3"]).retune(3e9)


def test_points_at_one_frequency_average_their_noise_away_and_keep_their_phase():
    with Rig("keysight-pna", noise_dbm=-60) as rig:
        receiver = rig.open(setup=["SENS1:SWE:POIN 1001"])
        assert rig.read(receiver, -60).field == pytest.approx(cmath.rect(1e-3, PHASE), rel=0.15)
        assert receiver.coherent


def test_points_at_one_frequency_whose_phase_turns_do_not_cancel(mocker):
    with Rig("keysight-pna") as rig:
        turning = ",".join(f"{0.01 * np.cos(phase)},{0.01 * np.sin(phase)}" for phase in np.arange(101) / 8)
        mocker.patch.object(rig.instrument, "_s_parameter", return_value=turning)
        assert rig.open(setup=["SENS1:SWE:POIN 101"]).read().power_db == pytest.approx(-40)


CHANGES = [
    *((profile, "FREQ:CENT 5.6e9") for profile in ("rs-fsv", "keysight-x", "siglent-ssa")),
    *((profile, "UNIT:POW W") for profile in ("rs-fsv", "keysight-x", "siglent-ssa")),
    *((profile, "FREQ 1e9") for profile in (*NETWORK_ANALYSERS, "keysight-u2000", "rs-nrp")),
    *((profile, change) for profile in NETWORK_ANALYSERS for change in ("OUTP OFF", "POW -20", "AVER ON")),
    ("rs-fsv", "FREQ:SPAN 1000"),
    ("rs-fsv", "DISP:TRAC:MODE MAXH"),
    ("rs-fsv", "DISP:TRAC:Y:RLEV:OFFS 10"),
    ("keysight-x", "DISP:WIND:TRAC:Y:RLEV:OFFS 10"),
    ("keysight-x", "BAND 1e6"),
    ("rs-znb", "CALC:PAR:SDEF 'irsctl','S11'"),
    ("rs-znb", "SWE:TYPE LIN"),
    ("keysight-pna", "CALC:PAR:MOD S11"),
]


def state(instrument):
    """Its settings, but for the marker, and with numbers as numbers."""
    settings = {key: value for key, value in instrument.settings.items() if key != "CALC:MARK:X"}
    for key, value in settings.items():
        with contextlib.suppress(ValueError):
            settings[key] = float(value)
    return settings


@pytest.mark.parametrize(("profile", "change"), CHANGES)
def test_a_changed_setting_voids_the_reading_and_is_put_back(profile, change):
    with Rig(profile) as rig:
        receiver = rig.open()
        rig.assert_reads(receiver, -40)
        before = state(rig.instrument)
        rig.instrument.respond(change)
        with pytest.raises(DeviceError, match="by itself"):
            receiver.read()
        receiver.open()
        rig.assert_reads(receiver, -50)
        assert state(rig.instrument) == before


def test_a_change_just_before_retuning_is_not_taken_for_its_effect():
    with Rig(carrier_hz=None) as rig:
        receiver = rig.open()
        rig.instrument.respond("DISP:TRAC:Y:RLEV:OFFS 10")
        receiver.retune(3e9)
        rig.assert_reads(receiver, -40)


@pytest.mark.parametrize("change", ["FREQ 1e9", "UNIT:POW W"])
def test_what_the_users_own_commands_set_is_watched(change):
    with Rig("keysight-u2000") as rig:
        setup = ["INIT:CONT OFF", "FREQ {frequency_hz}", "UNIT:POW DBM"]
        receiver = rig.open(profile=None, setup=setup, trigger="INIT", query="FETCH?")
        rig.instrument.respond(change)
        with pytest.raises(DeviceError, match="by itself"):
            receiver.read()
        rig.assert_reads(receiver, -40)


def test_the_users_own_trigger_may_change_a_setting_and_watch_chooses_the_settings():
    with Rig() as rig:
        receiver = rig.open(trigger="BAND 20000;:INIT")
        rig.assert_reads(receiver, -40, -50)
        receiver = rig.open(watch=["CALC:MARK?"])
        rig.instrument.respond("BAND 3000")
        rig.assert_reads(receiver, -40)
        rig.instrument.respond("CALC:MARK OFF")
        with pytest.raises(DeviceError, match=r"CALC:MARK\? gives '0' in place of '1'"):
            receiver.read()


def test_an_instrument_that_takes_one_query_at_a_time_is_watched_too(mocker):
    with Rig("rs-nrp-z") as rig:
        respond = rig.instrument.respond
        mocker.patch.object(rig.instrument, "respond", lambda line: respond(line.partition(";")[0]))
        receiver = rig.open(profile="rs-nrp", timeout_s=SHORT_S)
        rig.assert_reads(receiver, -40)
        respond("AVER:COUN 64")
        with pytest.raises(DeviceError, match="AVER:COUN"):
            receiver.read()


@pytest.mark.parametrize("profile", RECEIVERS)
def test_all_settings_are_read_in_one_message(profile, mocker):
    with Rig(profile) as rig:
        receiver = rig.open()
        receiver.read()
        respond = mocker.spy(rig.instrument, "respond")
        receiver.read()
        # The end of the sweep, the result, the errors, the settings, and a network analyser's switch.
        assert sum("?" in call.args[0] for call in respond.call_args_list) <= 4 + receiver.coherent


@pytest.mark.parametrize(
    ("profile", "change", "keys"),
    [
        *((profile, change, {}) for profile in GENERATORS for change in ("POW:OFFS 6", "FREQ:MODE LIST")),
        ("keysight-generator", "OUTP:MOD ON", {}),
        ("rs-generator", "PULM:STAT ON", {}),
        ("scpi-generator", "POW 3", {"level": "POW {power_dbm}"}),
    ],
)
def test_a_generators_changed_setting_is_noticed_and_put_back(profile, change, keys):
    with Rig(profile) as rig:
        generator = rig.open(**keys)
        generator.start(np.array([0.5]))
        before = state(rig.instrument)
        rig.instrument.respond(change)
        with pytest.raises(DeviceError, match="not as it should be"):
            generator.confirm()
        generator.start(np.array([0.5]))
        assert state(rig.instrument) == before


def test_no_reading_under_changed_settings_reaches_the_record(mocker):
    changes = {5: "FREQ:CENT 3.6e9", 11: "UNIT:POW W", 17: "DISP:TRAC:Y:RLEV:OFFS 10"}
    trigger, triggers = ScpiEmulator._trigger, iter(range(1000))

    def meddled_with(instrument):
        instrument.respond(changes.get(next(triggers), ""))
        trigger(instrument)

    mocker.patch.object(ScpiEmulator, "_trigger", meddled_with)
    path = bench_file(size=4, surface={"settle_s": 0}, user={"lag": 0}, room=NOISELESS)
    with emulated(path, receiver="visa", transmitter="visa") as emulation, irsctl.connect() as bench:
        bench.measure_many(np.random.default_rng(0).integers(0, 2, (24, 4, 4)))
    run = load_run()
    recorded_db = [reading.power_db for reading in run.readings]
    assert recorded_db == pytest.approx(true_db(emulation.room, run), abs=0.1)
    assert sum(event.kind == "fault" for _, event in run.events) == len(changes)


@pytest.mark.parametrize("profile", RECEIVERS)
def test_an_external_trigger_left_behind_does_not_hold_up_the_sweep(profile):
    with Rig(profile) as rig:
        rig.instrument.respond("TRIG:SOUR EXT")
        rig.assert_reads(rig.open(timeout_s=3), -40)


@pytest.mark.parametrize("profile", RECEIVERS)
def test_a_reading_takes_one_sweep_whatever_count_was_left_behind(profile):
    with Rig(profile) as rig:
        settings = rig.instrument.settings
        settings |= {header: "50" for header in ("SWE:COUN", "TRIG:COUN") if header in settings}
        rig.open().read()
        assert rig.instrument.sweeps == 1


@pytest.mark.parametrize("profile", GENERATORS)
def test_a_level_sweep_left_behind_is_ended(profile):
    with Rig(profile) as rig:
        rig.instrument.respond("POW:MODE LIST")
        rig.open(power_dbm=0).start()
        assert rig.radiated == [(FREQUENCY_HZ, 1)]
