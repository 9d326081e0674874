"""The long timescale: one reflection for a whole frame, chosen from the channel's statistics or samples."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from irsctl.channel.cascade import channel_rank
from irsctl.channel.fading import complex_normal
from irsctl.solvers import checks
from irsctl.solvers.alphabet import Alphabet
from irsctl.solvers.frame.alignment import aligned_phases
from irsctl.solvers.frame.fading_link import FadingLink
from irsctl.solvers.frame.objective import MeanRate
from irsctl.solvers.frame.samples import MeasuredSamples, Samples
from irsctl.solvers.frame.searches import PUBLISHED_SWARM, Budget, FrameSearch
from irsctl.solvers.frame.slot_rates import SCHEMES, svd_precoder
from irsctl.solvers.frame.starts import beamspace_starts, random_starts
from irsctl.solvers.frame.swarm import SwarmSettings
from irsctl.solvers.slot.problem import bits_per_hz
from irsctl.solvers.solution import CLOSED_FORM, ITERATION_LIMIT, Solution
from irsctl.solvers.statistics import mean_error
from irsctl_units.arrays import Complexes, Reals

FRAME_METHODS = ("rspso", "pso", "sgd", "aligned")
FEWEST_SAMPLES = 8  # measured ones: six to search on, and two for a rate with an error
_TEST_SAMPLES = 2000  # more would narrow `rate_error`, and take longer than the search
_TEST_BATCH = 100  # drawn at once; more take memory, fewer take more calls
_MEASURED_BATCH = 10  # samples in a mini-batch, as in the default `Budget`

Progress = Callable[[int, int | None], None]


@dataclass(frozen=True, eq=False)
class _Evidence:
    """What is known of the channel. The searches see only `steady` and `training`."""

    steady: tuple[Complexes, Complexes]  # the (K, Nt) direct and (K, N, Nt) cascaded line of sight
    training: Samples
    validation: Samples  # chooses among a search's candidates
    test: Iterable[Samples]  # batches that give the reported rates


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
    as_published: bool = False,
    bits: int | None = None,
    cell: ArrayLike | None = None,
    particles: int = Budget.particles,
    iterations: int = Budget.iterations,
    samples: int = Budget.samples,
    batches: int = Budget.batches,
    seed: int | np.random.Generator = 0,
    progress: Progress | None = None,
) -> Solution:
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
        method: "rspso", "pso" (every sample in every iteration), "sgd" (stochastic gradient ascent) or
            "aligned" (line of sight only).
        as_published: start from random phases, move a swarm by the published rules, and return the
            search's own result without a check on further samples.
        bits: use 2**bits ideal states. With neither `bits` nor `cell` the phases are continuous.
        cell: the complex reflection of each state, (S,), or (N, S) if the elements differ.
        particles: size of the swarm; "sgd" starts from the best of as many points.
        iterations: moves of the swarm; "sgd" takes five steps in each.
        samples: channel samples that the search draws.
        batches: mini-batches into which "rspso" and "sgd" split them.
        seed: of all draws. One seed gives every method the same samples and the same starts.
        progress: called with the iterations done and their total.
    """
    link = FadingLink.from_hops(G, Hr, Hd, kappa=kappa, correlation=correlation, power=power, noise=noise)
    solution = plan_frame(
        link,
        np.random.default_rng(seed),
        streams=streams,
        scheme=scheme,
        method=method,
        as_published=as_published,
        alphabet=Alphabet.of(bits, cell, len(link.G)),
        budget=Budget(particles, iterations, samples, batches),
        progress=progress,
    )
    return replace(solution, precoder=solution.precoder * np.sqrt(checks.levels("power", power, 1)))


