"""The solvers, the bit depths and the baseline against the number of elements, with no direct path."""

from importlib.util import find_spec

import numpy as np

from irsctl.sim.street import street
from irsctl.solvers.slot.sum_rate import maximise_rate
from irsctl.studies.study import RATE_LABEL, Outcome, Panel, Study

SOLVERS = ("auto", "ao", "ucmo", "sdp") if find_spec("cvxpy") else ("auto", "ao", "ucmo")
SDP_NOTE = "" if "sdp" in SOLVERS else 'The sdp curve is left out. For it, run: pip install "irsctl[sdp]"'

_METHODS = Panel("Continuous phases, before any polish", "Elements", RATE_LABEL, log_x=True)
_BITS = Panel("Discrete phases", "Elements", RATE_LABEL, log_x=True)
_BASELINE = "zf-random"


def trial(seed: np.random.SeedSequence) -> Outcome:
    (solver_seed,) = seed.spawn(1)
    rates: dict[tuple[str, str, float], float] = {}
    for elements in (32, 64, 128, 256, 512):
        link = street(seed, elements=elements)
        for method in (*SOLVERS, _BASELINE):
            solution = maximise_rate(link, np.random.default_rng(solver_seed), method=method, starts=3)
            rates[_METHODS.title, method, elements] = solution.method_rate
        for method in ("auto", _BASELINE):
            rates[_BITS.title, method, elements] = rates[_METHODS.title, method, elements]
        for bits in (3, 2, 1):
            solution = maximise_rate(link, np.random.default_rng(solver_seed), bits=bits, starts=3)
            rates[_BITS.title, f"auto, {bits}-bit", elements] = solution.rate
    return rates


STUDY = Study("Methods and bit depths against elements", trial, 10, (_METHODS, _BITS), note=SDP_NOTE)
