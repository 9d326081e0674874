"""Follow a moving user by squinting the beam.

Motion changes the phase across a panel in a few smooth shapes: a slope across, a slope down, a change
of focus, and a common turn against the direct path. Each shape has its own error and its own rate.
"""

from dataclasses import dataclass, replace

import numpy as np

from irsctl.channel.geometry import element_positions
from irsctl.search.protocol import Panel, Rig
from irsctl.solvers.discrete import best_pattern
from irsctl_calibration.model.link import LinkModel, reflection_table
from irsctl_units.arrays import Complexes, Reals, States

_SQUINT_RAD = 0.6  # RMS over the panel, which costs a probe 1.6 dB
_WEAKEST_RIVAL = 0.04  # a direct path under this share of the beam's amplitude is not worth following
_MODEL_ERROR = 0.03  # share of the beam's amplitude
_LEVEL_RISE_DB = 1.0
_RATE_GAIN = 0.8
_UNSURE_RAD = 0.12  # errors this small may be noise, and hardly change the rate
_ALLOWED_RAD = 0.25  # the error to let grow between visits
_SOONEST = 8
_LINE_OF_SIGHT_SHARE = 0.55
_ERRORS_RAD = np.linspace(-np.pi, np.pi, 127)


@dataclass
class Mode:
    """One shape of phase change, and how it has been moving. Time is counted in readings."""

    shape: Reals  # (N,) of unit RMS on its panel, and zero on the others
    squint_rad: float
    usual_rad: float  # the size of error to expect
    rate_rad: float = 0.0
    visited: int = 0
    interval: float = np.inf  # until the next visit; none is planned before the first

    @property
    def steers(self) -> bool:
        return self.squint_rad == _SQUINT_RAD

    def lateness(self, now: int) -> float:
        """1 when the next visit is due."""
        return (now - self.visited) / self.interval

    def correct(self, error_rad: float, now: int) -> None:
        """Take in the error found now: it sets the rate, and how soon to look again."""
        elapsed, relative = now - self.visited, abs(error_rad) / (1 if self.steers else 3)
        sure = relative**2 / (relative**2 + _UNSURE_RAD**2)
        self.rate_rad += _RATE_GAIN * sure * error_rad / max(elapsed, _SOONEST)
        stretch = min((_ALLOWED_RAD / max(relative, 1e-3)) ** 2, 2)
        self.interval = max(_SOONEST, stretch * max(elapsed, min(self.interval, 2 * elapsed)))
        self.visited = now


@dataclass(frozen=True, eq=False)
class Sighting:
    """A reading, with the model as it stood when the reading was taken."""

    link: LinkModel
    states: States
    amplitude: float


def modes(rig: Rig, link: LinkModel, now: int) -> list[Mode]:
    """The shapes worth following, the likeliest to need it first."""
    states = best_pattern(link.direct, link.terms)
    parts, total = link.terms[np.arange(rig.size), states], abs(link.field(states))
    found = []
    for panel, start in zip(rig.panels, np.cumsum((0, *rig.sizes[:-1])), strict=True):
        span = slice(start, start + panel.size)
        x, y, _ = element_positions(panel.rows, panel.columns, panel.pitch).T
        for profile, usual_rad in ((x, 1.0), (y, 0.7), (x**2 + y**2, 0.3)):
            if profile.std() > 1e-9:
                shape = np.zeros(rig.size)
                shape[span] = (profile - profile.mean()) / profile.std()
                found.append(Mode(shape, _SQUINT_RAD, usual_rad, visited=now))
        if total - abs(parts[span].sum()) > _WEAKEST_RIVAL * total:
            shape = np.zeros(rig.size)
            shape[span] = 1
            found.append(Mode(shape, 2 * np.pi / 3, 2.0, visited=now))
    return found


def turned(link: LinkModel, phases_rad: Reals) -> LinkModel:
    return replace(link, gains=link.gains * np.exp(1j * phases_rad))


