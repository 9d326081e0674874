"""What the start, the named method and the polish each add to the sum-rate, ours and as published."""

from itertools import product

import numpy as np

from irsctl.sim.street import street
from irsctl.solvers.slot.sum_rate import maximise_rate
from irsctl.studies.methods import SDP_NOTE, SOLVERS
from irsctl.studies.study import Outcome, Panel, Point, Study

_STAGES = ("start", "method", "polished")
_PANELS = {
    bits: Panel(title, "Stage", "Sum-rate (% of auto's)", x_names=_STAGES)
    for bits, title in ((None, "Continuous phases"), (1, "1-bit cells"))
}
_FORMS = [(method, False) for method in SOLVERS] + [(m, True) for m in ("ucmo", "sdp") if m in SOLVERS]


def trial(seed: np.random.SeedSequence) -> Outcome:
    (solver_seed,) = seed.spawn(1)
    link = street(seed, elements=64, users=4, surfaces=2, direct_path=True)
    found: dict[Point, float] = {}
    for (bits, panel), (method, as_published) in product(_PANELS.items(), _FORMS):
        rng = np.random.default_rng(solver_seed)
        solution = maximise_rate(link, rng, method=method, as_published=as_published, bits=bits)
        if method == "auto":
            reference = solution.rate
        for stage, rate in enumerate((solution.start_rate, solution.method_rate, solution.rate)):
            found[panel.title, method + " as published" * as_published, stage] = 100 * rate / reference
    return found


STUDY = Study("Four users and two surfaces of 64 elements", trial, 8, tuple(_PANELS.values()), note=SDP_NOTE)
