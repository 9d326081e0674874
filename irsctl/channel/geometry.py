"""Where the elements are, and how an array responds to a plane wave.

Seen from the front, x is to the right, y is up and z points out of the panel towards the viewer.
A wave that travels a distance d carries exp(-j 2 pi d / wavelength).
"""

import numpy as np

from irsctl_units.arrays import Complexes, Reals


def element_positions(rows: int, columns: int, pitch: tuple[float, float]) -> Reals:
    """Return (N, 3) element centres about the origin, row by row from the top, in the units of the pitch."""
    if rows < 1 or columns < 1:
        raise ValueError(f"an array of {rows} x {columns} has no elements. Give at least one row and column.")
    across, down = pitch
    row, column = np.divmod(np.arange(rows * columns), columns)
    x = (column - (columns - 1) / 2) * across
    y = ((rows - 1) / 2 - row) * down
    return np.stack([x, y, np.zeros(rows * columns)], axis=-1)


def direction(azimuth_deg: float, elevation_deg: float) -> Reals:
    """Return the (3,) unit vector leaving the panel: azimuth turns it towards +x, elevation towards +y."""
    azimuth, elevation = np.radians(azimuth_deg), np.radians(elevation_deg)
    level = np.cos(elevation)
    return np.array([level * np.sin(azimuth), np.sin(elevation), level * np.cos(azimuth)])


def planar_response(
    shape: tuple[int, int],
    azimuth_deg: float,
    elevation_deg: float = 0.0,
    pitch_wavelengths: tuple[float, float] = (0.5, 0.5),
) -> Complexes:
    """Return the (N,) channel from each element of an array to a far point, relative to the centre's.

    It is the same for a wave that arrives from that point and for one that leaves towards it.
    """
    nearer_by = element_positions(*shape, pitch_wavelengths) @ direction(azimuth_deg, elevation_deg)
    return np.exp(2j * np.pi * nearer_by)


def linear_response(antennas: int, azimuth_deg: float, pitch_wavelengths: float = 0.5) -> Complexes:
    """Return the (antennas,) response of a uniform line of antennas along x."""
    return planar_response((1, antennas), azimuth_deg, 0.0, (pitch_wavelengths, pitch_wavelengths))


def array_gain(incident: Complexes, reflection: Complexes, departing: Complexes) -> Reals:
    """Return the (...,) power gain between two (N,) responses for (..., N) reflections; at most N^2."""
    return np.abs(reflection @ (incident * departing)) ** 2
