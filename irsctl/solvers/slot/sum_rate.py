"""Weighted sum-rate on a known channel: checks and scales the problem, and runs a method on it."""

import numpy as np
from numpy.typing import ArrayLike

from irsctl.solvers import checks
from irsctl.solvers.alphabet import Alphabet, look_up
from irsctl.solvers.slot import joint
from irsctl.solvers.slot.methods import ALTERNATING, BASELINES, METHODS, Outcome, baseline, optimise
from irsctl.solvers.slot.problem import Downlink, UnitLink
from irsctl.solvers.slot.reflection_steps import check_sdp_size
from irsctl.solvers.solution import Solution
from irsctl_units.arrays import Complexes, Flags

MAX_STARTS = 10_000
_DEFAULT_STARTS = 8  # more find a better local optimum now and then, in proportionally more time
_LEAST_AMPLITUDE = 1e-60  # over the noise; the square of a weaker user's SNR would underflow


def solve(
    G: ArrayLike,
    Hr: ArrayLike,
    Hd: ArrayLike | None = None,
    *,
    power: float = 1.0,
    noise: ArrayLike = 1.0,
    weights: ArrayLike = 1.0,
    method: str = "auto",
    as_published: bool = False,
    bits: int | None = None,
    cell: ArrayLike | None = None,
    starts: int | None = None,
    seed: int | np.random.Generator = 0,
) -> Solution:
    """Choose the reflection and the precoder that maximise the users' weighted sum-rate.

    The channel is `Hd + Hr @ diag(reflection) @ G`. Several surfaces are one, stacked along N.

    Args:
        G: (N, Nt) from the transmitter's antennas to the elements.
        Hr: (K, N) from the elements to the users.
        Hd: (K, Nt) direct path; blocked if left out.
        power: limit on the total transmit power, linear.
        noise: noise power in the same unit, one value or one per user.
        weights: one per user. A user of weight 0 gets no power.
        method: "auto", "ao", "sdp" or "ucmo", or a baseline: "zf-random", "random" or "no-surface".
        as_published: start from random phases, alternate without momentum, and do not polish. A discrete
            pattern is then the nearest to the continuous one. The published AO is the method "sdp".
        bits: use 2**bits ideal states. With neither `bits` nor `cell` the phases are continuous.
        cell: the complex reflection of each state, (S,), or (N, S) if the elements differ.
        starts: searches from different points, of which the best is kept; if left out, 1 for the
            alternating methods and with `as_published`, and 8 otherwise.
        seed: of the random starts.
    """
    link = Downlink.from_hops(G, Hr, Hd, weights=weights, power=power, noise=noise)
    return maximise_rate(
        link,
        np.random.default_rng(seed),
        method=method,
        as_published=as_published,
        bits=bits,
        cell=cell,
        starts=starts,
    )


def maximise_rate(
    link: Downlink,
    rng: np.random.Generator,
    *,
    method: str = "auto",
    as_published: bool = False,
    bits: int | None = None,
    cell: ArrayLike | None = None,
    starts: int | None = None,
) -> Solution:
    """Return `solve`'s solution for a `Downlink`, which needs only the product of the two hops."""
    if method not in METHODS:
        raise ValueError(f"there is no method '{method}'. Choose from {', '.join(METHODS)}.")
    if starts is None:
        starts = 1 if method in ALTERNATING or (as_published and method not in BASELINES) else _DEFAULT_STARTS
    checks.count_within("starts", starts, 1, MAX_STARTS)
    alphabet = Alphabet.of(bits, cell, link.cascaded.shape[1])
    users = _worth_serving(link)
    if method == "sdp":
        check_sdp_size(int(users.sum()), link.cascaded.shape[1])

    if method == "no-surface":
        return precode(link, np.zeros(link.cascaded.shape[1], dtype=complex), rng, starts)
    unit, offsets = unit_link(link, users, alphabet), alphabet.offsets if alphabet else None
    if method in BASELINES:
        return _solution(link, users, baseline(unit, offsets, method, starts, rng), alphabet)
    return _solution(link, users, optimise(unit, offsets, method, starts, as_published, rng), alphabet)


def precode(
    link: Downlink, reflection: Complexes, rng: np.random.Generator, starts: int = _DEFAULT_STARTS
) -> Solution:
    """Return the best precoder found for an (N,) reflection that is already chosen."""
    users = _worth_serving(link)
    design = joint.best_precoder(unit_link(link, users, None), reflection, starts, rng)
    return _solution(link, users, Outcome(design), None)


def _worth_serving(link: Downlink) -> Flags:
    """Return the (K,) users that have a weight and a channel; if there are none, those with a weight."""
    weighted = link.weights > 0
    reachable = weighted & (link.peak_amplitudes > _LEAST_AMPLITUDE)
    return reachable if reachable.any() else weighted


def unit_link(link: Downlink, users: Flags, alphabet: Alphabet | None) -> UnitLink:
    """Return the link to `users` at unit power and noise. The states' mean joins the direct path."""
    scale = np.where(link.peak_amplitudes > _LEAST_AMPLITUDE, np.sqrt(link.power) / np.sqrt(link.noise), 0)[
        users, None
    ]
    direct = link.direct if alphabet is None else link.channel(alphabet.centres)
    paths = np.ascontiguousarray(link.cascaded.transpose(1, 0, 2)[:, users])
    paths *= scale
    if alphabet is not None:
        paths *= alphabet.radii[:, None, None]
    return UnitLink(
        direct[users] * scale, paths.reshape(len(paths), -1), link.weights[users] / link.weights.max()
    )


def _solution(link: Downlink, users: Flags, outcome: Outcome, alphabet: Alphabet | None) -> Solution:
    """Return `outcome` in the caller's units."""
    design, states, weight = outcome.design, outcome.states, float(link.weights.max())
    reflection = design.reflection if alphabet is None or states is None else look_up(alphabet.table, states)
    precoder = np.zeros(link.direct.shape[::-1], dtype=complex)
    precoder[:, users] = design.precoder * np.sqrt(link.power)
    rate = link.rate(reflection, precoder)
    return Solution(
        reflection=reflection,
        states=states,
        precoder=precoder,
        sinr=link.sinr(reflection, precoder),
        start_rate=rate if outcome.start_rate is None else outcome.start_rate * weight,
        method_rate=rate if outcome.unpolished_rate is None else outcome.unpolished_rate * weight,
        rate=rate,
        history=np.array(design.history) * weight,
        iterations=len(design.history) - 1,
        stopped=design.stopped,
        streams=int(precoder.any(axis=0).sum()),
        fallbacks=outcome.fallbacks,
    )
