"""Scenes that change from one reading to the next. Lengths are in wavelengths and time in readings."""

from dataclasses import replace

import numpy as np

from irsctl.channel.fading import aged, complex_normal
from irsctl.search.protocol import Observation, Probe
from irsctl.sim.propagation import random_point
from irsctl.sim.scenes import Conditions, Scene
from irsctl_units.arrays import Reals


class MovingScene(Scene):
    """Stands still until `moving` is set, so that a beam can be found first."""

    moving = False

    def observe(self, probe: Probe) -> Observation:
        if self.moving:
            self.step()
        return super().observe(probe)

    def step(self) -> None:
        raise NotImplementedError


class Walk(MovingScene):
    """One user in line of sight walks at `speed`, and turns sharply for a new spot on reaching the last."""

    def __init__(self, conditions: Conditions, seed: int, speed: float) -> None:
        super().__init__(conditions, seed)
        self._speed, self._route = speed, np.random.default_rng([seed, 1])
        self.position, self._heading_for = self._spot(), self._spot()
        self.step()

    def step(self) -> None:
        way = self._heading_for - self.position
        if np.linalg.norm(way) <= self._speed:
            self._heading_for = self._spot()
        self.position = self.position + self._speed * way / np.linalg.norm(way)
        self.truth = replace(
            self.truth,
            direct=self.conditions.direct * self.paths.direct(0, self.position)[None],
            outgoing=self.normalisation * self.paths.outgoing(0, self.position),
        )

    def _spot(self) -> Reals:
        return random_point(self._route, self.conditions.user_distance, self._route.uniform(-45, 45))


class Drift(MovingScene):
    """Every path fades by itself; its correlation falls to 1/e in `memory` readings."""

    def __init__(self, conditions: Conditions, seed: int, memory: float) -> None:
        super().__init__(conditions, seed)
        self._fades, self._kept = np.random.default_rng([seed, 1]), np.exp(-1 / memory)

    def step(self) -> None:
        truth, direct, element = self.truth, self.conditions.direct, 1 / np.abs(self.truth.incoming[:, 0])
        self.truth = replace(
            truth,
            direct=direct * aged(truth.direct / direct, self._kept, self._fades),
            outgoing=element * aged(truth.outgoing / element, self._kept, self._fades),
        )


class Fading(MovingScene):
    """A `share` of every path's power is drawn anew for each reading."""

    moving = True

    def __init__(self, conditions: Conditions, seed: int, share: float) -> None:
        super().__init__(conditions, seed)
        self._fades, self._share = np.random.default_rng([seed, 1]), share
        self.steady = Scene(conditions, seed)

    def step(self) -> None:
        truth = self.steady.truth
        fades = (complex_normal(self._fades, paths.shape) for paths in (truth.direct, truth.outgoing))
        self.truth = truth.faded(self._share, *fades)
