"""A turntable controller behind VISA, with its commands given in the bench file."""

import contextlib
from collections.abc import Sequence

from irsctl_drivers.interfaces import DeviceError, Identity
from irsctl_drivers.positioners.angles import check_angle, parse_angle
from irsctl_drivers.visa.connection import Connection, Termination
from irsctl_drivers.visa.profiles import check_command, check_setup, fill
from irsctl_drivers.visa.replies import parse_error


class VisaPositioner:
    """Sends `move` with {azimuth_deg} filled in, and reads the angle back with `position_query`.

    Few controllers follow SCPI, so nothing is sent that the bench file does not give. With
    `acknowledges`, the controller answers every command with a line, which is read and dropped.
    """

    emulator = "irsctl_drivers.emulators.turntables:TableControllerEmulator"

    def __init__(
        self,
        *,
        resource: str,
        move: str,
        position_query: str,
        stop: str,
        setup: Sequence[str] = (),
        identity_query: str = "",
        error_query: str = "",
        acknowledges: bool = False,
        zero_deg: float = 0.0,
        timeout_s: float = 5.0,
        library: str = "",
        baud_rate: int | None = None,
        read_termination: Termination | None = None,
        write_termination: Termination = "\n",
    ) -> None:
        check_setup(setup, placeholders=())
        check_command("move", move, placeholders=("azimuth_deg",))
        others = {"position_query": position_query, "stop": stop, "error_query": error_query}
        for key, command in (others | {"identity_query": identity_query}).items():
            check_command(key, command, placeholders=())
        if "{azimuth_deg}" not in move:
            raise ValueError('move does not hold the angle. Write it like move = "SK {azimuth_deg}".')
        if not (position_query and stop):
            raise ValueError('A table must report its angle and stop. Give both, such as stop = "ST".')
        self._connection = Connection(
            resource, timeout_s, library, identity_query, baud_rate, read_termination, write_termination
        )
        self._move, self._position_query, self._stop = move, position_query, stop
        self._setup, self._error_query, self._acknowledges = tuple(setup), error_query, acknowledges
        self._zero_deg = check_angle("zero_deg", zero_deg)
        self._held = False

    @property
    def address(self) -> str:
        return self._connection.resource

    def open(self) -> Identity:
        self._held = True
        identity = self._connect()
        self.azimuth()  # opening succeeds on a closed port; only a reply proves anything
        return identity or {"model": "VISA turntable"}

    def close(self) -> None:
        self._held = False
        self._connection.close()

    def move(self, azimuth_deg: float) -> None:
        wanted_deg = round(check_angle("azimuth", azimuth_deg) + self._zero_deg, 3)
        self._reconnect()
        self._send(fill(self._move, azimuth_deg=wanted_deg))

    def azimuth(self) -> float:
        self._reconnect()
        return self._connection.ask(self._position_query, parse_angle) - self._zero_deg

    def stop(self) -> None:
        # Writing to a dead connection succeeds, so a query follows, and a second try has a new connection.
        with contextlib.suppress(DeviceError):
            return self._halt()
        return self._halt()

    def _halt(self) -> None:
        self._reconnect()
        self._send(self._stop)
        self.azimuth()

    def _connect(self) -> Identity:
        identity = self._connection.open()
        for command in self._setup:
            self._send(command)
        return identity

    def _reconnect(self) -> None:
        if self._held and not self._connection.is_open:
            self._connect()

    def _send(self, command: str) -> None:
        if self._acknowledges:
            self._connection.ask(command, str)
        else:
            self._connection.send(command)
        if self._error_query and (code := self._connection.ask(self._error_query, parse_error)):
            raise DeviceError(
                f"{self.address} reported error {code} on {command}. Check it and the table's limits."
            )
