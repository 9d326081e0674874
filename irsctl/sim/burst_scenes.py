"""Let a scene answer bursts too, by way of a synthesised capture and the real decoder."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from irsctl.search.protocol import Observation, Probe
from irsctl.sim.burst_signal import Impairments, received
from irsctl.sim.moving_scenes import MovingScene
from irsctl.sim.scenes import Scene
from irsctl_calibration.burst.decoder import decode_burst
from irsctl_calibration.burst.errors import BurstError
from irsctl_calibration.burst.panels import joined
from irsctl_calibration.model.link import LinkModel
from irsctl_firmware_proto.cycle import burst_cycle
from irsctl_units.arrays import Complexes
from irsctl_units.decibels import db_to_power

_SLOT_S = 1e-4  # a bench's default
_SAMPLES_PER_SLOT = 10  # all that the decoder keeps, so more would only cost time


class BurstScene:
    """A scene on a bench that takes bursts. A search gets `rig` and `observe`.

    One slot has `slot_loss_db` less SNR than a reading. A moving scene takes a step every `reading_s`.
    """

    def __init__(self, scene: Scene, seed: int, slot_loss_db: float = 0.0, reading_s: float = 0.01) -> None:
        self.scene, self.rig = scene, replace(scene.rig, burst_slot_s=_SLOT_S)
        self.captures_s: list[float] = []
        self._slot_noise = scene.noise_power * db_to_power(slot_loss_db)
        self._step_slots, self._rng = round(reading_s / _SLOT_S), np.random.default_rng([seed, 2])

    def observe(self, probe: Probe) -> Observation:
        if probe.purpose != "burst":
            return self.scene.observe(probe)
        self.captures_s.append(probe.capture_s)
        by_panel = [self._links(index, probe) for index in range(len(self.rig.panels))]
        held = np.split(probe.states, np.cumsum(self.rig.sizes)[:-1])
        heard = [[link for link in links if link] for links in zip(*by_panel, strict=True)]
        links = tuple(joined(each, held) if len(each) == len(held) else None for each in heard)
        return Observation(probe, self.scene.random_mean_db(), links=links)

    def _links(self, index: int, probe: Probe) -> list[LinkModel | None]:
        panel, rate_hz = self.rig.panels[index], _SAMPLES_PER_SLOT / _SLOT_S
        cycle = burst_cycle(panel.size, len(panel.cell).bit_length() - 1)
        errors = Impairments.drawn(self._rng)
        errors = replace(errors, carrier_hz=errors.carrier_hz * rate_hz / 1e6)
        times = np.arange(round(probe.capture_s * rate_hz)) * (1 + errors.clock_error) / _SAMPLES_PER_SLOT
        slots = (times + self._rng.random()).astype(np.intp)
        patterns = np.tile(probe.states, (cycle.slots, 1))
        first = sum(self.rig.sizes[:index])
        patterns[:, first : first + panel.size] = np.roll(cycle.states(), self._rng.integers(cycle.slots), 0)
        links: list[LinkModel | None] = []
        for tone in self._fields(patterns, slots[-1] + 1, probe)[slots].T:
            samples = received(tone, rate_hz, errors, self._slot_noise * _SAMPLES_PER_SLOT, self._rng)
            links.append(None)
            with suppress(BurstError):
                links[-1] = decode_burst(samples, rate_hz, _SLOT_S, cycle, panel.cell).link
        return links

    def _fields(self, patterns: np.ndarray, slots: int, probe: Probe) -> Complexes:
        """Return the (slots, users) fields while `patterns` are played over and over."""
        scene, played = self.scene, np.arange(slots) % len(patterns)
        weights = np.eye(self.rig.antennas)[0] if probe.precoder is None else probe.precoder
        if not (isinstance(scene, MovingScene) and scene.moving):
            return (scene.truth.channel(patterns) @ weights)[played]
        parts = []
        for start in range(0, slots, self._step_slots):
            scene.step()
            parts.append(scene.truth.channel(patterns[played[start : start + self._step_slots]]) @ weights)
        return np.concatenate(parts)
