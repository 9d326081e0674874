"""Working the bench by hand: set a pattern, read once, switch all off."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from irsctl.bench.devices import connected
from irsctl.bench.loop import Loop
from irsctl.bench.recording import Summary
from irsctl.config.file import BenchFile
from irsctl_drivers.interfaces import NO_TONE, DeviceError
from irsctl_units.arrays import States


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


def measure_once(bench: BenchFile, users: Sequence[str], count: int = 1) -> Summary:
    """Each user's power, as the mean in watts of `count` readings, for the pattern on the boards."""
    with connected(bench, "measure", users or bench.user_names) as devices:
        devices.require_all()
        with Loop(devices) as loop:
            patterns = loop.read_back()
            first = loop.measure(patterns, "hold")  # read many times over, so no stale read is left
            powers_db = loop.repeat(count, patterns) if count > 1 else np.array([first.power_db])
    means_db = 10 * np.log10(np.mean(10 ** (powers_db / 10), axis=0))
    found = {
        name: {"power_db": float(power_db), "unit": unit}
        for name, power_db, unit in zip(devices.users, means_db, devices.units, strict=True)
    }
    notes = [f"{name}: {NO_TONE}; this is the noise floor." for name in loop.without_tone(1)]
    return {
        "simulated": bench.simulated,
        **found[devices.users[0]],
        "users": found,
        "notes": notes,
        **bench.layout.summary(patterns),
    }


def make_safe(bench: BenchFile) -> Summary:
    """Carrier off and every element in state 0. One device's fault does not hold up the others."""
    with connected(bench, "safe") as devices:
        if devices.transmitter and not devices.transmitter.fault:
            try:
                devices.silence()
            except DeviceError as error:
                devices.transmitter.fault = error
        for surface, mounted in zip(devices.surfaces, bench.layout.surfaces, strict=True):
            alone = replace(bench, layout=replace(bench.layout, surfaces=(mounted,)))
            try:
                if not surface.fault:
                    loop = Loop(replace(devices, bench=alone, surfaces=[surface], transmitter=None))
                    loop.leave([np.zeros(mounted.shape, dtype=np.uint8)])
            except DeviceError as error:
                surface.fault = error
    return {
        "simulated": bench.simulated,
        "off": [each.spec.place for each in devices.all if not each.fault],
        "faults": [f"[{each.spec.place}] {each.fault}" for each in devices.all if each.fault],
    }
