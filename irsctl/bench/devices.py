"""Connecting to a bench's devices, and letting go of them whatever happens."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, TypeVar

from irsctl.bench.controls import Controls
from irsctl.bench.locks import heeding, holding, safe_command
from irsctl.bench.signals import (
    before_console_closes,
    in_main_thread,
    interrupt_main_thread,
    interruptible,
    uninterrupted,
)
from irsctl.config.file import BenchFile
from irsctl.config.schema import SurfaceTable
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
    Tunable,
)
from irsctl_units.frequency import format_frequency

BENCH_FILE = "bench file"  # the key in `shared` under which the sim drivers find their room's description
ON_TURNED = "on turned"  # in `shared`: a function that is told each angle at which the table has arrived
STOPPED_BY_SAFE = "`irsctl safe` stopped this run."
MAY_BE_ON = "THE CARRIER MAY STILL BE ON."

_STOP_PATIENCE_S = 3.0  # for reaching a lost transmitter or table at the end; longer delays Ctrl-C
_TUNING_TOLERANCE = 1e-6  # relative; synthesisers round to a few hertz
# How long a run has to end by itself once it is told to. Twice this fits in the 5 s that Windows allows.
_GRACE_S = 1.5

# Whatever a plug-in may raise. Where the bench is being made safe, none of it may cut that short.
ANY_FAULT = (Exception, SystemExit)

Driver = TypeVar("Driver", bound=Device, covariant=True)


def as_device_error(error: BaseException) -> Exception:
    """Return what a driver raised as an error that can be shown, though it may not have been meant as one."""
    if isinstance(error, DeviceError | ImportError | ValueError):
        return error
    fault = DeviceError(f"its driver raised {type(error).__name__}: {error}")
    fault.__cause__ = error
    return fault


@dataclass(eq=False)
class Connection(Generic[Driver]):
    """One device of the bench file, and its driver."""

    spec: DeviceSpec[Any]
    driver: Driver
    context: dict[str, Any] = field(default_factory=dict)  # what the bench gave the driver's constructor
    identity: Identity = field(default_factory=dict)
    fault: Exception | None = None  # why it could not be opened
    retuned_hz: float | None = None  # what `retune` last gave the driver

    def close(self) -> None:
        """Let go of the device, even if its driver breaks the rule that closing never raises."""
        with suppress(*ANY_FAULT):
            self.driver.close()

    def reopen(self) -> None:
        self.close()
        self.identity = self.driver.open()
        if self.retuned_hz is not None:  # a plug-in may have gone back to the frequency that it was built for
            self.tune(self.retuned_hz)

    def tune(self, frequency_hz: float) -> None:
        """Retune and check the read-back. A driver that cannot retune is built and opened anew."""
        if isinstance(self.driver, Tunable):
            actual_hz = self.driver.retune(frequency_hz)
            if not abs(actual_hz - frequency_hz) <= _TUNING_TOLERANCE * frequency_hz:
                raise DeviceError(
                    f"it reads back {format_frequency(actual_hz)} after being tuned to "
                    f"{format_frequency(frequency_hz)}. Check its frequency range."
                )
            self.retuned_hz = frequency_hz
        elif self.spec.takes("frequency_hz") and frequency_hz != self.context["frequency_hz"]:
            context = self.context | {"frequency_hz": frequency_hz}
            driver = self.spec.build(**context)
            self.close()
            self.driver, self.context = driver, context
            self.identity = driver.open()


@dataclass(frozen=True, eq=False)
class Devices:
    """The devices that one command uses."""

    bench: BenchFile
    surfaces: list[Connection[Surface]]
    receivers: list[Connection[Receiver]]
    transmitter: Connection[Transmitter] | None
    positioner: Connection[Positioner] | None = None
    shared: Shared = field(default_factory=dict)  # what the drivers of one bench have in common
    controls: Controls = field(default_factory=Controls)
    stop_requests: list[Path] = field(default_factory=list)  # files that ask this command to stop

    @property
    def all(self) -> list[Connection[Device]]:
        optional: list[Connection[Device] | None] = [self.positioner, self.transmitter]
        return [*self.surfaces, *self.receivers, *filter(None, optional)]

    @property
    def radios(self) -> list[Connection[Device]]:
        """The transmitter, if there is one, and then the receivers."""
        return [self.transmitter, *self.receivers] if self.transmitter else [*self.receivers]

    @property
    def addresses(self) -> set[str]:
        return {each.driver.address for each in self.all} - {""}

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
        if self.transmitter:
            self._stop(self.transmitter, MAY_BE_ON)

    def halt(self) -> None:
        """Stop the table, reconnecting if need be; a DeviceError if it may still be turning."""
        if self.positioner:
            self._stop(self.positioner, "THE TABLE MAY STILL BE TURNING.")

    def _stop(self, device: Connection[Transmitter] | Connection[Positioner], warning: str) -> None:
        deadline, lost = time.perf_counter() + min(self.bench.patience_s, _STOP_PATIENCE_S), False
        with uninterrupted():
            while True:
                try:
                    if lost:
                        device.reopen()
                    return device.driver.stop()
                except ANY_FAULT as error:
                    if lost and time.perf_counter() >= deadline:
                        cure = f"Run {safe_command(self.bench.path)}, or unplug it."
                        raise DeviceError(f"{warning} {cure} {as_device_error(error)}") from error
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


def build_connection(bench: BenchFile, spec: DeviceSpec[Any], shared: Shared) -> Connection[Any]:
    """Return one device's driver, not yet opened. `shared` is the same for the drivers of one command."""
    shared.setdefault(BENCH_FILE, bench)
    context: dict[str, Any] = {"frequency_hz": bench.frequency_hz, "shared": shared}
    if spec.simulated:
        context["name"] = spec.name
    if isinstance(spec.table, SurfaceTable):
        context |= {"rows": spec.table.rows, "columns": spec.table.columns, "bits": spec.table.bits}
    return Connection(spec, spec.build(**context), context)


