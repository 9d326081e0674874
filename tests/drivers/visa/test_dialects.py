"""Instruments that bend SCPI, retuning, and readings of noise."""

import contextlib
import os
import threading

import numpy as np
import pytest

from irsctl_drivers.interfaces import DeviceError, SetupError
from irsctl_drivers.visa.receiver import VisaReceiver
from irsctl_drivers.visa.replies import parse_reading
from irsctl_units.decibels import mean_db
from tests.drivers.visa.test_visa import FREQUENCY_HZ, GENERATORS, RECEIVERS, SHORT_S, Rig, Stubborn


@pytest.mark.parametrize("end", ["\r", "\r\n", "\0\0\n", "\n\0\0", "\0\r\0", "\n\n"])
def test_replies_may_end_in_cr_and_be_padded_with_nuls(end):
    with Rig(reply_end=end) as rig:
        rig.assert_reads(rig.open(timeout_s=3), -40, -70, -50)
        assert rig.identity["firmware"] == "1.0"


@contextlib.contextmanager
def serial_port(instrument, baud_rate):
    """A pty on which the instrument takes only lines that end in CR, and only at its own speed."""
    termios, tty = pytest.importorskip("termios"), pytest.importorskip("tty")
    ours, theirs = os.openpty()
    tty.setraw(theirs)

    def serve():
        pending = b""
        with contextlib.suppress(OSError):
            while data := os.read(ours, 4096):
                *lines, pending = (pending + data).split(b"\r")
                for line in lines if termios.tcgetattr(ours)[4] == getattr(termios, f"B{baud_rate}") else ():
                    os.write(ours, instrument.respond(line.decode()))

    threading.Thread(target=serve, daemon=True).start()
    yield f"ASRL{os.ttyname(theirs)}::INSTR"
    os.close(theirs)
    os.close(ours)


@pytest.mark.parametrize("read_termination", [None, "\r"])
def test_a_serial_instrument_needs_its_baud_rate_and_termination(read_termination):
    with Rig(reply_end="\r") as rig, serial_port(rig.instrument, 19200) as resource:
        keys = {"resource": resource, "frequency_hz": FREQUENCY_HZ, "profile": "rs-fsv", "library": "@py"}
        keys |= {"write_termination": "\r", "read_termination": read_termination}
        with pytest.raises(DeviceError, match="Check baud_rate"):
            VisaReceiver(**keys, timeout_s=0.2).open()
        with contextlib.closing(VisaReceiver(**keys, baud_rate=19200)) as receiver:
            receiver.open()
            rig.assert_reads(receiver, -40, -70)


def test_an_instrument_from_before_scpi_has_no_question_marks_and_no_common_commands():
    with Stubborn(b"MKA", b"-47.25\r") as server:
        server.replies = {b"MKA": b"-47.25\r"}
        keys = {"query": "MKA", "identity_query": "", "done_query": "", "error_query": ""}
        receiver = VisaReceiver(resource=f"TCPIP::127.0.0.1::{server.port}::SOCKET", frequency_hz=1e9, **keys)
        with contextlib.closing(receiver):
            receiver.open()
            assert receiver.read().power_db == -47.25


@pytest.mark.parametrize("query", ["SYST:ERR?", "FREQ:CENT?"])
def test_a_query_that_gets_no_answer_is_dropped_with_a_note(query):
    with Rig(without=[query]) as rig:
        receiver = rig.open(timeout_s=SHORT_S)
        assert [note.split()[0] for note in receiver.read().notes] == [query]
        rig.assert_reads(receiver, -40, -70)


def test_without_opc_the_note_says_how_to_wait_and_that_works():
    with Rig(without=["*OPC?"]) as rig:
        receiver = rig.open(timeout_s=SHORT_S, trigger="INIT;*WAI")
        assert "wait_s" in receiver.read().notes[0]
        rig.assert_reads(receiver, -40, -70)


def test_wait_s_passes_between_trigger_and_query(mocker):
    with Rig() as rig:
        receiver = rig.open(done_query="", wait_s=0.25)
        sleep = mocker.patch("irsctl_drivers.visa.receiver.time.sleep")
        sleep.side_effect = lambda _s: (rig.instrument.respond("INIT"), rig.instrument.respond("*WAI"))
        rig.assert_reads(receiver, -40)
        sleep.assert_called_once_with(0.25)


