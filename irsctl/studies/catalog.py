"""The studies by name. Each is imported only when it is run."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from irsctl.studies.study import Study

STUDIES = {
    "size": "sum-rate against antennas and elements",
    "methods": "solvers and bit depths against elements",
    "rank": "channel eigenvalues against the number of surfaces",
    "correlation": "mean rate against the correlation of outdated CSI",
    "convergence": "rate against iterations and evaluations",
    "stages": "what the start, the method and the polish each achieve",
    "swarm": "rsPSO, full-batch PSO and stochastic gradients against evaluations",
    "readings": "search methods against the number of power readings",
    "cell": "what a real cell loses against an ideal one",
}


def load_study(name: str) -> Study:
    if name not in STUDIES:
        raise ValueError(f"there is no study '{name}'. Choose from {', '.join(STUDIES)}.")
    study: Study = import_module(f"irsctl.studies.{name}").STUDY
    return study
