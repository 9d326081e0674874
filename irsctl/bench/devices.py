"""Connecting to a bench's devices, and letting go of them whatever happens."""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from irsctl.bench.locks import holding
from irsctl.bench.signals import interruptible, uninterrupted
from irsctl.config.file import BenchFile
from irsctl.config.validation import DeviceSpec
from irsctl_drivers.interfaces import (
    Device,
    DeviceError,
    Identity,
    Positioner,
    Receiver,
    SetupError,
    Shared,
    Surface,
    Transmitter,
)

BENCH_FILE = "bench file"  # the key in `shared` under which the sim drivers find their room's description
ON_TURNED = "on turned"  # in `shared`: a function that is told each angle at which the table has arrived
_SILENCE_PATIENCE_S = 3.0

Driver = TypeVar("Driver", bound=Device, covariant=True)


@dataclass(eq=False)
class Connection(Generic[Driver]):
    spec: DeviceSpec[Any]
    driver: Driver
    identity: Identity = field(default_factory=dict)
    fault: Exception | None = None  # why it could not be opened

    def reopen(self) -> None:
        self.driver.close()
        self.identity = self.driver.open()


@dataclass(frozen=True, eq=False)
class Devices:
    """The devices that one command uses."""

    bench: BenchFile
    surfaces: list[Connection[Surface]]
    receivers: list[Connection[Receiver]]
    transmitter: Connection[Transmitter] | None
    positioner: Connection[Positioner] | None = None
    shared: Shared = field(default_factory=dict)  # what the drivers of one bench have in common

    @property
    def all(self) -> list[Connection[Device]]:
        optional: list[Connection[Device] | None] = [self.positioner, self.transmitter]
        return [*self.surfaces, *self.receivers, *filter(None, optional)]

    @property
    def users(self) -> list[str]:
        return [receiver.spec.name for receiver in self.receivers]

    @property
    def units(self) -> list[str]:
        return [receiver.driver.unit for receiver in self.receivers]

    @property
    def antennas(self) -> int:
        return self.transmitter.driver.antennas if self.transmitter else 1

    def silence(self) -> None:
        """Switch the carrier off, reconnecting if need be; a DeviceError if it may still be on."""
        if self.transmitter is None:
            return None
        deadline, lost = time.monotonic() + min(self.bench.patience_s, _SILENCE_PATIENCE_S), False
        with uninterrupted():
            while True:
                try:
                    if lost:
                        self.transmitter.reopen()
                    return self.transmitter.driver.stop()
                except DeviceError as error:
                    if lost and time.monotonic() >= deadline:
                        raise DeviceError(
                            f"THE CARRIER MAY STILL BE ON. Run `irsctl safe`, or unplug it. {error}"
                        ) from error
                    time.sleep(0.1 * lost)
                    lost = True

    def require_all(self) -> None:
        """Raise one error that lists every device that could not be opened."""
        failed = [each for each in self.all if each.fault]
        if failed:
            lines = {str(each.fault): each.spec.place for each in reversed(failed)}
            kind = DeviceError if any(type(each.fault) is DeviceError for each in failed) else SetupError
            message = "\n".join(f"[{place}] {fault}" for fault, place in reversed(lines.items()))
            raise kind(message) from failed[0].fault


def _build(bench: BenchFile, users: Sequence[str], transmit: bool, turn: bool) -> Devices:
    shared: Shared = {BENCH_FILE: bench}
    context = {"frequency_hz": bench.frequency_hz, "shared": shared}

    def connection(spec: DeviceSpec[Any], **shape: int) -> Connection[Any]:
        named = {"name": spec.name} if spec.simulated else {}
        return Connection(spec, spec.build(**context, **named, **shape))

    return Devices(
        bench,
        [
            connection(each, rows=each.table.rows, columns=each.table.columns, bits=each.table.bits)
            for each in bench.surfaces
        ],
        [connection(each) for each in bench.named_users(users)],
        connection(bench.transmitter) if bench.transmitter and transmit else None,
        connection(bench.positioner) if bench.positioner and turn else None,
        shared,
    )


def _close(connections: list[Connection[Device]]) -> None:
    with uninterrupted():
        for each in reversed(connections):  # the transmitter first
            each.driver.close()


@contextmanager
def connected(
    bench: BenchFile, command: str, users: Sequence[str] = (), transmit: bool = True, turn: bool = False
) -> Iterator[Devices]:
    """Lock and open the surfaces, `users` and, as asked, the transmitter and the positioner.

    Nothing is transmitted or turned yet. A device that cannot be opened has its `fault` set, so that all
    of them can be reported at once.
    """
    devices = _build(bench, users, transmit, turn)
    with interruptible(), ExitStack() as stack:
        held = {""}
        for each in devices.all:
            try:
                if each.driver.address not in held:
                    stack.enter_context(holding(each.driver.address, command))
                    held.add(each.driver.address)
            except DeviceError as error:
                each.fault = error
        ours = [each for each in devices.all if not each.fault]
        stack.callback(_close, ours)
        for each in ours:
            try:
                each.identity = each.driver.open()
            except (DeviceError, ImportError) as error:
                each.fault = error
        yield devices
