"""Rooms with several transmit antennas and surfaces. Lengths are in wavelengths."""

import numpy as np

from irsctl.channel.fading import complex_normal
from irsctl.channel.geometry import direction, element_positions
from irsctl.search.protocol import Observation, Panel, Probe, Rig
from irsctl.sim.moving_scenes import wave
from irsctl.solvers.alphabet import ideal_states
from irsctl.solvers.slot.problem import Downlink
from irsctl_calibration.model.cascaded import CascadedModel
from irsctl_units.arrays import States


class AntennaScene:
    """Panels side by side on a wall. A random pattern has `snr_db` from any one antenna."""

    def __init__(
        self,
        seed: int,
        *,
        rich: bool = False,
        bits: tuple[int, ...] = (1, 1),
        side: int = 8,
        antennas: int = 4,
        users: int = 2,
        snr_db: float = 20.0,
    ) -> None:
        rng = self._rng = np.random.default_rng(seed)
        self.rig = Rig(tuple(Panel(side, side, ideal_states(count)) for count in bits), users, antennas)
        size, pitch = self.rig.size, (0.5, 0.5)
        centres = [[25 * (index - (len(bits) - 1) / 2), 0, 0] for index in range(len(bits))]
        elements = np.vstack([element_positions(side, side, pitch) + centre for centre in centres])

        def spot(nearest: float, farthest: float) -> np.ndarray:
            return rng.uniform(nearest, farthest) * direction(rng.uniform(-45, 45), rng.uniform(-15, 15))

        def onward() -> np.ndarray:
            echoes = wave(elements, spot(40, 100)) + wave(elements, spot(40, 100))
            return (
                wave(elements, spot(40, 100))
                + 10 ** (-12 / 20) * echoes
                + 10 ** (-16 / 20) * complex_normal(rng, (size,))
            )

        array = spot(20, 40) + element_positions(1, antennas, pitch)
        incoming = np.transpose([wave(elements, antenna) for antenna in array])
        self.gains = np.array([onward()[:, None] * incoming for _ in range(users)])  # (users, N, antennas)
        if rich:
            self.gains = complex_normal(rng, (users, size, 1)) * complex_normal(rng, (size, antennas))
        self.direct = 3 * complex_normal(rng, (users, antennas))
        self.noise_power = size * 10 ** (-snr_db / 10)
        self.readings = 0

    def channel(self, states: States) -> np.ndarray:
        return self.direct + self.rig.reflection[np.arange(self.rig.size), states] @ self.gains

    def observe(self, probe: Probe) -> Observation:
        precoder = np.ones(1) if probe.precoder is None else probe.precoder
        if np.linalg.norm(precoder) > 1 + 1e-9 or np.any(probe.states >= self.rig.levels):
            raise ValueError("the probe asks for more power, or other states, than the rig has")
        noise = np.sqrt(self.noise_power) * complex_normal(self._rng, (self.rig.users,))
        power_db = 20 * np.log10(np.abs(self.channel(probe.states) @ precoder + noise))
        self.readings += 1
        return Observation(probe, power_db + 0.05 * self._rng.normal(size=self.rig.users))

    def downlink(self) -> Downlink:
        return Downlink.from_cascade(self.direct, self.gains, noise=self.noise_power)

    def true_models(self) -> tuple[CascadedModel, ...]:
        cells = tuple(panel.cell for panel in self.rig.panels)
        users = zip(self.direct, self.gains, strict=True)
        return tuple(CascadedModel(d, g, cells, self.rig.sizes, self.noise_power) for d, g in users)
