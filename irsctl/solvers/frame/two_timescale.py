"""The long timescale: one reflection for a whole frame, chosen from the channel's statistics."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from irsctl.solvers import checks
from irsctl.solvers.alphabet import Alphabet, look_up, nearest_states
from irsctl.solvers.frame.fading_link import FadingLink, Samples
from irsctl.solvers.frame.slot_rates import SCHEMES
from irsctl.solvers.frame.swarm import Swarm, SwarmSettings, seeded_positions, wrapped
from irsctl_units.arrays import Complexes, Reals, States

FRAME_METHODS = ("rspso", "pso", "aligned")
_TURNS = 8
_FINALISTS = 3
_FRESH_SAMPLES = 2000
_FRESH_BATCH = 100


@dataclass(frozen=True, eq=False)
class FrameSolution:
    """The reflection for one frame, and the mean rates it gives on samples that the search never saw."""

    reflection: Complexes  # (N,)
    states: States | None  # (N,) state numbers, or None for continuous phases
    rate: float  # bit/s/Hz, with the scheme that was optimised
    rate_error: float  # half the width of its 95% confidence interval
    rates: dict[str, float]  # the same reflection with each per-slot scheme
    streams: int
    history: Reals  # the swarm's own estimate of its best rate, after each iteration
    evaluations: int  # pairs of a pattern and a sample that the search scored


@dataclass(frozen=True)
class SwarmBudget:
    particles: int = 24
    iterations: int = 40
    samples: int = 240
    batches: int = 24  # rsPSO scores one of them per iteration

    def __post_init__(self) -> None:
        checks.count_within("particles", self.particles, 1, 1000)
        checks.count_within("iterations", self.iterations, 1, 100_000)
        checks.count_within("samples", self.samples, 1, 100_000)
        checks.count_within("batches", self.batches, 1, self.samples)


class _Scorer:
    """Rates of phase patterns, rounded to the cell's states if it has any, with a count of the work."""

    def __init__(self, alphabet: Alphabet | None, scheme: str, streams: int) -> None:
        self._alphabet, self._scheme, self._streams = alphabet, SCHEMES[scheme], streams
        self.evaluations = 0

    def realise(self, phases: Reals) -> tuple[Complexes, States | None]:
        if self._alphabet is None:
            return np.exp(1j * phases), None
        states = nearest_states(self._alphabet.offsets, np.exp(1j * phases))
        return look_up(self._alphabet.table, states), states

    def __call__(self, phases: Reals, samples: Samples) -> Reals:
        """(P, B) rates of (P, N) phases."""
        self.evaluations += len(phases) * len(samples)
        return samples.rates(self.realise(phases)[0], self._scheme, self._streams)


def solve_two_timescale(
    G: ArrayLike,
    Hr: ArrayLike,
    Hd: ArrayLike | None = None,
    *,
    kappa: float,
    correlation: float,
    power: float = 1.0,
    noise: ArrayLike = 1.0,
    streams: int | None = None,
    scheme: str = "svd-zf",
    method: str = "rspso",
    bits: int | None = None,
    cell: ArrayLike | None = None,
    particles: int = SwarmBudget.particles,
    iterations: int = SwarmBudget.iterations,
    samples: int = SwarmBudget.samples,
    batches: int = SwarmBudget.batches,
    seed: int | np.random.Generator = 0,
    progress: Callable[[int, int | None], None] | None = None,
) -> FrameSolution:
    """Choose one reflection that maximises the mean rate of a fading link to one user with K antennas.

    Args:
        G: (N, Nt) from the transmitter to the elements; it does not fade.
        Hr: (K, N) line of sight from the elements to the user, at that hop's full mean power.
        Hd: (K, Nt) the same for the direct path; blocked if left out.
        kappa: amplitude weight of the line of sight, 0 to 1. The K factor is kappa^2 / (1 - kappa^2).
        correlation: between the scattered field as estimated and as used; see `jakes_correlation`.
        power: total transmit power, linear.
        noise: noise power in the same unit, one value or one per receive antenna.
        streams: as many as the channel's rank, if left out.
        scheme: what each slot does: "svd-zf", "svd-zf-current", "svd" or "perfect".
        method: "rspso", "pso" (every sample in every iteration) or "aligned" (line of sight only).
        bits: use 2**bits ideal states. With neither `bits` nor `cell` the phases are continuous.
        cell: the complex reflection of each state, (S,), or (N, S) if the elements differ.
        particles: size of the swarm.
        iterations: moves of the swarm.
        samples: channel samples that the search draws.
        batches: mini-batches into which "rspso" splits them.
        seed: of all draws. One seed gives every method the same samples.
        progress: called with the iterations done and their total.
    """
    link = FadingLink.from_hops(G, Hr, Hd, kappa=kappa, correlation=correlation, power=power, noise=noise)
    return plan_frame(
        link,
        np.random.default_rng(seed),
        streams=streams,
        scheme=scheme,
        method=method,
        alphabet=Alphabet.of(bits, cell, len(link.G)),
        budget=SwarmBudget(particles, iterations, samples, batches),
        progress=progress,
    )


