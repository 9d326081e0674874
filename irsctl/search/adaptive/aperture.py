"""The geometry of a panel, as far as a search may assume it.

In line of sight the phase across a panel is a low-order polynomial in position. On a large panel its
coefficients have too many possible values to scan, so they are found on a central window first.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from irsctl.search.protocol import Panel
from irsctl_calibration.fit.parameters import Wave
from irsctl_units.arrays import Complexes, Reals

SMALLEST = 16  # elements; on fewer, a wave has hardly fewer unknowns than the elements have
_LARGEST_WINDOW = 400
_WINDOW_SIDE = 16
_NEAREST = 8.0  # wavelengths: the least 1 / (1 / source distance + 1 / user distance) that is scanned
_TYPICAL_DISTANCE = 18.0
_CURVATURE_STEP = 2.0  # radians at the window's edge
_MOST_CURVATURE = 24.0
_TAPER = 0.2  # nepers at the panel's edge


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
    def phase_deviation(self) -> Reals:
        """(P,) prior standard deviation of each coefficient."""
        deviation = self._spherical(self._orders)
        deviation[:2] = 1.25 * np.array(self.window_shape)  # as likely anywhere as a uniform slope
        deviation[2:5] = np.maximum(deviation[2:5], 1.5)
        return deviation

    @cached_property
    def curvatures(self) -> Reals:
        """(C, P) coefficients that cover near and far, at broadside and aslant."""
        nearest = np.minimum(np.pi * self._half_sides**2 / _NEAREST, _MOST_CURVATURE)
        nearest = np.maximum(nearest, 1.5 * _CURVATURE_STEP) * (np.array(self.window_shape) > 2)
        # The negative part serves a rig that counts phase the other way round, which one bit cannot show.
        nearness = np.linspace(-0.5 * (len(self.panel.cell) > 2), 1, 40)
        slants = np.array([[1, 1], [1, 0.6], [0.6, 1]])
        steps = np.unique(
            np.round(nearness[:, None, None] * slants * nearest / _CURVATURE_STEP).reshape(-1, 2), axis=0
        )
        coefficients = np.zeros((len(steps), len(self._orders)))
        coefficients[:, [2, 4]] = -_CURVATURE_STEP * steps
        return coefficients

    def spectrum(self, weights: Complexes, shape: tuple[int, int]) -> Complexes:
        """(..., slopes) sums of (..., elements) weights on a grid, under each of `slopes(shape)`."""
        grid = weights.reshape(*weights.shape[:-1], *shape)
        rows, columns = _oversampled(shape)
        sums = fft.ifft(fft.ifft(grid, columns, norm="forward"), rows, axis=-2, norm="forward")
        return sums.reshape(*weights.shape[:-1], -1)

    def slopes(self, shape: tuple[int, int]) -> Reals:
        """(slopes, P) coefficients of the plane waves in a spectrum."""
        steps = np.meshgrid(*(2 * np.pi * fft.fftfreq(side) for side in _oversampled(shape)), indexing="ij")
        coefficients = np.zeros((steps[0].size, len(self._orders)))
        coefficients[:, :2] = np.reshape(steps, (2, -1)).T * self.window_shape / 2
        return coefficients

    def wave(self, coefficients: Reals, amplitude: complex, like: Reals | None = None) -> tuple[Wave, Reals]:
        """A wave and its values. An echo is `like` the first wave's values in all but its slopes."""
        edge = self.positions / np.maximum(np.abs(self.positions).max(axis=0), 1)
        shapes = np.hstack([1j * self.phases, edge, edge**2])
        values = np.concatenate([[amplitude.real, amplitude.imag], coefficients, np.zeros(4)])
        deviation = np.concatenate(
            [np.full(2, abs(amplitude) + 1e-30), self.phase_deviation, np.full(4, _TAPER)]
        )
        mean = np.zeros_like(values) if like is None else like.copy()
        mean[:4] = 0, 0, *coefficients[:2]
        if like is None:
            mean[4:7] = coefficients[2:5] / 2
        else:
            deviation[4:] *= 0.3
        return Wave(self.span, shapes, mean, deviation), values

    @cached_property
    def _half_sides(self) -> Reals:
        """Of the window, down and across, in wavelengths."""
        return np.array(self.window_shape) * self.panel.pitch[::-1] / 2

    @cached_property
    def _orders(self) -> NDArray[np.intp]:
        orders = np.array(
            [(degree - across, across) for degree in range(1, 6) for across in range(degree + 1)]
        )
        at_edge = self._spherical(orders) * np.prod(np.abs(self.positions).max(axis=0) ** orders, axis=1)
        return orders[(orders.sum(axis=1) <= 2) | (at_edge > 0.5)]

    def _spherical(self, orders: NDArray[np.intp]) -> Reals:
        """Typical size of these terms in the series of a spherical wave's phase."""
        degree = orders.sum(axis=1)
        distance = max(_TYPICAL_DISTANCE, 1.2 * np.max(self._half_sides * self.shape / self.window_shape))
        mixed = 1 + (orders.all(axis=1) & (degree > 2))
        return (
            2.5
            * 0.55 ** (degree - 2.0)
            * mixed
            * np.prod(self._half_sides**orders, axis=1)
            / distance ** (degree - 1)
        )


def apertures_of(panels: tuple[Panel, ...]) -> list[Aperture]:
    ends = np.cumsum([panel.size for panel in panels]).tolist()
    return [Aperture(panel, slice(end - panel.size, end)) for panel, end in zip(panels, ends, strict=True)]


def _oversampled(shape: tuple[int, int]) -> tuple[int, int]:
    return (2 * shape[0] if shape[0] > 1 else 1), (2 * shape[1] if shape[1] > 1 else 1)
