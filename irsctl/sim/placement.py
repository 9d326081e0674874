"""Placing a bench's surfaces, transmitter and users in the room that its `[room]` table describes."""

import numpy as np

from irsctl.channel.geometry import element_positions
from irsctl.config.layout import Layout
from irsctl.config.room import RoomTable
from irsctl.sim.propagation import Propagation, random_point, wall_centres
from irsctl_calibration.io.settings import unknown
from irsctl_units.arrays import Reals


def place(table: RoomTable, layout: Layout, users: list[str], antennas: int) -> Propagation:
    """Put everything where the table says, and draw from its seed what it leaves open."""
    _check_names(table, [surface.name for surface in layout.surfaces], users)
    rng = np.random.default_rng([table.seed, 0])

    def placed(name: str, default: Reals) -> Reals:
        given = table.positions_m.get(name)
        return default if given is None else np.array(given) / layout.wavelength_m

    pitches = [tuple(np.divide(surface.pitch_m, layout.wavelength_m)) for surface in layout.surfaces]
    surfaces = list(zip(layout.surfaces, pitches, strict=True))
    centres = wall_centres([surface.shape[1] * pitch[0] for surface, pitch in surfaces])
    panels = [
        (surface.shape, pitch, placed(surface.name, centre))
        for (surface, pitch), centre in zip(surfaces, centres, strict=True)
    ]
    source = placed("transmitter", random_point(rng, (20, 40), rng.uniform(-40, 40)))
    # One sector each, so that users stand apart.
    sectors = (rng.permutation(len(users)) + rng.uniform(0.2, 0.8, len(users))) / len(users)
    homes = [
        placed(name, random_point(rng, (40, 100), 110 * sector - 55))
        for name, sector in zip(users, sectors, strict=True)
    ]
    scatterers = [random_point(rng, (30, 90), rng.uniform(-70, 70)) for _ in range(table.echoes)]
    array = source + element_positions(1, antennas, (0.5, 0.5))
    diffuse_db = None if table.scattering == "rich" else table.diffuse_db
    return Propagation.draw(
        rng, panels, array, np.array(homes), np.array(scatterers), table.echo_db, diffuse_db
    )


def _check_names(table: RoomTable, surfaces: list[str], users: list[str]) -> None:
    for key, known in (("positions_m", ["transmitter", *surfaces, *users]), ("speeds_m_s", users)):
        for name in getattr(table, key):
            if name not in known:
                raise unknown(f"name in [room] {key}:", name, known)
    for name, position in table.positions_m.items():
        if name not in surfaces and position[2] <= 0:
            raise ValueError(f"[room] positions_m puts '{name}' behind the surface. Make its z positive.")
