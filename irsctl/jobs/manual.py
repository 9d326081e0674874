"""Working the bench by hand: set a pattern, or read once."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from irsctl.bench.devices import connected
from irsctl.bench.loop import Loop
from irsctl.bench.recording import Summary
from irsctl.config.file import BenchFile
from irsctl_drivers.interfaces import NO_TONE
from irsctl_units.arrays import Reals, States
from irsctl_units.decibels import DB_PER_RATIO, db_to_power, mean_db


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
