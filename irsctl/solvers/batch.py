"""One method, of either timescale, on every realisation of a set of channels, and their summary."""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from irsctl.solvers.frame.two_timescale import FRAME_METHODS, solve_two_timescale
from irsctl.solvers.slot.methods import BASELINES, METHODS
from irsctl.solvers.slot.sum_rate import solve
from irsctl.solvers.solution import ITERATION_LIMIT, Solution
from irsctl.solvers.statistics import mean_error
from irsctl_calibration.io.channel_file import Channels
from irsctl_calibration.io.settings import unknown

_FADING = ("kappa", "correlation")
_FRAME_OPTIONS = (*_FADING, "streams", "scheme")
_OUR_METHOD = "{method} is not a published method. --as-published gave it a random start and no polish."
_AS_PUBLISHED_NOTES = {
    "ao": "The published AO solves an SDP in each step, and is --method sdp. ao takes closed-form steps.",
    "auto": _OUR_METHOD,
    "sgd": _OUR_METHOD,
    **dict.fromkeys((*BASELINES, "aligned"), "{method} is a baseline, which --as-published does not change."),
}


def solve_each(
    channels: Channels,
    method: str,
    options: Mapping[str, object],
    seed: int,
    progress: Callable[[int, int | None], None],
) -> list[Solution]:
    """Return the solution for each realisation. `options` are keywords of the method's function."""
    check_options(method, options)
    solutions = []
    for index in range(len(channels)):
        given: dict[str, Any] = {**channels.realisation(index), **options}
        given |= {"method": method, "seed": np.random.default_rng([seed, index])}
        if method in FRAME_METHODS:
            del given["weights"]  # the K antennas are one user's
        solutions.append((solve_two_timescale if method in FRAME_METHODS else solve)(**given))
        progress(index + 1, len(channels))
    return solutions


def summarise(solutions: list[Solution]) -> dict[str, object]:
    """Return the mean rate at each stage, and the fallbacks with how often each was needed.

    The error of the mean is over the realisations. With only one, it is that of a frame's samples, or None.
    """
    rates, count = np.array([solution.rate for solution in solutions]), len(solutions)
    fallbacks = Counter(fallback for solution in solutions for fallback in solution.fallbacks)
    return {
        "start_rate": np.mean([solution.start_rate for solution in solutions]),
        "method_rate": np.mean([solution.method_rate for solution in solutions]),
        "mean_rate": rates.mean(),
        "mean_rate_error": mean_error(rates) if count > 1 else solutions[0].rate_error or None,
        "mean_rate_nats": rates.mean() * np.log(2),
        "rates": rates,
        "fallbacks": [f"{text} (Realisations: {times} of {count}.)" for text, times in fallbacks.items()],
    }


def method_notes(channels: Channels, method: str, as_published: bool, solutions: list[Solution]) -> list[str]:
    """Return what someone who cites these rates should know."""
    notes = []
    if as_published and method in _AS_PUBLISHED_NOTES:
        notes.append(_AS_PUBLISHED_NOTES[method].format(method=method))
    if method in FRAME_METHODS:
        if np.any(channels.weights != 1):
            notes.append("The weights are not used, since the K antennas are one user's.")
    elif unfinished := sum(solution.stopped == ITERATION_LIMIT for solution in solutions):
        notes.append(f"The search reached its limit of iterations in {unfinished} of {len(solutions)} cases.")
    return notes


def saved_arrays(solutions: list[Solution]) -> dict[str, NDArray[np.number]]:
    """Return the solutions' arrays by name, each with a leading axis of realisations."""
    names = ["rate", "start_rate", "method_rate", "reflection", "states"]
    names += [] if solutions[0].rates else ["precoder", "sinr"]  # a frame's slots each have their own
    return {
        name: np.array([getattr(solution, name) for solution in solutions])
        for name in names
        if getattr(solutions[0], name) is not None
    }


def check_options(method: str, options: Mapping[str, object]) -> None:
    if method not in (*METHODS, *FRAME_METHODS):
        raise unknown("method", method, (*METHODS, *FRAME_METHODS))
    for name in ("starts",) if method in FRAME_METHODS else _FRAME_OPTIONS:
        if name in options:
            raise ValueError(
                f"--{name} does not apply to the method {method}. Leave it out, or change method."
            )
    if method in FRAME_METHODS and not all(name in options for name in _FADING):
        raise ValueError(
            f"{method} needs to know how the channel fades. Add, for example, --kappa 0.87 --correlation 0.9."
        )
