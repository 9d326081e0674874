"""Weighted sum-rate on a known channel: the methods by name, and the way in and out of them."""

import numpy as np
from numpy.typing import ArrayLike

from irsctl.solvers import checks
from irsctl.solvers.alphabet import Alphabet, look_up
from irsctl.solvers.slot import joint
from irsctl.solvers.slot.alternating import alternate
from irsctl.solvers.slot.duality import downlink_precoder, uplink_amplitudes
from irsctl.solvers.slot.problem import Design, Downlink, Solution, UnitLink
from irsctl.solvers.slot.quantise import quantise
from irsctl.solvers.slot.reflection_steps import check_sdp_size, majorised_step, manifold_step, sdp_step
from irsctl.solvers.slot.zero_forcing import zero_forcing
from irsctl_units.arrays import Complexes, Flags, States

_STEPS = {"ao": majorised_step, "sdp": sdp_step, "ucmo": manifold_step}
BASELINES = ("zf-random", "random", "no-surface")
METHODS = ("auto", *_STEPS, *BASELINES)
MAX_STARTS = 10_000
_DEFAULT_STARTS = 8
_UNHEARD = 1e-60  # amplitude over the noise; the square of a weaker user's SNR would underflow


def solve(
    G: ArrayLike,
    Hr: ArrayLike,
    Hd: ArrayLike | None = None,
    *,
    power: float = 1.0,
    noise: ArrayLike = 1.0,
    weights: ArrayLike = 1.0,
    method: str = "auto",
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
        bits: use 2**bits ideal states. With neither `bits` nor `cell` the phases are continuous.
        cell: the complex reflection of each state, (S,), or (N, S) if the elements differ.
        starts: searches from different points, of which the best is kept; 1 for the alternating
            methods and 8 otherwise, if left out.
        seed: of the random starts.
    """
    link = Downlink.from_hops(G, Hr, Hd, weights=weights, power=power, noise=noise)
    return maximise_rate(
        link, np.random.default_rng(seed), method=method, bits=bits, cell=cell, starts=starts
    )


def maximise_rate(
    link: Downlink,
    rng: np.random.Generator,
    *,
    method: str = "auto",
    bits: int | None = None,
    cell: ArrayLike | None = None,
    starts: int | None = None,
) -> Solution:
    """`solve` for a `Downlink`, which may hold a cascaded channel whose two hops are not known."""
    if method not in METHODS:
        raise ValueError(f"there is no method '{method}'. Choose from {', '.join(METHODS)}.")
    if starts is None:
        starts = 1 if method in _STEPS else _DEFAULT_STARTS
    checks.count_within("starts", starts, 1, MAX_STARTS)
    alphabet = Alphabet.of(bits, cell, link.cascaded.shape[1])
    users = _worth_serving(link)
    if method == "sdp":
        check_sdp_size(int(users.sum()), link.cascaded.shape[1])

    if method == "no-surface":
        unit = _unit_link(link, users, None)
        design = joint.best_precoder(unit, np.zeros(len(unit.paths), dtype=complex), starts, rng)
        return _solution(link, users, design, design.reflection, None)
    unit = _unit_link(link, users, alphabet)
    if method in BASELINES:
        design, states = _random_pattern(unit, alphabet, method, starts, rng)
    elif alphabet is None:
        design, states = _continuous(unit, method, starts, rng), None
    else:
        design, states = _discrete(unit, alphabet, method, starts, rng)
    reflection = design.reflection if alphabet is None or states is None else look_up(alphabet.table, states)
    return _solution(link, users, design, reflection, states)


def precode(link: Downlink, reflection: Complexes, rng: np.random.Generator) -> Solution:
    """The best precoder for an (N,) reflection that is already chosen."""
    users = _worth_serving(link)
    design = joint.best_precoder(_unit_link(link, users, None), reflection, _DEFAULT_STARTS, rng)
    return _solution(link, users, design, reflection, None)


def _worth_serving(link: Downlink) -> Flags:
    """(K,) the users that have a weight and a channel; if there are none, those with a weight."""
    weighted = link.weights > 0
    heard = weighted & (link.reach > _UNHEARD)
    return heard if heard.any() else weighted


def _unit_link(link: Downlink, users: Flags, alphabet: Alphabet | None) -> UnitLink:
    scale = np.where(link.reach > _UNHEARD, np.sqrt(link.power) / np.sqrt(link.noise), 0)[users, None]
    direct = link.direct if alphabet is None else link.channel(alphabet.centres)
    paths = np.ascontiguousarray(link.cascaded.transpose(1, 0, 2)[:, users])
    paths *= scale
    if alphabet is not None:
        paths *= alphabet.radii[:, None, None]
    return UnitLink(
        direct[users] * scale, paths.reshape(len(paths), -1), link.weights[users] / link.weights.max()
    )


def _solution(
    link: Downlink, users: Flags, design: Design, reflection: Complexes, states: States | None
) -> Solution:
    precoder = np.zeros(link.direct.shape[::-1], dtype=complex)
    precoder[:, users] = design.precoder * np.sqrt(link.power)
    return Solution(
        reflection=reflection,
        states=states,
        precoder=precoder,
        rate=link.rate(reflection, precoder),
        sinr=link.sinr(reflection, precoder),
        history=np.array(design.history) * link.weights.max(),
        iterations=len(design.history) - 1,
        stopped=design.stopped,
    )


def _alternations(link: UnitLink, method: str, starts: int, rng: np.random.Generator) -> list[Design]:
    designs = []
    for index in range(starts):
        reflection, amplitudes = joint.starting_point(link, index, rng)
        precoder = downlink_precoder(link.channel(reflection), amplitudes)
        designs.append(alternate(link, reflection, precoder, _STEPS[method]))
    return designs


def _continuous(link: UnitLink, method: str, starts: int, rng: np.random.Generator) -> Design:
    if method == "auto":
        best = joint.ascents(link, starts, rng)[0]
        return (joint.polished(link, best) if starts > 1 else best).design(link)
    return max(_alternations(link, method, starts, rng), key=lambda design: design.rate)


def _discrete(
    link: UnitLink, alphabet: Alphabet, method: str, starts: int, rng: np.random.Generator
) -> tuple[Design, States]:
    if method == "auto":
        relaxed = joint.ascents(link, starts, rng)
    else:
        relaxed = [
            joint.Ascent(
                d.reflection, uplink_amplitudes(link.channel(d.reflection), d.precoder), d.history, d.stopped
            )
            for d in _alternations(link, method, starts, rng)
        ]
    patterns = [quantise(link, alphabet.offsets, ascent, rng) for ascent in relaxed]
    best = max(patterns, key=lambda pattern: pattern.ascent.rate)
    return best.ascent.design(link), best.states


def _random_pattern(
    link: UnitLink, alphabet: Alphabet | None, method: str, starts: int, rng: np.random.Generator
) -> tuple[Design, States | None]:
    if alphabet is None:
        states, reflection = None, np.exp(2j * np.pi * rng.random(len(link.paths)))
    else:
        states = rng.integers(alphabet.table.shape[1], size=len(link.paths)).astype(np.uint8)
        reflection = look_up(alphabet.offsets, states)
    if method == "random":
        return joint.best_precoder(link, reflection, starts, rng), states
    precoder = zero_forcing(link.channel(reflection), link.weights)
    return Design(reflection, precoder, [link.rate(reflection, precoder)], "closed form"), states
