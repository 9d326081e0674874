"""The table of a comparison. Every error is the half-width of a 95% interval."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass

import numpy as np

from irsctl.bench.recording import Summary
from irsctl.search.gain import USELESS_ERROR_DB, noise_bias_db, sample_mean_db
from irsctl.solvers.statistics import mean_error
from irsctl_units.arrays import Reals
from irsctl_units.decibels import db_to_amplitude, db_to_power


@dataclass(frozen=True)
class Trial:
    """One repeat of one method."""

    power_db: float  # of fresh readings of its pattern, which are outside the budget
    patterns: list[str]  # hex, one per surface
    first_reading: int  # how many readings the run had before it
    readings: int
    time_s: float
    reused: bool = False  # it relied on a saved calibration


@dataclass(frozen=True)
class Baseline:
    """The mean power of random patterns, which all methods share."""

    mean_db: float
    error_db: float
    noise_db: float  # by how much noise may have raised it

    @classmethod
    def of(cls, first_db: Reals, again_db: Reals) -> "Baseline":
        """Estimate it from readings of random patterns, and from second readings of the first few."""
        mean_db, error_db = sample_mean_db(db_to_power(first_db))
        # Noise of power n scatters an amplitude with variance n / 2, or n / 4.7 where it is all there is.
        differences = db_to_amplitude(first_db[: len(again_db)]) - db_to_amplitude(again_db)
        share = np.mean(differences**2) / db_to_power(mean_db)
        return cls(mean_db, error_db, noise_bias_db(float(share * (1 + 3.2 * share)), 1.0))


def method_rows(trials: Mapping[str, Sequence[Trial]], baseline: Baseline) -> dict[str, Summary]:
    """Return each method's means over its repeats, which are taken in dB.

    The distance from the best method is taken round by round, so a drift that both saw cancels.
    """
    powers_db = {name: np.array([trial.power_db for trial in each]) for name, each in trials.items()}
    best_db = max(powers_db.values(), key=np.mean)
    rows = {}
    for name, power_db in powers_db.items():
        error_db = mean_error(power_db)
        usable = baseline.error_db + baseline.noise_db <= USELESS_ERROR_DB and len(power_db) > 1
        rows[name] = {
            "power_db": power_db.mean(),
            "power_error_db": error_db,
            "gain_db": power_db.mean() - baseline.mean_db if usable else None,
            "gain_error_db": np.hypot(error_db, baseline.error_db) + baseline.noise_db if usable else None,
            "behind_best_db": np.mean(best_db - power_db),
            "behind_best_error_db": None if power_db is best_db else mean_error(best_db - power_db),
            "worst_power_db": power_db.min(),
            "readings": np.mean([trial.readings for trial in trials[name]]),
            "time_s": np.mean([trial.time_s for trial in trials[name]]),
            "reused": any(trial.reused for trial in trials[name]),
            "trials": [asdict(trial) for trial in trials[name]],
        }
    return rows
