"""The table of a comparison. Every error is the half-width of a 95% interval."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass

import numpy as np

from irsctl.bench.recording import Summary
from irsctl.search.gain import USELESS_ERROR_DB, sample_mean_db
from irsctl.search.noise_floor import ON_FLOOR, clipped_share, noise_bias_db, noise_share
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
    noise_share: float  # the most of that mean which may be the receiver's noise floor

    @classmethod
    def of(
        cls, first_db: Reals, again_db: Reals, averages: int = 1, noise: float | None = None, floor: float = 0
    ) -> "Baseline":
        """Estimate it from readings of random patterns, and from second readings of them.

        Each reading is the mean of `averages` powers. `noise` bounds the noise power, if that was measured.
        Otherwise the repeats bound it, but never under `floor`: a stated noise, which need not scatter.
        """
        powers = db_to_power(first_db)
        if noise is None:
            differences = db_to_amplitude(first_db[: len(again_db)]) - db_to_amplitude(again_db)
            share = noise_share(averages * np.mean(differences**2) / 2 / powers.mean(), len(again_db))
            share = max(share, floor / powers.mean())
        else:
            share = noise / powers.mean()
        return cls(*sample_mean_db(powers), min(share + clipped_share(powers), 1.0))

    def gain(self, power_db: Reals) -> tuple[float, float] | tuple[None, None]:
        """Return the mean gain of a method's signal over that of random patterns, and its error.

        Noise raises both readings, and the weaker by more. The error includes the most that this may hide.
        """
        noise = self.noise_share * db_to_power(self.mean_db)
        own_db = np.mean([noise_bias_db(noise, each) for each in db_to_power(power_db)])
        shared_db = noise_bias_db(self.noise_share, 1.0)
        if len(power_db) < 2 or self.noise_share >= ON_FLOOR or self.error_db + own_db > USELESS_ERROR_DB:
            return None, None
        return power_db.mean() - self.mean_db, self._scatter_db(power_db) + abs(shared_db - own_db)

    def least_gain_db(self, power_db: Reals) -> float | None:
        """Return a lower bound that holds whatever the noise, for a method that beat random patterns."""
        bound_db = power_db.mean() - self.mean_db - self._scatter_db(power_db)
        return bound_db if bound_db > 0 and power_db.min() > self.mean_db else None

    def _scatter_db(self, power_db: Reals) -> float:
        return float(np.hypot(mean_error(power_db), self.error_db))


def method_rows(trials: Mapping[str, Sequence[Trial]], baseline: Baseline) -> dict[str, Summary]:
    """Return each method's means over its repeats, which are taken in dB.

    The distance from the best method is taken round by round, so a drift that both saw cancels.
    """
    powers_db = {name: np.array([trial.power_db for trial in each]) for name, each in trials.items()}
    best_db = max(powers_db.values(), key=np.mean)
    rows = {}
    for name, power_db in powers_db.items():
        gain_db, gain_error_db = baseline.gain(power_db)
        rows[name] = {
            "power_db": power_db.mean(),
            "power_error_db": mean_error(power_db),
            "gain_db": gain_db,
            "gain_error_db": gain_error_db,
            "behind_best_db": np.mean(best_db - power_db),
            "behind_best_error_db": None if power_db is best_db else mean_error(best_db - power_db),
            "worst_power_db": power_db.min(),
            "readings": np.mean([trial.readings for trial in trials[name]]),
            "time_s": np.mean([trial.time_s for trial in trials[name]]),
            "least_gain_db": baseline.least_gain_db(power_db) if gain_db is None else None,
            "reused": any(trial.reused for trial in trials[name]),
            "trials": [asdict(trial) for trial in trials[name]],
        }
    return rows
