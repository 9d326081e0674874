"""Find a panel's main wave from amplitudes alone, when no reading's phase is known yet.

A scan regresses the powers on those of every wave on a grid of slopes and curvatures. The best few
hundred are then fitted to the amplitudes together, and halved after every step or two.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from irsctl.search.adaptive.aperture import Aperture
from irsctl_units.arrays import Complexes, Reals

_SLOPES_KEPT = 96
_OCCAM = 12.0  # log odds that the best of all the waves scanned gains by chance
_BEYOND_DOUBT = 25.0  # log odds
_AIMED = 4.0  # a wave's field, in units of what a random pattern gives it
_SURVIVORS = (128, 64, 32, 32, 16, 16)


@dataclass(frozen=True, eq=False)
class LosCandidate:
    """A wave that may explain the readings: amplitude = |offset + strength * sum(swings * wave)|."""

    aperture: Aperture
    coefficients: Reals
    offset: complex
    strength: float
    misfit: float  # variance of the amplitudes that is left
    log_odds: float  # against there being no wave
    tested: bool  # some pattern was aimed at it, or the odds leave no doubt

    @property
    def gains(self) -> Complexes:
        return np.asarray(self.strength * np.exp(1j * self.aperture.phases @ self.coefficients), complex)


def find_leads(aperture: Aperture, swings: Complexes, amplitudes: Reals) -> list[LosCandidate]:
    """Distinct leads, best first, for (M, window) swings and (M,) amplitudes of about 1."""
    size = np.sqrt(np.mean(np.sum(np.abs(swings) ** 2, axis=1))) + 1e-30
    swings = (swings / size).astype(np.complex64)
    whiten = _whitener(swings)
    trials = _scan(aperture, swings, amplitudes**2, whiten)
    deviation = np.concatenate([[1, 1, 1], aperture.phase_deviation[:5]])
    for count in _SURVIVORS:
        trials, misfits = _improve(aperture, swings, amplitudes, whiten, trials, deviation, count)
    flat = _without_mean(whiten) @ amplitudes
    freedom = len(amplitudes) - 3
    log_odds = freedom / 2 * np.log((flat @ flat + 1e-12) / (misfits + 1e-12)) - _OCCAM
    leads: list[LosCandidate] = []
    for trial, misfit, odds in zip(trials, misfits, log_odds, strict=True):
        coefficients = np.zeros(aperture.phases.shape[1])
        coefficients[:5] = trial[3:]
        if all(np.abs(coefficients - lead.coefficients)[:2].max() > 1 for lead in leads):
            aim = np.abs(swings @ np.exp(1j * aperture.phases[aperture.window] @ coefficients)).max()
            tested = bool(aim > min(_AIMED, 0.4 * np.sqrt(swings.shape[1])) or odds > _BEYOND_DOUBT)
            offset, strength = complex(*trial[:2]), trial[2] / size
            leads.append(
                LosCandidate(aperture, coefficients, offset, strength, misfit / freedom, odds, tested)
            )
    return leads


def _whitener(swings: Complexes) -> Reals:
    """(M, M) undoes the likeness that similar patterns have in any room."""
    likeness = swings @ swings.conj().T
    covariance = 0.5 * np.abs(likeness) ** 2 + 0.3 * likeness.real + 0.2 * np.eye(len(swings))
    return solve_triangular(
        np.linalg.cholesky(covariance), np.eye(len(swings)), lower=True, check_finite=False
    )


def _without_mean(whiten: Reals) -> Reals:
    constant = whiten.sum(axis=1)
    return whiten - np.outer(constant, constant @ whiten) / (constant @ constant)


def _scan(aperture: Aperture, swings: Complexes, powers: Reals, whiten: Reals) -> Reals:
    """(K, 8) starts: offset (two parts), strength, slopes and curvatures."""
    shape, phases = aperture.window_shape, aperture.phases[aperture.window]
    chirps = np.exp(1j * aperture.curvatures @ phases.T).astype(np.complex64)
    # Strong readings vary more, as in any fading.
    project = _without_mean(whiten / np.sqrt(powers + powers.mean())).astype(np.float32)
    target = project @ powers.astype(np.float32)
    merits, products = [], []
    for chirp in chirps:
        fields = aperture.spectrum(swings * chirp, shape)
        squares = project @ (fields.real**2 + fields.imag**2)
        linear = (project @ fields.view(np.float32)).view(np.complex64)
        # power = |offset|^2 + strength^2 |field|^2 + 2 Re(conj(offset) strength field); the two varying
        # terms are nearly uncorrelated, so each is regressed by itself.
        along = (target @ linear.view(np.float32)).view(np.complex64)
        norms = (
            np.einsum("mh,mh->h", linear.view(np.float32), linear.view(np.float32)).reshape(-1, 2).sum(axis=1)
            + 1e-20
        )
        square_merit = np.maximum(target @ squares, 0) ** 2 / (
            np.einsum("mh,mh->h", squares, squares) + 1e-20
        )
        merits.append(square_merit + 2 * np.abs(along) ** 2 / norms)
        products.append(along / norms)
    # Each slope keeps only its best curvature, so that one broad peak cannot fill the list.
    merit = np.array(merits)
    slope = np.argsort(-merit.max(axis=0), kind="stable")[:_SLOPES_KEPT]
    curvature = merit.argmax(axis=0)[slope]
    coefficients = aperture.slopes(shape)[slope] + aperture.curvatures[curvature]
    corner = np.exp(1j * coefficients[:, :2] @ phases[0, :2])  # the FFT counts phase from the corner
    product = np.array(products)[curvature, slope] * corner  # offset * strength
    # Their product and the sum of their squares leave open which of the two is the larger.
    total = np.median(powers) / 0.8
    size = np.clip(np.abs(product), 1e-3 * total, 0.45 * total)
    large = np.sqrt(total / 2 + np.sqrt(total**2 / 4 - size**2))
    offset = np.concatenate([large, size / large]) * np.tile(np.exp(1j * np.angle(product)), 2)
    strength = np.concatenate([size / large, large])
    return np.column_stack([offset.real, offset.imag, strength, np.tile(coefficients[:, :5], (2, 1))])


def _improve(
    aperture: Aperture,
    swings: Complexes,
    amplitudes: Reals,
    whiten: Reals,
    trials: Reals,
    deviation: Reals,
    count: int,
) -> tuple[Reals, Reals]:
    """One Gauss-Newton step for all (K, 8) trials; returns the best `count` and their sums of squares."""
    phases = aperture.phases[aperture.window, :5].astype(np.float32)
    angles = trials[:, 3:].astype(np.float32) @ phases.T
    waves = np.cos(angles) + 1j * np.sin(angles)
    weighted = np.concatenate([swings[None], 1j * phases.T[:, None, :] * swings])
    sums = (waves @ weighted.reshape(-1, swings.shape[1]).T).reshape(len(trials), 6, -1)
    strength = trials[:, 2, None]
    fields = (trials[:, 0] + 1j * trials[:, 1])[:, None] + strength * sums[:, 0]
    sizes = np.sqrt(np.abs(fields) ** 2 + 0.08 * strength**2 + 1e-12)  # echoes fill a wave's nulls
    turn = (fields.conj() / sizes)[:, None]
    slopes = np.concatenate([turn.real, -turn.imag, (turn * sums).real], axis=1)
    slopes[:, 3:] *= strength[:, None]
    slopes = (slopes.reshape(-1, len(whiten)) @ whiten.T).reshape(slopes.shape)
    errors = (amplitudes - sizes) @ whiten.T
    squares = np.sum(errors**2, axis=1)
    precision = (squares / len(amplitudes) + 1e-9)[:, None] / deviation**2
    precision[:, 5:] *= 3
    normal = slopes @ slopes.transpose(0, 2, 1) + precision[:, None] * np.eye(8)
    gradient = np.einsum("kpm,km->kp", slopes, errors)
    change = np.linalg.solve(normal, gradient[..., None])[..., 0]
    squares -= np.sum(change * gradient, axis=1) * 0.7
    best = np.argsort(squares, kind="stable")[:count]
    return (trials + change)[best], squares[best]
