"""How fast the sum-rate solvers and the swarms approach their results."""

import numpy as np

from irsctl.sim.street import fading_street, street
from irsctl.solvers.frame.searches import Budget
from irsctl.solvers.slot.sum_rate import maximise_rate
from irsctl.studies.methods import SDP_NOTE, SOLVERS
from irsctl.studies.study import Outcome, Panel, Study
from irsctl.studies.swarm import Variant, follow

# Rates are relative, as the layouts differ by more than the methods do.
_SUM_RATE = Panel("Four users, four surfaces of 64 elements", "Iterations", "Sum-rate (% of the best found)")
_SWARMS = Panel("Swarms from random starts", "Evaluations", "Mean rate (% of alignment's)", log_x=True)
_ITERATIONS = 40
_SEARCHES = {"rsPSO": Variant("rspso", beamspace=False), "full-batch PSO": Variant("pso", beamspace=False)}
_BUDGET = Budget(iterations=64, samples=60, batches=20)


def trial(seed: np.random.SeedSequence) -> Outcome:
    (solver_seed,) = seed.spawn(1)
    rates: dict[tuple[str, str, float], float] = {}
    link = street(seed, elements=64, users=4, surfaces=4, direct_path=True)
    histories = {
        method: maximise_rate(link, np.random.default_rng(solver_seed), method=method, starts=1).history
        for method in SOLVERS
    }
    best = max(history[-1] for history in histories.values())
    for method, history in histories.items():
        for count in range(0, _ITERATIONS + 1, 2):
            rates[_SUM_RATE.title, method, count] = 100 * history[min(count, len(history) - 1)] / best
    rng = np.random.default_rng(solver_seed)
    progress = follow(fading_street(seed, 0.9), _SEARCHES, rng, streams=4, budget=_BUDGET)
    return rates | {(_SWARMS.title, *point): rate for point, rate in progress.items()}


STUDY = Study("Convergence", trial, 8, (_SUM_RATE, _SWARMS), note=SDP_NOTE)
