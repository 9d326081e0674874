"""A driver joined to its emulator, or to a script of exact commands and replies."""

import threading
from contextlib import closing, contextmanager
from dataclasses import dataclass

import numpy as np

from irsctl_drivers.boards.irsctl_board import IrsctlBoard
from irsctl_drivers.boards.opensourceris import OpenSourceRis
from irsctl_drivers.emulators.boards import IrsctlBoardEmulator, OpenSourceRisEmulator
from irsctl_drivers.emulators.faults import Faults
from irsctl_drivers.emulators.serial_ends import SocketEnd

DRIVERS = {"opensourceris": OpenSourceRis, "irsctl": IrsctlBoard}
EMULATORS = {"opensourceris": OpenSourceRisEmulator, "irsctl": IrsctlBoardEmulator}


@dataclass
class Rig:
    kind: str
    shape: dict
    emulator: object
    faults: Faults
    latched: list

    def driver(self, **settings):
        return closing(DRIVERS[self.kind](**{"port": self.emulator.port, **self.shape, **settings}))

    @contextmanager
    def opened(self, **settings):
        with self.driver(**{"timeout_s": 10, **settings}) as board:
            board.open()
            yield board

    def patterns(self, count):
        size = (count, self.shape["rows"] * self.shape["columns"])
        return list(np.random.default_rng(0).integers(2 ** self.shape["bits"], size=size, dtype=np.uint8))

    def bytes_for(self, action, *arguments):
        """Bytes on the wire, both ways together."""
        before = self.emulator.bytes_received + self.emulator.bytes_sent
        action(*arguments)
        return self.emulator.bytes_received + self.emulator.bytes_sent - before


@contextmanager
def rig(kind, rows=16, columns=16, bits=1, **options):
    latched, faults = [], Faults()
    size = (rows, columns, bits) if kind == "irsctl" else (rows, columns)
    options = {"deaf_s": 0.05, "reboot_s": 0.01, "unplugged_s": 0.02} | options
    with EMULATORS[kind](*size, latched.append, faults, **options) as emulator:
        yield Rig(kind, {"rows": rows, "columns": columns, "bits": bits}, emulator, faults, latched)


@contextmanager
def scripted(pairs):
    """A port that expects exactly these commands, in order, and gives these replies.

    A driver that calls again while it waits for the first reply is forgiven.
    """
    end, heard, done = SocketEnd(), bytearray(), threading.Event()

    def serve():
        left, first_call = list(pairs), pairs[0][0]
        while not done.is_set():
            heard.extend(end.receive(0.01) or b"")
            while len(left) == len(pairs) - 1 and heard.startswith(first_call):
                del heard[: len(first_call)]
            while left and heard.startswith(left[0][0]):
                command, reply = left.pop(0)
                del heard[: len(command)]
                end.send(reply)
        heard.extend(b"".join(b"never sent: " + command for command, _ in left))

    thread = threading.Thread(target=serve)
    thread.start()
    try:
        yield end.port
    finally:
        done.set()
        thread.join()
        end.close()
    assert heard == b""
