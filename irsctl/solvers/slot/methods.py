"""The slot methods by name. Each has three stages: its starts, the method itself, and any polish.

`offsets` is the (N, S) table of a discrete cell, on the scale of the unit circle, or None for any phase.
"""

from dataclasses import dataclass, replace

import numpy as np

from irsctl.solvers.alphabet import look_up, nearest_states
from irsctl.solvers.slot import joint
from irsctl.solvers.slot.alternating import alternate
from irsctl.solvers.slot.duality import downlink_precoder, uplink_amplitudes, uplink_rates
from irsctl.solvers.slot.joint import Ascent
from irsctl.solvers.slot.problem import Design, UnitLink
from irsctl.solvers.slot.quantise import local_search, with_best_powers
from irsctl.solvers.slot.reflection_steps import (
    ReflectionStep,
    SdpStep,
    gradient_step,
    majorised_step,
    manifold_step,
)
from irsctl.solvers.slot.zero_forcing import zero_forcing
from irsctl.solvers.solution import CLOSED_FORM
from irsctl_units.arrays import Complexes, States

ALTERNATING = ("ao", "sdp", "ucmo")
BASELINES = ("zf-random", "random", "no-surface")
METHODS = ("auto", *ALTERNATING, *BASELINES)


@dataclass(frozen=True, eq=False)
class Outcome:
    """A method's result on a `UnitLink`."""

    design: Design
    states: States | None = None
    start_rate: float | None = None  # None if the pattern was not searched for
    unpolished_rate: float | None = None  # None if there was no polish
    fallbacks: tuple[str, ...] = ()


def optimise(
    link: UnitLink,
    offsets: Complexes | None,
    method: str,
    starts: int,
    as_published: bool,
    rng: np.random.Generator,
) -> Outcome:
    """Run "auto" or an alternating method from `starts` points, and return the best."""
    reflections, amplitudes = (joint.random_points if as_published else joint.starting_points)(
        link, starts, rng
    )
    feasible = reflections if offsets is None else look_up(offsets, nearest_states(offsets, reflections))
    start_rate = float(uplink_rates(link.channel(feasible), amplitudes, link.weights).max())
    if method == "auto":
        ends = joint.ascend(link, reflections, amplitudes, finish_best=offsets is None and starts > 1)
        if offsets is None:
            return Outcome(max(ends, key=lambda end: end.rate).design(link), start_rate=start_rate)
        return replace(
            _quantised(link, offsets, ends, None if as_published else ends, rng), start_rate=start_rate
        )

    sdp = SdpStep()
    steps: dict[str, ReflectionStep] = {
        "ao": majorised_step,
        "ucmo": gradient_step if as_published else manifold_step,
        "sdp": sdp,
    }
    precoders = map(downlink_precoder, link.channel(reflections), amplitudes)
    own = [
        alternate(link, reflection, precoder, steps[method], momentum=not as_published)
        for reflection, precoder in zip(reflections, precoders, strict=True)
    ]
    polished = [_continued(link, design) for design in own] if method == "sdp" and not as_published else own
    if offsets is None:
        unpolished_rate = None if polished is own else max(design.rate for design in own)
        outcome = Outcome(max(polished, key=lambda design: design.rate), unpolished_rate=unpolished_rate)
    else:
        outcome = _quantised(
            link, offsets, _uplink(link, own), None if as_published else _uplink(link, polished), rng
        )
    return replace(outcome, start_rate=start_rate, fallbacks=tuple(sorted(sdp.fallbacks)))


def baseline(
    link: UnitLink, offsets: Complexes | None, method: str, starts: int, rng: np.random.Generator
) -> Outcome:
    """Return a random pattern with the best precoder found ("random"), or with zero-forcing."""
    if offsets is None:
        states, reflection = None, joint.random_points(link, 1, rng)[0][0]
    else:
        states = rng.integers(offsets.shape[1], size=len(offsets)).astype(np.uint8)
        reflection = look_up(offsets, states)
    if method == "random":
        return Outcome(joint.best_precoder(link, reflection, starts, rng), states)
    precoder = zero_forcing(link.channel(reflection), link.weights)
    return Outcome(Design(reflection, precoder, [link.rate(reflection, precoder)], CLOSED_FORM), states)


def _continued(link: UnitLink, design: Design) -> Design:
    """Return `design` polished by closed-form steps, which go on where the SDP failed or stalled."""
    further = alternate(link, design.reflection, design.precoder, majorised_step)
    return replace(further, history=design.history + further.history[1:])


def _uplink(link: UnitLink, designs: list[Design]) -> list[Ascent]:
    return [
        Ascent(d.reflection, uplink_amplitudes(link.channel(d.reflection), d.precoder), d.history, d.stopped)
        for d in designs
    ]


def _quantised(
    link: UnitLink,
    offsets: Complexes,
    own: list[Ascent],
    to_polish: list[Ascent] | None,
    rng: np.random.Generator,
) -> Outcome:
    """Round the method's `own` ends to the nearest states, and search the states near `to_polish`."""
    states = nearest_states(offsets, np.array([end.reflection for end in own]))
    rounded = with_best_powers(link, offsets, states, np.array([end.amplitudes for end in own]))
    searched = local_search(link, offsets, to_polish, rng) if to_polish else []
    best = max(searched + rounded, key=lambda pattern: pattern.ascent.rate)
    unpolished_rate = max(pattern.ascent.rate for pattern in rounded) if best in searched else None
    return Outcome(best.ascent.design(link), best.states, unpolished_rate=unpolished_rate)
