"""The parameters of a link through a coupled panel, in the form that the link fit takes.

The fit sees blocks of complex gains, as it sees several panels: the pickup and the feed of each element,
which are waves plus a diffuse part, and, while the coupling is being learned, its kernel and its cell. The
field is analytic in them all, so its derivatives take the place of the reflections.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.linalg import null_space

from irsctl_calibration.fit.inference import Fit, refine
from irsctl_calibration.fit.parameters import Elements, Parameters
from irsctl_calibration.fit.readings import Readings
from irsctl_calibration.fit.state import FitState
from irsctl_calibration.model.coupling import Coupling, Multiport, kernel_indices
from irsctl_calibration.model.link import LinkModel
from irsctl_calibration.model.scattering import EffectiveMedium
from irsctl_units.arrays import Complexes, Reals, States

PICKUP, FEED, KERNEL, CELL = range(4)
# Prior variances, for a cell of unit variance. Wider ones allow stronger coupling, and make early steps wild.
KERNEL_VARIANCE, CELL_VARIANCE = 0.1, 0.3
# Of the feed's diffuse part, over its wave. More would let it stand in for the pickup, and slow the search.
FEED_VARIANCE, _LEARNING_FEED_VARIANCE = 0.01, 0.003
_WIDENING = 3.0  # of the pickup's prior while learning; a narrow one favours a coupling that amplifies
# When to stop learning, by the nepers a reading and the share of the noise that two rounds gain. More
# patience costs about a second a round.
_MOST_ROUNDS, _LEAST_RISE, _LEAST_FALL = 16, 0.02, 0.12
_TOLERANCE = 0.08  # of the waves, which gives the field to -45 dB; half of it takes a fifth longer

_Singles = NDArray[np.complex64]


@dataclass(eq=False)
class CoupledPanel:
    """What the parameters of one fit share: the panel, and the last waves solved, as the next guess."""

    shape: tuple[int, int]
    coupling: Coupling  # known, or the mean of the prior
    kernel_weight: Reals | None = None  # prior size of each entry of the kernel; None if it is known
    incident: _Singles | None = None

    @cached_property
    def medium(self) -> EffectiveMedium:
        return self.coupling.medium(self.shape)

    @cached_property
    def cell_basis(self) -> Complexes:
        """(S, S - 1) changes of the cell that are not one of scale, which the gains would undo."""
        cell = self.coupling.cell
        return null_space((cell - cell.mean()).conj()[None]) * np.sqrt(len(cell)) * cell.std()

    @cached_property
    def elements(self) -> Elements:
        weights = [np.ones(self.shape[0] * self.shape[1])] * 2
        if self.kernel_weight is not None:
            weights += [self.kernel_weight.ravel()[1:], np.ones(self.cell_basis.shape[1])]
        # Cells of two states leave the fit no cell error of its own to look for.
        cells = (np.array([1, -1], complex),) * len(weights)
        return Elements(cells, tuple(map(len, weights)), np.concatenate(weights))


@dataclass(frozen=True, eq=False)
class CoupledParameters(Parameters):
    """field = offset + pickup @ inv(inv(diag(cell[states])) - S) @ feed, where the coupling is known."""

    panel: CoupledPanel = field(kw_only=True)

    @property
    def fixed_reflections(self) -> bool:
        return False

    @cached_property
    def blocks(self) -> list[Complexes]:
        """The pickup, the feed, and any corrections to the kernel and the cell."""
        values = self.wave_gains + self.diffuse_gains
        return [values[span] for span in self.elements.spans]

    @cached_property
    def gains(self) -> Complexes:
        """The gains that the field is proportional to, and that a common phase turns: the pickup alone."""
        return np.pad(self.blocks[PICKUP], (0, self.elements.size - len(self.blocks[PICKUP])))

    @property
    def coupling(self) -> Coupling:
        return self.panel.coupling

    @cached_property
    def multiport(self) -> Multiport:
        return self.multiport_of(self.offset, *self.blocks[:2])

    def multiport_of(self, offset: complex, pickup: Complexes, feed: Complexes) -> Multiport:
        """Return the link for other values of the parameters that belong to the room."""
        return Multiport(self.coupling, self.panel.shape, offset, pickup, feed)

    @cached_property
    def medium(self) -> EffectiveMedium:
        return self.panel.medium

    def field(self, states: States) -> Complexes:
        return self._solved(states)[0]

    def response(self, states: States) -> tuple[Complexes, Complexes]:
        fields, incident = self._solved(states)
        reflected = self.panel.coupling.cell.astype(np.complex64)[states[:, None]] * incident
        return fields, reflected.reshape(len(states), -1).astype(complex)

    def linear_gains(self) -> tuple[complex, Complexes]:
        """Return the offset and the (N,) gains of the linear approximation, whose cell is the scattering."""
        link = self.multiport
        pickup, feed = self.medium.dressed(np.array([link.pickup, link.feed]))
        return complex(link.direct + self.medium.background * link.pickup @ feed), pickup * feed

    def link(self, unit: float, spread: Reals, noise_power: float, cutoff: float) -> LinkModel:
        """Return the multiport model with its linear approximation, for amplitudes divided by `unit`."""
        (offset, gains), link = self.linear_gains(), self.multiport
        errors = [
            spread[span] / np.sqrt(np.mean(np.abs(block) ** 2) + 1e-300)
            for span, block in zip(self.elements.spans[:2], self.blocks, strict=False)
        ]
        return LinkModel(
            unit * offset,
            unit * gains,
            (self.medium.scattering,),
            (len(gains),),
            unit * np.sqrt(np.mean(np.abs(gains) ** 2)) * np.hypot(*errors),
            unit**2 * noise_power,
            (unit * cutoff) ** 2,
            replace(link, direct=unit * link.direct, pickup=unit * link.pickup),
        )

    def _solved(self, states: States) -> tuple[Complexes, _Singles]:
        """Solve the patterns, starting from the waves last found if those were for the first of them."""
        guess, link = self.panel.incident, self.multiport
        whole = guess is None or len(states) >= len(guess)
        fields, incident = self.medium.solve(
            states, link.pickup, link.feed, _TOLERANCE, guess if whole else None
        )
        if whole:
            self.panel.incident = incident
        return link.direct + fields, incident


@dataclass(frozen=True, eq=False)
class LearningParameters(CoupledParameters):
    """The same model with the kernel and the cell unknown.

    Here the pickup and the offset are defined as the panel shows them with every element at the cell's mean
    reflection, so that a change of the coupling leaves the linear part of the field alone. Otherwise the fit
    would run off to a coupling that amplifies, since a small pickup is likelier a priori.
    """

    plane_wave: Complexes = field(kw_only=True)  # (N,) near the feed; its gain through the panel is kept at 1

    @property
    def coupling(self) -> Coupling:
        base = self.panel.coupling
        kernel = base.kernel + np.append(0, self.blocks[KERNEL]).reshape(base.kernel.shape)
        return Coupling(kernel, base.cell + self.panel.cell_basis @ self.blocks[CELL])

    @cached_property
    def medium(self) -> EffectiveMedium:
        return self.coupling.medium(self.panel.shape)

    def multiport_of(self, offset: complex, pickup: Complexes, feed: Complexes) -> Multiport:
        mean = self.coupling.cell.mean()
        direct = complex(offset - self._scale * mean * pickup @ feed)
        return super().multiport_of(direct, self._scale * (pickup - mean * self.medium.matrix @ pickup), feed)

    def response(self, states: States) -> tuple[Complexes, Complexes]:
        fields, incident = self._solved(states)
        coupling, shape, scale = self.coupling, self.panel.shape, self._scale
        (shown, feed), mean = self.blocks[:2], coupling.cell.mean()
        reflected = coupling.cell.astype(np.complex64)[states[:, None]] * incident
        from_feed, from_pickup = reflected[:, 0], reflected[:, 1]
        # The incident wave is feed + S @ from_feed, which spares a matrix product.
        by_pickup = scale * (from_feed - mean * incident[:, 0])
        # The definition of the pickup depends on the coupling through the product of kernel and mean.
        by_product = -scale * from_feed @ _neighbour_sums(shown, shape, coupling.kernel.shape).T
        by_product -= np.outer((fields - self.offset) / scale, self._wave_overlaps)
        sums = lag_sums(from_feed.reshape(-1, *shape), from_pickup.reshape(-1, *shape), coupling.kernel.shape)
        down, across = (
            np.abs(np.arange(1 - lags, lags))[:, None] == np.arange(lags) for lags in coupling.kernel.shape
        )
        by_kernel = (down.T @ sums @ across).reshape(len(states), -1) + mean * by_product
        through = incident[:, 0] * incident[:, 1]
        by_state = np.transpose(
            [np.sum(through, axis=1, where=states == each) for each in range(len(coupling.cell))]
        )
        by_mean = by_product @ coupling.kernel.ravel() - scale * shown @ feed
        by_cell = (by_state + by_mean[:, None] / len(coupling.cell)) @ self.panel.cell_basis
        by_feed = from_pickup - scale * mean * shown
        return fields, np.hstack([by_pickup, by_feed, by_kernel[:, 1:], by_cell], dtype=complex)

    @cached_property
    def _wave_overlaps(self) -> Complexes:
        """(entries,) what each entry of the kernel adds to the plane wave's eigenvalue of S."""
        wave = self.plane_wave
        sums = _neighbour_sums(wave, self.panel.shape, self.panel.coupling.kernel.shape)
        return sums @ wave.conj() / np.vdot(wave, wave)

    @cached_property
    def _scale(self) -> complex:
        return complex(1 - self.coupling.cell.mean() * self._wave_overlaps @ self.coupling.kernel.ravel())


