"""Open-loop steering: patterns from geometry alone, with no readings.

Seen from the front, x is to the right, y is up and z points out of the panel, from its centre.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from math import isfinite

import numpy as np

from irsctl.channel.geometry import direction, element_positions, planar_response
from irsctl.search.protocol import Panel
from irsctl.solvers.discrete import best_pattern
from irsctl_units.arrays import Complexes, Reals, States
from irsctl_units.decibels import amplitude_to_db

MAX_BEAMS = 100_000
MAX_CODEBOOK_STATES = 200_000_000


@dataclass(frozen=True)
class Angle:
    """A far end, by its direction from the panel: azimuth turns towards +x, elevation towards +y."""

    azimuth_deg: float
    elevation_deg: float = 0.0

    def __post_init__(self) -> None:
        if not (abs(self.azimuth_deg) <= 90 and abs(self.elevation_deg) <= 90):
            raise ValueError(
                f"azimuth {self.azimuth_deg:g} and elevation {self.elevation_deg:g} are not in front of the "
                "panel. Give degrees from -90 to 90, where 0 is straight ahead."
            )

    def at(self, distance: float) -> "Point":
        """Return the point `distance` wavelengths away in this direction."""
        return Point(*(distance * direction(self.azimuth_deg, self.elevation_deg)))


@dataclass(frozen=True)
class Point:
    """An end at any distance, near field included, in wavelengths."""

    x: float
    y: float
    z: float

    def __post_init__(self) -> None:
        if not (isfinite(self.x + self.y + self.z) and self.z > 0):
            raise ValueError(
                "the point is not in front of the panel. Give finite x, y and z, with z above 0."
            )


Place = Angle | Point


@dataclass(frozen=True, eq=False)
class Codebook:
    """Beams over a grid of angles; azimuth changes fastest."""

    angles_deg: Reals  # (B, 2) azimuth and elevation
    states: States  # (B, rows, columns)
    loss_db: Reals  # (B,) as `steering_loss_db` gives it


def steer(panel: Panel, source: Place, target: Place) -> States:
    """Return the (rows, columns) pattern that sends the most power from `source` to `target`."""
    terms = _gains(panel, source, target)[:, None] * panel.cell
    return best_pattern(0j, terms).reshape(panel.rows, panel.columns)


def steering_loss_db(panel: Panel, source: Place, target: Place, states: States) -> float:
    """Return how far `states` falls short, at `target`, of lossless elements of continuous phase."""
    gains = _gains(panel, source, target)
    share = abs(gains @ panel.cell[states.ravel()]) / np.abs(gains).sum()
    return float(-amplitude_to_db(max(share, np.finfo(float).eps)))


def codebook(
    panel: Panel,
    source: Place,
    azimuths_deg: Sequence[float],
    elevations_deg: Sequence[float] = (0.0,),
    *,
    distance: float | None = None,
    progress: Callable[[int, int | None], None] | None = None,
) -> Codebook:
    """Return a beam for each pair of angles, focused `distance` wavelengths away, or else far away."""
    count = len(azimuths_deg) * len(elevations_deg)
    most = min(MAX_BEAMS, MAX_CODEBOOK_STATES // panel.size)
    if not count:
        raise ValueError("the codebook has no beams. Give at least one azimuth and one elevation.")
    if count > most:
        raise ValueError(f"{count:,} beams are over this panel's limit of {most:,}. Take larger steps.")
    angles = [Angle(azimuth, elevation) for elevation, azimuth in product(elevations_deg, azimuths_deg)]
    states, loss_db = np.empty((count, panel.rows, panel.columns), np.uint8), np.empty(count)
    for index, angle in enumerate(angles):
        target = angle if distance is None else angle.at(distance)
        states[index] = steer(panel, source, target)
        loss_db[index] = steering_loss_db(panel, source, target, states[index])
        if progress:
            progress(index + 1, count)
    return Codebook(np.array([(a.azimuth_deg, a.elevation_deg) for a in angles], float), states, loss_db)


def hop(panel: Panel, place: Place) -> Complexes:
    """Return the (N,) free-space channel between `place` and each element, relative to the panel's centre."""
    if isinstance(place, Angle):
        return planar_response(
            (panel.rows, panel.columns), place.azimuth_deg, place.elevation_deg, panel.pitch
        )
    point = np.array([place.x, place.y, place.z])
    distances = np.linalg.norm(element_positions(panel.rows, panel.columns, panel.pitch) - point, axis=1)
    centre = np.linalg.norm(point)
    return centre / distances * np.exp(-2j * np.pi * (distances - centre))


def _gains(panel: Panel, source: Place, target: Place) -> Complexes:
    return hop(panel, source) * hop(panel, target)
