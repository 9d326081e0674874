"""Bounded retries: what the loop does when a device fails."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from irsctl.bench.controls import Controls
from irsctl.bench.devices import Connection
from irsctl.runs.entries import EventKind
from irsctl_drivers.interfaces import Device, DeviceError, SetupError

_MAX_FAULTS = 8  # of one device on one pattern; more ride out a worse cable, and report a dead one later
_LONGEST_PAUSE_S = 1.0

Log = Callable[[EventKind, str, str], None]  # kind, message, device
_Value = TypeVar("_Value")


class LastingFault(DeviceError):
    """A fault that is tried again only once, since more tries could do harm: a stalled motor."""


class _Fault(Exception):
    def __init__(self, device: Connection[Device], error: DeviceError) -> None:
        self.device, self.error = device, error


@contextmanager
def blaming(device: Connection[Device]) -> Iterator[None]:
    """Tell `Recovery` which device a DeviceError in this block came from."""
    try:
        yield
    except DeviceError as error:
        raise _Fault(device, error) from error


class Recovery:
    """Retries what a device failed at, records each fault, and counts them in `faults`."""

    def __init__(self, log: Log, controls: Controls, patience_s: float) -> None:
        self.faults = 0
        self._log, self._controls, self._patience_s = log, controls, patience_s

    def persist(self, attempt: Callable[[bool], _Value], refusals_last: bool = False) -> _Value:
        """Call `attempt(again)` until it succeeds. Whatever a failed attempt had read is dropped.

        A device's first fault is simply retried; after each further one it is closed and opened.
        With `refusals_last`, a SetupError is a refused setting, and is raised at once.
        """
        faults: Counter[Connection[Device]] = Counter()
        while True:
            try:
                value = attempt(bool(faults))
            except _Fault as fault:
                device, place = fault.device, fault.device.spec.place
                if refusals_last and isinstance(fault.error, SetupError):
                    raise SetupError(f"[{place}] {fault.error}") from fault.error
                self.faults += 1
                faults[device] += 1
                self._log("fault", str(fault.error), place)
                if faults[device] >= (2 if isinstance(fault.error, LastingFault) else _MAX_FAULTS):
                    raise DeviceError(
                        f"[{place}] failed {faults[device]} times running: {fault.error}"
                    ) from fault.error
                if faults[device] > 1:
                    self._controls.wait(min(0.02 * 3 ** (faults[device] - 2), _LONGEST_PAUSE_S))
                    self.reconnect(device)
            else:
                for device, count in faults.items():
                    self._log(
                        "recovered",
                        f"after {count} failed {'try' if count == 1 else 'tries'}",
                        device.spec.place,
                    )
                return value

    def reconnect(self, device: Connection[Device]) -> None:
        """Close and open `device`, trying for as long as the bench's patience lasts."""
        deadline, pause_s, before = time.perf_counter() + self._patience_s, 0.02, device.identity
        while True:
            try:
                device.reopen()
            except DeviceError as error:
                if time.perf_counter() >= deadline:
                    place, patience_s = device.spec.place, self._patience_s
                    raise DeviceError(f"[{place}] stayed away for {patience_s:g} s: {error}") from error
                self._controls.wait(pause_s)
                pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)
            else:
                changes = [
                    f", {key} is now {value}"
                    for key, value in device.identity.items()
                    if before.get(key) != value
                ]
                self._log("note", "opened again" + "".join(changes), device.spec.place)
                return
