"""The positioners, against the real rotctld and the emulators."""

import contextlib
import io
import random
import time

import pytest

from irsctl_drivers.emulators.tcp import LoopbackServer, lines_from
from irsctl_drivers.emulators.turntables import RotctldEmulator, TableControllerEmulator
from irsctl_drivers.interfaces import DeviceError, SetupError
from irsctl_drivers.positioners.manual import ManualPositioner
from irsctl_drivers.positioners.rotctld import Rotctld
from irsctl_drivers.positioners.visa import VisaPositioner
from tests.drivers.positioners.hamlib import rotctld  # noqa: F401

COMMANDS = {"move": "LD {azimuth_deg} DG NP GO", "position_query": "CP", "stop": "ST"}


@pytest.fixture
def opened():
    with contextlib.ExitStack() as stack:

        def open_(table):
            stack.callback(table.close)
            table.open()
            return table

        yield open_


@pytest.fixture(params=["real", "emulated"])
def address(request):
    """Each test runs on both, which shows that the emulator behaves as the daemon does."""
    if request.param == "real":
        yield request.getfixturevalue("rotctld")
    else:
        with RotctldEmulator(speed_deg_s=6) as emulator:
            yield emulator.address


def arrive(table, azimuth_deg):
    table.move(azimuth_deg)
    deadline = time.monotonic() + 30
    while abs(table.azimuth() - azimuth_deg) > 0.006:
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_a_rotator_turns_both_ways_from_its_zero(address, opened):
    table, plain = opened(Rotctld(address=address, zero_deg=1)), opened(Rotctld(address=address))
    for azimuth_deg in (0.25, -1.5):
        arrive(table, azimuth_deg)
        assert plain.azimuth() == pytest.approx(azimuth_deg + 1, abs=0.01)


def test_a_turn_returns_at_once_and_stop_halts_it(address, opened):
    table = opened(Rotctld(address=address))
    table.move(170)
    time.sleep(0.1)
    table.stop()
    halted_deg = table.azimuth()
    time.sleep(0.1)
    assert 0 < halted_deg == table.azimuth() < 170


def test_an_angle_out_of_range_is_a_setup_error_and_moves_nothing(address, opened):
    table = opened(Rotctld(address=address))
    with pytest.raises(SetupError, match="outside its range"):
        table.move(-200)
    assert table.azimuth() == 0


@pytest.mark.parametrize(("keys", "elevation_deg"), [({}, 30), ({"elevation_deg": 0}, 0)])
def test_the_elevation_stays_unless_one_is_given(keys, elevation_deg, opened):
    with RotctldEmulator() as emulator:
        emulator.elevation_deg = 30
        arrive(opened(Rotctld(address=emulator.address, **keys)), 5)
        assert emulator.elevation_deg == elevation_deg


@pytest.fixture(params=["rotctld", "visa"])
def slow_table(request, opened):
    if request.param == "rotctld":
        with RotctldEmulator(speed_deg_s=1) as emulator:
            yield emulator, opened(Rotctld(address=emulator.address))
    else:
        with TableControllerEmulator(COMMANDS, speed_deg_s=1) as emulator:
            yield emulator, opened(VisaPositioner(resource=emulator.resource, timeout_s=0.7, **COMMANDS))


@pytest.mark.parametrize("fault", ["table-garbled", "table-closed-port"])
def test_a_bad_reply_is_a_fault_and_the_next_is_right(slow_table, fault):
    emulator, table = slow_table
    emulator.faults.inject(fault)
    with pytest.raises(DeviceError):
        table.azimuth()
    arrive(table, 0.05)


def test_stop_reaches_the_table_over_a_new_connection(slow_table):
    emulator, table = slow_table
    table.move(170)
    table.azimuth()
    emulator.go_away(0)
    table.stop()
    halted_deg = emulator.azimuth_deg
    time.sleep(0.02)
    assert emulator.azimuth_deg == halted_deg


class Scripted(LoopbackServer):
    reply = b"0\n0\n"

    def serve(self, connection):
        for _ in lines_from(connection):
            connection.sendall(self.reply)
            return


