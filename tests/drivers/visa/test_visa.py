"""The VISA drivers, through real pyvisa and pyvisa-py."""

import cmath
import contextlib
import math
import sys

import numpy as np
import pytest

from irsctl_drivers.emulators.faults import Faults
from irsctl_drivers.emulators.scpi import ScpiEmulator
from irsctl_drivers.emulators.scpi_models import split_message
from irsctl_drivers.emulators.tcp import LoopbackServer
from irsctl_drivers.interfaces import DeviceError, SetupError
from irsctl_drivers.visa.profiles import profile_names
from irsctl_drivers.visa.receiver import VisaReceiver
from irsctl_drivers.visa.replies import FLOOR_DBM
from irsctl_drivers.visa.transmitter import VisaTransmitter

FREQUENCY_HZ = 5.53e9
RECEIVERS, GENERATORS = profile_names("receiver"), profile_names("transmitter")
PHASE = 0.7
SHORT_S = 0.7  # for tests that wait for a time-out


class Rig(contextlib.ExitStack):
    def __init__(self, profile="rs-fsv", **settings):
        super().__init__()
        self.level_dbm, self.radiated = -60.0, []
        settings = {"profile": profile, "carrier_hz": FREQUENCY_HZ, "closed_s": 0, "late_s": 200} | settings
        self.instrument = self.enter_context(
            ScpiEmulator(
                lambda _: cmath.rect(10 ** (self.level_dbm / 20), PHASE),
                lambda hz, amplitudes: self.radiated.append((hz, abs(amplitudes[0]) ** 2)),
                **settings,
            )
        )
        self.faults, self._profile = self.instrument.faults, profile

    def open(self, **keys):
        driver = VisaTransmitter if self._profile in GENERATORS else VisaReceiver
        usual = {"frequency_hz": FREQUENCY_HZ, "profile": self._profile, "timeout_s": 10, "library": "@py"}
        device = driver(resource=self.instrument.resource, **usual | keys)
        self.callback(device.close)
        self.identity = device.open()
        return device

    def read(self, receiver, level_dbm):
        self.level_dbm = level_dbm
        return receiver.read()

    def assert_reads(self, receiver, *levels_dbm):
        read_dbm = [self.read(receiver, level).power_db for level in levels_dbm]
        assert read_dbm == pytest.approx(levels_dbm, abs=0.1)


@pytest.mark.parametrize("profile", RECEIVERS)
def test_each_profile_reads_the_level_set_just_before(profile):
    with Rig(profile, tone_offset_hz=-180e3) as rig:
        receiver = rig.open()
        assert receiver.read().notes == ()
        rig.assert_reads(receiver, -30, -70, -45, -75)
        assert rig.identity["serial_number"] == "emulated"


@pytest.mark.parametrize("profile", ["rs-znb", "keysight-pna"])
def test_a_network_analyser_gives_s21_and_radiates_only_once_read(profile):
    with Rig(profile) as rig:
        rig.instrument.settings["OUTP"] = "1"
        receiver = rig.open(setup=["SENS1:SWE:POIN 101"])
        assert rig.instrument.settings["OUTP"] == "0"
        assert rig.read(receiver, -40).field == pytest.approx(cmath.rect(0.01, PHASE), rel=1e-3)
        assert (receiver.unit, receiver.coherent) == ("dB", True)
        receiver.close()
        assert rig.instrument.settings["OUTP"] == "0"


@pytest.mark.parametrize("profile", ["rs-fsv", "keysight-pna", "rs-nrp"])
@pytest.mark.parametrize(
    ("fault", "cause"), [("scpi-nan", "not a number"), ("scpi-overload", "overload"), ("scpi-error", "-213")]
)
def test_a_bad_result_is_an_error_and_the_next_is_right(profile, fault, cause):
    with Rig(profile) as rig:
        receiver = rig.open()
        rig.assert_reads(receiver, -40)
        rig.faults.inject(fault)
        with pytest.raises(DeviceError, match=cause):
            rig.read(receiver, -50)
        rig.assert_reads(receiver, -60)


@pytest.mark.parametrize("bridged", [False, True])
def test_a_late_reply_is_never_paired_with_a_later_query(bridged):
    with Rig(late_s=SHORT_S * 2.5, bridged=bridged) as rig:
        receiver = rig.open(timeout_s=SHORT_S)
        rig.faults.inject("scpi-late-reply")
        with pytest.raises(DeviceError, match="timeout_s"):
            rig.read(receiver, -30)
        rig.assert_reads(receiver, -70, -50)


def test_a_reply_left_by_ctrl_c_is_not_taken_for_the_next(mocker):
    with Rig() as rig:
        receiver = rig.open()
        interrupted = mocker.patch(
            "pyvisa.resources.MessageBasedResource.read_bytes", side_effect=KeyboardInterrupt
        )
        with pytest.raises(KeyboardInterrupt):
            rig.read(receiver, -30)
        mocker.stop(interrupted)
        rig.assert_reads(receiver, -70)


