"""A serial port whose every wait is bounded and whose every failure is a DeviceError."""

import errno
import math
import sys
import time
from contextlib import suppress

import serial

from irsctl_drivers.boards import usb_ports
from irsctl_drivers.interfaces import DeviceError, SetupError

if sys.platform == "win32":
    _PORT_ERRORS: tuple[type[Exception], ...] = (OSError,)
else:
    import termios

    _PORT_ERRORS = (OSError, termios.error)  # the latter, raised on an unplug, is no OSError

# Short, so that Ctrl-C is heard on Windows. Fixed, as changing pyserial's time-out reconfigures the port.
_POLL_S = 0.02
_READ_BYTES = 4096  # at a time: a serial driver's usual buffer
_REPLUG_WAIT_S = 3.0  # for the system to enumerate a USB adapter again
# A shorter wait notices a lost command sooner; a longer one bears a busy computer or a network link.
_MIN_REPLY_WAIT_S, _MAX_REPLY_WAIT_S = 0.15, 1.0


class SerialPort:
    """A port named by its device or a pyserial URL. With no `timeout_s`, time-outs adapt to the link."""

    def __init__(self, name: str, baud_rate: int, timeout_s: float | None) -> None:
        if not name.strip():
            raise ValueError('port is empty. Give a serial port, such as "/dev/ttyUSB0" or "COM3".')
        if not 300 <= baud_rate <= 12_000_000:
            raise ValueError(f"baud_rate is {baud_rate}. Give the firmware's, from 300 to 12,000,000.")
        if timeout_s is not None and not (math.isfinite(timeout_s) and 0 < timeout_s <= 600):
            raise ValueError(f"timeout_s is {timeout_s}. Give up to 600 seconds, or leave it out.")
        self.name = name
        self.baud_rate = baud_rate
        self._timeout_s = timeout_s
        self._reply_wait_s = _MAX_REPLY_WAIT_S
        self._serial: serial.Serial | None = None
        self._opened_before = False
        self._usb: usb_ports.UsbPort | None = None
        self._other_usb: list[usb_ports.UsbPort] = []

    @property
    def is_open(self) -> bool:
        return self._serial is not None

    def open(self) -> None:
        """Open the port. If it was open before, give a replugged board a moment to come back."""
        self.close()
        deadline = time.perf_counter() + _REPLUG_WAIT_S
        while True:
            try:
                self._connect(self._present_name())
                break
            except ValueError as error:
                raise SetupError(f"Cannot open {self.name}: {error}. Check port and baud_rate.") from error
            except _PORT_ERRORS as error:
                if not self._opened_before:
                    raise SetupError(self._explain(error)) from error
                if time.perf_counter() > deadline:
                    raise DeviceError(self._explain(error)) from error
                time.sleep(_POLL_S)
        self._opened_before = True

    def close(self) -> None:
        port, self._serial = self._serial, None
        if port is not None:
            with suppress(*_PORT_ERRORS):
                port.close()

    def send(self, data: bytes) -> None:
        try:
            self._opened().write(data)
        except _PORT_ERRORS as error:
            raise self._lost(error) from error

    def receive(self) -> bytes:
        """Return the bytes that have arrived, if any, after waiting briefly for a first one."""
        port = self._opened()
        try:
            first = port.read(1)
            return first + self._read_waiting(port) if first else b""
        except _PORT_ERRORS as error:
            raise self._lost(error) from error

    def wire_time_s(self, byte_count: int) -> float:
        return 10 * byte_count / self.baud_rate

    def time_allowed_s(self, byte_count: int) -> float:
        """Return how long an exchange of so many bytes, both ways together, may take."""
        return self.wire_time_s(byte_count) + (self._timeout_s or self._reply_wait_s)

    def note_delay(self, delay_s: float) -> None:
        """Adapt the time-out to an exchange's delay, so that a lost command costs little on a fast link."""
        wanted_s = max(0.9 * self._reply_wait_s, 4 * delay_s, _MIN_REPLY_WAIT_S)
        self._reply_wait_s = min(wanted_s, _MAX_REPLY_WAIT_S)

    def _present_name(self) -> str:
        if "://" in self.name:
            return self.name
        if self._usb is not None:
            name = usb_ports.find_again(self._usb, self.name, usb_ports.usb_ports(), self._other_usb)
            if name is None:
                raise OSError(errno.ENODEV, "its USB adapter has not come back")
            return name
        ports = usb_ports.usb_ports()
        self._usb = usb_ports.named(self.name, ports)
        self._other_usb = [port for port in ports if port != self._usb]
        return self.name

    def _connect(self, name: str) -> None:
        port = serial.serial_for_url(name, self.baud_rate, timeout=_POLL_S, exclusive=True, do_not_open=True)
        if not name.lower().startswith("rfc2217://"):  # which refuses a write time-out
            port.write_timeout = self.wire_time_s(_READ_BYTES) + _MAX_REPLY_WAIT_S
        if sys.platform == "win32":
            # RTS can hold an ESP32 in reset. An Uno resets as DTR rises, but a chip with USB of its own,
            # such as a Leonardo's, sends nothing without DTR.
            port.rts = False
            port.dtr = not (self._usb and self._usb.ignores_dtr)
        port.open()
        self._serial = port
        _keep_dtr_on_close(port)
        # An FTDI adapter otherwise holds each reply for 16 ms. Other ports refuse in many ways.
        with suppress(AttributeError, NotImplementedError, ValueError, *_PORT_ERRORS):
            port.set_low_latency_mode(True)

    def _read_waiting(self, port: serial.Serial) -> bytes:
        if not self.name.lower().startswith("socket://"):
            return bytes(port.read(min(port.in_waiting, _READ_BYTES)))
        # A socket's in_waiting is only ever 0 or 1, but its time-out is free to change.
        port.timeout = 0
        try:
            return bytes(port.read(_READ_BYTES))
        finally:
            port.timeout = _POLL_S

    def _opened(self) -> serial.Serial:
        if self._serial is None:
            raise DeviceError(f"{self.name} is not open. Check the board's cable, then open it again.")
        return self._serial

    def _lost(self, error: Exception) -> DeviceError:
        self.close()  # a name still held open is not given back to the replugged board
        return DeviceError(f"Lost the board on {self.name} ({error}). Check its USB cable.")

    def _explain(self, error: Exception) -> str:
        code = getattr(error, "errno", None)
        if code in (errno.EAGAIN, errno.EBUSY) or "Access is denied" in str(error):
            return f"{self.name} is in use by another program. Close that program or serial monitor."
        if code == errno.EACCES:
            return f"No permission for {self.name}. Run `sudo usermod -aG dialout $USER` and log in again."
        if "://" in self.name:
            return f"Cannot open {self.name} ({error}). Check the URL, and that its server is running."
        cause = "there is no such port" if code == errno.ENOENT else error
        return (
            f"Cannot open {self.name}: {cause}. Plug the board in, or set port to one that "
            "`python -m serial.tools.list_ports` shows."
        )


def _keep_dtr_on_close(port: serial.SerialBase) -> None:
    """Leave DTR high on closing, so that the next opening does not reset an Arduino."""
    if sys.platform != "win32" and isinstance(port, serial.Serial):
        with suppress(*_PORT_ERRORS):
            settings = termios.tcgetattr(port.fileno())
            settings[2] &= ~termios.HUPCL
            termios.tcsetattr(port.fileno(), termios.TCSANOW, settings)
