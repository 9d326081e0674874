"""How fast the sum-rate solvers and the swarms approach their results."""

from collections.abc import Iterator

import numpy as np

from irsctl.sim.street import fading_street, street
from irsctl.solvers.frame.fading_link import FadingLink
from irsctl.solvers.frame.slot_rates import svd_zf
from irsctl.solvers.frame.swarm import Swarm
from irsctl.solvers.slot.sum_rate import maximise_rate
from irsctl.studies.methods import SDP_NOTE, SOLVERS
from irsctl.studies.study import Outcome, Panel, Study

# Rates are relative, as the layouts differ by more than the methods do.
_SUM_RATE = Panel("Four users, four surfaces of 64 elements", "Iterations", "Sum-rate (% of the best found)")
_SWARMS = Panel("Swarms from random starts", "Evaluations", "Mean rate (% of alignment's)", log_x=True)
_ITERATIONS = 40
_PARTICLES, _SAMPLES, _BATCHES, _STREAMS = 24, 60, 20, 4
_REPORTED_MOVES = (1, 2, 4, 8, 16, 32, 64)


def _swarm_progress(
    link: FadingLink, batches: int, seed: np.random.SeedSequence
) -> Iterator[tuple[int, float]]:
    """The evaluations spent so far, and the leader's rate over alignment's on samples not yet seen."""
    rng = np.random.default_rng(seed)
    samples, fresh = link.draw(_SAMPLES, rng), link.draw(300, rng)
    swarm = Swarm(rng.uniform(-np.pi, np.pi, (_PARTICLES, len(link.G))), rng, recursive=batches > 1)
    evaluations, aligned = 0, link.aligned_phases()
    for iteration in range(_REPORTED_MOVES[-1]):
        rates = samples[iteration % batches :: batches].rates(np.exp(1j * swarm.ask()), svd_zf, _STREAMS)
        swarm.tell(rates.mean(axis=1))
        evaluations += rates.size
        if swarm.iterations in _REPORTED_MOVES:
            leader, reference = fresh.rates(np.exp(1j * np.array([swarm.best, aligned])), svd_zf, _STREAMS)
            yield evaluations, 100 * leader.mean() / reference.mean()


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
    fading = fading_street(seed, 0.9)
    for label, batches in (("rsPSO", _BATCHES), ("full-batch PSO", 1)):
        rates |= {
            (_SWARMS.title, label, x): rate for x, rate in _swarm_progress(fading, batches, solver_seed)
        }
    return rates


STUDY = Study("Convergence", trial, 8, (_SUM_RATE, _SWARMS), note=SDP_NOTE)
