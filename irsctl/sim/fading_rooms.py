"""Rooms with much scattering, for the solvers.

On the fading links, a pattern from the channel's statistics can beat alignment to the line of sight. Each
has four transmit antennas, an 8 x 8 surface, one user with four antennas and no direct path. A random
pattern gives an SNR of 0 dB between one antenna and another.
"""

from dataclasses import replace

import numpy as np

from irsctl.channel.fading import complex_normal
from irsctl.channel.geometry import planar_response
from irsctl.channel.multipath import saleh_valenzuela
from irsctl.solvers.frame.fading_link import FadingLink
from irsctl.solvers.slot.problem import Downlink
from irsctl_units.arrays import Complexes
from irsctl_units.decibels import db_to_power

_PANEL, _ARRAY = (8, 8), (1, 4)
_CORRELATION = 0.9  # of the outdated estimate: a delay of a tenth of the Doppler period
_WIDEST_DEG = np.array([60.0, 30.0])  # azimuth and elevation


def _hop(to: tuple[int, int], source: tuple[int, int], echoes: int, rng: np.random.Generator) -> Complexes:
    """Return a line of sight with `echoes` steady echoes 3 dB down, at unit mean power."""
    arrival, departure = map(tuple, rng.uniform(-_WIDEST_DEG, _WIDEST_DEG, (2, 2)))
    hop = saleh_valenzuela(
        to, source, rng, arrival_deg=arrival, departure_deg=departure, echoes=echoes, echo_amplitude=0.7
    )
    return hop / np.sqrt(np.mean(np.abs(hop) ** 2))


def _link(first_echoes: int, second_echoes: int, kappa: float, rng: np.random.Generator) -> FadingLink:
    G, Hr = _hop(_PANEL, _ARRAY, first_echoes, rng), _hop(_ARRAY, _PANEL, second_echoes, rng)
    return FadingLink.from_hops(G, Hr, kappa=kappa, correlation=_CORRELATION, noise=len(G))


def multipath_room(rng: np.random.Generator) -> FadingLink:
    """Return a link with four steady paths on each hop, which can carry several streams. K factor 3."""
    return _link(3, 3, np.sqrt(3 / 4), rng)


def scattering_room(rng: np.random.Generator) -> FadingLink:
    """Return a link whose user gets 90% of its power by way of three scatterers that fade. K factor 1/9."""
    link = _link(3, 0, np.sqrt(1 / 10), rng)
    towards = [planar_response(_PANEL, *angles) for angles in rng.uniform(-_WIDEST_DEG, _WIDEST_DEG, (3, 2))]
    return replace(link, scatterers=np.array(towards) / np.sqrt(len(towards)))


def rayleigh_downlink(elements: int, snr_db: float, seed: int) -> Downlink:
    """Return one draw of Rayleigh channels from eight antennas to four users.

    A random pattern gives `snr_db` from one antenna to one user, and the direct path is 10 dB weaker.
    """
    rng = np.random.default_rng(seed)
    G, Hr, Hd = (complex_normal(rng, shape) for shape in ((elements, 8), (4, elements), (4, 8)))
    return Downlink.from_hops(G, Hr, Hd * np.sqrt(elements / 10), noise=elements / db_to_power(snr_db))
