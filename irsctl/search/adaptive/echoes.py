"""Find further waves in what a fit puts down to diffuse scattering, one at a time (matching pursuit)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter

from irsctl.search.adaptive.aperture import Aperture, oversampled
from irsctl_calibration.fit.inference import Fit
from irsctl_calibration.fit.state import FitState
from irsctl_units.arrays import Complexes, Reals

_MARGIN = 1.0  # log odds beyond chance; less takes in false waves, more takes true ones later
_MOST_WAVES = 6
_SHORTLIST = 40  # waves whose odds are worked out in full
_SHARE = 0.4  # of the diffuse power, that one wave is expected to take
_CELLS=4
_PRIORW=0.7
_FRONTS = 30  # the likeliest wavefronts, tried on a panel that has no wave yet
_PROBE = 1.0


@dataclass(frozen=True, eq=False)
class Echoes:
    """K waves that a fit may be missing on one panel."""

    aperture: Aperture
    main: Reals | None  # the values of the panel's strongest wave
    coefficients: Reals  # (K, C)
    waves: Complexes  # (K, elements) at the amplitude that an echo is expected to have
    amplitudes: Complexes  # (K,) of `waves`, as the readings suggest them
    log_odds: Reals  # (K,) that each is there, its prior included
    width: float

    def added_to(self, fit: Fit) -> FitState | None:
        """Return the fit's state with the likeliest of these waves, if the readings call for it."""
        best = int(self.log_odds.argmax())
        if self.log_odds[best] < (5 if self.main is None else _MARGIN):
            return None
        size = np.abs(self.waves[best]).max() / np.exp(
            (self.aperture.shapes @ self.coefficients[best]).real.max()
        )
        wave, values = self.aperture.wave(
            self.coefficients[best], size * self.amplitudes[best], like=self.main
        )
        grown = fit.parameters.with_wave(wave, values)
        grown.diffuse_gains[wave.span] -= wave.gains(values)  # the gains stay, for the next step to share out
        return replace(fit.state, parameters=grown)

    def draw(self, rng: np.random.Generator) -> Complexes:
        """Return (elements,) gains that hold each wave with a power as great as its probability."""
        chosen = np.argsort(-self.log_odds - _G * rng.gumbel(size=len(self.log_odds)))[:_K]
        shares = np.exp(_POW * (self.log_odds[chosen] - self.log_odds.max()))
        phases = np.angle(self.amplitudes[chosen]) + rng.normal(scale=_PHASE, size=len(chosen))
        return self.width * (np.sqrt(shares / shares.sum()) * np.exp(1j * phases)) @ self.waves[chosen]


_K=14
_G=0.5
_POW=0.5
_PHASE = 1.5
_REL=0.7
_OTHER=3


def find_echoes(fit: Fit, aperture: Aperture) -> Echoes | None:
    """Return the waves that best explain the fit's residuals on a panel, or None if it has enough."""
    parameters, span = fit.parameters, aperture.span
    present = [parameters.values[part] for wave, part in parameters.wave_parts if wave.span == span]
    if len(present) >= _MOST_WAVES:
        return None
    main = max(present, key=lambda values: np.hypot(*values[:2]), default=None)
    fronts, prior = aperture.wavefronts
    likeliest = np.argsort(-prior, kind="stable")[: _FRONTS if main is None else _OTHER]
    fronts, prior = fronts[likeliest], prior[likeliest]
    if main is not None:
        fronts, prior = np.vstack([main[2:], fronts]), np.append(1, 0.5 * prior)
    fronts[:, :2] = 0
    log_prior = np.log(np.outer(prior, aperture.slope_prior(aperture.shape)) * _CELLS)
    trials, log_prior = _shortlist(fit, aperture, fronts, log_prior)
    waves = aperture.waves(trials)
    size = np.sqrt(_SHARE * fit.state.variances.diffuse[parameters.elements.panel[span.start]])
    waves *= size / np.sqrt(np.mean(np.abs(waves) ** 2, axis=1, keepdims=True))

    # Each wave's amplitude is one more complex parameter of the linearised fit, with a normal prior.
    fields = fit.linear.reflections[:, span] @ (waves * (parameters.elements.weight[span] > 0)).T
    columns = (fit.linear.direction[:, None] * fit.linear.per_row(fields).conj() / np.sqrt(2)).view(float)
    left = fit.gaussian.residuals(columns).reshape(len(columns), -1, 2)
    precision = np.einsum("mki,mkj->kij", columns.reshape(left.shape), left) + np.eye(2)
    match = (fit.residuals @ columns).reshape(-1, 2)
    amplitudes = np.linalg.solve(precision, match[..., None])[..., 0]
    log_odds = (np.sum(match * amplitudes, axis=1) - np.linalg.slogdet(precision)[1]) / 2
    log_odds += log_prior
    width = min(_PROBE, _REL * np.sqrt(np.mean(np.abs(parameters.gains[span]) ** 2)) / size)
    return Echoes(aperture, main, trials, waves, amplitudes @ [1, 1j] / np.sqrt(2), log_odds, width)


def with_another_wave(fit: Fit, aperture: Aperture) -> FitState | None:
    """Return the fit's state with the likeliest further wave on a panel, if the readings call for one."""
    echoes = find_echoes(fit, aperture)
    return None if echoes is None else echoes.added_to(fit)


def _shortlist(fit: Fit, aperture: Aperture, fronts: Reals, log_prior: Reals) -> tuple[Reals, Reals]:
    """Return the (K, C) coefficients of the waves that correlate best with the residuals."""
    linear = fit.linear
    weights = (fit.residuals * linear.direction.conj()).reshape(len(linear.reflections), -1).sum(axis=1)
    back = (
        weights @ linear.reflections[:, aperture.span] * (fit.parameters.elements.weight[aperture.span] > 0)
    )
    sums = np.abs(aperture.spectrum(back * aperture.waves(fronts), aperture.shape))
    sums = sums**2 / (np.mean(sums**2, axis=1, keepdims=True) + 1e-300)
    sums += _PRIORW * log_prior
    best = sums.max(axis=0)
    peaks = best == maximum_filter(best.reshape(oversampled(aperture.shape)), 3, mode="wrap").ravel()
    slope = np.argsort(np.where(peaks, -best, np.inf), kind="stable")[: min(_SHORTLIST, peaks.sum())]
    which = sums.argmax(axis=0)[slope]
    return aperture.slopes(aperture.shape)[slope] + fronts[which], log_prior[which, slope]
