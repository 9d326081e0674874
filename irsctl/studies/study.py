"""What a Monte-Carlo study is made of.

A study is a module, listed in `catalog`, that defines `STUDY`:

    def trial(seed: np.random.SeedSequence) -> Outcome:
        rng = np.random.default_rng(seed)
        return {("One user", "aligned", n): gain_db(n, rng) for n in (16, 64, 256)}

    STUDY = Study("Gain against size", trial, 100, (Panel("One user", "Elements", "Gain (dB)"),))

`trial` is a module-level function, so that other processes can import it, and its result depends on
the seed alone. Curves are drawn in the order in which it first names them.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from irsctl_units.arrays import Reals

Point = tuple[str, str, float]  # a panel's title, a curve's label, and x
Outcome = Mapping[Point, float]


@dataclass(frozen=True)
class Summary:
    """How the trials' values at one point become a few numbers."""

    columns: tuple[str, ...]  # their names; the first is the one that is drawn as a line
    of: Callable[[Reals], tuple[float, ...]]
    band: tuple[str, str]  # the two columns between which the figure is shaded
    caption: str


def _mean_and_interval(values: Reals) -> tuple[float, ...]:
    count, mean = len(values), float(values.mean())
    half = stdtrit(count - 1, 0.975) * values.std(ddof=1) / np.sqrt(count) if count > 1 else np.nan
    return mean, float(mean - half), float(mean + half)


def _median_and_tail(values: Reals) -> tuple[float, ...]:
    return tuple(float(value) for value in np.quantile(values, (0.5, 0.9)))


MEAN = Summary(
    ("mean", "ci95_low", "ci95_high"),
    _mean_and_interval,
    ("ci95_low", "ci95_high"),
    "mean and its 95% confidence interval",
)
QUANTILES = Summary(
    ("median", "p90"), _median_and_tail, ("median", "p90"), "median, shaded to the 90th percentile"
)


@dataclass(frozen=True)
class Panel:
    title: str
    x_label: str
    y_label: str
    log_x: bool = False
    log_y: bool = False
    y_limits: tuple[float | None, float | None] = (None, None)


@dataclass(frozen=True)
class Study:
    title: str
    trial: Callable[[np.random.SeedSequence], Outcome]
    trials: int  # the default, which should take about a minute or less on one core
    panels: tuple[Panel, ...]
    summary: Summary = MEAN
    note: str = ""  # anything that the user should be told beside the result