def refine_coupled(state: FitState, readings: Readings, rng: np.random.Generator, rounds: int) -> Fit:
    """Run `refine`, with limits on the variances that only a coupled fit has."""
    for _ in range(rounds):
        fit = refine(state, readings, rng, 1)
        pickup, feed, *unknown = fit.state.variances.diffuse
        diffuse = [pickup, min(feed, FEED_VARIANCE)]
        if unknown:
            diffuse = [_WIDENING * pickup, min(feed, _LEARNING_FEED_VARIANCE), KERNEL_VARIANCE, CELL_VARIANCE]
        state = replace(fit.state, variances=replace(fit.state.variances, diffuse=np.array(diffuse)))
    return replace(fit, state=state)


def settle_coupling(state: FitState, readings: Readings, rng: np.random.Generator) -> Fit:
    """Refine a fit whose coupling is unknown for as long as its evidence rises or its noise falls."""
    fit = refine_coupled(state, readings, rng, 2)
    for _ in range(_MOST_ROUNDS // 2):
        before, fit = fit, refine_coupled(fit.state, readings, rng, 2)
        rise, noises = (
            fit.log_evidence - before.log_evidence,
            [each.state.variances.noise for each in (before, fit)],
        )
        if rise < _LEAST_RISE * state.count and noises[1] > (1 - _LEAST_FALL) * noises[0]:
            return fit if rise > 0 else before
    return fit


def prediction_advantage(fit: Fit, rival: Fit, readings: Readings) -> float:
    """Return the mean log ratio of the rival's squared errors to the fit's, on readings new to both."""
    new, variances = slice(max(fit.state.count, rival.state.count), None), fit.state.variances
    if not len(amplitudes := np.abs(readings.values[new])):
        return 0.0
    noise = variances.noise + variances.jitter * amplitudes**2
    own, other = (
        (np.abs(each.parameters.field(readings.states[new])) - amplitudes) ** 2 for each in (fit, rival)
    )
    return float(np.mean(np.log((other + noise) / (own + noise))))


def lag_sums(first: np.ndarray, second: np.ndarray, reach: tuple[int, ...]) -> Complexes:
    """Return the (M, 2 * reach[0] - 1, 2 * reach[1] - 1) sums of first[n] * second[n + lag] over M grids."""
    size = [fft.next_fast_len(side + lags - 1) for side, lags in zip(first.shape[1:], reach, strict=True)]
    sums = fft.ifft2(fft.ifft2(first, size, norm="forward") * fft.fft2(second, size))
    down, across = (np.arange(1 - lags, lags) for lags in reach)
    return sums.take(down, axis=1).take(across, axis=2)


def _neighbour_sums(values: Complexes, shape: tuple[int, int], kernel_shape: tuple[int, ...]) -> Complexes:
    """Return (entries, N) the sum of (N,) values over the neighbours that each entry of a kernel couples."""
    sums = np.zeros((np.prod(kernel_shape) + 1, len(values)), complex)
    np.add.at(sums, (kernel_indices(shape, kernel_shape), np.arange(len(values))[:, None]), values[None])
    return sums[:-1]
