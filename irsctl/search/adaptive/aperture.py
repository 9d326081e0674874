"""The geometry of a panel, as far as a search may assume it.

In line of sight the phase across a panel is a low-order polynomial in position: two slopes, which give
the beam's direction, and a wavefront, which depends on how near the antennas are. On a large panel the
coefficients have too many possible values to scan, so they are found on a central window first.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from irsctl.search.protocol import Panel
from irsctl_calibration.fit.parameters import Wave, spans_of
from irsctl_units.arrays import Complexes, Reals

SMALLEST = 16  # elements; on fewer, a wave has hardly fewer parameters than the elements have
_LARGEST_WINDOW = 400  # elements; a larger one gives more gain, but has many more wavefronts to scan
_WINDOW_SIDE = 16  # elements; a wider window hears weaker links, but has more wavefronts
_TYPICAL_DISTANCE = 18.0  # wavelengths: 1 / (1 / source distance + 1 / user distance) in a lab
_TAPER = 0.2  # prior deviation of the amplitude at the panel's edge, in nepers
_TAPER_TERMS = 4  # linear and quadratic, down and across

# The prior over where the antennas stand. A wider one finds odd benches sooner, and usual ones later.
_NEAREST_FAR = 16.0  # wavelengths to an antenna that stands across the room
_FEED_DISTANCES = (0.45, 1.6)  # of a feed, in sides of the panel
_FEED_SHARE = 0.4  # of benches; more finds a near feed sooner, and far antennas later
_MIRRORED_SHARE = 0.08  # rigs that count phase the other way round, which one bit cannot show
_MOST_ANGLE = np.radians(55)
_SINE_DEVIATION = 0.6  # of the sum of the sines of the two antennas' angles, down or across
_PLACEMENTS = 512  # more cover the prior better, and delay the first reading
_LIKENESS = 0.7  # share of a wave's power that its nearest wavefront should collect; more needs more of them
_MOST_WAVEFRONTS = 40  # the scan's time grows with them


@dataclass(frozen=True, eq=False)
class Aperture:
    """Positions run from -1 to 1 across the window, so a coefficient is a phase at the window's edge."""

    panel: Panel
    span: slice  # of the panel in a flat pattern

    @cached_property
    def shape(self) -> tuple[int, int]:
        return self.panel.rows, self.panel.columns

    @cached_property
    def window_shape(self) -> tuple[int, int]:
        if self.panel.size <= _LARGEST_WINDOW:
            return self.shape
        short = min(*self.shape, _WINDOW_SIDE)
        long = _WINDOW_SIDE**2 // short
        return (short, long) if self.panel.rows <= self.panel.columns else (long, short)

    @cached_property
    def window(self) -> NDArray[np.intp]:
        """Numbers, within the panel, of the window's elements."""
        return np.flatnonzero((np.abs(self.positions) < 1).all(axis=1))

    @cached_property
    def positions(self) -> Reals:
        """(elements, 2) down and across."""
        sides = np.array(self.window_shape)
        centre = (self.shape - sides) // 2 + (sides - 1) / 2
        return (np.indices(self.shape).reshape(2, -1).T - centre) / (sides / 2)

    @cached_property
    def phases(self) -> Reals:
        """(elements, P) monomials: two slopes, three curvatures, then any higher ones that matter."""
        monomials = np.prod(self.positions[:, None, :] ** self._orders, axis=2)
        return monomials - monomials[self.window].mean(axis=0)

    @cached_property
    def shapes(self) -> Complexes:
        """(elements, C) terms of a wave's logarithm: the phases, then a linear and a quadratic taper."""
        edge = self.positions / np.maximum(np.abs(self.positions).max(axis=0), 1)
        return np.hstack([1j * self.phases, edge, edge**2])

    def waves(self, coefficients: Reals, window: bool = False) -> Complexes:
        """Return `exp(coefficients @ shapes.T)` in single precision, over the panel or only its `window`."""
        phases, tapers = self._window_parts if window else self._parts
        single = coefficients.astype(np.float32)
        angles, sizes = single @ phases, np.exp(single @ tapers)
        waves = np.empty(angles.shape, np.complex64)  # far quicker than the complex exponential
        waves.real, waves.imag = sizes * np.cos(angles), sizes * np.sin(angles)
        return waves

    @property
    def wavefronts(self) -> tuple[Reals, Reals]:
        """(K, C) coefficients that cover near and far antennas, and their (K,) prior probabilities."""
        return _wavefronts(self.shape, tuple(self.panel.pitch), len(self.panel.cell) > 2)

    def slope_prior(self, shape: tuple[int, int]) -> Reals:
        """Return the (slopes,) prior probability of each of `slopes(shape)`: antennas face the panel."""
        return _slope_prior(shape, tuple(self.panel.pitch))

    def spectrum(self, weights: Complexes, shape: tuple[int, int]) -> Complexes:
        """Return (..., slopes) sums of (..., elements) weights on a grid, under each of `slopes(shape)`."""
        grid = weights.reshape(*weights.shape[:-1], *shape)
        rows, columns = oversampled(shape)
        sums = fft.ifft(fft.ifft(grid, columns, norm="forward"), rows, axis=-2, norm="forward")
        return sums.reshape(*weights.shape[:-1], -1)

    def slopes(self, shape: tuple[int, int]) -> Reals:
        """Return the (slopes, C) coefficients of the plane waves in a spectrum."""
        steps = np.meshgrid(*(2 * np.pi * fft.fftfreq(side) for side in oversampled(shape)), indexing="ij")
        coefficients = np.zeros((steps[0].size, self.shapes.shape[1]))
        coefficients[:, :2] = np.reshape(steps, (2, -1)).T * self.window_shape / 2
        return coefficients

    def wave(self, coefficients: Reals, amplitude: complex, like: Reals | None = None) -> tuple[Wave, Reals]:
        """Return a wave with its prior, and its values. An echo is `like` the main wave's but in its slopes.

        `coefficients` are those of `shapes`; any that are left off the end are 0.
        """
        coefficients = np.pad(coefficients, (0, self.shapes.shape[1] - len(coefficients)))
        values = np.concatenate([[amplitude.real, amplitude.imag], coefficients])
        # The more curved the wavefront, the nearer the feed, and the larger the higher terms.
        nearness = np.abs(coefficients[[2, 4]]).sum() / (np.pi * np.sum(self._half_sides**2))
        distance = max(1 / max(nearness, 1e-9), self.side / 2)
        phase = self._spherical(self._orders, min(self._typical_distance, 1.5 * distance))
        phase[:2] = 1.25 * np.array(self.window_shape)  # as likely anywhere as a uniform slope
        phase[2:5] = np.maximum(phase[2:5] / (1 + (distance < self._typical_distance / 2)), 1.5)
        deviation = np.concatenate([np.full(2, abs(amplitude) + 1e-30), phase, np.full(_TAPER_TERMS, _TAPER)])
        mean = 0.8 * values if like is None else like.copy()
        mean[:4] = 0, 0, *coefficients[:2]
        if like is not None:
            deviation[4:] *= 0.3
        return Wave(self.span, self.shapes, mean, deviation), values

    def coefficients_of(self, logarithms: Complexes) -> Reals:
        """Return the (K, C) coefficients, without slopes, of (K, window) logarithms of waves."""
        whole = len(self.window) == self.panel.size
        used = self._orders.sum(axis=1) <= (4 if whole else 2)  # a window says little of higher terms
        coefficients = np.zeros((len(logarithms), self.shapes.shape[1]))
        phases, tapers = self.phases[self.window], self.shapes[self.window, -_TAPER_TERMS:].real
        coefficients[:, np.flatnonzero(used)] = logarithms.imag @ np.linalg.pinv(phases[:, used], 1e-6).T
        if whole:
            coefficients[:, -_TAPER_TERMS:] = logarithms.real @ np.linalg.pinv(tapers - tapers.mean(axis=0)).T
        # Odd terms tilt the wave too. Slopes that cancel this keep every wavefront's beam at its slope.
        coefficients[:, :2] = 0
        coefficients[:, :2] = -coefficients[:, : len(used)] @ phases.T @ np.linalg.pinv(phases[:, :2]).T
        return coefficients

    @cached_property
    def side(self) -> float:
        """The size of the whole panel in wavelengths, by which a feed's distance goes."""
        sides = np.multiply(self.shape, self.panel.pitch[::-1])
        return float(max(np.sqrt(sides.prod()), sides.max() / 1.5))

    @cached_property
    def _parts(self) -> NDArray[np.float32]:
        """(2, C, elements) the imaginary and the real part of `shapes`."""
        return np.array([self.shapes.imag.T, self.shapes.real.T], np.float32, order="C")

    @cached_property
    def _window_parts(self) -> NDArray[np.float32]:
        return np.ascontiguousarray(self._parts[..., self.window])

    @cached_property
    def _half_sides(self) -> Reals:
        """Of the window, down and across, in wavelengths."""
        return np.array(self.window_shape) * self.panel.pitch[::-1] / 2

    @cached_property
    def _typical_distance(self) -> float:
        return max(_TYPICAL_DISTANCE, 1.2 * np.max(self._half_sides * self.shape / self.window_shape))

    @cached_property
    def _orders(self) -> NDArray[np.intp]:
        """(P, 2) powers of the monomials that matter across the room or, on a whole panel, for a feed."""
        orders = np.array(
            [(degree - across, across) for degree in range(1, 6) for across in range(degree + 1)]
        )
        degree, reach = orders.sum(axis=1), np.prod(np.abs(self.positions).max(axis=0) ** orders, axis=1)
        for_feed = (degree <= 4) & (self._spherical(orders, self.side / 2) * reach > 0.5)
        across_room = self._spherical(orders, self._typical_distance) * reach > 0.5
        return orders[(degree <= 2) | across_room | (for_feed & (self.window_shape == self.shape))]

    def _spherical(self, orders: NDArray[np.intp], distance: float) -> Reals:
        """Return the typical size of these terms in the series of a spherical wave's phase."""
        degree = orders.sum(axis=1)
        mixed = 1 + (orders.all(axis=1) & (degree > 2))
        at_edge = np.prod(self._half_sides**orders, axis=1)
        return 2.5 * 0.55 ** (degree - 2.0) * mixed * at_edge / distance ** (degree - 1)


