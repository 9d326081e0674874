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

from irsctl.solvers.statistics import mean_error
from irsctl_units.arrays import Reals
from irsctl_units.wording import with_error

Point = tuple[str, str, float]  # a panel's title, a curve's label, and x
Outcome = Mapping[Point, float]
RATE_LABEL = "Sum-rate (bit/s/Hz)"


@dataclass(frozen=True)
class Summary:
    """How the trials' values at one point become a few numbers."""

    columns: tuple[str, ...]  # their names; the first is the one that is drawn as a line
    of: Callable[[Reals], tuple[float, ...]]
    band: tuple[str, str]  # the two columns between which the figure is shaded
    caption: str
    text: Callable[..., str]  # the columns' values as one cell of a printed table


def _mean_and_interval(values: Reals) -> tuple[float, ...]:
    mean, error = float(values.mean()), mean_error(values)
    return mean, mean - error, mean + error


def _median_and_tail(values: Reals) -> tuple[float, ...]:
    return tuple(float(value) for value in np.quantile(values, (0.5, 0.9)))


MEAN = Summary(
    ("mean", "ci95_low", "ci95_high"),
    _mean_and_interval,
    ("ci95_low", "ci95_high"),
    "mean and its 95% confidence interval",
    lambda mean, _, high: with_error(mean, high - mean, "", digits=2),
)
QUANTILES = Summary(
    ("median", "p90"),
    _median_and_tail,
    ("median", "p90"),
    "median and 90th percentile",
    "{:z.2f} ({:z.2f})".format,
)


@dataclass(frozen=True)
class Panel:
    title: str
    x_label: str
    y_label: str
    log_x: bool = False
    log_y: bool = False
    y_limits: tuple[float | None, float | None] = (None, None)
    x_names: tuple[str, ...] = ()  # shown in place of x = 0, 1, 2 and so on

    def x_name(self, x: float) -> str:
        return self.x_names[int(x)] if self.x_names else f"{x:g}"


@dataclass(frozen=True)
class Study:
    title: str
    trial: Callable[[np.random.SeedSequence], Outcome]
    trials: int  # the default, which should take about a minute or less on one core
    panels: tuple[Panel, ...]
    summary: Summary = MEAN
    note: str = ""  # anything that the user should be told beside the result
