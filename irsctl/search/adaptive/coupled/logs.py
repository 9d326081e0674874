"""Learn a panel's coupling from a log that was measured beforehand."""

import numpy as np

from irsctl.search.adaptive.aperture import Aperture
from irsctl.search.adaptive.coupled.learn import readings_needed
from irsctl.search.adaptive.coupled.starts import first_coupled_fit
from irsctl.search.protocol import Panel, Rig
from irsctl_calibration.fit.coupled import settle_coupling
from irsctl_calibration.fit.inference import extend, refine
from irsctl_calibration.fit.parameters import Elements, Parameters
from irsctl_calibration.fit.readings import Readings, typical_amplitude
from irsctl_calibration.fit.state import FitState, Variances
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Flags, Reals, States
from irsctl_units.decibels import db_to_amplitude

_PITCH = (0.3, 0.3)  # wavelengths. A log does not give it, and a small one allows a kernel of long reach
_MOST_ROWS = 3_000  # that are fitted; more make the coupling little better, and take longer
_MOST_HELD_OUT = 400  # that judge the two models; each costs a dense solution
_LEAST_MISFIT = 0.08  # of the amplitudes' variance; with less, coupling costs the best pattern little
_MOST_ERROR = 0.7  # of the linear model's median error on held-out rows; higher keeps chance improvements


def coupled_links(
    linear: LinkModel,
    shape: tuple[int, int],
    states: States,
    amplitudes: Reals,
    held: Flags,
    rng: np.random.Generator,
) -> tuple[LinkModel, LinkModel] | None:
    """Return multiport models without the `held` rows and with them, if they predict those rows better.

    `linear` was fitted without them.
    """
    panel = Panel(*shape, linear.cells[0], _PITCH)
    judged, fitted = (
        np.flatnonzero(held)[:_MOST_HELD_OUT],
        rng.permutation(np.flatnonzero(~held))[:_MOST_ROWS],
    )

    def errors(link: LinkModel) -> Reals:
        return np.abs(db_to_amplitude(link.power_db(states[judged])) - amplitudes[judged])

    if len(fitted) < readings_needed(Rig((panel,))):
        return None
    if np.mean((missed := errors(linear)) ** 2) < _LEAST_MISFIT * amplitudes.var():
        return None
    unit, rows = typical_amplitude(amplitudes), np.append(fitted, judged)
    everything = Readings(states[rows], amplitudes[rows] / unit, np.zeros(len(rows)))
    start = _state_of(linear, unit, len(fitted), float(np.mean(missed**2)) / unit**2)
    fit = refine(start, everything.take(np.arange(len(fitted))), rng, rounds=3)
    coupled = first_coupled_fit(fit, Aperture(panel, slice(0, panel.size)), rng, attempt=1)
    if coupled is None or np.median(errors(link := coupled.link(unit, rng))) > _MOST_ERROR * np.median(
        missed
    ):
        return None
    return link, settle_coupling(extend(coupled, everything, rng), everything, rng).link(unit, rng)


def _state_of(link: LinkModel, unit: float, count: int, noise: float) -> FitState:
    """Return the state of a fit to `count` readings that stands at a linear model."""
    cell, elements = link.cells[0], Elements(link.cells, link.sizes, np.ones(len(link.gains)))
    gains, offset = link.gains * cell.std() / unit, (link.direct + cell.mean() * link.gains.sum()) / unit
    variances = Variances(np.array([np.mean(np.abs(gains) ** 2) + 1e-12]), noise=noise)
    return FitState.start(Parameters.start(elements, offset, gains), variances, count, noise)
