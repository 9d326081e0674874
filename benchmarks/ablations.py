"""What the slot solvers lose when one part is taken out: python -m benchmarks.ablations

Each figure is the change of the sum-rate, with its 95% interval over the same Rayleigh rooms.
"""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

from irsctl.channel.fading import complex_normal
from irsctl.sim.fading_rooms import rayleigh_downlink
from irsctl.solvers.slot import joint, methods
from irsctl.solvers.slot.alternating import alternate
from irsctl.solvers.slot.problem import Design, UnitLink
from irsctl.solvers.slot.reflection_steps import (
    Quadratic,
    ReflectionStep,
    factored_dual,
    full_dual,
    relaxed_optimum,
)
from irsctl.solvers.slot.sum_rate import maximise_rate
from irsctl.solvers.solution import Solution
from irsctl.solvers.statistics import mean_error
from irsctl_units.arrays import Complexes, Reals

ELEMENTS, ROOMS, SNRS_DB = 64, 12, (-20, 10)


def plain_alternation(
    link: UnitLink, reflection: Complexes, precoder: Complexes, step: ReflectionStep, **_: bool
) -> Design:
    return alternate(link, reflection, precoder, step, momentum=False)


def fixed_step(quadratic: Quadratic, reflection: Complexes) -> Complexes:
    """Take Riemannian gradient steps of 1 / (A's largest eigenvalue), whether or not they gain."""
    size = 1 / np.linalg.norm(quadratic.factor, 2) ** 2
    for _ in range(20):
        turn = size * (quadratic.gradient(reflection) * reflection.conj()).imag
        reflection = reflection * np.exp(1j * np.arctan(turn))
    return reflection


def always_projected(step: object, quadratic: Quadratic, reflection: Complexes) -> Complexes:
    """Return the SDP's projected solution, even if it is worse."""
    multipliers = factored_dual(scaled := quadratic.normalised())
    return reflection if multipliers is None else np.exp(1j * np.angle(relaxed_optimum(scaled, multipliers)))


def solutions(
    snr_db: float, change: AbstractContextManager[object] | None = None, **options: object
) -> list[Solution]:
    with change or nullcontext():
        links = (rayleigh_downlink(ELEMENTS, snr_db, seed) for seed in range(ROOMS))
        return [maximise_rate(link, np.random.default_rng([1, n]), **options) for n, link in enumerate(links)]


def compare(
    name: str, snr_db: float, whole: list[Solution], ablated: list[Solution], stage: str = "rate"
) -> None:
    """Print the change from `whole` to `ablated`, in the rate of one stage."""
    before, after = (np.array([getattr(each, stage) for each in found]) for found in (whole, ablated))
    change = 100 * (after / before - 1)
    print(f"{name:<48} {snr_db:>3} dB: {change.mean():+6.2f} +/- {mean_error(change):.2f}%", flush=True)


def unpolished(found: list[Solution]) -> list[Solution]:
    return [replace(each, rate=each.method_rate) for each in found]


def slot(snr_db: float) -> None:
    run, show = partial(solutions, snr_db), lambda name, *found: compare(name, snr_db, *found)
    one = run(starts=1)
    show("auto: one start in place of eight", run(), one)
    show(
        "auto, one start: at random",
        one,
        run(patch.object(joint, "starting_points", joint.random_points), starts=1),
    )
    show("auto, 1 bit: rounding alone", discrete := run(bits=1), unpolished(discrete))
    show(
        "ao: no momentum",
        run(method="ao"),
        run(patch.object(methods, "alternate", plain_alternation), method="ao"),
    )
    published = {"method": "ucmo", "as_published": True}
    halved = run(**published)
    show(
        "ucmo as published: a fixed step",
        halved,
        run(patch.object(methods, "gradient_step", fixed_step), **published),
    )
    conjugate = run(patch.object(methods, "gradient_step", methods.manifold_step), **published)
    show("ucmo, plain: gradients for conjugate gradients", conjugate, halved)
    show("sdp: no polish", sdp := run(method="sdp"), unpolished(sdp))
    unguarded = run(patch.object(methods.SdpStep, "__call__", always_projected), method="sdp")
    show("sdp, no polish: every projection kept", sdp, unguarded, "method_rate")
    print(f"sdp named a fallback in {sum(bool(each.fallbacks) for each in sdp)} of {ROOMS} rooms")


def sdp_forms() -> None:
    def seconds(dual: Callable[[Quadratic], Reals | None], quadratic: Quadratic) -> float:
        started = time.process_time()
        dual(quadratic)
        return time.process_time() - started

    rng = np.random.default_rng(0)
    for elements in (16, 32):
        quadratic = Quadratic(0.1 * complex_normal(rng, (elements, 16)), complex_normal(rng, (elements,)))
        ratio = seconds(full_dual, quadratic) / seconds(factored_dual, quadratic)
        print(f"{elements} elements: one matrix inequality takes {ratio:.0f} times as long as its split")


if __name__ == "__main__":
    with threadpool_limits(1):
        for level_db in SNRS_DB:
            slot(level_db)
        sdp_forms()
