"""Any rotator that Hamlib drives, through its daemon rotctld."""

import contextlib
import re
import socket
import time
from collections.abc import Iterator

from irsctl_drivers.interfaces import DeviceError, Identity, SetupError
from irsctl_drivers.positioners.angles import apart_deg, check_angle, parse_angle
from irsctl_drivers.positioners.hamlib import Rotator, described_rotator
from irsctl_drivers.waiting import check_timeout, interruptibly

_ADDRESS = re.compile(r"(?P<host>[A-Za-z0-9][\w.-]{0,252}|\[[\w:.%]+\])(:(?P<port>\d{1,5}))?", re.ASCII)
_REPORT = re.compile(r"RPRT (-?\d{1,4})", re.ASCII)
_DEFAULT_PORT = 4533
_MAX_LINE_BYTES, _MAX_LINES = 1024, 200
_OUT_OF_RANGE = (-1, -17, -21)  # Hamlib's RIG_EINVAL, RIG_EDOM and RIG_ELIMIT
_NO_SUCH_COMMAND = (-4, -11)  # RIG_ENIMPL and RIG_ENAVAIL
_ELEVATION_SLACK_DEG = 5.0  # a sensor may read so far beyond the end stop; more is no error of the sensor
_REST_S, _REST_TRIES = 0.5, 6  # a table whose angle holds for so long is at rest; it may coast for a few
_CAUSES = {
    -5: "the rotator did not answer rotctld",
    -6: "rotctld lost the rotator's port",
    -8: "the rotator broke its protocol",
    -9: "the rotator rejected it",
}