def pointing_error(mode: Mode, sightings: list[Sighting], usual_db: float, noise_db: float) -> float:
    """The error along `mode` that best explains the readings.

    Their common level may be any amount under `usual_db` over the model's, but hardly more. If it were
    wholly free, a main lobe could be taken for a sidelobe of a much stronger beam.
    """
    turns = np.exp(1j * np.outer(_ERRORS_RAD, mode.shape))
    elements = np.arange(len(mode.shape))
    predicted = np.abs([s.link.direct + turns @ s.link.terms[elements, s.states] for s in sightings]).T
    read = np.array([s.amplitude for s in sightings])
    level = predicted @ read / np.sum(predicted**2, axis=1)
    misfit = np.sum((level[:, None] * predicted - read) ** 2, axis=1) / read.max() ** 2
    cost = (
        misfit / ((noise_db * np.log(10) / 20) ** 2 + _MODEL_ERROR**2) + (_ERRORS_RAD / mode.usual_rad) ** 2
    )
    cost += (np.maximum(20 * np.log10(level) - usual_db, 0) / _LEVEL_RISE_DB) ** 2
    best = int(np.clip(cost.argmin(), 1, len(cost) - 2))
    before, at, after = cost[best - 1 : best + 2]
    between = np.clip((before - after) / (2 * max(before - 2 * at + after, 1e-12)), -1, 1)
    return float(_ERRORS_RAD[best] + between * (_ERRORS_RAD[1] - _ERRORS_RAD[0]))


def main_wave(rig: Rig, link: LinkModel) -> LinkModel | None:
    """`link` with only the strongest smooth wave on each panel, or None if that is not most of it.

    Echoes change within a wavelength of walking, and a beam that still counts on them loses twice.
    """
    parts = zip(rig.panels, np.split(link.gains, np.cumsum(rig.sizes)[:-1]), strict=True)
    gains = np.concatenate([_smooth_wave(panel, part) for panel, part in parts])
    if rig.frozen is not None:
        gains *= ~rig.frozen
    if np.sum(np.abs(gains) ** 2) < _LINE_OF_SIGHT_SHARE * np.sum(np.abs(link.gains) ** 2):
        return None
    mean = reflection_table(link.cells, link.sizes).mean(axis=1)
    return replace(
        link,
        direct=complex(link.direct + mean @ (link.gains - gains)),
        gains=gains,
        spread=np.sqrt(link.spread**2 + np.mean(np.abs(link.gains - gains) ** 2)),
    )


def _smooth_wave(panel: Panel, gains: Complexes) -> Complexes:
    """The wave of even strength and quadratic phase that is nearest to a panel's (n,) gains."""
    grid = gains.reshape(panel.rows, panel.columns)
    row, column = np.indices(grid.shape).reshape(2, -1)
    x, y, _ = element_positions(panel.rows, panel.columns, panel.pitch).T
    bowl = (x**2 + y**2) / max(np.max(x**2 + y**2), 1e-9)
    depths = np.linspace(-1, 1, 33) * max(grid.shape)  # radians from centre to corner
    padded = (2 * panel.rows, 2 * panel.columns)
    spectra = np.abs(
        np.fft.fft2(grid * np.exp(-1j * np.outer(depths, bowl)).reshape(-1, *grid.shape), padded)
    )
    depth, down, across = np.unravel_index(spectra.argmax(), spectra.shape)
    phase = depths[depth] * bowl + 2 * np.pi * (down * row / padded[0] + across * column / padded[1])
    basis = np.column_stack([np.ones_like(x), x, y, x**2, x * y, y**2])
    for _ in range(6):
        left = gains * np.exp(-1j * phase)
        phase += basis @ np.linalg.lstsq(basis, np.imag(left / (left.mean() or 1)))[0]
    return np.mean(gains * np.exp(-1j * phase)) * np.exp(1j * phase)
