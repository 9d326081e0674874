"""Working the bench by hand: set a pattern, read once, switch all off."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from irsctl.bench.devices import build_devices, connected
from irsctl.bench.locks import stop_holders
from irsctl.bench.loop import Loop
from irsctl.bench.recording import Summary
from irsctl.config.file import BenchFile
from irsctl.runs.reader import read_start
from irsctl.runs.store import run_folders
from irsctl_drivers.interfaces import NO_TONE, DeviceError
from irsctl_units.arrays import Reals, States
from irsctl_units.decibels import DB_PER_RATIO, db_to_power, mean_db

_STOP_PATIENCE_S = 15.0  # for a live run to let go; it may first have to outwait a device's timeout


def apply_patterns(bench: BenchFile, patterns: Mapping[str, States]) -> Summary:
    """Put a pattern on each surface named; the others keep theirs."""
    with connected(bench, "apply", transmit=False) as devices:
        devices.require_all()
        loop, layout = Loop(devices), bench.layout
        held = [
            patterns.get(surface.name, old)
            for surface, old in zip(layout.surfaces, loop.read_back(), strict=True)
        ]
        loop.leave(held)
    return {"simulated": bench.simulated, **layout.summary(held)}


def _error_db(levels_db: Reals) -> float | None:
    """Return the half-width of the 95% interval of the mean power, by Student's t; None for one reading."""
    if len(levels_db) < 2:
        return None
    from scipy.special import stdtrit

    powers = db_to_power(levels_db)
    standard_error = powers.std(ddof=1) / powers.mean() / math.sqrt(len(powers))
    return float(stdtrit(len(powers) - 1, 0.975) * DB_PER_RATIO * standard_error)


def measure_once(bench: BenchFile, users: Sequence[str], count: int = 1) -> Summary:
    """Return each user's power, as the mean in watts of `count` readings, for the pattern on the boards."""
    with connected(bench, "measure", users or bench.user_names) as devices:
        devices.require_all()
        with Loop(devices) as loop:
            patterns = loop.read_back()
            first = loop.measure(patterns, "hold")  # read many times over, so no stale read is left
            powers_db = loop.repeat(count, patterns) if count > 1 else np.array([first.power_db])
    found = {
        name: {"power_db": float(mean_db(levels_db)), "power_error_db": _error_db(levels_db), "unit": unit}
        for name, levels_db, unit in zip(devices.users, powers_db.T, devices.units, strict=True)
    }
    notes = [f"{name}: {NO_TONE}; this is the noise floor." for name in loop.without_tone(1)]
    if count == 1:
        notes.append("One reading has no error bar; --count 10 measures it.")
    return {
        "simulated": bench.simulated,
        **found[devices.users[0]],
        "users": found,
        "readings": count,
        "notes": notes,
        **bench.layout.summary(patterns),
    }


def _stop_live_runs(bench: BenchFile) -> list[str]:
    """Stop whatever holds a device that `make_safe` needs, and return the names of those stopped."""
    addresses = build_devices(bench, turn=True).addresses
    if bench.simulated:  # a simulated device has no lock, but a live run holds its folder
        path = str(bench.path) if bench.path else None
        addresses |= {str(folder) for folder in run_folders() if read_start(folder).bench_path == path}
    return stop_holders(addresses, _STOP_PATIENCE_S)


def make_safe(bench: BenchFile) -> Summary:
    """End any live run; then switch the carrier off, stop the table and put every element in state 0.

    One device's fault does not hold up the others.
    """
    stopped = _stop_live_runs(bench)
    with connected(bench, "safe", turn=True) as devices:
        for device, stop in ((devices.transmitter, devices.silence), (devices.positioner, devices.halt)):
            if device and not device.fault:
                try:
                    stop()
                except DeviceError as error:
                    device.fault = error
        for surface, mounted in zip(devices.surfaces, bench.layout.surfaces, strict=True):
            alone = replace(bench, layout=replace(bench.layout, surfaces=(mounted,)))
            try:
                if not surface.fault:
                    loop = Loop(replace(devices, bench=alone, surfaces=[surface]))
                    loop.leave([np.zeros(mounted.shape, dtype=np.uint8)])
            except DeviceError as error:
                surface.fault = error
    return {
        "simulated": bench.simulated,
        "stopped": stopped,
        "off": [each.spec.place for each in devices.all if not each.fault],
        "faults": [f"[{each.spec.place}] {each.fault}" for each in devices.all if each.fault],
    }
