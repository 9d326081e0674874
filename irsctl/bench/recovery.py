"""Bounded retries: what the loop does when a device fails."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Literal, TypeVar

from irsctl.bench.controls import Controls
from irsctl.bench.devices import Connection
from irsctl_drivers.interfaces import Device, DeviceError

_MAX_FAULTS = 8  # of one device on one pattern
_LONGEST_PAUSE_S = 1.0

Log = Callable[[Literal["fault", "recovered", "note"], str, str], None]  # kind, message, device
_Value = TypeVar("_Value")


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
    def __init__(self, log: Log, controls: Controls, patience_s: float) -> None:
        self.faults = 0
        self._log, self._controls, self._patience_s = log, controls, patience_s

    def persist(self, attempt: Callable[[bool], _Value]) -> _Value:
        """Call `attempt(again)` until it succeeds. Whatever a failed attempt had read is dropped.

        A device's first fault is simply retried; after each further one it is closed and opened.
        """
        faults: Counter[Connection[Device]] = Counter()
        while True:
            try:
                value = attempt(bool(faults))
            except _Fault as fault:
                device, place = fault.device, fault.device.spec.place
                self.faults += 1
                faults[device] += 1
                self._log("fault", str(fault.error), place)
                if faults[device] >= _MAX_FAULTS:
                    raise DeviceError(
                        f"[{place}] failed {_MAX_FAULTS} times running: {fault.error}"
                    ) from fault.error
                if faults[device] > 1:
                    self._controls.wait(min(0.02 * 3 ** (faults[device] - 2), _LONGEST_PAUSE_S))
                    self._reconnect(device)
            else:
                for device, count in faults.items():
                    self._log(
                        "recovered",
                        f"after {count} failed {'try' if count == 1 else 'tries'}",
                        device.spec.place,
                    )
                return value

    def _reconnect(self, device: Connection[Device]) -> None:
        deadline, pause_s, before = time.monotonic() + self._patience_s, 0.02, device.identity
        while True:
            try:
                device.reopen()
            except DeviceError as error:
                if time.monotonic() >= deadline:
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
