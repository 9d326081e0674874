"""Learned models and a goal, as the downlink that the sum-rate solvers take."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from irsctl._extras import require
from irsctl.search.protocol import Goal, Rig
from irsctl.solvers.slot.problem import Downlink, bits_per_hz
from irsctl.solvers.slot.reflection_steps import check_sdp_size
from irsctl_calibration.io.settings import unknown
from irsctl_calibration.model.cascaded import CascadedModel
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Reals, States
from irsctl_units.decibels import db_to_power

METHODS = ("auto", "burst", "ao", "ucmo", "sdp", "rspso")
_HIGHEST_SNR = 1e8  # for a random pattern; readings that show no noise would otherwise give endless rates


@dataclass(frozen=True)
class Method:
    """A solver by name. As published, it starts at random and its result is not polished."""

    name: str = "auto"
    as_published: bool = False


def check_method(method: str, rig: Rig, goal: Goal) -> None:
    """Refuse, before any reading is spent, what the solver would refuse after them."""
    if method not in METHODS:
        raise unknown("sum-rate method", method, METHODS)
    if goal.nulls or not goal.targets:
        raise ValueError(
            "the sum-rate methods serve targets and keep no nulls. Name targets only, or use the default "
            "method with one transmit antenna."
        )
    if goal.objective != "sum-rate" and rig.antennas > 1 and len(goal.targets) > 1:
        raise ValueError("with several antennas the objective is the sum-rate. Favour a user by its weight.")
    if method == "sdp":
        require("cvxpy", "sdp", "the sdp method")
        check_sdp_size(len(goal.targets), rig.size)


def target_weights(goal: Goal) -> Reals:
    return np.ones(len(goal.targets)) if goal.weights is None else np.array(goal.weights, float)


def rate_noise(goal: Goal, models: Sequence[LinkModel] | Sequence[CascadedModel]) -> Reals:
    """Return the (targets,) noise powers that a solver assumes: the goal's, or else the models'."""
    if goal.noise_db is not None:
        return db_to_power(np.array(goal.noise_db)[list(goal.targets)])
    floors = [np.sum(np.abs(models[user].gains) ** 2) / _HIGHEST_SNR + 1e-100 for user in goal.targets]
    return np.maximum([models[user].noise_power for user in goal.targets], floors)


def turn_taking_rate(goal: Goal, links: Sequence[LinkModel], states: States) -> float:
    """Return the weighted sum-rate that `links` predict if the targets have equal shares of the time."""
    powers = np.abs([links[user].field(states) for user in goal.targets]) ** 2
    return float(np.mean(target_weights(goal) * bits_per_hz(powers / rate_noise(goal, links))))


def downlink(goal: Goal, models: Sequence[CascadedModel]) -> Downlink:
    """Return the targets' channels at unit transmit power, on the cells of the first target's model."""
    targets = [models[user].on_cells(models[goal.targets[0]].cells) for user in goal.targets]
    return Downlink.from_cascade(
        [model.direct for model in targets],
        [model.gains for model in targets],
        weights=target_weights(goal),
        noise=rate_noise(goal, models),
    )
