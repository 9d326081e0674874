"""The waves in a simulated room: spherical lines of sight, echoes and diffuse scattering.

The surfaces hang on the wall z = 0 and face +z. Lengths are in wavelengths at the nominal frequency.
"""

from dataclasses import dataclass

import numpy as np

from irsctl.channel.fading import complex_normal
from irsctl.channel.geometry import direction, element_positions
from irsctl_units.arrays import Complexes, Reals
from irsctl_units.decibels import db_to_amplitude

_ANTENNA_GAIN = db_to_amplitude(10.0)  # a horn at each end
_DIFFUSE_EXCESS = 30.0  # mean extra length of a diffuse path: a coherence bandwidth of about 0.5%
_WALL_GAP = 15.0  # between neighbouring surfaces


def wave(distance: Reals | float) -> Complexes:
    """Return the phase factor of a path of `distance` wavelengths."""
    return np.exp(-2j * np.pi * np.asarray(distance))


def turned(points: Reals, angle_rad: float) -> Reals:
    """Return (..., 3) points turned about the vertical axis, so that their azimuth grows by `angle_rad`."""
    cos, sin = np.cos(angle_rad), np.sin(angle_rad)
    return points @ np.array([[cos, 0, -sin], [0, 1, 0], [sin, 0, cos]])


def random_point(rng: np.random.Generator, distances: tuple[float, float], azimuth_deg: float) -> Reals:
    """Draw a point at a given azimuth, within 15 degrees of the horizontal."""
    return rng.uniform(*distances) * direction(azimuth_deg, rng.uniform(-15, 15))


def wall_centres(widths: list[float]) -> Reals:
    """Return (surfaces, 3) centres: the first at the origin, the others to its right and left in turn."""
    sides = [(index + 1) // 2 * (-1) ** (index + 1) for index in range(len(widths))]
    return np.outer(sides, [_WALL_GAP + max(widths), 0, 0])


@dataclass(frozen=True, eq=False)
class Propagation:
    """Where everything stands. The channel is `direct + (outgoing * reflection) @ incoming`.

    A method's `scale` is the frequency over the nominal one, and its `turn_rad` is the turntable's angle.
    The transmitter rides on the table with the surfaces, as a feed horn does.
    """

    elements: Reals  # (N, 3)
    areas: Reals  # (N,)
    antennas: Reals  # (A, 3)
    users: Reals  # (U, 3) where each starts
    scatterers: Reals  # (E, 3) points that each give every user an echo
    echo_db: float
    diffuse_db: float | None  # None in rich scattering, where there is nothing else
    diffuse: Complexes  # (U, N)
    arrivals: Reals  # (N, 3) direction from which each element's diffuse wave reaches a user
    scrambling: Complexes  # (N, A) phase factors that rich scattering puts on the first hop
    direct_phases: Complexes  # (U, A)
    excess: Reals  # (N,) extra length of each element's diffuse path

    @classmethod
    def draw(
        cls,
        rng: np.random.Generator,
        panels: list[tuple[tuple[int, int], tuple[float, float], Reals]],
        antennas: Reals,
        users: Reals,
        scatterers: Reals,
        echo_db: float,
        diffuse_db: float | None,
    ) -> "Propagation":
        """Draw the random part of a room. Each of `panels` is a shape, a pitch and a centre."""
        elements = np.concatenate([at + element_positions(*shape, pitch) for shape, pitch, at in panels])
        areas = np.concatenate([np.full(np.prod(shape), np.prod(pitch)) for shape, pitch, _ in panels])
        size = len(elements)
        # The order of these draws is fixed, since a saved calibration depends on its seed's room.
        diffuse = complex_normal(rng, (len(users), size))
        arrivals = rng.standard_normal((size, 3))
        arrivals /= np.linalg.norm(arrivals, axis=1, keepdims=True)
        hop = (size, len(antennas))
        scrambling = wave(rng.random(hop) if diffuse_db is None else np.zeros(hop))
        direct_phases = wave(rng.random((len(users), len(antennas))))
        excess = rng.exponential(_DIFFUSE_EXCESS, size)
        placed = elements, areas, antennas, users, scatterers.reshape(-1, 3)
        return cls(*placed, echo_db, diffuse_db, diffuse, arrivals, scrambling, direct_phases, excess)

    def incoming(self, scale: float = 1.0) -> Complexes:
        """Return the (N, A) channel from each transmit antenna to each element."""
        return self.scrambling * np.stack([self._line_of_sight(at, scale) for at in self.antennas], axis=1)

    def outgoing(
        self, user: int, position: Reals | None = None, scale: float = 1.0, turn_rad: float = 0.0
    ) -> Complexes:
        """Return the (N,) channel from each element to a user, who may have moved to `position`."""
        home = self.users[user]
        position = home if position is None else position
        seen_at = turned(position, turn_rad)
        clear = self._line_of_sight(seen_at, scale)
        lengths = self.arrivals @ (seen_at - home) + (scale - 1) * (np.linalg.norm(home) + self.excess)
        diffuse = np.abs(clear) * self.diffuse[user] * wave(lengths)
        if self.diffuse_db is None:
            return diffuse
        points = turned(self.scatterers, turn_rad)[:, None]
        lengths = np.linalg.norm(self.elements - points, axis=2) + np.linalg.norm(seen_at - points, axis=2)
        echoes = np.abs(clear) * wave(scale * lengths).sum(axis=0)
        return clear + db_to_amplitude(self.echo_db) * echoes + db_to_amplitude(self.diffuse_db) * diffuse

    def direct(self, user: int, position: Reals | None = None, scale: float = 1.0) -> Complexes:
        """Return the (A,) phase factors of the path that misses the surfaces."""
        home = self.users[user]
        now, at_first = (
            np.linalg.norm(self.antennas - at, axis=1)
            for at in (home if position is None else position, home)
        )
        return self.direct_phases[user] * wave(scale * now - at_first)

    def _line_of_sight(self, point: Reals, scale: float) -> Complexes:
        """Return the (N,) spherical wave between an antenna and each element."""
        offsets = point - self.elements
        distance = np.linalg.norm(offsets, axis=1)
        facing = np.maximum(offsets[:, 2], 0) / distance
        return _ANTENNA_GAIN * np.sqrt(self.areas * facing / (4 * np.pi)) / distance * wave(scale * distance)
