"""The simulated room's channels: who stands where, and the waves between them.

The surfaces hang on the wall z = 0 and face +z. Lengths here are in wavelengths.
"""

import numpy as np

from irsctl.channel.fading import complex_normal
from irsctl.channel.geometry import direction, element_positions
from irsctl.config.layout import Layout
from irsctl.config.room import RoomTable
from irsctl_calibration.io.settings import unknown
from irsctl_units.arrays import Complexes, Reals

_ANTENNA_GAIN = 10 ** (10 / 20)  # a horn at each end
_WALK_RAD = 0.35  # a moving user paces this far to either side, on an arc about the first surface


def _wave(distance: Reals) -> Complexes:
    return np.exp(-2j * np.pi * distance)


def _somewhere(rng: np.random.Generator, nearest: float, farthest: float, azimuth_deg: float) -> Reals:
    return rng.uniform(nearest, farthest) * direction(azimuth_deg, rng.uniform(-15, 15))


class Propagation:
    """The effective channel is `direct + (outgoing * reflection) @ incoming`, for one user."""

    def __init__(self, table: RoomTable, layout: Layout, users: list[str], antennas: int) -> None:
        self._table, self._wavelength_m = table, layout.wavelength_m
        self._check_names([surface.name for surface in layout.surfaces], users)
        rng = np.random.default_rng([table.seed, 0])
        self._hang(layout)
        source = self._placed("transmitter", _somewhere(rng, 20, 40, rng.uniform(-40, 40)))
        # One sector each, so that users stand apart.
        sectors = (rng.permutation(len(users)) + rng.uniform(0.2, 0.8, len(users))) / len(users)
        self._homes = [
            self._placed(name, _somewhere(rng, 40, 100, 110 * sector - 55))
            for name, sector in zip(users, sectors, strict=True)
        ]
        self.speeds = [table.speeds_m_s.get(name, 0.0) / layout.wavelength_m for name in users]
        self._scatterers = [_somewhere(rng, 30, 90, rng.uniform(-70, 70)) for _ in range(table.echoes)]
        size = len(self._elements)
        self._diffuse = complex_normal(rng, (len(users), size))
        self._arrivals = rng.standard_normal((size, 3))
        self._arrivals /= np.linalg.norm(self._arrivals, axis=1, keepdims=True)
        array = source + element_positions(1, antennas, (0.5, 0.5))
        self.incoming = np.stack([self._line_of_sight(antenna) for antenna in array], axis=1)  # (N, antennas)
        if table.scattering == "rich":
            self.incoming = self.incoming * _wave(rng.random((size, antennas)))
        one_element = [np.abs(self.outgoing(user) * self.incoming[:, 0]).mean() for user in range(len(users))]
        self.direct = (
            table.direct * np.array(one_element)[:, None] * _wave(rng.random((len(users), antennas)))
        )

    def outgoing(self, user: int, time_s: float = 0.0) -> Complexes:
        """(N,) from each element to a user."""
        home, table = self._homes[user], self._table
        position = self._walked(home, self.speeds[user] * time_s)
        clear = self._line_of_sight(position)
        diffuse = np.abs(clear) * self._diffuse[user] * _wave(self._arrivals @ (position - home))
        if table.scattering == "rich":
            return diffuse
        echoes = sum(
            _wave(np.linalg.norm(self._elements - point, axis=1) + np.linalg.norm(position - point))
            for point in self._scatterers
        )
        return (
            clear
            + 10 ** (table.echo_db / 20) * np.abs(clear) * echoes
            + 10 ** (table.diffuse_db / 20) * diffuse
        )

    def _check_names(self, surfaces: list[str], users: list[str]) -> None:
        for key, known in (("positions_m", ["transmitter", *surfaces, *users]), ("speeds_m_s", users)):
            for name in getattr(self._table, key):
                if name not in known:
                    raise unknown(f"name in [room] {key}:", name, known)
        for name, position in self._table.positions_m.items():
            if name not in surfaces and position[2] <= 0:
                raise ValueError(f"[room] positions_m puts '{name}' behind the surface. Make its z positive.")

    def _placed(self, name: str, default: Reals) -> Reals:
        given = self._table.positions_m.get(name)
        return default if given is None else np.array(given) / self._wavelength_m

    def _hang(self, layout: Layout) -> None:
        pitches = [np.array(surface.pitch_m) / layout.wavelength_m for surface in layout.surfaces]
        spacing = 15 + max(
            each.shape[1] * pitch[0] for each, pitch in zip(layout.surfaces, pitches, strict=True)
        )
        elements, areas = [], []
        for index, (surface, pitch) in enumerate(zip(layout.surfaces, pitches, strict=True)):
            side = (index + 1) // 2 * (-1) ** (index + 1)  # 0, 1, -1, 2, ...
            centre = self._placed(surface.name, np.array([side * spacing, 0.0, 0.0]))
            elements.append(centre + element_positions(*surface.shape, tuple(pitch)))
            areas.append(np.full(len(elements[-1]), pitch.prod()))
        self._elements, self._areas = np.concatenate(elements), np.concatenate(areas)

    def _line_of_sight(self, point: Reals) -> Complexes:
        """(N,) spherical wave between an antenna and each element. The two hops' losses multiply."""
        offsets = point - self._elements
        distance = np.linalg.norm(offsets, axis=1)
        facing = np.maximum(offsets[:, 2], 0) / distance
        return _ANTENNA_GAIN * np.sqrt(self._areas * facing / (4 * np.pi)) / distance * _wave(distance)

    @staticmethod
    def _walked(home: Reals, distance: float) -> Reals:
        x, y, z = home
        turn = _WALK_RAD * np.sin(distance / (_WALK_RAD * np.hypot(x, z)))
        return np.array([x * np.cos(turn) + z * np.sin(turn), y, z * np.cos(turn) - x * np.sin(turn)])