def plan_frame(
    link: FadingLink,
    rng: np.random.Generator,
    *,
    streams: int | None = None,
    scheme: str = "svd-zf",
    method: str = "rspso",
    alphabet: Alphabet | None = None,
    budget: SwarmBudget | None = None,
    settings: SwarmSettings | None = None,
    progress: Callable[[int, int | None], None] | None = None,
) -> FrameSolution:
    """`solve_two_timescale` for a `FadingLink`."""
    for kind, name, known in (("method", method, FRAME_METHODS), ("scheme", scheme, SCHEMES)):
        if name not in known:
            raise ValueError(f"there is no two-timescale {kind} '{name}'. Choose from {', '.join(known)}.")
    streams = _stream_count(link, streams, rng)
    searching, judging = rng.spawn(2)
    score, phases = _Scorer(alphabet, scheme, streams), link.aligned_phases()
    history = []
    if method != "aligned":
        budget = budget or SwarmBudget()
        samples = link.draw(budget.samples, searching)
        positions = seeded_positions(_seeds(link, phases, streams, searching), budget.particles, searching)
        swarm = Swarm(positions, searching, settings, recursive=method == "rspso")
        batches = budget.batches if method == "rspso" else 1
        for iteration in range(budget.iterations):
            swarm.tell(score(swarm.ask(), samples[iteration % batches :: batches]).mean(axis=1))
            history.append(swarm.fitness.max())
            if progress:
                progress(iteration + 1, budget.iterations)
        phases = _winner(swarm, phases, score, link.draw(budget.samples, searching))

    reflection, states = score.realise(phases)
    fresh = fresh_rates(link, reflection, streams, judging)
    return FrameSolution(
        reflection=reflection,
        states=states,
        rate=float(fresh[scheme].mean()),
        rate_error=float(1.96 * fresh[scheme].std(ddof=1) / np.sqrt(_FRESH_SAMPLES)),
        rates={name: float(rates.mean()) for name, rates in fresh.items()},
        streams=streams,
        history=np.array(history),
        evaluations=score.evaluations,
    )


def fresh_rates(
    link: FadingLink, reflection: Complexes, streams: int, rng: np.random.Generator
) -> dict[str, Reals]:
    """Each scheme's rate on the same new samples, for one (N,) reflection."""
    rates: dict[str, list[Reals]] = {name: [] for name in SCHEMES}
    for _ in range(_FRESH_SAMPLES // _FRESH_BATCH):
        samples = link.draw(_FRESH_BATCH, rng)
        for name, scheme in SCHEMES.items():
            rates[name].append(samples.rates(reflection[None], scheme, streams)[0])
    return {name: np.concatenate(parts) for name, parts in rates.items()}


def _stream_count(link: FadingLink, streams: int | None, rng: np.random.Generator) -> int:
    rank = max(link.rank(rng), 1)
    if streams is None:
        return rank
    if checks.count_within("streams", streams, 1, checks.MAX_ANTENNAS) > rank:
        raise ValueError(f"the channel has rank {rank}, so it cannot carry {streams} streams. Ask for fewer.")
    return streams


def _seeds(link: FadingLink, aligned: Reals, streams: int, rng: np.random.Generator) -> Reals:
    """Alignment serves one stream. So add its common turns, and the best phases for more streams."""
    start = aligned + 0.1 * rng.standard_normal(len(aligned))  # alignment may be a saddle
    climbed = [link.multiplexing_phases(start, count) for count in sorted({streams, min(streams, 2)})]
    return np.vstack([aligned, *climbed, aligned + 2 * np.pi * np.arange(1, _TURNS)[:, None] / _TURNS])


def _winner(swarm: Swarm, aligned: Reals, score: _Scorer, unseen: Samples) -> Reals:
    """The best of the leaders and the swarm's centre, if it clearly beats alignment on unseen samples."""
    leaders = swarm.bests[np.argsort(-swarm.fitness)[:_FINALISTS]]
    centre = swarm.best + wrapped(swarm.bests - swarm.best).mean(axis=0)
    finalists = np.vstack([aligned, centre, leaders])
    rates = score(finalists, unseen)
    leads = rates - rates[0]
    return finalists[np.argmax(leads.mean(axis=1) - 2 * leads.std(axis=1) / np.sqrt(len(unseen)))]
