"""Measuring a few earlier patterns again, to see whether the room has changed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from irsctl.bench.loop import Loop
from irsctl.runs.entries import Measured
from irsctl_units.arrays import Flags, Reals
from irsctl_units.decibels import amplitude_to_db, db_to_amplitude

RECHECK = "recheck"  # the purpose of these readings; no strategy sees them
# Reads that give the noise, of each pattern and in all. More sharpen the test and slow it.
_REPEATS, _FEWEST_REPEATS = 5, 16


@dataclass(frozen=True, eq=False)
class Change:
    """How earlier patterns read now. Arrays are (users,)."""

    level_db: Reals  # how much stronger the patterns read now
    level_error_db: Reals  # half of its 95% interval
    difference: Reals  # RMS change of amplitude, as a share of the RMS amplitude
    noise: Reals  # the `difference` that noise alone gives

    def beyond(self, share: float) -> Flags:
        """Return which users changed by more than noise explains, and by more than `share`."""
        return self.difference > np.hypot(2.5 * self.noise, share)


def _strongest(earlier: Sequence[Measured], count: int) -> list[Measured]:
    """Return each user's strongest readings in turn: a change shows best in those."""
    powers_db = np.array([reading.power_db for reading in earlier])
    strongest_first = np.argsort(-powers_db, axis=0, kind="stable").ravel().tolist()
    chosen: dict[str, Measured] = {}
    for index in strongest_first:
        if len(chosen) < count:
            chosen.setdefault(str((earlier[index].patterns, earlier[index].precoder)), earlier[index])
    return list(chosen.values())


def recheck(loop: Loop, earlier: Sequence[Measured], count: int) -> Change:
    """Measure `count` of the patterns in `earlier` again, and return how they have changed."""
    references = _strongest([reading for reading in earlier if reading.shows_pattern], count)
    now_db, repeats_db, times = [], [], max(_REPEATS, _FEWEST_REPEATS // len(references))
    for reference in references:
        patterns = loop.layout.from_hex(reference.patterns)
        now_db.append(loop.measure(patterns, RECHECK, reference.weights).power_db)
        repeats_db.append(loop.repeat(times, patterns, reference.weights))
    then, now, repeats = (
        db_to_amplitude(np.array(db)) for db in ([each.power_db for each in references], now_db, repeats_db)
    )
    scale = np.sqrt(np.mean(then**2, axis=0))
    # The earlier readings may date from before the run chose to average.
    noisier = np.divide(loop.timing.averages, loop.first_averages)
    noise = np.sqrt((1 + noisier) * repeats.var(axis=1, ddof=1).mean(axis=0)) / scale
    spread = stdtrit(len(references) * (times - 1), 0.975) * noise / np.sqrt(len(references))
    return Change(
        level_db=amplitude_to_db(np.sqrt(np.mean(now**2, axis=0)) / scale),
        level_error_db=-amplitude_to_db(np.maximum(1 - spread, 0.1)),
        difference=np.sqrt(np.mean((now - then) ** 2, axis=0)) / scale,
        noise=noise,
    )
