"""What a report needs to know of a run, whichever command made it and however it ended."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from irsctl.plots.captions import printable, role
from irsctl.runs.calibrations import Model, model_from_json
from irsctl.runs.entries import Start
from irsctl.runs.reader import Run, grids, read_run
from irsctl_calibration.health.element_map import Health
from irsctl_calibration.model.complex_json import from_pairs
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Reals, States
from irsctl_units.decibels import mean_db


def summary(run: Run) -> dict[str, Any]:
    return run.result.summary if run.result else {}


def method(run: Run) -> str:
    return printable(summary(run).get("method") or run.start.arguments.get("method") or "")


def calibration_cost(run: Run) -> tuple[int, float] | None:
    """Return the readings and seconds of the calibration that a run reused; None if none, or not known."""
    stated = summary(run)
    if stated.get("calibration_readings") is not None:
        return stated["calibration_readings"], stated["calibration_time_s"]
    if not (stated.get("reused") and stated.get("calibration")):
        return None
    try:
        earlier = read_run(run.folder.parent / stated["calibration"])
    except (OSError, ValueError):
        return None
    return len(earlier.readings), earlier.time_s


def labels(runs: Sequence[Run]) -> list[str]:
    """Return a different name for each run, though runs from two folders may have the same."""
    names = [printable(run.name) for run in runs]
    return [name if names.count(name) == 1 else f"{name} ({place})" for place, name in enumerate(names, 1)]


def main_users(start: Start) -> list[str]:
    """Return the targets and nulls, or everybody in a run that has none."""
    return [user for user in start.users if role(start, user)] or start.users


def unit(start: Start, user: str) -> str:
    return printable(start.units[start.users.index(user)])


def power_db(run: Run, user: str) -> Reals:
    """Return one user's (readings,) powers; NaN for a burst or the noise, which show no one pattern."""
    return np.where(run.shows_pattern, run.power_db[:, run.start.users.index(user)], np.nan)


def taken_for(run: Run, *purposes: str) -> np.ndarray:
    """Return the numbers, from 0, of the readings with these purposes since the room last changed."""
    valid = range(run.first_valid, len(run.readings))
    return np.array([index for index in valid if run.readings[index].purpose in purposes], dtype=np.intp)


def baseline_db(run: Run, user: str) -> float | None:
    """Return the mean power of random patterns: the result's, else the readings', else a saved one."""
    stated = summary(run).get("users", {}).get(user, summary(run)).get("random_mean_db")
    if stated is not None:
        return float(stated)
    random_db = power_db(run, user)[taken_for(run, "random")]
    if len(random_db):
        return float(mean_db(random_db))
    return run.start.baseline_db[run.start.users.index(user)] if run.start.baseline_db else None


def final_patterns(run: Run) -> list[States]:
    """Return each surface's (rows, columns) pattern: the result's, else the last one read, if any."""
    if chosen := summary(run).get("patterns"):
        return grids(run.start, [chosen[info.name] for info in run.start.surfaces])
    return grids(run.start, run.readings[-1].patterns) if run.readings else []


def control_shapes(start: Start) -> list[tuple[int, int]]:
    return [(info.rows // info.block[0], info.columns // info.block[1]) for info in start.surfaces]


def controls(start: Start, patterns: list[States]) -> States:
    """Return (N,) states, one for each ganged block, as link models take them."""
    pairs = zip(start.surfaces, patterns, strict=True)
    return np.concatenate([grid[:: info.block[0], :: info.block[1]].ravel() for info, grid in pairs])


def by_surface(start: Start, values: np.ndarray) -> list[np.ndarray]:
    """Split (N,) values, one for each control, into one grid per surface."""
    shapes = control_shapes(start)
    parts = np.split(values, np.cumsum([rows * columns for rows, columns in shapes])[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def models(run: Run) -> dict[str, Model]:
    """Return the model of each user that has one."""
    saved = run.result.models if run.result else {}
    return {user: model_from_json(model) for user, model in saved.items()}


def modelled_readings(run: Run) -> range:
    """Return the numbers of the readings that the models describe, which for `track` are the first."""
    tracked = (
        summary(run).get("held", 0) + summary(run).get("probes", 0) if run.start.command == "track" else 0
    )
    return range(run.first_valid, len(run.readings) - tracked)


def as_link(run: Run, user: str, model: Model) -> tuple[LinkModel, str]:
    """Return the model as one link, and a sentence that says which, if there was any choice."""
    if isinstance(model, LinkModel):
        return model, " This is the model from before tracking began." * (run.start.command == "track")
    if precoder := summary(run).get("precoder"):
        targets = run.start.arguments.get("targets") or [user]
        served = user if user in targets else targets[0]
        weights = from_pairs(precoder)[:, targets.index(served)]
        which = f"The antennas are weighted as for {printable(served)}."
    else:
        weights, which = (
            np.eye(model.antennas, dtype=complex)[0],
            f"This is the first of {model.antennas} antennas.",
        )
    gains, no_spread = model.gains @ weights, np.zeros(len(model.gains))
    link = LinkModel(
        complex(model.direct @ weights), gains, model.cells, model.sizes, no_spread, model.noise_power
    )
    return link, f" {which}"


def health(run: Run) -> Health | None:
    saved = summary(run).get("elements")
    return Health.from_json(saved) if saved else None
