"""How fast the sum-rate solvers and the swarms approach their results."""

from collections.abc import Iterator

import numpy as np

from irsctl.solvers.fading_link import FadingLink
from irsctl.solvers.slot_rates import svd_zf
from irsctl.solvers.sum_rate import maximise_rate
from irsctl.solvers.swarm import Swarm
from irsctl.studies.methods import SDP_NOTE, SOLVERS
from irsctl.studies.scenarios import RATE_LABEL, fading_street, street
from irsctl.studies.study import Outcome, Panel, Study

_SUM_RATE = Panel("Four users, four surfaces of 64 elements", "Iterations", RATE_LABEL)
_SWARMS = Panel(
    "Swarms from random starts", "Evaluations", "Mean rate on fresh samples (bit/s/Hz)", log_x=True
)
_ITERATIONS = 20
_PARTICLES, _SAMPLES, _BATCHES, _STREAMS = 24, 120, 24, 4
_REPORTED_MOVES = (1, 2, 4, 8, 16, 32)


def _swarm_progress(
    link: FadingLink, batches: int, seed: np.random.SeedSequence
) -> Iterator[tuple[int, float]]:
    """The evaluations spent so far, and the leader's rate on samples that the swarm has not seen."""
    rng = np.random.default_rng(seed)
    samples, fresh = link.draw(_SAMPLES, rng), link.draw(300, rng)
    swarm = Swarm(rng.uniform(-np.pi, np.pi, (_PARTICLES, len(link.G))), rng, recursive=batches > 1)
    evaluations = 0
    for iteration in range(_REPORTED_MOVES[-1]):
        rates = samples[iteration % batches :: batches].rates(np.exp(1j * swarm.ask()), svd_zf, _STREAMS)
        swarm.tell(rates.mean(axis=1))
        evaluations += rates.size
        if swarm.iterations in _REPORTED_MOVES:
            yield evaluations, fresh.rates(np.exp(1j * swarm.best)[None], svd_zf, _STREAMS).mean()


def trial(seed: np.random.SeedSequence) -> Outcome:
    (solver_seed,) = seed.spawn(1)
    rates: dict[tuple[str, str, float], float] = {}
    link = street(seed, elements=64, users=4, surfaces=4, direct_path=True)
    for method in SOLVERS:
        history = maximise_rate(link, np.random.default_rng(solver_seed), method=method, starts=1).history
        rates |= {
            (_SUM_RATE.title, method, i): history[min(i, len(history) - 1)] for i in range(_ITERATIONS + 1)
        }
    fading = fading_street(seed, 0.9)
    for label, batches in (("rsPSO", _BATCHES), ("full-batch PSO", 1)):
        rates |= {
            (_SWARMS.title, label, x): rate for x, rate in _swarm_progress(fading, batches, solver_seed)
        }
    return rates


STUDY = Study("Convergence", trial, 8, (_SUM_RATE, _SWARMS), note=SDP_NOTE)
