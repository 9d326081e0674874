import errno
import os
from contextlib import closing
from types import SimpleNamespace

import pytest
import serial

from irsctl_drivers.boards.serial_port import SerialPort
from irsctl_drivers.boards.usb_ports import UsbPort, find_again, usb_ports
from irsctl_drivers.interfaces import DeviceError, SetupError
from tests.drivers.boards.rig import rig


def port_at(name, baud_rate=115200, timeout_s=None):
    return closing(SerialPort(str(name), baud_rate, timeout_s))


@pytest.fixture
def plugged_in(mocker):
    """The system's list of USB ports, which no pty is ever on."""
    ports = []
    mocker.patch("serial.tools.list_ports.comports", return_value=ports)
    return ports


def ftdi(device, serial_number, location):
    device = os.path.realpath(device)
    return SimpleNamespace(
        device=device, vid=0x0403, pid=0x6015, serial_number=serial_number, location=location
    )


@pytest.mark.parametrize(
    ("name", "cure"),
    [("no-such-port", "Plug the board in"), ("nonsense://", "Check port"), (".", "set port")],
)
def test_a_port_that_cannot_be_opened_names_the_cure(name, cure):
    with port_at(name) as port, pytest.raises(SetupError, match=cure):
        port.open()


def test_a_socket_with_no_server_names_the_cure():
    with rig("irsctl", use_socket=True) as bench:
        url = bench.emulator.port
    with port_at(url) as port, pytest.raises(SetupError, match="server is running"):
        port.open()


def test_no_permission_names_the_group(mocker):
    mocker.patch("serial.Serial.open", side_effect=serial.SerialException(errno.EACCES, "denied"))
    with port_at("board") as port, pytest.raises(SetupError, match="dialout"):
        port.open()


def test_a_port_in_use_is_refused():
    with rig("irsctl") as bench, bench.opened(), pytest.raises(SetupError, match="in use"), bench.opened():
        pass


def test_an_adapter_pulled_out_while_ports_are_listed_is_no_crash(mocker):
    mocker.patch("serial.tools.list_ports.comports", side_effect=TypeError)
    assert usb_ports() == []


def test_dtr_stays_up_after_closing_and_low_latency_is_asked_for(mocker):
    termios = pytest.importorskip("termios")
    low_latency = mocker.spy(serial.Serial, "set_low_latency_mode")
    master, slave = os.openpty()
    settings = termios.tcgetattr(slave)
    settings[2] |= termios.HUPCL
    termios.tcsetattr(slave, termios.TCSANOW, settings)
    with port_at(os.ttyname(slave)) as port:
        port.open()
    assert not termios.tcgetattr(slave)[2] & termios.HUPCL
    low_latency.assert_called_once_with(mocker.ANY, True)
    os.close(master)
    os.close(slave)


def test_time_outs_follow_the_link():
    with port_at("board", baud_rate=9600) as port:
        for _ in range(30):
            port.note_delay(0.001)
        assert port.time_allowed_s(96) == pytest.approx(0.1 + 0.15)
        port.note_delay(0.2)
        assert port.time_allowed_s(96) == pytest.approx(0.1 + 0.8)
    with port_at("board", timeout_s=3) as port:
        port.note_delay(0.001)
        assert port.time_allowed_s(0) == 3


def test_a_replugged_board_is_followed_by_usb_identity_and_its_old_name_left_alone(plugged_in, monkeypatch):
    monkeypatch.setattr("irsctl_drivers.boards.serial_port._REPLUG_WAIT_S", 0.05)
    with rig("irsctl") as old, rig("irsctl") as new:
        plugged_in[:] = [ftdi(old.emulator.port, "OURS", "1-1")]
        with old.opened() as board:
            heard = old.emulator.bytes_received
            plugged_in[:] = [ftdi(old.emulator.port, "A STRANGER", "1-1")]
            with pytest.raises(DeviceError, match="has not come back"):
                board.open()
            plugged_in.append(ftdi(new.emulator.port, "OURS", "1-2"))
            board.open()
            board.write(*old.patterns(1))
        assert (old.emulator.bytes_received, len(new.latched)) == (heard, 1)


def clone(device, location, serial_number=None):
    return UsbPort(device, 0x1A86, 0x7523, serial_number, location)


@pytest.mark.parametrize(
    ("serial_number", "now", "found"),
    [
        (None, [("b", "1-2"), ("c", "1-1")], "c"),  # the same socket
        (None, [("b", "1-2"), ("a", "1-3")], "a"),  # the same name
        (None, [("b", "1-2"), ("c", "1-3")], None),  # could be any adapter of that make
        ("0001", [("a", "1-2")], None),  # its twin, under its old name
        ("0001", [("b", "1-2"), ("c", "1-3")], "c"),
    ],
)
def test_adapters_that_look_alike(serial_number, now, found):
    ours, twin = clone("a", "1-1", serial_number), clone("b", "1-2", serial_number)
    assert find_again(ours, "a", [clone(*port, serial_number) for port in now], [twin]) == found


def test_the_right_channel_of_a_dual_adapter_is_found():
    now = [clone("c", "1-3:1.0", "DUAL"), clone("d", "1-3:1.1", "DUAL")]
    assert find_again(clone("b", "1-1:1.1", "DUAL"), "b", now, [clone("a", "1-1:1.0", "DUAL")]) == "d"


@pytest.mark.parametrize(("bridge", "dtr"), [("COM3", False), ("COM4", True)])
def test_on_windows_rts_is_never_raised_nor_dtr_to_a_usb_bridge(plugged_in, mocker, bridge, dtr):
    plugged_in.append(ftdi(bridge, "OURS", "1-1"))
    mocker.patch("irsctl_drivers.boards.serial_port.sys", platform="win32")
    lines_on_opening, handle = [], mocker.patch("serial.serial_for_url").return_value
    handle.dtr = handle.rts = True
    handle.open.side_effect = lambda: lines_on_opening.append((handle.dtr, handle.rts))
    with port_at("COM3") as port:
        port.open()
    assert lines_on_opening == [(dtr, False)]
