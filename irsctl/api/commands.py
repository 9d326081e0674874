"""The bench commands as Python functions. Each returns what its command prints with `--json`."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

from irsctl.bench.recording import RunCallbacks
from irsctl.config.file import BenchPath, load_bench
from irsctl.jobs.beam import BeamJob
from irsctl.jobs.calibrate import CalibrateJob
from irsctl.jobs.job import run_job


def _names(users: str | Sequence[str]) -> list[str]:
    return [users] if isinstance(users, str) else list(users)


def calibrate(
    bench: BenchPath = None,
    *,
    budget: int | None = None,
    seed: int = 0,
    elements: bool = False,
    progress: Callable[[int, int | None], None] | None = None,
) -> dict[str, Any]:
    """Learn and save every user's link model; with `elements`, also map dead and stuck elements.

    `bench` is a bench file; else ./bench.toml; else the built-in simulated bench.
    """
    return run_job(CalibrateJob(budget, seed, elements), load_bench(bench), RunCallbacks(progress))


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
    progress: Callable[[int, int | None], None] | None = None,
) -> dict[str, Any]:
    """Find the best pattern for one or more users, leave it on the board and measure it afresh.

    `bench` is a bench file; else ./bench.toml; else the built-in simulated bench.
    """
    job = BeamJob(budget, seed, _names(target), _names(null), method, weights, objective, fresh)
    return run_job(job, load_bench(bench), RunCallbacks(progress))
