"""Starts for a coupled fit, from an uncoupled one.

An uncoupled fit gives each element's gain, which is the product of its pickup and its feed. A wave that is
scattered twice enters at one element and leaves at another, so it shows the two factors separately. The
feed is taken for a plane wave, and its direction is found by a score test on the uncoupled fit's residuals.
"""

from dataclasses import dataclass, replace

import numpy as np

from irsctl.search.adaptive.aperture import Aperture
from irsctl_calibration.fit.coupled import (
    CELL_VARIANCE,
    FEED,
    FEED_VARIANCE,
    KERNEL_VARIANCE,
    CoupledPanel,
    CoupledParameters,
    LearningParameters,
    lag_sums,
    settle_coupling,
)
from irsctl_calibration.fit.inference import Fit
from irsctl_calibration.fit.parameters import Parameters
from irsctl_calibration.fit.readings import Readings
from irsctl_calibration.fit.state import FitState, Variances
from irsctl_calibration.model.coupling import Coupling
from irsctl_units.arrays import Complexes, Reals

_FIRST_REACH = (3, 2)  # rows and columns of the kernel that the score test uses: the strongest entries
# By the number of elements. The best of all feeds reaches 25 to 40 by chance, so lower limits waste fits.
_LEAST_CHI_SQUARE = (64, 256), (22.0, 45.0)
_ELEMENTS_OF_ALL_STARTS, _MOST_STARTS = 400, 4  # more starts find the feed more surely, and take longer
_DISTINCT_STEP = 0.45  # radians per element between two starts; a fit corrects about this much by itself
_CONVINCING = 0.5  # nepers a reading over the linear fit, at which no further start is tried
_REACH = 1.7  # wavelengths that a learned kernel spans; a longer one is truer, and has more to learn
_MOST_LAGS = 9  # rows or columns of a kernel, on the densest panels
_DECAY = 1.5  # power of the distance by which the kernel's prior falls; free space has 1, a ground plane 2
_PINNED = 1e-3  # prior deviation of the feed's amplitude and taper, which only trade against the pickup's


@dataclass(frozen=True, eq=False)
class Guess:
    """A plane feed, and the linear approximation of the link that goes with it."""

    feed: Reals  # coefficients of its phase
    gains: Complexes  # (N,) for the scattering of the effective medium as the cell
    offset: complex
    waves: tuple[Reals, ...] = ()  # coefficients of the phase of any waves in the gains, strongest first
    diffuse_share: float = 1.0  # prior variance of the rest, over the gains' mean power


