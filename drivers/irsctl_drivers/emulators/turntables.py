"""Emulated turntables: Hamlib's rotctld, and a controller that takes the commands of a bench file."""

import math
import re
import socket
import threading
import time
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self

from irsctl_drivers.emulators.faults import Faults
from irsctl_drivers.emulators.site import Site
from irsctl_drivers.emulators.tcp import HOST, LoopbackServer, lines_from

_REAL_SPEED_DEG_S = 6.0  # that of Hamlib's dummy rotator
_QUICK_SPEED_DEG_S = 360.0  # spares the user's time, yet a reading taken before arrival is still wrong
_EXAMPLE_COMMANDS = {"move": "SK {azimuth_deg}", "position_query": "CP?", "stop": "ST"}


class _Turntable(LoopbackServer):
    """Turns at a steady speed. It reports its angle to `on_turn` whenever it takes a command."""

    range_deg = (-180.0, 450.0)
    FAULTS: ClassVar[dict[str, str]] = {
        "table-stall": "the table stops halfway through a turn, until it is sent again",
        "table-garbled": "the reply to a query of the angle is no number",
        "table-closed-port": "the controller drops the connection in place of answering a query",
    }

    def __init__(
        self,
        on_turn: Callable[[float], None] = lambda azimuth_deg: None,
        faults: Faults | None = None,
        speed_deg_s: float = _QUICK_SPEED_DEG_S,
        start_deg: float = 0.0,
    ) -> None:
        super().__init__()
        self.faults = faults or Faults()
        self._on_turn, self._speed_deg_s = on_turn, speed_deg_s
        self._from_deg = self._to_deg = start_deg
        self._set_off_at = time.perf_counter()
        self._lock = threading.Lock()

    @property
    def azimuth_deg(self) -> float:
        turn_deg = self._to_deg - self._from_deg
        done_deg = self._speed_deg_s * (time.perf_counter() - self._set_off_at)
        return (
            self._to_deg if done_deg >= abs(turn_deg) else self._from_deg + math.copysign(done_deg, turn_deg)
        )

    @staticmethod
    def _wiring(site: Site) -> dict[str, Any]:
        zero_deg = site.keys.get("zero_deg", 0.0)
        return {
            "on_turn": lambda azimuth_deg: site.room.turn(azimuth_deg - zero_deg),
            "faults": site.faults,
            "speed_deg_s": _REAL_SPEED_DEG_S if site.real_time else _QUICK_SPEED_DEG_S,
            "start_deg": zero_deg,
        }

    def serve(self, connection: socket.socket) -> None:
        for line in lines_from(connection):
            with self._lock:
                reply = self._answer(line)
            connection.sendall(reply.encode())

    @abstractmethod
    def _answer(self, line: str) -> str:
        """Carry out one command, and return the text to send, if any."""

    def _head_for(self, azimuth_deg: float) -> bool:
        """Start a turn. Returns False if the angle is out of range."""
        if not self.range_deg[0] <= azimuth_deg <= self.range_deg[1]:
            return False
        self._halt()
        self._to_deg = (self._from_deg + azimuth_deg) / 2 if self.faults.fires("table-stall") else azimuth_deg
        return True

    def _halt(self) -> None:
        self._from_deg = self._to_deg = self.azimuth_deg
        self._set_off_at = time.perf_counter()
        self._on_turn(self._to_deg)

    def _report(self) -> str:
        if self.faults.fires("table-closed-port"):
            raise ConnectionAbortedError
        azimuth_deg = self.azimuth_deg
        self._on_turn(azimuth_deg)
        return "?" if self.faults.fires("table-garbled") else f"{azimuth_deg:.2f}"


class RotctldEmulator(_Turntable):
    elevation_deg = 0.0
    model = 1  # Hamlib's dummy

    @property
    def address(self) -> str:
        return f"{HOST}:{self.port}"

    @classmethod
    def serve_at(cls, site: Site) -> Self:
        table = cls(**cls._wiring(site))
        site.keys["address"] = site.stack.enter_context(table).address
        return table

    def _answer(self, line: str) -> str:
        match line.split():
            case ["p"]:
                return f"{self._report()}\n{self.elevation_deg:.2f}\n"
            case ["+\\dump_state"]:
                return (
                    f"dump_state:\nRotor Model: {self.model}\nMinimum Azimuth: {self.range_deg[0]:f}\n"
                    f"Maximum Azimuth: {self.range_deg[1]:f}\nMinimum Elevation: 0.000000\n"
                    "Maximum Elevation: 90.000000\nSouth Zero: 0\ndone\nRPRT 0\n"
                )
            case ["S"]:
                self._halt()
                return "RPRT 0\n"
            case ["P", azimuth, elevation] if self._head_for(_number(azimuth)):
                self.elevation_deg = _number(elevation)
                return "RPRT 0\n"
        return "RPRT -1\n"


class TableControllerEmulator(_Turntable):
    """Understands the commands in `keys`, which are those of the VISA positioner, and logs all it gets."""

    def __init__(self, keys: dict[str, Any], **turntable: Any) -> None:
        super().__init__(**turntable)
        self.received: list[str] = []
        self._keys = dict(keys)
        self._move = re.compile(re.escape(keys["move"]).replace(re.escape("{azimuth_deg}"), r"([-+.\de]+)"))
        self._error = 0

    @property
    def resource(self) -> str:
        return f"TCPIP::{HOST}::{self.port}::SOCKET"

    @classmethod
    def serve_at(cls, site: Site) -> Self:
        site.keys.update(_EXAMPLE_COMMANDS | site.keys)
        table = cls(site.keys, **cls._wiring(site))
        site.keys.pop("baud_rate", None)
        site.keys["resource"] = site.stack.enter_context(table).resource
        return table

    def _answer(self, line: str) -> str:
        self.received.append(line)
        keys = {key: text.strip() for key, text in self._keys.items() if isinstance(text, str)}
        end = self._keys.get("read_termination", "\n")
        if line == keys["position_query"]:
            return self._report() + end
        if line == keys.get("identity_query"):
            return "Emulated,Turntable,emulated,1.0" + end
        if line == keys.get("error_query"):
            error, self._error = self._error, 0
            return f"{error}{end}"
        if line == keys["stop"]:
            self._halt()
        elif (move := self._move.fullmatch(line)) and not self._head_for(_number(move[1])):
            self._error = -222
        return "OK" + end if self._keys.get("acknowledges") and line != "*CLS" else ""


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