def test_a_rotators_error_is_named(opened):
    with Scripted() as server:
        server.reply = b"RPRT -5\n"
        with pytest.raises(DeviceError, match="RPRT -5: the rotator did not answer"):
            opened(Rotctld(address=f"127.0.0.1:{server.port}"))


def test_mutated_replies_give_the_angle_sent_or_a_fault(opened):
    rng, accepted = random.Random(0), 0
    pieces = [
        b"",
        b"\n",
        b"\r",
        b"\0",
        b"-",
        b",",
        b"e9",
        b"nan",
        b"inf",
        b"_",
        b"\xff",
        b"RPRT 0\n",
        b"9" * 999,
    ]
    with Scripted() as server:
        table = opened(Rotctld(address=f"127.0.0.1:{server.port}"))
        for _ in range(400):
            reply = rng.choice([b"12.50\n0.00\n", b"RPRT 0\n", b"RPRT -1\n"])
            for _ in range(rng.randrange(3)):
                at = rng.randrange(len(reply) + 1)
                reply = reply[:at] + rng.choice(pieces) + reply[at + rng.randrange(2) :]
            server.reply = reply
            with contextlib.suppress(DeviceError):
                table.stop()
                assert reply.split()[:2] in ([b"RPRT", b"0"], [b"RPRT", b"-0"])
            with contextlib.suppress(DeviceError):
                table.open()
            with contextlib.suppress(DeviceError):
                table.azimuth()  # the server has hung up, so this one fails and the next connects
            with contextlib.suppress(DeviceError):
                assert -1080 <= table.azimuth() == float(reply.split()[0]) <= 1080
                accepted += 1
    assert 30 < accepted < 200


@pytest.mark.parametrize("text", ["", ":4533", "host:0", "host:70000", "a b:1", "host:1\n"])
def test_an_address_that_names_no_daemon_is_refused(text):
    with pytest.raises(ValueError, match="host and a port"):
        Rotctld(address=text)


@pytest.mark.parametrize(
    "keys", [{}, {"acknowledges": True, "read_termination": "\r", "write_termination": "\r"}]
)
def test_a_controller_gets_the_users_commands_as_typed_and_no_others(keys, opened):
    keys = COMMANDS | keys | {"setup": ["LD 'a{0}%s;?' DV"]}
    with TableControllerEmulator(keys) as emulator:
        table = opened(VisaPositioner(resource=emulator.resource, zero_deg=90, **keys))
        arrive(table, -0.1 - 0.2)
        table.stop()
        assert emulator.azimuth_deg == pytest.approx(89.7, abs=0.01)
        assert [line for line in emulator.received if line != "CP"] == [
            *keys["setup"],
            "LD 89.7 DG NP GO",
            "ST",
        ]


def test_a_controllers_identity_and_errors_are_read_if_it_has_them(opened):
    keys = COMMANDS | {"identity_query": "*IDN?", "error_query": "ERR?"}
    with TableControllerEmulator(keys) as emulator:
        table = opened(VisaPositioner(resource=emulator.resource, **keys))
        assert table.open()["model"] == "Turntable"
        with pytest.raises(DeviceError, match="error -222 on LD 500"):
            table.move(500)


@pytest.mark.parametrize(
    ("keys", "cure"),
    [
        ({"move": "GO"}, "does not hold the angle"),
        ({"move": "GO {azimuth_deg:.1f}"}, r"Use \{azimuth_deg\}"),
        ({"move": "GO {azimuth_deg}\nST"}, "one line"),
        ({"stop": ""}, "Give both"),
        ({"zero_deg": float("nan")}, "zero_deg"),
    ],
)
def test_bad_commands_are_refused_with_the_cure(keys, cure):
    with pytest.raises(ValueError, match=cure):
        VisaPositioner(resource="TCPIP::127.0.0.1::1::SOCKET", **COMMANDS | keys)


def test_the_operator_is_asked_once_for_each_new_angle(monkeypatch, capsys):
    monkeypatch.setattr("sys.stdin", io.StringIO("\n\n"))
    table = ManualPositioner()
    for azimuth_deg in (0, 0, -7.5):
        table.move(azimuth_deg)
        assert table.azimuth() == azimuth_deg
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("Turn the table"), "-7.5 degrees" in printed.err) == ("", 2, True)
    with pytest.raises(SetupError, match="in a terminal"):
        table.move(10)