def first_coupled_fit(fit: Fit, aperture: Aperture, rng: np.random.Generator, attempt: int = 0) -> Fit | None:
    """Return a fit that learns the coupling, from an uncoupled one; None if its residuals show none.

    A small panel's score test is vague and its fits are cheap, so it gets more starts, as do later attempts.
    """
    size, fits = aperture.panel.size, []
    feeds, chi_square = likely_feeds(fit, aperture)
    if chi_square < np.interp(size, *_LEAST_CHI_SQUARE):
        return None
    panel, readings = _unknown_panel(aperture, fit.parameters.cells[0]), fit.linear.readings
    for feed in feeds[: min(max(_ELEMENTS_OF_ALL_STARTS // size, 1), _MOST_STARTS) + attempt]:
        guess = guess_from_fit(fit, aperture, panel.medium.scattering, feed)
        fits.append(settle_coupling(coupled_start(guess, aperture, panel, readings), readings, rng))
        if fits[-1].log_evidence > fit.log_evidence + _CONVINCING * fit.state.count:
            break
    return max(fits, key=lambda each: each.log_evidence)


def _unknown_panel(aperture: Aperture, cell: Complexes) -> CoupledPanel:
    """Return a panel whose kernel has a prior of mean zero that falls with distance."""
    pitch = np.array(aperture.panel.pitch[::-1])
    reach = np.minimum(np.clip(_REACH / pitch + 1, 3, _MOST_LAGS), aperture.shape).astype(int)
    distances = np.maximum(np.linalg.norm(np.indices(reach).T * pitch, axis=2).T, pitch.min())
    uncoupled = Coupling(np.zeros(reach, complex), cell)
    return CoupledPanel(aperture.shape, uncoupled, (pitch.min() / distances) ** _DECAY)


def likely_feeds(fit: Fit, aperture: Aperture) -> tuple[list[Reals], float]:
    """Return distinct feeds under an unknown coupling, likeliest first, and the best one's chi-square."""
    linear, shape = fit.linear, aperture.shape
    reach = tuple(np.minimum(_FIRST_REACH, shape))
    reflections = linear.reflections.reshape(-1, *shape)
    sums = lag_sums(reflections * fit.parameters.gains.reshape(shape), reflections, reach)
    lags = np.indices(sums.shape[1:]).reshape(2, -1).T - (np.array(reach) - 1)
    entries = np.abs(lags) @ [reach[1], 1]
    columns = (linear.direction[:, None] * linear.per_row(sums.reshape(len(sums), -1)).conj()).view(float)
    match, gram = fit.residuals @ columns, columns.T @ fit.gaussian.residuals(columns)
    # For each feed, the lags that share an entry of the kernel combine into one complex regressor.
    steps = aperture.slopes(shape)[:, :2] * 2 / aperture.window_shape
    mixes = np.exp(1j * steps @ lags.T)[:, None] * (entries == np.arange(1, entries.max() + 1)[:, None])
    mixes = np.concatenate([mixes, 1j * mixes], axis=1).view(float)
    matches, grams = mixes @ match, mixes @ gram @ mixes.transpose(0, 2, 1)
    grams += (1e-4 * np.trace(gram) / len(gram) + 1e-30) * np.eye(grams.shape[1])
    scores = np.sum(matches * np.linalg.solve(grams, matches[..., None])[..., 0], axis=1)
    # Adding pi to the feed's step and changing the sign of every second entry leaves all fields as they are.
    scores[np.any((steps >= np.pi / 2 - 1e-9) | (steps < -np.pi / 2 - 1e-9), axis=1)] = 0
    chosen: list[int] = []
    for index in np.argsort(-scores, kind="stable")[: np.count_nonzero(scores)]:
        if np.all(np.abs(np.sin(steps[chosen] - steps[index])).max(axis=1) > _DISTINCT_STEP):
            chosen.append(index)
    return list(aperture.slopes(shape)[chosen, : aperture.phases.shape[1]]), float(scores.max())


def guess_from_fit(
    fit: Fit, aperture: Aperture, scattering: Complexes, feed: Reals, conjugated: bool = False
) -> Guess:
    """Return the guess with an uncoupled fit's gains, or their conjugates, which one bit cannot tell."""
    old, sign, centred = fit.parameters, -1 if conjugated else 1, scattering - scattering.mean()
    cell, gains, offset = (
        np.real(each) + 1j * sign * np.imag(each) for each in (old.cells[0], old.gains, old.offset)
    )
    gains = gains * np.vdot(centred, cell) / np.vdot(centred, centred)
    waves = sorted((old.values[part] for _, part in old.wave_parts), key=lambda each: -np.hypot(*each[:2]))
    phases = tuple(sign * each[2 : 2 + len(feed)] for each in waves)
    share = fit.state.variances.diffuse[0] / (np.mean(np.abs(old.gains) ** 2) + 1e-30)
    return Guess(feed, gains, complex(offset - scattering.mean() * gains.sum()), phases, share)


def coupled_start(guess: Guess, aperture: Aperture, panel: CoupledPanel, readings: Readings) -> FitState:
    """Return a state at the guess. Its noise is as large as its misfit, and so is lowered only gradually."""
    panel = replace(panel, incident=None)
    medium, elements = panel.medium, panel.elements
    wave, values = replace(aperture, span=elements.spans[FEED]).wave(guess.feed, 1 + 0j)
    wave.mean[:2] = values[:2]
    wave.deviation[np.append([True, True], aperture.shapes.real.any(axis=0))] = _PINNED
    zeros, feed = Parameters.start(elements, 0).values, wave.gains(values)
    if panel.kernel_weight is None:
        parameters = CoupledParameters(elements, zeros, panel=panel).with_wave(wave, values)
    else:
        parameters = LearningParameters(elements, zeros, panel=panel, plane_wave=feed).with_wave(wave, values)
    # A plane wave crosses the uniform panel unchanged but for a factor.
    pickup = medium.undressed(guess.gains / feed * len(feed) / np.vdot(feed, medium.dressed(feed)))
    diffuse, main = pickup, None
    for phases in guess.waves:
        unit = np.exp(1j * aperture.phases @ (phases - guess.feed))
        wave, values = aperture.wave(
            phases - guess.feed, complex(np.vdot(unit, diffuse)) / len(unit), like=main
        )
        parameters, diffuse = parameters.with_wave(wave, values), diffuse - wave.gains(values)
        main = values if main is None else main
    offset = guess.offset - medium.background * pickup @ medium.dressed(feed)
    parameters = parameters.changed(offset=offset, diffuse=np.pad(diffuse, (0, elements.size - len(diffuse))))
    priors = (
        guess.diffuse_share * np.mean(np.abs(pickup) ** 2) + 1e-30,
        FEED_VARIANCE / 10,
        KERNEL_VARIANCE,
        CELL_VARIANCE,
    )
    errors = np.abs(parameters.field(readings.states)) - np.abs(readings.values)
    misfit = float(np.median(errors**2)) + 1e-6
    variances = Variances(np.array(priors[: len(elements.sizes)]), noise=misfit)
    return FitState.start(parameters, variances, len(errors), misfit)
