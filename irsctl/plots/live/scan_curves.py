"""A scan as a live view draws it: power against azimuth or frequency."""

import numpy as np

from irsctl.plots.captions import pattern_captions
from irsctl.plots.live.series import evenly, outline
from irsctl.runs.entries import Measured, Start
from irsctl.runs.scans import ScanPlan
from irsctl_units.arrays import Reals

MOST_CURVES = 8


class ScanCurves:
    """A few curves, evenly chosen, along the first of azimuth, frequency and pattern that varies."""

    def __init__(self, start: Start) -> None:
        plan = ScanPlan.of(start)
        azimuths, frequencies, patterns = plan.shape
        self.size = plan.size
        self.places: Reals = np.arange(patterns, dtype=float)
        self.label, names = "Pattern", [""]
        if plan.azimuths_deg is not None and azimuths > 1:
            self.places, self.label, names = plan.azimuths_deg, "Azimuth (°)", pattern_captions(plan.labels)
        elif plan.frequencies_hz is not None and frequencies > 1:
            self.places, self.label, names = (
                plan.frequencies_hz / 1e9,
                "Frequency (GHz)",
                pattern_captions(plan.labels),
            )
        self._stride = plan.size // len(self.places)  # points from one place to the next
        self._curves = {int(offset): row for row, offset in enumerate(evenly(self._stride, MOST_CURVES))}
        self.names = [names[offset % len(names)] for offset in self._curves]
        if self._stride > len(names):  # each azimuth has several frequencies
            tuned_hz = [plan.setting(offset)[1] or 0.0 for offset in self._curves]
            self.names = [f"{name}, {hz / 1e9:g} GHz" for name, hz in zip(self.names, tuned_hz, strict=True)]
        self._order = np.argsort(self.places, kind="stable")
        self._power_db = np.full((len(start.users), len(self._curves), len(self.places)), np.nan)

    def add(self, reading: Measured) -> None:
        place, offset = divmod(reading.point or 0, self._stride)
        if offset in self._curves:
            self._power_db[:, self._curves[offset], place] = reading.power_db

    def curves(self, user: int, buckets: int) -> list[tuple[Reals, Reals]]:
        """Return the places and powers that outline each curve, as far as it is measured."""
        curves = []
        for power_db in self._power_db[user]:
            measured = self._order[np.isfinite(power_db[self._order])]
            shown = measured[outline(power_db[measured], buckets)]
            curves.append((self.places[shown], power_db[shown]))
        return curves