def plan_frame(
    link: FadingLink,
    rng: np.random.Generator,
    *,
    streams: int | None = None,
    scheme: str = "svd-zf",
    method: str = "rspso",
    as_published: bool = False,
    alphabet: Alphabet | None = None,
    budget: Budget | None = None,
    progress: Progress | None = None,
) -> Solution:
    """Return `solve_two_timescale`'s solution for a `FadingLink`."""
    budget, (drawing, testing) = budget or Budget(), rng.spawn(2)
    count = 1 if method == "aligned" else budget.samples
    test = (link.draw(_TEST_BATCH, testing) for _ in range(_TEST_SAMPLES // _TEST_BATCH))
    evidence = _Evidence(link.steady_part(), link.draw(count, drawing), link.draw(count, drawing), test)
    objective = MeanRate(scheme, _stream_count(evidence, streams, rng), alphabet)
    return _plan(evidence, objective, method, as_published, budget, rng, progress)


def plan_from_samples(
    samples: MeasuredSamples,
    rng: np.random.Generator,
    *,
    streams: int | None = None,
    scheme: str = "svd-zf",
    method: str = "sgd",
    as_published: bool = False,
    cell: ArrayLike | None = None,
) -> Solution:
    """Return the frame's solution for measured samples. Its rates are those of their last quarter.

    The search does not see that quarter. `rate_error` holds if the samples are independent.
    """
    if len(samples) < FEWEST_SAMPLES:
        raise ValueError(f"{len(samples)} channel samples are too few. Gather at least {FEWEST_SAMPLES}.")
    count = len(samples) - len(samples) // 4
    training = samples[:count]
    evidence = _Evidence(training.steady_part(), training, training, [samples[count:]])
    alphabet = Alphabet.of(None, cell, samples.cascaded.shape[3])
    objective = MeanRate(scheme, _stream_count(evidence, streams, rng), alphabet)
    budget = Budget(samples=count, batches=max(1, count // _MEASURED_BATCH))
    return _plan(evidence, objective, method, as_published, budget, rng, None)


def _stream_count(evidence: _Evidence, streams: int | None, rng: np.random.Generator) -> int:
    """Return `streams`, or the most that the link carries, which is its rank for a random reflection."""
    reflections = complex_normal(rng, (1, evidence.steady[1].shape[1]))
    rank = max(channel_rank(evidence.training[:1].channels(reflections)[0, 0, 0], checks.MAX_SNR_DB), 1)
    if streams is None:
        return rank
    if checks.count_within("streams", streams, 1, checks.MAX_ANTENNAS) > rank:
        raise ValueError(f"the channel has rank {rank}, so it cannot carry {streams} streams. Ask for fewer.")
    return streams


def _plan(
    evidence: _Evidence,
    objective: MeanRate,
    method: str,
    as_published: bool,
    budget: Budget,
    rng: np.random.Generator,
    progress: Progress | None,
) -> Solution:
    for kind, name, known in (("method", method, FRAME_METHODS), ("scheme", objective.scheme, SCHEMES)):
        if name not in known:
            raise ValueError(f"there is no two-timescale {kind} '{name}'. Choose from {', '.join(known)}.")
    if method == "aligned":
        return _tested(np.tile(aligned_phases(*evidence.steady), (3, 1)), objective, evidence.test)

    if as_published:
        starts = random_starts(evidence.steady[1].shape[1], budget.particles, rng)
    else:
        starts = beamspace_starts(
            evidence.training, evidence.steady, objective.streams, budget.particles, rng
        )
    search, history = FrameSearch(objective, evidence.training, starts, budget), []
    for iterate in search.run(method, rng, PUBLISHED_SWARM if as_published else SwarmSettings()):
        history.append(iterate.estimate)
        if progress:
            progress(len(history), budget.iterations)
    # The start is ranked again only to report its rate, so that work is not counted.
    start = replace(search, objective=replace(objective)).best_start()
    candidates = np.vstack([iterate.candidates, start])
    chosen = 0 if as_published else int(objective.rates(candidates, evidence.validation).mean(1).argmax())
    fallback = f"{method} ended below its best start, so that start is the result."
    return replace(
        _tested(candidates[[-1, 0, chosen]], objective, evidence.test),
        history=np.array(history),
        iterations=len(history),
        stopped=ITERATION_LIMIT,
        fallbacks=(fallback,) * (chosen == len(candidates) - 1),
    )


def _tested(stages: Reals, objective: MeanRate, test: Iterable[Samples]) -> Solution:
    """Return the solution for (3, N) phases: the start, the method's result and the final choice."""
    reflections, states = objective.realise(stages)
    earlier, pairs = [], []
    for batch in test:
        earlier.append(batch.rates(reflections[:2], objective.scheme, objective.streams))
        pairs.append(batch.channels(reflections[2:])[:, 0])
    outdated, current = np.concatenate(pairs, axis=1)
    sinr = {name: scheme(outdated, current, objective.streams) for name, scheme in SCHEMES.items()}
    rates = {name: bits_per_hz(values).sum(axis=1) for name, values in sinr.items()}
    final, count = rates[objective.scheme], len(current)
    start_rate, method_rate = (
        float((final if np.array_equal(reflection, reflections[2]) else own).mean())
        for reflection, own in zip(reflections, np.hstack(earlier), strict=False)
    )
    precoder = svd_precoder(current.reshape(-1, current.shape[-1]) / np.sqrt(count), objective.streams)
    return Solution(
        reflection=reflections[2],
        states=None if states is None else states[2],
        precoder=precoder.beams * np.sqrt(precoder.powers),
        sinr=sinr[objective.scheme].mean(axis=0),
        start_rate=start_rate,
        method_rate=method_rate,
        rate=float(final.mean()),
        history=np.zeros(0),
        iterations=0,
        stopped=CLOSED_FORM,
        streams=objective.streams,
        rate_error=mean_error(final),
        rates={name: float(values.mean()) for name, values in rates.items()},
        evaluations=objective.evaluations,
    )
