"""The cells that ship with irsctl, each with where its values come from."""

from dataclasses import dataclass

import numpy as np

from calibration.cell import Cell, Trace
from calibration.circuit import PinCircuit


@dataclass(frozen=True)
class Example:
    cell: Cell
    frequency_hz: float  # where it is meant to work
    source: str


def _polar(magnitude_db: list[float], phase_deg: list[float]) -> np.ndarray:
    return 10 ** (np.array(magnitude_db) / 20) * np.exp(1j * np.radians(phase_deg))


EXAMPLES: dict[str, Example] = {}
