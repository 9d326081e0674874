"""One method, of either timescale, on every realisation of a set of channels."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from irsctl.solvers.frame.two_timescale import FRAME_METHODS, solve_two_timescale
from irsctl.solvers.slot.sum_rate import METHODS, solve
from irsctl_calibration.io.channel_file import Channels
from irsctl_calibration.io.settings import unknown

_FADING = ("kappa", "correlation")
_FRAME_OPTIONS = (*_FADING, "streams", "scheme")


def solve_each(
    channels: Channels,
    method: str,
    options: dict[str, Any],
    seed: int,
    progress: Callable[[int, int | None], None],
) -> dict[str, NDArray[Any]]:
    """`rate`, `reflection` and, where there are any, `states`, `precoder` and `sinr`; each leads with R."""
    _check_options(method, options)
    results = defaultdict(list)
    for index in range(len(channels)):
        given: dict[str, Any] = channels.realisation(index) | options
        given |= {"method": method, "seed": np.random.default_rng([seed, index])}
        if method in FRAME_METHODS:
            del given["weights"]  # the K antennas are one user's
        solution = (solve_two_timescale if method in FRAME_METHODS else solve)(**given)
        for name in ("rate", "reflection", "states", "precoder", "sinr"):
            if (value := getattr(solution, name, None)) is not None:
                results[name].append(value)
        progress(index + 1, len(channels))
    return {name: np.array(values) for name, values in results.items()}


def _check_options(method: str, options: dict[str, Any]) -> None:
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
