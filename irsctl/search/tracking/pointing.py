"""Follow a moving user by sequential lobing: read the beam squinted to either side, and steer.

Motion changes the phase across a panel in a few smooth shapes: a slope across, a slope down, a change
of focus, and a common phase against the direct path. An alpha-beta filter follows each shape's error and
rate.
"""

from dataclasses import dataclass, replace

import numpy as np

from irsctl.channel.geometry import element_positions
from irsctl.search.protocol import Panel, Rig
from irsctl.solvers.discrete import best_pattern
from irsctl_calibration.model.link import LinkModel, reflection_table
from irsctl_units.arrays import Complexes, Reals, States
from irsctl_units.decibels import DB_PER_RATIO, amplitude_to_db

_SQUINT_RAD = 0.6  # RMS over the panel, which costs a probe 1.6 dB
_WEAKEST_DIRECT = 0.04  # a direct path under this share of the beam's amplitude is not worth following
_MODEL_ERROR = 0.03  # share of the beam's amplitude that the model may miss even without noise
_LEVEL_RISE_DB = 1.0  # how far the level may plausibly have risen above its reference
_RATE_GAIN = 0.8  # the filter's beta: a higher one follows turns sooner, and passes more noise
_NOISE_RAD = 0.12  # errors this small may be noise, and hardly change the rate
_ALLOWED_RAD = 0.25  # the error to let grow between visits
_SHORTEST_INTERVAL = 8  # readings between visits: fewer follow faster users, with more probes
_LINE_OF_SIGHT_SHARE = 0.55  # of the gains' power; below it, dropping the echoes loses more than it saves
_ERRORS_RAD = np.linspace(-np.pi, np.pi, 127)


@dataclass
class Mode:
    """One shape of phase change, and how it has been moving. Time is counted in readings."""

    shape: Reals  # (N,) of unit RMS on its panel, and zero on the others
    squint_rad: float
    prior_rad: float  # the size of error to expect
    rate_rad: float = 0.0
    visited: int = 0
    interval: float = np.inf  # until the next visit; none is planned before the first

    @property
    def steers(self) -> bool:
        return self.squint_rad == _SQUINT_RAD

    def lateness(self, now: int) -> float:
        """Return the time since the last visit, as a share of the planned interval."""
        return (now - self.visited) / self.interval

    def correct(self, error_rad: float, now: int) -> None:
        """Update the rate and the interval between visits from a measured error."""
        elapsed, relative = now - self.visited, abs(error_rad) / (1 if self.steers else 3)
        confidence = relative**2 / (relative**2 + _NOISE_RAD**2)
        self.rate_rad += _RATE_GAIN * confidence * error_rad / max(elapsed, _SHORTEST_INTERVAL)
        stretch = min((_ALLOWED_RAD / max(relative, 1e-3)) ** 2, 2)
        self.interval = max(_SHORTEST_INTERVAL, stretch * max(elapsed, min(self.interval, 2 * elapsed)))
        self.visited = now


@dataclass(frozen=True, eq=False)
class BeamReading:
    """A reading, with the model as it stood when the reading was taken."""

    link: LinkModel
    states: States
    amplitude: float


def modes(rig: Rig, link: LinkModel, now: int) -> list[Mode]:
    """Return the shapes of phase change to follow, with the likeliest first."""
    states = best_pattern(link.direct, link.terms)
    parts, total = link.terms[np.arange(rig.size), states], abs(link.field(states))
    found = []
    for panel, start in zip(rig.panels, np.cumsum((0, *rig.sizes[:-1])), strict=True):
        span = slice(start, start + panel.size)
        x, y, _ = element_positions(panel.rows, panel.columns, panel.pitch).T
        for profile, prior_rad in ((x, 1.0), (y, 0.7), (x**2 + y**2, 0.3)):
            if profile.std() > 1e-9:
                shape = np.zeros(rig.size)
                shape[span] = (profile - profile.mean()) / profile.std()
                found.append(Mode(shape, _SQUINT_RAD, prior_rad, visited=now))
        if total - abs(parts[span].sum()) > _WEAKEST_DIRECT * total:
            shape = np.zeros(rig.size)
            shape[span] = 1
            found.append(Mode(shape, 2 * np.pi / 3, 2.0, visited=now))
    return found


def phase_shifted(link: LinkModel, phases_rad: Reals) -> LinkModel:
    """Return `link` with (N,) phases added to its gains."""
    return replace(link, gains=link.gains * np.exp(1j * phases_rad))


def pointing_error(mode: Mode, readings: list[BeamReading], reference_db: float, noise_db: float) -> float:
    """Return the most probable phase error along `mode`, in radians, given the readings.

    A common level is fitted too. It may be far below the model's plus `reference_db`, but hardly above:
    otherwise a main lobe could be taken for a sidelobe of a much stronger beam.
    """
    turns = np.exp(1j * np.outer(_ERRORS_RAD, mode.shape))
    elements = np.arange(len(mode.shape))
    predicted = np.abs([s.link.direct + turns @ s.link.terms[elements, s.states] for s in readings]).T
    read = np.array([s.amplitude for s in readings])
    level = predicted @ read / np.sum(predicted**2, axis=1)
    misfit = np.sum((level[:, None] * predicted - read) ** 2, axis=1) / read.max() ** 2
    cost = (
        misfit / ((noise_db / (2 * DB_PER_RATIO)) ** 2 + _MODEL_ERROR**2)
        + (_ERRORS_RAD / mode.prior_rad) ** 2
    )
    cost += (np.maximum(amplitude_to_db(level) - reference_db, 0) / _LEVEL_RISE_DB) ** 2
    best = int(np.clip(cost.argmin(), 1, len(cost) - 2))
    before, at, after = cost[best - 1 : best + 2]
    between = np.clip((before - after) / (2 * max(before - 2 * at + after, 1e-12)), -1, 1)
    return float(_ERRORS_RAD[best] + between * (_ERRORS_RAD[1] - _ERRORS_RAD[0]))


def line_of_sight_part(rig: Rig, link: LinkModel) -> LinkModel | None:
    """Return `link` with only each panel's strongest wave, or None if that holds too little power.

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
    """Fit a wave of uniform amplitude and quadratic phase to a panel's (n,) gains."""
    grid = gains.reshape(panel.rows, panel.columns)
    row, column = np.indices(grid.shape).reshape(2, -1)
    x, y, _ = element_positions(panel.rows, panel.columns, panel.pitch).T
    radius2 = (x**2 + y**2) / max(np.max(x**2 + y**2), 1e-9)
    curvatures = np.linspace(-1, 1, 33) * max(grid.shape)  # radians from centre to corner
    padded = (2 * panel.rows, 2 * panel.columns)
    spectra = np.abs(
        np.fft.fft2(grid * np.exp(-1j * np.outer(curvatures, radius2)).reshape(-1, *grid.shape), padded)
    )
    curvature, down, across = np.unravel_index(spectra.argmax(), spectra.shape)
    phase = curvatures[curvature] * radius2 + 2 * np.pi * (
        down * row / padded[0] + across * column / padded[1]
    )
    basis = np.column_stack([np.ones_like(x), x, y, x**2, x * y, y**2])
    for _ in range(6):
        residual = gains * np.exp(-1j * phase)
        phase += basis @ np.linalg.lstsq(basis, np.imag(residual / (residual.mean() or 1)))[0]
    return np.mean(gains * np.exp(-1j * phase)) * np.exp(1j * phase)