def test_a_query_of_the_users_is_never_dropped():
    with Rig(without=["SYST:ERR?"]) as rig, pytest.raises(DeviceError, match="SYST:ERR"):
        rig.open(timeout_s=SHORT_S, error_query="SYST:ERR?")


@pytest.mark.parametrize(("model", "without"), [("rs-nrp-z", []), ("rs-nrp", ["STAT:OPER:COND?"])])
def test_the_nrp_profile_waits_for_old_and_new_sensors(model, without):
    with Rig(model, without=without) as rig:
        receiver = rig.open(profile="rs-nrp", timeout_s=SHORT_S)
        assert receiver.read().notes == ()
        rig.faults.inject("scpi-opc-zeros")
        rig.assert_reads(receiver, -40, -60)


def test_a_preset_is_noticed_without_an_error_queue():
    with Rig("siglent-ssa") as rig:
        receiver = rig.open()
        rig.instrument.preset()
        with pytest.raises(DeviceError, match="by itself"):
            receiver.read()
        rig.assert_reads(receiver, -40, -70)


@pytest.mark.parametrize(
    ("text", "reply", "field", "power_db"),
    [
        ("1e-9,0,0", "watts", None, -60),
        ("-47.5;-3.0", "dbm", None, -47.5),
        ("5.5e9,-47.5,OK", "dbm", 2, -47.5),
        ("-47,0", "dbm", 1, -47),
        ("5.5e9,0.06,0.08", "complex", 2, -20),
    ],
)
def test_of_several_fields_the_first_or_the_named_one_is_read(text, reply, field, power_db):
    assert parse_reading(text, reply, field).power_db == pytest.approx(power_db)


@pytest.mark.parametrize(
    ("text", "field", "cause"),
    [("-47,25", None, "decimals"), ("-90.1," * 601, None, "trace"), ("-47.5", 2, "too few")],
)
def test_fields_that_could_be_misread_are_refused(text, field, cause):
    with pytest.raises(ValueError, match=cause):
        parse_reading(text, "dbm", field)


@pytest.mark.parametrize("profile", RECEIVERS)
def test_a_receiver_follows_the_carrier_only_when_retuned_and_keeps_to_its_range(profile):
    carrier_hz = [FREQUENCY_HZ]
    with Rig(profile, carrier_hz=lambda: carrier_hz[0], highest_hz=7e9) as rig:
        receiver = rig.open()
        carrier_hz[0] = 6.25e9
        if receiver.unit == "dBm":  # a network analyser has its own source
            assert rig.read(receiver, -40).power_db < -40.5
        assert receiver.retune(6.25e9) == 6.25e9
        rig.assert_reads(receiver, -40)
        with pytest.raises(SetupError, match="range"):
            receiver.retune(8e9)
        rig.assert_reads(receiver, -50)
        settings = rig.instrument.settings
        assert float(settings.get("FREQ:CENT") or settings["FREQ"]) == 6.25e9


@pytest.mark.parametrize("profile", GENERATORS)
def test_a_generator_is_retuned_on_or_off_and_never_stays_at_a_wrong_frequency(profile):
    with Rig(profile, highest_hz=7e9) as rig:
        generator = rig.open(power_dbm=0)
        assert (generator.retune(2e9), rig.radiated) == (2e9, [])
        generator.start()
        assert generator.retune(3e9) == 3e9
        assert rig.radiated == [(2e9, 1), (3e9, 1)]
        with pytest.raises(SetupError, match="range"):
            generator.retune(8e9)
        assert rig.radiated[-1] == (3e9, 1)
        generator.confirm()


def test_commands_that_never_tune_cannot_retune():
    with Rig("keysight-u2000") as rig, pytest.raises(SetupError, match="No command tunes"):
        rig.open(profile=None, query="FETCH?").retune(1e9)


def test_an_analysers_noise_is_that_of_its_resolution_bandwidth_and_not_its_highest_peak():
    with Rig(noise_dbm=-100) as rig:
        receiver = rig.open()
        rig.assert_reads(receiver, -40)
        rig.level_dbm = -np.inf
        assert mean_db([receiver.read_noise().power_db for _ in range(300)]) == pytest.approx(-100, abs=1)
        assert mean_db([receiver.read().power_db for _ in range(30)]) > -95
        rig.assert_reads(receiver, -40)
