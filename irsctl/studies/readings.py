"""How far each search method ends below the true optimum, against the readings that it was given."""

from itertools import product
from typing import Literal

import numpy as np

from irsctl.search.adaptive.beam import find_beam
from irsctl.search.baselines.methods import BASELINES
from irsctl.search.protocol import Goal, drive
from irsctl.sim.scenes import Conditions, Scene
from irsctl.studies.study import QUANTILES, Outcome, Panel, Point, Study

BUDGETS = (32, 64, 128, 256, 512, 1024)
LABELS = {
    "auto": "irsctl (default)",
    "greedy": "element greedy",
    "row-column": "row/column greedy",
    "csm": "conditional sample mean",
    "voting": "majority voting",
    "codebook": "codebook sweep",
    "random": "best of random",
}
_ROOMS: dict[str, Literal["line-of-sight", "rich"]] = {
    "Line of sight": "line-of-sight",
    "Rich scattering": "rich",
}


def trial(seed: np.random.SeedSequence) -> Outcome:
    """Run all methods in one room of each kind, with 1 or 2 bits and a weak or strong direct path."""
    rng = np.random.default_rng(seed)
    bits, direct, room = int(rng.choice([1, 2])), float(rng.choice([3, 30])), int(rng.integers(2**62))
    outcome: dict[Point, float] = {}
    for (title, kind), method, budget in product(_ROOMS.items(), ("auto", *BASELINES), BUDGETS):
        scene = Scene(Conditions(kind, bits=bits, direct=direct), room)
        beam = drive(find_beam(scene.rig, Goal(), rng, method=method, budget=budget), scene.observe)
        outcome[title, LABELS[method], budget] = scene.shortfall_db(beam.states)
    return outcome


STUDY = Study(
    "Loss against readings, in simulated rooms with a 16 x 16 panel",
    trial,
    trials=12,
    panels=tuple(
        Panel(title, "Budget of power readings", "dB below the true optimum", log_x=True, y_limits=(0, 24))
        for title in _ROOMS
    ),
    summary=QUANTILES,
    note="Rooms mix 1 and 2 bits with weak and strong direct paths, at 20 dB SNR for a random pattern.",
)
