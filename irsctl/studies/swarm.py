"""The searches for a frame's pattern against their evaluations, from the same starts on the same samples."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field

import numpy as np

from irsctl.sim.fading_rooms import multipath_room, scattering_room
from irsctl.solvers.alphabet import Alphabet
from irsctl.solvers.frame.alignment import aligned_phases
from irsctl.solvers.frame.fading_link import FadingLink
from irsctl.solvers.frame.objective import MeanRate
from irsctl.solvers.frame.searches import PUBLISHED_SWARM, Budget, FrameSearch
from irsctl.solvers.frame.starts import beamspace_starts, random_starts
from irsctl.solvers.frame.swarm import SwarmSettings
from irsctl.studies.study import Outcome, Panel, Point, Study

START = "best start"
SCENES = {  # the link, and the bits of its cell
    "Weak line of sight, three scatterers": (scattering_room, None),
    "The same, 1-bit cells": (scattering_room, 1),
    "Four steady paths": (multipath_room, None),
    "Four steady paths, 1-bit cells": (multipath_room, 1),
}
_TEST_SAMPLES = 300  # all curves share them, so their differences are much surer than their levels


@dataclass(frozen=True)
class Variant:
    """A search, perhaps with a part taken out."""

    method: str
    beamspace: bool = True  # False starts at random, and moves among the elements' phases
    settings: SwarmSettings = field(default_factory=SwarmSettings)


VARIANTS = {
    "rsPSO": Variant("rspso"),
    "rsPSO without its surrogate": Variant("rspso", settings=SwarmSettings(decay=0)),
    "full-batch PSO": Variant("pso"),
    "stochastic gradient": Variant("sgd"),
    "rsPSO as published": Variant("rspso", beamspace=False, settings=PUBLISHED_SWARM),
}


def follow(
    link: FadingLink,
    variants: Mapping[str, Variant],
    rng: np.random.Generator,
    *,
    streams: int = 2,
    bits: int | None = None,
    budget: Budget | None = None,
) -> dict[tuple[str, float], float]:
    """Return each variant's rate by label and evaluations, after 1, 2, 4, ... iterations and at the end.

    Rates are on samples that no search sees, in percent of alignment's. Nothing is polished. The label
    `START` has the best of the beamspace starts, if a variant uses them.
    """
    budget, alphabet = budget or Budget(), Alphabet.of(bits, None, len(link.G))
    samples, test, steady = link.draw(budget.samples, rng), link.draw(_TEST_SAMPLES, rng), link.steady_part()
    judge = MeanRate("svd-zf", streams, alphabet)
    percent = 100 / judge.rates(aligned_phases(*steady)[None], test).mean()
    beamspace = beamspace_starts(samples, steady, streams, budget.particles, rng)
    at_random = random_starts(len(link.G), budget.particles, rng)
    found: dict[tuple[str, float], float] = {}
    for label, variant in variants.items():
        objective = MeanRate("svd-zf", streams, alphabet)
        search = FrameSearch(objective, samples, beamspace if variant.beamspace else at_random, budget)
        for count, iterate in enumerate(search.run(variant.method, deepcopy(rng), variant.settings), start=1):
            if count.bit_count() == 1 or count == budget.iterations:
                found[label, objective.evaluations] = (
                    percent * judge.rates(iterate.candidates[:1], test).mean()
                )
    if any(variant.beamspace for variant in variants.values()):
        start = percent * judge.rates(FrameSearch(judge, samples, beamspace, budget).best_start()[None], test)
        counts = [count for _, count in found]
        found |= {(START, count): start.mean() for count in (min(counts), max(counts))}
    return found


def trial(seed: np.random.SeedSequence) -> Outcome:
    rates: dict[Point, float] = {}
    for title, (room, bits) in SCENES.items():
        rng = np.random.default_rng(seed)
        found = follow(room(rng), VARIANTS, rng, bits=bits, budget=Budget(samples=120, batches=12))
        rates |= {(title, *point): rate for point, rate in found.items()}
    return rates


STUDY = Study(
    "Two streams through an 8 x 8 surface, with outdated CSI",
    trial,
    6,
    tuple(Panel(title, "Evaluations", "Mean rate (% of alignment's)", log_x=True) for title in SCENES),
    note="An evaluation is one pattern on one sample; with its gradient it takes two to three times as long.",
)
