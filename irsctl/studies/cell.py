"""What solving with a cell's true table gains over assuming an ideal cell."""

import numpy as np

from irsctl.channel.fading import complex_normal
from irsctl.sim.street import street
from irsctl.solvers.discrete import best_pattern
from irsctl.solvers.slot.sum_rate import maximise_rate, precode
from irsctl.studies.study import RATE_LABEL, Outcome, Panel, Point, Study
from irsctl_calibration.cells.cell import ideal_reflection
from irsctl_calibration.cells.examples import EXAMPLES
from irsctl_units.arrays import Complexes
from irsctl_units.decibels import amplitude_to_db

_POWER = Panel(
    "One user, 256 elements", "Departure from ideal (1: lossy-2bit)", "Power against an ideal cell (dB)"
)
_RATE = Panel("Two users, 8 antennas, lossy-2bit", "Elements", RATE_LABEL, log_x=True)
_IDEAL = ideal_reflection(4)
_LOSSY = EXAMPLES["lossy-2bit"].cell.reflection(1e9)
_TRUE, _ASSUMED = "true table", "assumed ideal"
_DIRECT_AMPLITUDE = 8.0  # in amplitudes of one element


def _powers_db(rng: np.random.Generator) -> Outcome:
    gains = complex_normal(rng, (256,))

    def power_db(cell: Complexes, solved_for: Complexes) -> float:
        states = best_pattern(_DIRECT_AMPLITUDE, gains[:, None] * solved_for)
        return float(amplitude_to_db(_DIRECT_AMPLITUDE + gains @ cell[states]))

    ideal_db, outcome = power_db(_IDEAL, _IDEAL), {}
    for departure in (0, 0.25, 0.5, 0.75, 1, 1.25, 1.5):
        cell = _IDEAL * (_LOSSY / _IDEAL) ** departure  # scales each state's error, in dB and in degrees
        outcome[_POWER.title, _TRUE, departure] = power_db(cell, cell) - ideal_db
        outcome[_POWER.title, _ASSUMED, departure] = power_db(cell, _IDEAL) - ideal_db
    return outcome


def _rates(seed: np.random.SeedSequence, rng: np.random.Generator) -> Outcome:
    outcome: dict[Point, float] = {}
    for elements in (64, 128, 256):
        link = street(seed, elements=elements, antennas=8, direct_path=True)
        ideal = maximise_rate(link, rng, cell=_IDEAL, starts=4)
        outcome[_RATE.title, _TRUE, elements] = maximise_rate(link, rng, cell=_LOSSY, starts=4).rate
        # The precoder is chosen again for the real reflections, so only the pattern bears the error.
        outcome[_RATE.title, _ASSUMED, elements] = precode(link, _LOSSY[ideal.states], rng).rate
        outcome[_RATE.title, "ideal cell", elements] = ideal.rate
    return outcome


def trial(seed: np.random.SeedSequence) -> Outcome:
    rng = np.random.default_rng(seed.spawn(1)[0])
    return {**_powers_db(rng), **_rates(seed, rng)}


STUDY = Study("A lossy, uneven 2-bit cell: its true table against an ideal one", trial, 60, (_POWER, _RATE))
