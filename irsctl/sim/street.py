"""The millimetre-wave street in which the solvers are studied.

The transmitter is at the origin and faces +x. Users stand within 10 m of (40, 0) m. The surfaces stand
30 m from that point and face it; the first is at (40, 30) m.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from irsctl.channel.cascade import join_surfaces
from irsctl.channel.multipath import saleh_valenzuela
from irsctl.channel.path_loss import path_gain
from irsctl.solvers.frame.fading_link import FadingLink
from irsctl.solvers.slot.problem import Downlink
from irsctl_calibration.io.channel_file import Channels, channels_from
from irsctl_units.arrays import Complexes
from irsctl_units.decibels import db_to_amplitude, db_to_power

_POWER_DBM, _NOISE_DBM = 30.0, -85.0  # as in the authors' code
_ANTENNA_GAIN_DB, _ELEMENT_GAIN_DB = 10.0, 5.0  # ours; they set the absolute rates
_BLOCKAGE_DB, _FADING_BLOCKAGE_DB = 50.0, 30.0  # of the direct path; less lets it outweigh a surface
_HOTSPOT_M, _HOTSPOT_RADIUS_M, _SURFACE_DISTANCE_M = 40 + 0j, 10.0, 30.0
_SURFACE_BEARINGS_DEG = (90, -90, 55, -55, 20, -20)  # seen from the hotspot
_KAPPA = math.sqrt(3 / 4)  # a K factor of 3


@dataclass(frozen=True)
class _Array:
    position_m: complex  # x + jy, seen from above
    facing: complex
    shape: tuple[int, int]
    gain_db: float

    def angles_deg(self, other: "_Array") -> tuple[float, float]:
        return -float(np.angle((other.position_m - self.position_m) / self.facing, deg=True)), 0.0


def _hop(to: _Array, source: _Array, rng: np.random.Generator, echoes: int = 2) -> Complexes:
    return saleh_valenzuela(
        to.shape,
        source.shape,
        rng,
        arrival_deg=to.angles_deg(source),
        departure_deg=source.angles_deg(to),
        gain=path_gain(abs(to.position_m - source.position_m)) * db_to_power(to.gain_db + source.gain_db),
        echoes=echoes,
    )


def _transmitter(antennas: int) -> _Array:
    return _Array(0, 1, (1, antennas), _ANTENNA_GAIN_DB)


def _user(antennas: int, rng: np.random.Generator) -> _Array:
    offset_m = _HOTSPOT_RADIUS_M * np.sqrt(rng.random()) * np.exp(2j * np.pi * rng.random())
    return _Array(_HOTSPOT_M + offset_m, -1 + 1j, (1, antennas), _ANTENNA_GAIN_DB)


def _surface(index: int, elements: int) -> _Array:
    rows = max(rows for rows in range(1, math.isqrt(elements) + 1) if elements % rows == 0)
    outwards = np.exp(1j * np.radians(_SURFACE_BEARINGS_DEG[index]))
    return _Array(
        _HOTSPOT_M + _SURFACE_DISTANCE_M * outwards, -outwards, (rows, elements // rows), _ELEMENT_GAIN_DB
    )


def _street_hops(
    seed: np.random.SeedSequence, elements: int, antennas: int, users: int, surfaces: int
) -> tuple[Complexes, Complexes, Complexes]:
    rng = np.random.default_rng(seed)
    transmitter, people = _transmitter(antennas), [_user(1, rng) for _ in range(users)]
    Hd = np.vstack([_hop(user, transmitter, rng) for user in people]) / db_to_amplitude(_BLOCKAGE_DB)
    G, Hr = join_surfaces(
        [
            (_hop(panel, transmitter, rng), np.vstack([_hop(user, panel, rng, echoes=0) for user in people]))
            for panel in (_surface(index, elements) for index in range(surfaces))
        ]
    )
    return G, Hr, Hd


def street(
    seed: np.random.SeedSequence,
    *,
    elements: int,
    antennas: int = 32,
    users: int = 2,
    surfaces: int = 1,
    direct_path: bool = False,
) -> Downlink:
    """Return a downlink through surfaces of `elements` each. One seed is one layout at every size."""
    G, Hr, Hd = _street_hops(seed, elements, antennas, users, surfaces)
    return Downlink.from_hops(
        G, Hr, Hd * direct_path, power=db_to_power(_POWER_DBM), noise=db_to_power(_NOISE_DBM)
    )


def example_channels() -> Channels:
    """Return four layouts of two users, eight antennas and two surfaces of 64 elements."""
    layouts = [_street_hops(seed, 64, 8, 2, 2) for seed in np.random.SeedSequence(0).spawn(4)]
    arrays = dict(zip(("G", "Hr", "Hd"), map(np.array, zip(*layouts, strict=True)), strict=True))
    arrays |= {"power": np.array(db_to_power(_POWER_DBM)), "noise": np.array(db_to_power(_NOISE_DBM))}
    return replace(channels_from(arrays), notes=("These channels are simulated.",))


def fading_street(seed: np.random.SeedSequence, correlation: float) -> FadingLink:
    """Return a link with eight antennas, 256 elements and one moving user with four antennas."""
    rng = np.random.default_rng(seed)
    transmitter, panel, user = _transmitter(8), _surface(0, 256), _user(4, rng)
    return FadingLink.from_hops(
        _hop(panel, transmitter, rng, echoes=0),
        _hop(user, panel, rng, echoes=0),
        _hop(user, transmitter, rng, echoes=0) / db_to_amplitude(_FADING_BLOCKAGE_DB),
        kappa=_KAPPA,
        correlation=correlation,
        power=db_to_power(_POWER_DBM),
        noise=db_to_power(_NOISE_DBM),
    )
