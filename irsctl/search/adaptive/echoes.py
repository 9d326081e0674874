"""Find further waves in what a fit puts down to diffuse scattering, one at a time (matching pursuit)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter

from irsctl.search.adaptive.aperture import Aperture, oversampled
from irsctl_calibration.fit.inference import Fit
from irsctl_calibration.fit.state import FitState
from irsctl_units.arrays import Complexes, Reals

# Log odds at which a wave joins the fit: the first on a panel, and an echo. Lower ones take in false waves,
# and higher ones take true waves later.
_FIRST_LOG_ODDS, _ECHO_LOG_ODDS = 5.0, 1.0
_MOST_WAVES = 6  # on one panel; more fit a busy room better, and slow every step
_SHORTLIST = 40  # waves whose odds are worked out in full; fewer are quicker, but may miss the true one
_SHORTLIST_PRIOR = 0.7  # weight of the log prior there; less lets rare wavefronts fill it by chance
_SHARE = 0.4  # of the diffuse power, that one wave is expected to take; more overlooks weak echoes
_FRONTS = (16, 3)  # tried without a main wave, and beside its own; more find odd waves, but take longer
_SLOPES_PER_BEAM = 4  # of a spectrum, whose prior probabilities add up for one wave
_PROBED = 14  # waves in one draw; fewer test each more surely
_MOST_PROBED_SIZE = 0.7  # of a draw, against the fitted gains; more leaves the reading's phase unknown
_PHASE_SCATTER = 1.5  # radians; less confirms a wave sooner, but says nothing of its phase


@dataclass(frozen=True, eq=False)
class Echoes:
    """K waves that a fit may be missing on one panel."""

    aperture: Aperture
    main: Reals | None  # the values of the panel's strongest wave
    coefficients: Reals  # (K, C)
    waves: Complexes  # (K, elements) at the amplitude that an echo is expected to have
    amplitudes: Complexes  # (K,) of `waves`, as the readings suggest them
    log_odds: Reals  # (K,) that each is there, its prior included
    draw_size: float  # in units of that amplitude

    def added_to(self, fit: Fit) -> FitState | None:
        """Return the fit's state with the likeliest of these waves, if the readings call for it."""
        best = int(self.log_odds.argmax())
        if self.log_odds[best] < (_FIRST_LOG_ODDS if self.main is None else _ECHO_LOG_ODDS):
            return None
        size = np.abs(self.waves[best]).max() / np.abs(self.aperture.waves(self.coefficients[best])).max()
        wave, values = self.aperture.wave(self.coefficients[best], size * self.amplitudes[best], self.main)
        grown = fit.parameters.with_wave(wave, values)
        grown.diffuse_gains[wave.span] -= wave.gains(values)  # the gains stay, for the next step to share out
        return replace(fit.state, parameters=grown)

    def draw(self, rng: np.random.Generator) -> Complexes:
        """Return (elements,) gains that hold several of the waves, the likelier ones more strongly."""
        chosen = np.argsort(-self.log_odds - rng.gumbel(size=len(self.log_odds)) / 2)[:_PROBED]
        shares = np.exp((self.log_odds[chosen] - self.log_odds.max()) / 2)
        phases = np.angle(self.amplitudes[chosen]) + rng.normal(scale=_PHASE_SCATTER, size=len(chosen))
        return self.draw_size * (np.sqrt(shares / shares.sum()) * np.exp(1j * phases)) @ self.waves[chosen]


def find_echoes(fit: Fit, aperture: Aperture) -> Echoes | None:
    """Return the waves that best explain the fit's residuals on a panel, or None if it has enough."""
    parameters, span = fit.parameters, aperture.span
    present = [parameters.values[part] for wave, part in parameters.wave_parts if wave.span == span]
    if len(present) >= _MOST_WAVES:
        return None
    main = max(present, key=lambda values: np.hypot(*values[:2]), default=None)
    trials, log_prior = _shortlist(fit, aperture, *_likely_fronts(aperture, main))
    waves = aperture.waves(trials)
    size = np.sqrt(_SHARE * fit.state.variances.diffuse[parameters.elements.panel[span.start]])
    waves *= size / np.sqrt(np.mean(np.abs(waves) ** 2, axis=1, keepdims=True))

    # Each wave's amplitude is one more complex parameter of the linearised fit, with a normal prior.
    fields = fit.linear.reflections[:, span] @ (waves * (parameters.elements.weight[span] > 0)).T
    columns = (fit.linear.direction[:, None] * fit.linear.per_row(fields).conj() / np.sqrt(2)).view(float)
    left = fit.gaussian.residuals(columns).reshape(len(columns), -1, 2)
    precision = columns.reshape(left.shape).transpose(1, 2, 0) @ left.transpose(1, 0, 2) + np.eye(2)
    match = (fit.residuals @ columns).reshape(-1, 2)
    amplitudes = np.linalg.solve(precision, match[..., None])[..., 0]
    log_odds = (np.sum(match * amplitudes, axis=1) - np.linalg.slogdet(precision)[1]) / 2 + log_prior
    draw_size = min(1, _MOST_PROBED_SIZE * np.sqrt(np.mean(np.abs(parameters.gains[span]) ** 2)) / size)
    return Echoes(aperture, main, trials, waves, amplitudes @ [1, 1j] / np.sqrt(2), log_odds, draw_size)


def with_another_wave(fit: Fit, aperture: Aperture) -> FitState | None:
    """Return the fit's state with the likeliest further wave on a panel, if the readings call for one."""
    echoes = find_echoes(fit, aperture)
    return None if echoes is None else echoes.added_to(fit)


def _likely_fronts(aperture: Aperture, main: Reals | None) -> tuple[Reals, Reals]:
    """Return (F, C) wavefronts and their (F,) prior odds. An echo most likely has the main wave's."""
    fronts, prior = aperture.wavefronts
    likeliest = np.argsort(-prior, kind="stable")[: _FRONTS[main is not None]]
    fronts, prior = fronts[likeliest], prior[likeliest]
    if main is not None:
        fronts, prior = np.vstack([main[2:], fronts]), np.append(1, prior / 2)
    fronts[:, :2] = 0
    return fronts, prior


def _shortlist(fit: Fit, aperture: Aperture, fronts: Reals, prior: Reals) -> tuple[Reals, Reals]:
    """Return the (K, C) coefficients of the waves that best match the residuals, and their log priors."""
    log_prior = np.log(prior)[:, None] + np.log(_SLOPES_PER_BEAM * aperture.slope_prior(aperture.shape))
    linear = fit.linear
    weights = (fit.residuals * linear.direction.conj()).reshape(len(linear.reflections), -1).sum(axis=1)
    back = (
        weights @ linear.reflections[:, aperture.span] * (fit.parameters.elements.weight[aperture.span] > 0)
    )
    sums = np.abs(aperture.spectrum(back.astype(np.complex64) * aperture.waves(fronts), aperture.shape))
    sums = sums**2 / (np.mean(sums**2, axis=1, keepdims=True) + 1e-30)
    sums += _SHORTLIST_PRIOR * log_prior
    best = sums.max(axis=0)
    peaks = best == maximum_filter(best.reshape(oversampled(aperture.shape)), 3, mode="wrap").ravel()
    slope = np.argsort(np.where(peaks, -best, np.inf), kind="stable")[: min(_SHORTLIST, peaks.sum())]
    which = sums.argmax(axis=0)[slope]
    return aperture.slopes(aperture.shape)[slope] + fronts[which], log_prior[which, slope]