def apertures_of(panels: tuple[Panel, ...]) -> list[Aperture]:
    spans = spans_of([panel.size for panel in panels])
    return [Aperture(panel, span) for panel, span in zip(panels, spans, strict=True)]


def oversampled(shape: tuple[int, int]) -> tuple[int, int]:
    """Return the shape of a spectrum: two slopes per beamwidth."""
    return (2 * shape[0] if shape[0] > 1 else 1), (2 * shape[1] if shape[1] > 1 else 1)


@lru_cache(maxsize=16)
def _slope_prior(shape: tuple[int, int], pitch: tuple[float, float]) -> Reals:
    along = []
    for count, step in zip(oversampled(shape), pitch[::-1], strict=True):
        sines = (fft.fftfreq(count) + np.arange(-4, 5)[:, None]) / step  # with their grating lobes
        along.append(np.exp(-0.5 * (sines / _SINE_DEVIATION) ** 2).sum(axis=0))
    prior = np.outer(*along).ravel()
    return 0.7 * prior / prior.sum() + 0.3 / prior.size


@lru_cache(maxsize=16)
def _wavefronts(shape: tuple[int, int], pitch: tuple[float, float], mirrored: bool) -> tuple[Reals, Reals]:
    """Place two antennas in many ways, and choose few wavefronts that match most (greedy set cover)."""
    aperture = Aperture(Panel(*shape, np.array([1, -1], complex), pitch), slice(None))
    places = aperture.positions[aperture.window] * np.multiply(aperture.window_shape, pitch[::-1]) / 2
    # A Kronecker sequence spreads the placements evenly, and the same on every machine.
    draws = (np.arange(1, _PLACEMENTS + 1) * np.sqrt([2, 3, 5, 7, 11, 13, 17])[:, None]) % 1
    feed, nearest = draws[6] < 0.5, max(_NEAREST_FAR, aperture.side / 2)
    feed_distance = aperture.side * _FEED_DISTANCES[0] * np.divide(*_FEED_DISTANCES[::-1]) ** draws[0]
    logarithms = _spherical_wave(places, np.where(feed, feed_distance, nearest / draws[0]), *draws[1:3])
    logarithms += _spherical_wave(places, 1.5 * nearest / draws[3], *draws[4:6])
    coefficients = aperture.coefficients_of(logarithms)
    chances = np.where(feed, _FEED_SHARE, 1 - _FEED_SHARE)
    if mirrored:
        other_way = draws[6] > 0.85
        coefficients[other_way, :-_TAPER_TERMS] *= -1
        chances[other_way] = _MIRRORED_SHARE * 0.5 / 0.15
    waves = aperture.waves(coefficients, window=True)
    waves /= np.linalg.norm(waves, axis=1, keepdims=True)
    likeness = np.abs(waves @ waves.conj().T) ** 2
    chosen: list[int] = []
    reached = np.zeros(_PLACEMENTS, np.float32)
    while len(chosen) < _MOST_WAVEFRONTS and chances @ (reached < _LIKENESS) > 0.01 * chances.sum():
        chosen.append(int(np.argmax(np.maximum(likeness - reached, 0) @ (chances * (1 - reached)))))
        reached = np.maximum(reached, likeness[chosen[-1]])
    prior = np.bincount(likeness[chosen].argmax(axis=0), chances, len(chosen))
    return coefficients[chosen], prior / prior.sum()


def _spherical_wave(places: Reals, distance: Reals, off_axis: Reals, around: Reals) -> Complexes:
    """Return the (K, elements) logarithm of the waves from K antennas; their angles run from 0 to 1."""
    angle, turn = _MOST_ANGLE * np.sqrt(off_axis), 2 * np.pi * around
    sideways = (distance * np.sin(angle))[:, None] * np.column_stack([np.cos(turn), np.sin(turn)])
    paths = np.sqrt(distance[:, None] ** 2 - 2 * sideways @ places.T + np.sum(places**2, axis=1))
    paths_over = paths - paths.mean(axis=1, keepdims=True)
    return -np.log(paths / distance[:, None]) - 2j * np.pi * paths_over
