"""Sum-rate against the number of transmit antennas and of elements, with a weak direct path."""

import numpy as np

from irsctl.sim.street import street
from irsctl.solvers.slot.sum_rate import maximise_rate
from irsctl.studies.study import RATE_LABEL, Outcome, Panel, Study

_ANTENNAS = Panel("128 elements", "Transmit antennas", RATE_LABEL, log_x=True)
_ELEMENTS = Panel("32 antennas", "Elements", RATE_LABEL, log_x=True)
_CURVES = {"optimised surface": "auto", "no surface": "no-surface"}


def trial(seed: np.random.SeedSequence) -> Outcome:
    rng = np.random.default_rng(seed.spawn(1)[0])
    links = {
        (_ANTENNAS.title, count): street(seed, elements=128, antennas=count, direct_path=True)
        for count in (8, 16, 32, 64, 128)
    } | {
        (_ELEMENTS.title, count): street(seed, elements=count, direct_path=True)
        for count in (32, 64, 128, 256, 512)
    }
    return {
        (panel, label, count): maximise_rate(link, rng, method=method, starts=4).rate
        for (panel, count), link in links.items()
        for label, method in _CURVES.items()
    }


STUDY = Study("Sum-rate of two users against antennas and elements", trial, 60, (_ANTENNAS, _ELEMENTS))
