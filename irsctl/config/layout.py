"""The bench's surfaces side by side: from a strategy's flat controls to each surface's pattern."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from irsctl.config.wiring import Wiring
from irsctl.runs.entries import SurfaceInfo
from irsctl.search.protocol import Panel
from irsctl_calibration.io.patterns import pattern_to_hex
from irsctl_units.arrays import Complexes, States


def wavelength_m(frequency_hz: float) -> float:
    return 299_792_458.0 / frequency_hz


@dataclass(frozen=True, eq=False)
class Mounted:
    """One surface, apart from its driver."""

    name: str
    shape: tuple[int, int]
    bits: int
    pitch_m: tuple[float, float]  # across, down
    cell: Complexes  # (2**bits,) at the bench's frequency
    wiring: Wiring


@dataclass(frozen=True, eq=False)
class Layout:
    surfaces: tuple[Mounted, ...]
    frequency_hz: float

    @property
    def wavelength_m(self) -> float:
        return wavelength_m(self.frequency_hz)

    @property
    def panels(self) -> tuple[Panel, ...]:
        """The surfaces as a strategy sees them: a ganged block is one larger element."""
        panels = []
        for surface in self.surfaces:
            across, down = np.multiply(surface.pitch_m, surface.wiring.block[::-1]) / self.wavelength_m
            panels.append(Panel(*surface.wiring.control_shape, surface.cell, (float(across), float(down))))
        return tuple(panels)

    @property
    def infos(self) -> list[SurfaceInfo]:
        return [
            SurfaceInfo(each.name, *each.shape, each.bits, list(each.pitch_m), list(each.wiring.block))
            for each in self.surfaces
        ]

    def expand(self, controls: States) -> list[States]:
        """Return one (rows, columns) pattern per surface."""
        patterns, first = [], 0
        for surface in self.surfaces:
            rows, columns = surface.wiring.control_shape
            patterns.append(surface.wiring.expand(controls[first : first + rows * columns]))
            first += rows * columns
        return patterns

    def reduce(self, patterns: Sequence[States]) -> States:
        pairs = zip(self.surfaces, patterns, strict=True)
        return np.concatenate([surface.wiring.reduce(pattern) for surface, pattern in pairs])

    def to_hex(self, patterns: Sequence[States]) -> list[str]:
        pairs = zip(self.surfaces, patterns, strict=True)
        return [pattern_to_hex(pattern, surface.bits) for surface, pattern in pairs]

    def from_hex(self, texts: Sequence[str]) -> list[States]:
        return [info.grid(text) for info, text in zip(self.infos, texts, strict=True)]

    def summary(self, patterns: Sequence[States]) -> dict[str, object]:
        """Return the keys by which a command's result gives its pattern."""
        names, texts = [surface.name for surface in self.surfaces], self.to_hex(patterns)
        return {
            "pattern": texts[0],
            "patterns": dict(zip(names, texts, strict=True)),
            "states": {name: pattern.tolist() for name, pattern in zip(names, patterns, strict=True)},
            "bits": {surface.name: surface.bits for surface in self.surfaces},
        }