class Rotctld:
    """Turns in azimuth only. The surfaces face forward when the rotator reads `zero_deg`.

    Hamlib sets both axes at once, so the elevation goes to `elevation_deg`, or stays as it was found.
    `range_deg` replaces the range of azimuths that Hamlib's model has, in the rotator's own angles.
    """

    emulator = "irsctl_drivers.emulators.turntables:RotctldEmulator"

    def __init__(
        self,
        *,
        address: str,
        timeout_s: float = 5.0,
        zero_deg: float = 0.0,
        elevation_deg: float | None = None,
        range_deg: tuple[float, float] | None = None,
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
        if range_deg and check_angle("range_deg", range_deg[0]) >= check_angle("range_deg", range_deg[1]):
            raise ValueError(
                f"range_deg = {list(range_deg)} leaves no room to turn. Give the lower end first."
            )
        self._range_deg, self._elevation_given = range_deg, elevation_deg is not None
        self._rotator = Rotator()
        self._goal_deg: float | None = None  # the last azimuth sent
        self._socket: socket.socket | None = None
        self._received = b""
        self._held = False

    def open(self) -> Identity:
        self._disconnect()
        self._held = True
        elevation_deg = self._position()[1]
        if self._elevation_deg is None:
            self._elevation_deg = elevation_deg
        try:
            self._rotator = described_rotator(self._dump("state"), self._dump("caps"), self._zero_deg)
        except (DeviceError, ValueError):
            self._position()  # a program that imitates rotctld may lack the dumps, but must still answer
        model = {"hamlib_model": str(self._rotator.model)} if self._rotator.model else {}
        return {"model": "Hamlib rotctld", **model, "elevation_deg": f"{self._elevation_deg:g}"}

    def close(self) -> None:
        self._held = False
        self._disconnect()

    def check_reach(self, azimuth_deg: float) -> None:
        low_deg, high_deg = self._range_deg or self._rotator.azimuths_deg
        if not low_deg <= (own_deg := self._own(azimuth_deg)) <= high_deg:
            middle_deg = min((low_deg + high_deg) / 2, low_deg + 180)
            raise SetupError(
                f"An azimuth of {azimuth_deg:g} degrees is {own_deg:g} on the rotator at {self.address}, "
                f"which is outside its range, {low_deg:g} to {high_deg:g}. Beyond that it refuses, or goes "
                f"the long way round. Scan other angles, or set zero_deg = {middle_deg:g} and mount the "
                "surface to face forward there. If its end stops lie elsewhere, give them as range_deg."
            )

    def move(self, azimuth_deg: float) -> None:
        self.check_reach(azimuth_deg)
        self._head_for(self._own(azimuth_deg))

    def azimuth(self) -> float:
        return self._position()[0] - self._zero_deg

    def stop(self) -> None:
        # The connection may have died with the table still turning: the second try has a new one.
        with contextlib.suppress(DeviceError):
            if self._command("S") == 0:
                return
        if (code := self._command("S")) in _NO_SUCH_COMMAND:
            self._hold()
        else:
            self._require_success("S", code)

    def _own(self, azimuth_deg: float) -> float:
        return round(check_angle("azimuth", azimuth_deg) + self._zero_deg, 3)

    def _head_for(self, own_deg: float) -> None:
        self._goal_deg, elevation_deg = own_deg, self._elevation_deg or 0.0
        command = f"P {own_deg:z.3f} {elevation_deg:z.3f}"
        code = self._command(command)
        if code not in _OUT_OF_RANGE:
            return self._require_success(command, code)
        low_deg, high_deg = self._rotator.elevations_deg
        if low_deg <= elevation_deg <= high_deg:
            raise SetupError(
                f"The rotator at {self.address} refused {command} (RPRT {code}), which is outside its range. "
                "Scan other angles, or change zero_deg; if it is the elevation, give elevation_deg."
            )
        end_deg = min(low_deg, high_deg, key=lambda each_deg: apart_deg(each_deg, elevation_deg))
        misread = low_deg == high_deg or apart_deg(end_deg, elevation_deg) <= _ELEVATION_SLACK_DEG
        if self._elevation_given or not misread:
            raise SetupError(
                f"The rotator at {self.address} takes elevations of {low_deg:g} to {high_deg:g} degrees, and "
                f"{'elevation_deg is' if self._elevation_given else 'reports'} {elevation_deg:g}. Set "
                "elevation_deg within that range; the rotator then goes there with its first turn."
            )
        self._elevation_deg = end_deg
        return self._head_for(own_deg)

    def _hold(self) -> None:
        """Halt a rotator that has no stop command, by sending it to where it is."""
        own_deg = self._position()[0]
        if self._goal_deg is not None and apart_deg(own_deg, self._goal_deg) < 1:  # most report whole degrees
            return
        with contextlib.suppress(SetupError):
            self._head_for(own_deg - 360 if own_deg > self._rotator.azimuths_deg[1] else own_deg)
        for _ in range(_REST_TRIES):
            time.sleep(_REST_S)
            before_deg, own_deg = own_deg, self._position()[0]
            if own_deg == before_deg:
                return
        self._goal_deg = None
        raise DeviceError(
            f"The rotator at {self.address} has no stop command, and keeps turning when it is sent to "
            "where it is. Switch it off."
        )

    def _position(self) -> tuple[float, float]:
        """Return the rotator's own azimuth and elevation."""
        with self._exchange("p"):
            first = self._read_line()
            if report := _REPORT.fullmatch(first):
                if int(report[1]) in _NO_SUCH_COMMAND:
                    raise SetupError(
                        f"The rotator at {self.address} cannot report its position, so nothing would show "
                        "that it has arrived. Start rotctld with a model that can, such as EasycommII for "
                        'EasycommI; or set driver = "manual", and turn it with rotctl when asked.'
                    )
                self._require_success("p", int(report[1]))
            return parse_angle(first), parse_angle(self._read_line())

    def _dump(self, what: str) -> dict[str, str]:
        """Return the named values of a dump; none if there is no such dump."""
        values: dict[str, str] = {}
        with self._exchange(f"+\\dump_{what}"):  # with the "+", every release of Hamlib ends it with RPRT
            for _ in range(_MAX_LINES):
                if _REPORT.fullmatch(line := self._read_line()):
                    return values
                key, _, value = line.partition(":")
                values[key] = value.strip()
            raise ValueError("the reply has no end")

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
            cure = (
                "Check that rotctld runs at that address; it ends at once if the rotator's port is missing."
            )
            if self._socket and isinstance(error, TimeoutError):
                cure = f"It is running, so if the rotator is slow, raise timeout_s from {self._timeout_s:g}."
            elif self._socket and isinstance(error, ConnectionError):
                cure = (
                    "It does that when it loses the rotator. Check the rotator's cable and power, and then "
                    "restart rotctld."
                )
            self._disconnect()
            raise DeviceError(f"rotctld at {self.address} failed on {command} ({error}). {cure}") from error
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
                raise ConnectionError("it closed the connection")
            self._received += data
        line, _, self._received = self._received.partition(b"\n")
        return line.decode("ascii", "replace").strip()

    def _disconnect(self) -> None:
        if self._socket is not None:
            self._socket.close()
        self._socket, self._received = None, b""
