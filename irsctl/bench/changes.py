"""Finding a change of the bench that alters what a reading means, so that no run joins unlike halves."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from irsctl.bench.devices import Connection, Devices
from irsctl.bench.fingerprint import surface_tables
from irsctl.config.file import BenchFile, parse_bench
from irsctl.config.lenient_toml import parse_toml
from irsctl.runs.entries import Start
from irsctl_calibration.io.settings import Settings
from irsctl_drivers.interfaces import Device

# Keys that say where a device is, how long to wait for it, or how carefully to read it. Any other may alter a
# reading, so a plug-in's own key counts as such unless it is the device's address.
_FREE_KEYS = frozenset(
    {
        *("port", "uri", "url", "host", "resource", "address", "serial_number", "library", "baud_rate"),
        *("read_termination", "write_termination", "identity_query", "error_query", "frequency_query"),
        *("timeout_s", "wait_s", "settle_s", "stall_s", "limits_deg", "range_deg", "tolerance_deg"),
        *("lag", "averages", "search_hz", "noise_db", "watch"),
    }
)
_FROM_FILES = ("wiring", "cell")  # these may name files, so what they resolve to is compared
_IDENTITY_KEYS = ("model", "serial_number")

_Change = tuple[str, str]  # the part of the bench, and what became of its key


def require_same_settings(run: str, start: Start, devices: Devices, room: bool) -> None:
    """Raise ValueError if the bench file gives `devices` another meaning than at `start`. None need be open.

    With `room`, the simulated room must be the same too.
    """
    _refuse(run, _changed_settings(start, devices, room))


def require_same_devices(run: str, start: Start, devices: Devices) -> None:
    """Raise ValueError if one of the open `devices` is not the one that the run began with."""
    _refuse(run, _changed_devices(start, devices))


def _refuse(run: str, changes: Iterator[_Change]) -> None:
    if found := list(changes):
        raise ValueError(
            f"the bench's {found[0][0]} changed since run {run}: {'; '.join(how for _, how in found)}. "
            "New readings would not match the earlier ones. Undo that, or start a new run."
        )


def _bench_at(start: Start) -> BenchFile:
    """Return the run's copy of the bench file, less the keys whose files the record has resolved."""
    path, tables = Path(start.bench_path) if start.bench_path else None, parse_toml(start.bench_text)
    for keys in tables["surfaces"].values() if start.tables else ():
        for key in _FROM_FILES:
            keys.pop(key, None)
    return parse_bench(tomli_w.dumps(tables), path)


def _changed_settings(start: Start, devices: Devices, room: bool) -> Iterator[_Change]:
    then, now = _bench_at(start), devices.bench
    for key in ("frequency_hz", "emulated"):
        if getattr(then, key) != getattr(now, key):
            yield "settings", _in_words(key, getattr(then, key), getattr(now, key))
    surfaces = [[spec.name for spec in bench.surfaces] for bench in (then, now)]
    if surfaces[0] != surfaces[1]:
        yield "surfaces", _in_words("[surfaces]", *surfaces)
        return
    if (then.transmitter is None) != (now.transmitter is None):
        yield "transmitter", f"[transmitter] was {'added' if now.transmitter else 'removed'}"
    tables = {spec.place: spec.table for spec in then.devices}
    for device in devices.all:
        if (place := device.spec.place) in tables:
            for key, how in _changed_keys(tables[place], device.spec.table):
                if key not in (*_FREE_KEYS, *_FROM_FILES) and not _is_address(device, key):
                    yield place.partition(".")[0], f"[{place}] {how}"
    yield from _changed_tables(start.tables or surface_tables(then), surface_tables(now))
    if room and any(device.spec.simulated for device in devices.all):
        yield from (("room", f"[room] {how}") for _, how in _changed_keys(then.room, now.room))


def _changed_keys(then: Settings, now: Settings) -> Iterator[tuple[str, str]]:
    """Yield each key whose value differs, defaults included, and that in words."""
    old, new = (table.model_dump(warnings=False) for table in (then, now))
    for key in ["driver"] if old.get("driver") != new.get("driver") else new:
        if old[key] != new[key]:
            yield key, _in_words(key, old[key], new[key])


def _is_address(device: Connection[Device], key: str) -> bool:
    return bool(device.driver.address) and getattr(device.spec.table, key) == device.driver.address


def _changed_tables(then: dict[str, Any], now: dict[str, Any]) -> Iterator[_Change]:
    for name, new in now.items():
        old = then[name]
        if old["wiring"] != new["wiring"]:
            yield "surfaces", f"[surfaces.{name}] wiring is another"
        if len(old["cell"]) != len(new["cell"]) or not np.allclose(old["cell"], new["cell"]):
            yield "surfaces", f"[surfaces.{name}] cell is another"


def _changed_devices(start: Start, devices: Devices) -> Iterator[_Change]:
    for device in devices.all:
        place = device.spec.place
        then = start.devices.get(place, {})
        for key in _IDENTITY_KEYS:
            old, new = then.get(key, "unknown"), device.identity.get(key, "unknown")
            if old != new and "unknown" not in (old, new):
                yield "devices", f"[{place}] {_in_words(key, old, new)}"
    for user, old, new in zip(start.users, start.units, devices.units, strict=True):
        if old != new:
            yield "units", _in_words(f"the unit of {user}", old, new)


def _in_words(key: str, old: object, new: object) -> str:
    before, after = ("not set" if value is None else f"{value!r:.60}" for value in (old, new))
    return f"{key} was {before} and is now {after}"