@pytest.mark.parametrize("profile", RECEIVERS)
def test_opc_answering_0_0_1_is_waited_for(profile):
    with Rig(profile) as rig:
        receiver = rig.open()
        rig.faults.inject("scpi-opc-zeros", after=1)
        rig.assert_reads(receiver, -40, -60)
        assert rig.faults.fired["scpi-opc-zeros"]


def test_negative_watts_read_as_the_floor():
    with Rig("rs-nrp") as rig:
        receiver = rig.open()
        rig.faults.inject("scpi-negative-watts")
        reading = receiver.read()
        assert reading.power_db == FLOOR_DBM
        assert "-2.1e-11 W" in reading.notes[0]


def test_an_instrument_that_went_away_is_set_up_again():
    with Rig() as rig:
        receiver = rig.open(timeout_s=SHORT_S)
        rig.faults.inject("scpi-closed-port")
        with pytest.raises(DeviceError):
            receiver.read()
        rig.assert_reads(receiver, -40, -70)


def test_a_closed_port_fails_at_open():
    with Rig() as rig:
        rig.instrument.stop()
        with pytest.raises(DeviceError, match=r"SOCKET failed on \*IDN\?"):
            rig.open(timeout_s=SHORT_S)


def test_a_preset_in_mid_run_gives_no_wrong_reading():
    with Rig() as rig:
        receiver = rig.open()
        rig.instrument.preset()
        with pytest.raises(DeviceError, match="Init ignored"):
            receiver.read()
        rig.assert_reads(receiver, -40, -70)


def test_mixed_faults_never_give_a_wrong_reading():
    rates = dict.fromkeys(["scpi-nan", "scpi-overload", "scpi-opc-zeros", "scpi-error"], 0.03)
    with Rig(faults=Faults(rates)) as rig:
        receiver, errors_db = rig.open(), []
        for level_dbm in np.random.default_rng(0).uniform(-75, -35, 400):
            with contextlib.suppress(DeviceError):
                errors_db.append(rig.read(receiver, level_dbm).power_db - level_dbm)
        assert 300 < len(errors_db) < 400
        assert np.abs(errors_db).max() < 0.1


def test_refused_optional_commands_are_notes_on_the_first_reading():
    with Rig(without=["DET", "CALC:MARK:MAX"], tone_offset_hz=0) as rig:
        rig.instrument.errors.append('-350,"Queue overflow"')
        receiver = rig.open()
        assert [note.split()[0] for note in receiver.read().notes] == ["DET", "CALC:MARK1:MAX"]
        assert receiver.read().notes == ()
        rig.assert_reads(receiver, -50)


@pytest.mark.parametrize("profile", [*RECEIVERS, *GENERATORS])
def test_a_frequency_out_of_range_is_a_setup_error(profile):
    with Rig(profile, highest_hz=3e9) as rig:
        with pytest.raises(SetupError, match="range"):
            rig.open()
        assert not rig.radiated


def test_a_receiver_with_the_users_own_commands():
    with Rig("keysight-u2000") as rig:
        own = {"setup": ["INITiate:CONTinuous OFF", "FREQ {frequency_hz}"], "query": "INIT;*WAI;:FETCh?"}
        rig.assert_reads(rig.open(profile=None, done_query="", error_query="", **own), -40, -60)
        assert float(rig.instrument.settings["FREQ"]) == FREQUENCY_HZ


def test_the_users_commands_override_a_profile_and_arrive_as_typed():
    with Rig("rs-nrp") as rig:
        text = '"a;b? {0} %s {x}"'
        rig.assert_reads(rig.open(setup=["UNIT:POW DBM", f"SENS:FUNC {text}"], reply="dbm"), -40)
        assert rig.instrument.settings["FUNC"] == text


@pytest.mark.parametrize("keys", [{"setup": ["BAND:WIDE 3"]}, {"peak": "BAND:WIDE 3"}])
def test_a_refused_command_of_the_users_is_a_setup_error(keys):
    with Rig() as rig, pytest.raises(SetupError, match=r"BAND:WIDE 3 .*-113"):
        rig.open(**keys)


@pytest.mark.parametrize(
    ("keys", "cure"),
    [
        ({"profile": "rs-fsw"}, "Did you mean 'rs-fsv'"),
        ({"profile": None}, "needs a profile"),
        ({"resource": ""}, "VISA address"),
        ({"resource": "TCPIP::?*"}, "VISA address"),
        ({"timeout_s": math.nan}, "timeout_s"),
        ({"setup": "*RST"}, "list"),
        ({"setup": ["*RST\nOUTP ON"]}, "one line"),
        ({"setup": ["*OPC?"]}, "Remove the query"),
        ({"setup": ["DISP:TEXT 'a"]}, "open quote"),
        ({"setup": ["FREQ {freq}"]}, "frequency_hz"),
        ({"query": "FETCH?;*OPC?"}, "one question"),
        ({"reply": "volts"}, "watts"),
        ({"reply_field": 0}, "from 1"),
        ({"baud_rate": 9600}, "serial"),
        ({"write_termination": ";"}, "double quotes"),
    ],
)
def test_bad_settings_are_refused_with_the_cure(keys, cure):
    usual = {"resource": "TCPIP::127.0.0.1::1::SOCKET", "frequency_hz": 1e9, "profile": "rs-fsv"}
    with pytest.raises(ValueError, match=cure):
        VisaReceiver(**usual | keys)


