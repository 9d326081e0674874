"""Open-loop steering in the bench's terms: metres, degrees and its own surfaces."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from irsctl.config.layout import Layout, Mounted
from irsctl.search.protocol import Panel
from irsctl.search.steering import MAX_BEAMS, Angle, Place, Point, codebook, steer, steering_loss_db
from irsctl_units.arrays import Reals, States
from irsctl_units.ranges import parse_angles


def _numbers(text: str) -> list[float]:
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        return []
    return numbers if all(map(math.isfinite, numbers)) else []


@dataclass(frozen=True)
class Aim:
    layout: Layout
    surface: Mounted
    source: str

    @property
    def _panel(self) -> Panel:
        return self.layout.panels[self.layout.surfaces.index(self.surface)]

    def _place(self, text: str) -> Place:
        numbers = _numbers(text)
        if len(numbers) in (1, 2):
            return Angle(*numbers)
        if len(numbers) == 3:
            return Point(*(metres / self.layout.wavelength_m for metres in numbers))
        raise ValueError(
            f"'{text[:40]}' is no place. Write AZIMUTH,ELEVATION in degrees, or X,Y,Z in metres."
        )

    def at(self, target: str) -> tuple[States, float]:
        """Return the (rows, columns) pattern, and its loss against lossless elements of continuous phase."""
        ends = self._place(self.source), self._place(target)
        states = steer(self._panel, *ends)
        return self.surface.wiring.expand(states), steering_loss_db(self._panel, *ends, states)

    def sweep(
        self,
        azimuths: str,
        elevations: str,
        distance_m: float | None,
        progress: Callable[[int, int | None], None] | None = None,
    ) -> tuple[States, dict[str, Reals]]:
        """Return (beams, rows, columns) patterns, and (beams,) columns of their angles and losses."""
        distance = None if distance_m is None else distance_m / self.layout.wavelength_m
        angles = (parse_angles(text, MAX_BEAMS).tolist() for text in (azimuths, elevations))
        book = codebook(self._panel, self._place(self.source), *angles, distance=distance, progress=progress)
        labels = {
            "azimuth_deg": book.angles_deg[:, 0],
            "elevation_deg": book.angles_deg[:, 1],
            "loss_db": book.loss_db,
        }
        return np.array([self.surface.wiring.expand(states) for states in book.states]), labels
