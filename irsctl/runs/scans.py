"""A scan in a run record: its plan, its grid of powers, and the drift that its reference shows."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from irsctl.runs.entries import REFERENCE, Measured, Start
from irsctl.runs.reader import read_outline, read_start
from irsctl_units.arrays import Reals
from irsctl_units.decibels import mean_db
from irsctl_units.ranges import parse_angles, parse_frequencies

MAX_POINTS = 10_000_000


@dataclass(frozen=True, eq=False)
class ScanPlan:
    """The points of a scan. The table moves least and the pattern most: azimuth, frequency, pattern."""

    patterns: list[list[str]]  # each as in `Measured.patterns`
    labels: list[str]  # one for each pattern
    azimuths_deg: Reals | None  # None: the table is left alone
    frequencies_hz: Reals | None  # None: the bench file's

    def __post_init__(self) -> None:
        if self.size > MAX_POINTS:
            azimuths, frequencies, patterns = self.shape
            raise ValueError(
                f"{azimuths:,} azimuths x {frequencies:,} frequencies x {patterns:,} patterns is over the "
                f"limit of {MAX_POINTS:,} points. Take longer steps, or split the scan."
            )

    @classmethod
    def parse(
        cls, patterns: list[list[str]], labels: list[str], azimuths: str | None, frequencies: str | None
    ) -> "ScanPlan":
        """Make a plan from ranges as the user wrote them."""
        return cls(
            patterns,
            labels,
            None if azimuths is None else parse_angles(azimuths),
            None if frequencies is None else parse_frequencies(frequencies),
        )

    @classmethod
    def of(cls, start: Start) -> "ScanPlan":
        """Return the plan of a recorded scan."""
        return cls.parse(*(start.arguments[key] for key in ("patterns", "labels", "azimuths", "frequencies")))

    @property
    def shape(self) -> tuple[int, int, int]:
        """(azimuths, frequencies, patterns)"""
        azimuths, frequencies = (
            1 if axis is None else len(axis) for axis in (self.azimuths_deg, self.frequencies_hz)
        )
        return azimuths, frequencies, len(self.patterns)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def setting(self, point: int) -> tuple[float | None, float | None, int]:
        """Return a point's azimuth, its frequency and the index of its pattern."""
        _, frequencies, patterns = self.shape
        rest, pattern = divmod(point, patterns)
        azimuth, frequency = divmod(rest, frequencies)
        return (
            None if self.azimuths_deg is None else float(self.azimuths_deg[azimuth]),
            None if self.frequencies_hz is None else float(self.frequencies_hz[frequency]),
            pattern,
        )


@dataclass(frozen=True, eq=False)
class Drift:
    """How the reference changed from its first visit."""

    time_s: Reals  # (visits,)
    change_db: Reals  # (visits, users); the first row is 0
    error_db: Reals  # (users,) half-width of intervals that, in 95% of scans, hold every change at once


def drift_of(references: list[Measured]) -> Drift | None:
    """Return the drift that reference readings show; None unless two visits have repeated readings."""
    by_point: dict[int | None, list[Measured]] = {}
    for reference in references:
        by_point.setdefault(reference.point, []).append(reference)
    visits = [visit for visit in by_point.values() if len(visit) > 1]
    if len(visits) < 2:
        return None
    from scipy.special import stdtrit

    levels_db = [np.array([each.power_db for each in visit]) for visit in visits]
    means_db = np.array([mean_db(levels, axis=0) for levels in levels_db])
    freedom = sum(len(visit) - 1 for visit in visits)
    variance = sum(len(levels) * levels.var(axis=0) for levels in levels_db) / freedom
    # The largest change is the one reported, so each is given its share of the 5% (Bonferroni's bound).
    error_db = stdtrit(freedom, 1 - 0.025 / means_db[1:].size) * np.sqrt(2 * variance / min(map(len, visits)))
    return Drift(np.array([visit[0].time_s for visit in visits]), means_db - means_db[0], error_db)


@dataclass(frozen=True, eq=False)
class Scan:
    start: Start
    plan: ScanPlan
    power_db: Reals  # (azimuths, frequencies, patterns, users); NaN where not measured yet
    drift: Drift | None


def read_scan(folder: Path) -> Scan:
    """Read a scan's record, keeping only its powers."""
    start = read_start(folder)
    plan = ScanPlan.of(start)
    power_db = np.full((plan.size, len(start.users)), np.nan)
    references: list[Measured] = []

    def add(reading: Measured) -> None:
        if reading.purpose == REFERENCE:
            references.append(reading)
        elif reading.point is not None:
            power_db[reading.point] = reading.power_db

    read_outline(folder, add)
    return Scan(start, plan, power_db.reshape(*plan.shape, -1), drift_of(references))
