"""The bench commands as Python functions. Each returns what its command prints with `--json`."""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal

from irsctl.bench.recording import RunCallbacks
from irsctl.config.file import BenchPath, load_bench
from irsctl.jobs.beam import BeamJob
from irsctl.jobs.calibrate import CalibrateJob
from irsctl.jobs.job import run_job


def callbacks_for(progress: Callable[[int, int | None], None] | None, live: bool) -> RunCallbacks:
    """Return the callbacks by which a Python caller follows a run."""
    if not live:
        return RunCallbacks(progress)
    from irsctl.plots.live.view import live_view

    return RunCallbacks(progress, watch=partial(live_view, say=partial(print, file=sys.stderr)))


def _names(users: str | Sequence[str]) -> list[str]:
    return [users] if isinstance(users, str) else list(users)


def calibrate(
    bench: BenchPath = None,
    *,
    budget: int | None = None,
    seed: int = 0,
    elements: bool = False,
    progress: Callable[[int, int | None], None] | None = None,
    live: bool = False,
) -> dict[str, Any]:
    """Learn and save every user's link model; with `elements`, also map dead and stuck elements.

    `bench` is a bench file; else ./bench.toml; else the built-in simulated bench. `progress` is told
    the readings so far and the budget; `live` plots them as they come.
    """
    return run_job(CalibrateJob(budget, seed, elements), load_bench(bench), callbacks_for(progress, live))


def beam(
    target: str | Sequence[str] = (),
    bench: BenchPath = None,
    *,
    null: str | Sequence[str] = (),
    method: str = "auto",
    budget: int | None = None,
    seed: int = 0,
    weights: Sequence[float] | None = None,
    objective: Literal["sum-rate", "min-power"] = "sum-rate",
    fresh: bool = False,
    as_published: bool = False,
    progress: Callable[[int, int | None], None] | None = None,
    live: bool = False,
) -> dict[str, Any]:
    """Find the best pattern for one or more users, leave it on the board and measure it afresh.

    `bench` is a bench file; else ./bench.toml; else the built-in simulated bench. `progress` is told
    the readings so far and the budget; `live` plots them as they come.
    """
    targets, nulls = _names(target), _names(null)
    job = BeamJob(budget, seed, targets, nulls, method, weights, objective, fresh, as_published=as_published)
    return run_job(job, load_bench(bench), callbacks_for(progress, live))