def build_devices(
    bench: BenchFile, users: Sequence[str] = (), transmit: bool = True, turn: bool = False
) -> Devices:
    """Return unopened drivers for the surfaces, `users` and, as asked, the transmitter and the positioner."""
    shared: Shared = {}
    return Devices(
        bench,
        [build_connection(bench, each, shared) for each in bench.surfaces],
        [build_connection(bench, each, shared) for each in bench.named_users(users)],
        build_connection(bench, bench.transmitter, shared) if bench.transmitter and transmit else None,
        build_connection(bench, bench.positioner, shared) if bench.positioner and turn else None,
        shared,
    )


def _close(connections: list[Connection[Device]]) -> None:
    with uninterrupted():
        for each in reversed(connections):  # the transmitter first
            each.close()


@contextmanager
def opened(
    devices: Devices, command: str, force_stop: Callable[[], None], grace_s: float = _GRACE_S
) -> Iterator[None]:
    """Lock and open `devices`. Nothing is transmitted or turned yet.

    A device that cannot be opened has its `fault` set, so that all of them can be reported at once.
    When `irsctl safe` asks, or the console closes, the run is stopped through its controls. If it does not
    end within `grace_s`, `force_stop` is called from another thread.
    """
    ended = threading.Event()

    def stop(reason: str) -> None:
        devices.controls.stop(reason)
        if not ended.wait(grace_s):
            force_stop()

    def console_closes() -> None:
        threading.Thread(target=stop, args=["The console was closed."], daemon=True).start()
        if not ended.wait(2 * _GRACE_S) and devices.transmitter:
            with suppress(*ANY_FAULT):  # the run hangs in another device, and the program is about to die
                devices.transmitter.driver.stop()

    with ExitStack() as stack:
        stack.callback(ended.set)
        stack.enter_context(before_console_closes(console_closes))
        held = {""}
        for each in reversed(devices.all):  # a transmitter before the receivers that share its address
            try:
                if each.driver.address not in held:
                    switched = not (each.spec.simulated or each in devices.receivers)
                    lock = holding(each.driver.address, command, devices.bench.path, switched)
                    devices.stop_requests.append(stack.enter_context(lock))
                    held.add(each.driver.address)
            except DeviceError as error:
                each.fault = error
        stack.enter_context(heeding(devices.stop_requests, lambda: stop(STOPPED_BY_SAFE)))
        ours = [each for each in devices.all if not each.fault]
        stack.callback(_close, ours)
        for each in ours:
            try:
                each.identity = each.driver.open()
            except ANY_FAULT as error:
                each.fault = as_device_error(error)
        yield


@contextmanager
def in_use(devices: Devices, command: str) -> Iterator[Devices]:
    """Open a command's devices, and end it with KeyboardInterrupt on any ending signal."""
    force_stop = interrupt_main_thread if in_main_thread() else lambda: None
    with interruptible(), opened(devices, command, force_stop):
        yield devices


def connected(
    bench: BenchFile, command: str, users: Sequence[str] = (), transmit: bool = True, turn: bool = False
) -> AbstractContextManager[Devices]:
    """Build the devices that a command needs, and have them `in_use`."""
    return in_use(build_devices(bench, users, transmit, turn), command)
