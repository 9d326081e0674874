"""Running trials in this process, on local cores or on a Dask cluster. Results come back in order."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from threadpoolctl import threadpool_limits

from irsctl._extras import require
from irsctl._version import __version__
from irsctl.studies.study import Outcome
from irsctl_drivers.waiting import interruptibly

if TYPE_CHECKING:
    from distributed import Client

MAX_JOBS = 1024
_MOST_WINDOWS_PROCESSES = 61
_CLUSTER_TIMEOUT_S = 10

Trial = Callable[[np.random.SeedSequence], Outcome]
Seeds = Sequence[np.random.SeedSequence]
Outcomes = Generator[Outcome, None, None]


def _on_one_thread(trial: Trial, seed: np.random.SeedSequence) -> Outcome:
    # Threads change the order of a sum, and with it the last digits.
    with threadpool_limits(1):
        return dict(trial(seed))


def _ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches every process; the parent alone answers it


def on_cores(trial: Trial, seeds: Seeds, jobs: int) -> Outcomes:
    """Yield the outcomes from `jobs` processes, or one for each core if it is 0."""
    if not 0 <= jobs <= MAX_JOBS:
        raise ValueError(f"jobs is {jobs}. Give 1 to {MAX_JOBS} processes, or 0 for one on each core.")
    jobs = min(
        jobs or os.cpu_count() or 1, len(seeds), _MOST_WINDOWS_PROCESSES if os.name == "nt" else MAX_JOBS
    )
    run = partial(_on_one_thread, trial)
    if jobs == 1:
        yield from map(run, seeds)
        return
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _ignore_interrupts)
    try:
        for future in [pool.submit(run, seed) for seed in seeds]:
            yield interruptibly(future.result)
    finally:
        pool.shutdown(cancel_futures=True)


def on_cluster(trial: Trial, seeds: Seeds, scheduler: str) -> Outcomes:
    """Yield the outcomes from the workers of the Dask scheduler at that address."""
    distributed = require("distributed", "cluster", "running on a cluster")
    try:
        client = distributed.Client(scheduler, timeout=_CLUSTER_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"no Dask scheduler answers at {scheduler} ({error}). Start one with `dask scheduler`, "
            "and give the address that it prints."
        ) from error
    with client:
        _check_workers(client, scheduler)
        for future in client.map(partial(_on_one_thread, trial), seeds, pure=False):
            yield interruptibly(future.result)


def _check_workers(client: "Client", scheduler: str) -> None:
    try:
        client.wait_for_workers(1, timeout=_CLUSTER_TIMEOUT_S)
    except TimeoutError as error:
        raise ValueError(f"{scheduler} has no workers. Start some with: dask worker {scheduler}") from error

    def installed() -> str:  # nested, so that it is sent whole and runs where irsctl is missing
        try:
            from irsctl._version import __version__ as version
        except ImportError:
            return "none"
        return version

    for worker, version in client.run(installed).items():
        if version != __version__:
            raise ValueError(
                f"the worker {worker} has irsctl version {version}. Install irsctl=={__version__} there."
            )
