"""The frame's searches from the same starts, and with one part taken out: python -m benchmarks.swarm [ROOMS]

Rates are in percent of alignment's, on samples that no search saw, before any polish. Each difference is
paired over the same rooms, and has its 95% interval.
"""

import sys
import time
from dataclasses import replace
from functools import partialmethod
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

from irsctl.search.protocol import Goal, drive
from irsctl.search.rates import sum_rate
from irsctl.search.rates.particles import Seed, swarm_pattern
from irsctl.sim.fading_rooms import multipath_room, scattering_room
from irsctl.sim.moving_scenes import Fading
from irsctl.sim.scenes import Conditions
from irsctl.sim.street import fading_street
from irsctl.solvers.alphabet import Alphabet
from irsctl.solvers.frame.objective import MeanRate
from irsctl.solvers.frame.searches import PUBLISHED_SWARM
from irsctl.solvers.frame.swarm import SwarmSettings
from irsctl.solvers.frame.two_timescale import plan_frame
from irsctl.solvers.statistics import mean_error
from irsctl.studies.swarm import SCENES, VARIANTS, Variant, follow
from irsctl_units.arrays import Reals

FIRST_SEED = 1000  # the settings were chosen on seeds below 10
ABLATIONS = {
    "rsPSO without remembered bests": Variant("rspso", settings=SwarmSettings(remember=False)),
    "as published, no surrogate": Variant("rspso", False, replace(PUBLISHED_SWARM, decay=0)),
    "rsPSO among phases, random start": Variant("rspso", beamspace=False),
    "the same, clipped": Variant("rspso", beamspace=False, settings=SwarmSettings(wrap=False)),
    "gradient from a random start": Variant("sgd", beamspace=False),
}


def shown(values: Reals, sign: str = "") -> str:
    return f"{values.mean():{sign}.2f} +/- {mean_error(values):.2f}"


def searches(rooms: int) -> None:
    for title, (room, bits) in SCENES.items():
        rngs = (np.random.default_rng(FIRST_SEED + index) for index in range(rooms))
        found = [follow(room(rng), VARIANTS | ABLATIONS, rng, bits=bits) for rng in rngs]
        rates = {point: np.array([each[point] for each in found]) for point in found[0]}
        last = dict(rates.keys())
        ours = rates["rsPSO", last["rsPSO"]]
        print(f"{title}: evaluations, rate, and its difference from rsPSO's")
        for label, count in [*last.items(), ("full-batch PSO", 4 * 24 * 240)]:
            print(
                f"  {label:<34} {count:>7,} {shown(rates[label, count]):>16}",
                f"{shown(rates[label, count] - ours, '+'):>16}",
                flush=True,
            )


def gradient_parts(rooms: int) -> None:
    """Print what clipping and the straight-through estimator add, and what a needless stream costs."""
    changes: dict[str, list[float]] = {
        "no clipping": [],
        "2 streams for 4": [],
        "rounding only at the end": [],
    }
    one_bit = Alphabet.of(1, None, 64)
    for seed in range(FIRST_SEED, FIRST_SEED + rooms):
        link = multipath_room(rng := np.random.default_rng(seed))

        def sgd(link=link, seed=seed, **options):
            return plan_frame(link, np.random.default_rng(seed), method="sgd", as_published=True, **options)

        whole, two = sgd(), sgd(streams=2)
        with patch.object(MeanRate, "gradient", partialmethod(MeanRate.gradient, clip=np.inf)):
            changes["no clipping"].append(sgd().rate / whole.rate)
        changes["2 streams for 4"].append(two.rate / whole.rate)
        phases = np.angle([two.reflection, sgd(streams=2, alphabet=one_bit).reflection])
        rounded, through = MeanRate("svd-zf", 2, one_bit).rates(phases, link.draw(1000, rng)).mean(axis=1)
        changes["rounding only at the end"].append(rounded / through)
    for name, ratios in changes.items():
        print(f"Gradient, four steady paths, {name}: {shown(100 * np.array(ratios) - 100, '+')}%", flush=True)


def street_and_time(rooms: int) -> None:
    seeds = np.random.SeedSequence(FIRST_SEED).spawn(rooms)
    links = {
        "street": [fading_street(seed, 0.9) for seed in seeds],
        "scatterers": [scattering_room(np.random.default_rng(seed)) for seed in seeds],
    }
    for name, each in links.items():
        aligned = np.array(
            [plan_frame(link, np.random.default_rng(0), method="aligned").rate for link in each]
        )
        for method in ("rspso", "sgd"):
            started = time.process_time()
            rates = np.array(
                [plan_frame(link, np.random.default_rng(0), method=method).rate for link in each]
            )
            print(
                f"{name}, all streams, {method}: {shown(100 * rates / aligned)}%,",
                f"{(time.process_time() - started) / rooms:.2f} s",
            )


def on_a_bench(rooms: int) -> None:
    """Print what the swarm adds to its start, the model's best pattern, when readings that fade score it."""
    gains_db, kept = [], 0
    for seed in range(FIRST_SEED, FIRST_SEED + rooms):
        scene = Fading(Conditions(shape=(8, 8), bits=2), seed, share=0.3)
        with patch.object(sum_rate, "swarm_pattern", wraps=swarm_pattern) as swarm:
            rng = np.random.default_rng(seed)
            beam = drive(
                sum_rate.sum_rate_beam(scene.rig, Goal(), rng, method="rspso", budget=1200), scene.observe
            )
        gains_db.append(
            scene.steady.shortfall_db(swarm.call_args.args[1].states) - scene.steady.shortfall_db(beam.states)
        )
        kept += Seed.KEPT in beam.fallbacks
    print(
        f"On a fading bench, rspso adds {shown(np.array(gains_db), '+')} dB,",
        f"and kept its start in {kept} rooms",
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        for part in (searches, gradient_parts, street_and_time, on_a_bench):
            part(int(sys.argv[1]) if sys.argv[1:] else 10)
