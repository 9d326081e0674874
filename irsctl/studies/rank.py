"""How surfaces in several places raise the rank of the channel to six users."""

import numpy as np

from irsctl.channel.cascade import channel_eigenvalues
from irsctl.sim.street import street
from irsctl.solvers.slot.sum_rate import maximise_rate
from irsctl.studies.study import RATE_LABEL, Outcome, Panel, Study
from irsctl_units.decibels import db_to_power, power_to_db

_FLOOR_DB = -100  # keeps eigenvalues that are only rounding off the chart
_ELEMENTS = 1440  # in all, so that more surfaces do not bring more area
_EIGENVALUES = Panel("Random reflections", "Surfaces", "Eigenvalue over the largest (dB)")
_RATE = Panel("Optimised reflections", "Surfaces", RATE_LABEL)


def trial(seed: np.random.SeedSequence) -> Outcome:
    rng = np.random.default_rng(seed.spawn(1)[0])
    found: dict[tuple[str, str, float], float] = {}
    for surfaces in range(1, 7):
        link = street(seed, elements=_ELEMENTS // surfaces, users=6, surfaces=surfaces)
        eigenvalues = channel_eigenvalues(link.channel(np.exp(2j * np.pi * rng.random(_ELEMENTS))))
        for order, value in enumerate(np.maximum(eigenvalues, db_to_power(_FLOOR_DB)), start=1):
            found[_EIGENVALUES.title, f"eigenvalue {order}", surfaces] = power_to_db(value)
        found[_RATE.title, "sum-rate", surfaces] = maximise_rate(link, rng, starts=2).rate
    return found


STUDY = Study(
    "Six users and 1,440 elements, split among surfaces",
    trial,
    20,
    (_EIGENVALUES, _RATE),
    note=f"An eigenvalue of zero is counted as {_FLOOR_DB} dB.",
)
