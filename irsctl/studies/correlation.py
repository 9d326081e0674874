"""The two-timescale schemes against the correlation between the estimated and the actual channel."""

import numpy as np

from irsctl.sim.street import fading_street
from irsctl.solvers.frame.searches import Budget
from irsctl.solvers.frame.two_timescale import plan_frame
from irsctl.studies.study import Outcome, Panel, Study

_PANEL = Panel("8 x 4 antennas, 256 elements", "Correlation ρ", "Mean rate (bit/s/Hz)")  # noqa: RUF001
_CURVES = {
    "perfect CSI": "perfect",
    "SVD-ZF": "svd-zf",
    "SVD-ZF, current gains": "svd-zf-current",
    "plain SVD": "svd",
}
_BUDGET = Budget(particles=16, iterations=15)


def trial(seed: np.random.SeedSequence) -> Outcome:
    rng = np.random.default_rng(seed.spawn(1)[0])
    rates: dict[tuple[str, str, float], float] = {}
    for correlation in (0.0, 0.2, 0.4, 0.6, 0.8, 0.9, 1.0):
        link = fading_street(seed, correlation)
        frame = plan_frame(link, rng, budget=_BUDGET)
        rates |= {
            (_PANEL.title, label, correlation): frame.rates[scheme] for label, scheme in _CURVES.items()
        }
        at_random = np.exp(2j * np.pi * rng.random((10, len(link.G))))
        baseline = link.draw(100, rng).rates(at_random, "svd-zf", frame.streams)
        rates[_PANEL.title, "SVD-ZF, random pattern", correlation] = baseline.mean()
    return rates


STUDY = Study("Mean rate with outdated CSI and an rsPSO pattern", trial, 8, (_PANEL,))
