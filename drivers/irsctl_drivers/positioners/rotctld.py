"""Any rotator that Hamlib drives, through its daemon rotctld."""

import contextlib
import re
import socket
import time
from collections.abc import Iterator

from irsctl_drivers.interfaces import DeviceError, Identity, SetupError
from irsctl_drivers.positioners.angles import check_angle, parse_angle
from irsctl_drivers.waiting import check_timeout, interruptibly

_ADDRESS = re.compile(r"(?P<host>[A-Za-z0-9][\w.-]{0,252}|\[[\w:.%]+\])(:(?P<port>\d{1,5}))?", re.ASCII)
_REPORT = re.compile(r"RPRT (-?\d{1,4})", re.ASCII)
_DEFAULT_PORT = 4533
_MAX_LINE_BYTES = 256
_OUT_OF_RANGE = (-1, -17, -21)  # Hamlib's RIG_EINVAL, RIG_EDOM and RIG_ELIMIT
_CAUSES = {
    -4: "the rotator has no such command",
    -5: "the rotator did not answer rotctld",
    -6: "rotctld lost the rotator's port",
    -8: "the rotator broke its protocol",
    -9: "the rotator rejected it",
    -11: "the rotator has no such command",
}


class Rotctld:
    """Turns in azimuth only. The surfaces face forward when the rotator reads `zero_deg`.

    Hamlib sets both axes at once, so the elevation goes to `elevation_deg`, or stays as it was found.
    """

    emulator = "irsctl_drivers.emulators.turntables:RotctldEmulator"

    def __init__(
        self,
        *,
        address: str,
        timeout_s: float = 5.0,
        zero_deg: float = 0.0,
        elevation_deg: float | None = None,
    ) -> None:
        parts = _ADDRESS.fullmatch(address)
        port = int(parts["port"] or _DEFAULT_PORT) if parts else 0
        if not parts or not 0 < port < 65536:
            raise ValueError(
                f"address = {address[:80]!r} is not a host and a port. Give rotctld's, such as "
                f'"127.0.0.1:{_DEFAULT_PORT}".'
            )
        self.address = f"{parts['host']}:{port}"
        self._server = (parts["host"].strip("[]"), port)
        self._timeout_s = check_timeout(timeout_s)
        self._zero_deg = check_angle("zero_deg", zero_deg)
        self._elevation_deg = None if elevation_deg is None else check_angle("elevation_deg", elevation_deg)
        self._socket: socket.socket | None = None
        self._received = b""
        self._held = False

    def open(self) -> Identity:
        self._disconnect()
        self._held = True
        elevation_deg = self._position()[1]
        if self._elevation_deg is None:
            self._elevation_deg = elevation_deg
        return {"model": "Hamlib rotctld", "elevation_deg": f"{self._elevation_deg:g}"}

    def close(self) -> None:
        self._held = False
        self._disconnect()

    def move(self, azimuth_deg: float) -> None:
        wanted_deg = check_angle("azimuth", azimuth_deg) + self._zero_deg
        command = f"P {wanted_deg:z.3f} {self._elevation_deg or 0:z.3f}"
        code = self._command(command)
        if code in _OUT_OF_RANGE:
            raise SetupError(
                f"The rotator at {self.address} refused {command} (RPRT {code}), which is outside its range. "
                "Scan other angles; if it counts from 0 to 360, set zero_deg = 180 and mount the surface so."
            )
        self._require_success(command, code)

    def azimuth(self) -> float:
        return self._position()[0] - self._zero_deg

    def stop(self) -> None:
        # The connection may have died with the table still turning: the second try has a new one.
        with contextlib.suppress(DeviceError):
            return self._require_success("S", self._command("S"))
        return self._require_success("S", self._command("S"))

    def _position(self) -> tuple[float, float]:
        """Return the rotator's own azimuth and elevation."""
        with self._exchange("p"):
            first = self._read_line()
            if report := _REPORT.fullmatch(first):
                self._require_success("p", int(report[1]))
            return parse_angle(first), parse_angle(self._read_line())

    def _command(self, command: str) -> int:
        """Send a command and return its code, which is 0 for success."""
        with self._exchange(command):
            reply = self._read_line()
            if report := _REPORT.fullmatch(reply):
                return int(report[1])
            raise ValueError(f"it answered {reply[:40]!r}")

    def _require_success(self, command: str, code: int) -> None:
        if code:
            raise DeviceError(
                f"rotctld at {self.address} answered {command} with RPRT {code}: "
                f"{_CAUSES.get(code, 'an error of Hamlib')}. Check the rotator's cable and power."
            )

    @contextlib.contextmanager
    def _exchange(self, command: str) -> Iterator[None]:
        """Send `command`. Any failure drops the connection, as a late reply would answer the next one."""
        if not self._held:
            raise DeviceError(f"The rotator at {self.address} is not open. Open it before sending {command}.")
        try:
            if self._socket is None:
                self._socket = interruptibly(lambda: socket.create_connection(self._server, self._timeout_s))
            self._socket.sendall(f"{command}\n".encode())
            yield
            if self._received.strip():
                raise ValueError("it sent more than one reply")
        except (OSError, ValueError) as error:
            self._disconnect()
            raise DeviceError(
                f"rotctld at {self.address} failed on {command} ({error}). "
                "Check that rotctld runs at that address."
            ) from error
        except BaseException:
            self._disconnect()
            raise

    def _read_line(self) -> str:
        deadline, connection = time.perf_counter() + self._timeout_s, self._socket
        assert connection is not None
        while b"\n" not in self._received:
            if len(self._received) > _MAX_LINE_BYTES or time.perf_counter() > deadline:
                raise OSError(f"the reply had not ended after {len(self._received)} bytes")
            data = interruptibly(lambda: connection.recv(_MAX_LINE_BYTES))
            if not data:
                raise OSError("it closed the connection")
            self._received += data
        line, _, self._received = self._received.partition(b"\n")
        return line.decode("ascii", "replace").strip()

    def _disconnect(self) -> None:
        if self._socket is not None:
            self._socket.close()
        self._socket, self._received = None, b""
