"""Scenes that change from one reading to the next. Lengths are in wavelengths and time in readings."""

import numpy as np

from irsctl.channel.fading import aged, complex_normal
from irsctl.channel.geometry import direction, element_positions
from irsctl.search.protocol import Observation, Probe
from irsctl.sim.scenes import Conditions, Scene


def wave(origins: np.ndarray, point: np.ndarray) -> np.ndarray:
    return np.exp(-2j * np.pi * np.linalg.norm(origins - point, axis=-1))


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
    """A user in line of sight walks at `speed`, and turns sharply towards a new spot on reaching the last."""

    def __init__(self, conditions: Conditions, seed: int, speed: float) -> None:
        super().__init__(conditions, seed)
        self._rng, self._speed = np.random.default_rng([seed, 1]), speed
        self._elements = element_positions(*conditions.shape, conditions.pitch)
        self._source, self._scatterers = self._spot(20, 40), [self._spot(40, 100) for _ in range(2)]
        self._diffuse = complex_normal(self._rng, (self.rig.size,))
        arrivals = self._rng.normal(size=(self.rig.size, 3))
        self._arrivals = arrivals / np.linalg.norm(arrivals, axis=1, keepdims=True)
        self.position, self._heading_for = self._spot(40, 100), self._spot(40, 100)
        self.step()

    def step(self) -> None:
        way = self._heading_for - self.position
        if np.linalg.norm(way) <= self._speed:
            self._heading_for = self._spot(40, 100)
        self.position = self.position + self._speed * way / np.linalg.norm(way)
        echoes = sum(wave(self._elements, point) * wave(point, self.position) for point in self._scatterers)
        diffuse = self._diffuse * np.exp(2j * np.pi * self._arrivals @ self.position)
        onward = wave(self._elements, self.position) + 10 ** (-12 / 20) * echoes + 10 ** (-16 / 20) * diffuse
        self.gains = (65 / np.linalg.norm(self.position) * wave(self._elements, self._source) * onward)[None]
        self.direct = self.conditions.direct * wave(self._source[None], self.position)

    def _spot(self, nearest: float, farthest: float) -> np.ndarray:
        rng = self._rng
        return rng.uniform(nearest, farthest) * direction(rng.uniform(-45, 45), rng.uniform(-10, 10))


class Drift(MovingScene):
    """Every path fades by itself; its correlation falls to 1/e in `memory` readings."""

    def __init__(self, conditions: Conditions, seed: int, memory: float) -> None:
        super().__init__(conditions, seed)
        self._rng, self._kept = np.random.default_rng([seed, 1]), np.exp(-1 / memory)

    def step(self) -> None:
        size = self.conditions.direct
        self.gains = aged(self.gains, self._kept, self._rng)
        self.direct = size * aged(self.direct / size, self._kept, self._rng)


class Fading(MovingScene):
    """A `share` of every path's power is drawn anew for each reading."""

    moving = True

    def __init__(self, conditions: Conditions, seed: int, share: float) -> None:
        super().__init__(conditions, seed)
        self._rng, self._share = np.random.default_rng([seed, 1]), share
        self.steady = Scene(conditions, seed)

    def step(self) -> None:
        def faded(values: np.ndarray) -> np.ndarray:
            return values * (
                np.sqrt(1 - self._share) + np.sqrt(self._share) * complex_normal(self._rng, values.shape)
            )

        self.gains, self.direct = faded(self.steady.gains), faded(self.steady.direct)
