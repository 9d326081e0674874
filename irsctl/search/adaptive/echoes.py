"""Find one more wave in what a fit puts down to independent elements."""

from dataclasses import replace

import numpy as np

from irsctl.search.adaptive.aperture import Aperture
from irsctl_calibration.fit.inference import Fit
from irsctl_calibration.fit.state import FitState
from irsctl_units.arrays import Reals

_MARGIN = 3.0  # log odds beyond chance
_MOST_WAVES = 6
_SHORTLIST = 24
_SHARE = 0.4  # of the independent part's power, that one wave is expected to take


def with_another_wave(fit: Fit, aperture: Aperture) -> FitState | None:
    """The state with the likeliest further wave on a panel, if the readings call for one."""
    parameters, span = fit.parameters, aperture.span
    present = [parameters.values[part] for wave, part in parameters.wave_parts if wave.span == span]
    if len(present) >= _MOST_WAVES:
        return None
    main = max(present, key=lambda values: np.hypot(*values[:2]), default=None)
    curvatures = aperture.curvatures if main is None else main[None, 2:-4].copy()
    curvatures[:, :2] = 0
    trials = _shortlist(fit, aperture, curvatures)
    waves = np.exp(1j * trials @ aperture.phases.T) * (parameters.elements.weight[span] > 0)

    size = np.sqrt(_SHARE / 2 * fit.state.variances.diffuse[parameters.elements.panel[span.start]])
    fields = fit.linear.per_row(fit.linear.reflections[:, span] @ waves.T)
    columns = (size * fit.linear.direction[:, None] * fields.conj()).view(float)
    left = fit.gaussian.residuals(columns).reshape(len(columns), -1, 2)
    precision = np.einsum("mki,mkj->kij", columns.reshape(left.shape), left) + np.eye(2)
    match = (fit.residuals @ columns).reshape(-1, 2)
    amplitudes = np.linalg.solve(precision, match[..., None])[..., 0]
    log_odds = (np.sum(match * amplitudes, axis=1) - np.linalg.slogdet(precision)[1]) / 2
    best = int(log_odds.argmax())
    if log_odds[best] < np.log(aperture.panel.size * len(curvatures)) + _MARGIN + 2 * (main is None):
        return None

    wave, values = aperture.wave(trials[best], size * complex(*amplitudes[best]), like=main)
    grown = parameters.with_wave(wave, values)
    grown.diffuse_gains[span] -= wave.gains(
        values
    )  # the gains stay as they are, for the next step to share out
    return replace(fit.state, parameters=grown)


def _shortlist(fit: Fit, aperture: Aperture, curvatures: Reals) -> Reals:
    """(K, P) coefficients of the waves that correlate best with the residuals."""
    linear = fit.linear
    weights = (fit.residuals * linear.direction.conj()).reshape(len(linear.reflections), -1).sum(axis=1)
    back = (
        weights @ linear.reflections[:, aperture.span] * (fit.parameters.elements.weight[aperture.span] > 0)
    )
    sums = np.abs(aperture.spectrum(back * np.exp(1j * curvatures @ aperture.phases.T), aperture.shape))
    slope = np.argsort(-sums.max(axis=0), kind="stable")[:_SHORTLIST]
    return aperture.slopes(aperture.shape)[slope] + curvatures[sums.argmax(axis=0)[slope]]