@pytest.mark.parametrize(
    ("keys", "cure"),
    [
        ({"power_dbm": 90}, "-150 to 40"),
        ({"off": ""}, "Give both"),
        ({"level": "", "power_dbm": 0}, "Add one"),
    ],
)
def test_bad_generator_settings_are_refused_with_the_cure(keys, cure):
    with pytest.raises(ValueError, match=cure):
        VisaTransmitter(resource="TCPIP::127.0.0.1::1::SOCKET", frequency_hz=1e9, **keys)


def test_missing_pyvisa_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyvisa", None)
    with Rig() as rig, pytest.raises(ImportError, match=r"irsctl\[visa\]"):
        rig.open()


class Stubborn(LoopbackServer):
    """Answers as an instrument should, except for one query."""

    def __init__(self, query, reply):
        super().__init__()
        self.replies = {b"*IDN?": b"A,B,C,D\n", b"SYST:ERR?": b"0\n", b"*OPC?": b"1\n", query: reply}

    def serve(self, connection):
        with connection.makefile("rb") as lines:
            for line in lines:
                connection.sendall(self.replies.get(line.strip(), b""))


@pytest.mark.parametrize(
    ("query", "reply", "cause"),
    [
        (b"SYST:ERR?", b'-100,"Command error"\n', "never empties"),
        (b"*OPC?", b"0\n", "had not finished"),
        (b"*IDN?", b"1\n" * 50, "names an instrument"),
        (b"READ?", b"1" * 10**6, "had not ended"),
        (b"READ?", b"-40\n-41\n", "no entry of an error queue|reported -41"),
    ],
    ids=["errors", "busy", "nameless", "endless", "doubled"],
)
def test_every_wait_and_buffer_is_bounded(query, reply, cause):
    with Stubborn(query, reply) as server:
        resource = f"TCPIP::127.0.0.1::{server.port}::SOCKET"
        receiver = VisaReceiver(resource=resource, frequency_hz=1e9, query="READ?", timeout_s=SHORT_S)
        with contextlib.closing(receiver), pytest.raises(DeviceError, match=cause):
            receiver.open()
            receiver.read()


@pytest.mark.parametrize("profile", GENERATORS)
def test_a_generator_radiates_only_between_start_and_close(profile):
    with Rig(profile) as rig:
        generator = rig.open(power_dbm=-20)
        assert not rig.radiated
        assert "notes" not in rig.identity
        for weight in (1, 0.5j, 0, 1):
            generator.start(np.array([weight]))
            generator.confirm()
        generator.close()
        frequencies_hz, powers_mw = zip(*rig.radiated, strict=True)
        assert set(frequencies_hz) == {FREQUENCY_HZ}
        assert powers_mw == pytest.approx([0.01, 0.0025, 0, 0.01, 0], rel=2e-3)


@pytest.mark.parametrize("profile", GENERATORS)
def test_a_level_out_of_range_is_refused_before_transmitting(profile):
    with Rig(profile) as rig:
        with pytest.raises(SetupError, match="range"):
            rig.open(power_dbm=30)
        assert not rig.radiated


@pytest.mark.parametrize("change", [{"OUTP": "0"}, {"FREQ": "1e9"}, {"POW": "3"}])
def test_a_disturbed_carrier_is_noticed_and_restored(change):
    with Rig("rs-generator") as rig:
        generator = rig.open()
        generator.start()
        before = dict(rig.instrument.settings)
        rig.instrument.settings |= change
        with pytest.raises(DeviceError, match="not as it should be"):
            generator.confirm()
        generator.start()
        assert rig.instrument.settings == before


def test_the_carrier_goes_off_over_a_new_connection_or_stop_says_it_may_be_on():
    with Rig("scpi-generator") as rig:
        generator = rig.open(timeout_s=SHORT_S)
        generator.start()
        rig.instrument.go_away(0)
        generator.stop()
        assert rig.radiated[-1][1] == 0
        rig.instrument.stop()
        with pytest.raises(DeviceError, match="may still be on"):
            generator.stop()


def test_a_generator_with_the_users_own_commands():
    with Rig("scpi-generator") as rig:
        own = {
            "setup": ["FREQ {frequency_hz} HZ"],
            "level": "POW {power_dbm}",
            "on": "OUTP 1",
            "off": "OUTP 0",
        }
        rig.open(profile=None, power_dbm=0, **own).start()
        assert rig.radiated == [(FREQUENCY_HZ, 1.0)]


def test_the_emulator_follows_scpi_branches_and_long_forms():
    message = ":SENSe:FREQuency:CENTer 1e9;SPAN 5;*WAI;:CALCulate:MARKer1:Y?;CALC:MARK:Y?"
    assert [header for header, _ in split_message(message)] == [
        "FREQ:CENT",
        "FREQ:SPAN",
        "*WAI",
        "CALC:MARK:Y?",
        "CALC:MARK:CALC:MARK:Y?",
    ]
