"""The cells that ship with irsctl, each with where its values come from."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from irsctl_calibration.cells.cell import Cell, Trace
from irsctl_calibration.cells.circuit import PinCircuit
from irsctl_units.arrays import Complexes
from irsctl_units.decibels import db_to_amplitude


@dataclass(frozen=True)
class Example:
    cell: Cell
    frequency_hz: float | None  # where it is meant to work
    source: str


def _polar(magnitude_db: ArrayLike, phase_deg: ArrayLike) -> Complexes:
    return np.asarray(db_to_amplitude(np.asarray(magnitude_db)) * np.exp(1j * np.radians(phase_deg)), complex)


def _opensourceris() -> Example:
    frequency_hz, lag_deg = np.array([5.15e9, 5.30e9, 5.53e9, 5.875e9]), np.array([105, 109, 179, 268])
    traces = [Trace(frequency_hz, _polar(-3, phase_deg)) for phase_deg in (-lag_deg, np.zeros(4))]
    source = (
        "A sketch: the angle between the states at four frequencies is as Heinrichs, Sezgin and Kronberger "
        "measured it (ISAP 2023). State 1 is the phase reference, and a loss of 3 dB is assumed."
    )
    return Example(Cell.measured("opensourceris", traces), 5.53e9, source)


def _pin_patch(name: str, l_patch_nh: float, c_patch_pf: tuple[float, ...]) -> Example:
    circuit = PinCircuit(
        r_on_ohm=1, c_off_pf=0.3, l_package_nh=0.7, r_off_ohm=2, l_patch_nh=l_patch_nh, c_patch_pf=c_patch_pf
    )
    source = (
        "A model, not a measurement: 1 ohm and 0.3 pF are from the Skyworks SMP1340 data sheet, "
        "0.7 nH and 2 ohm (off) are assumed, and the patch is tuned to 3.5 GHz."
    )
    return Example(circuit.cell(name), 3.5e9, source)


def _lossy_2bit() -> Example:
    cell = Cell.constant("lossy-2bit", _polar([-1, -6, -4, -1.5], [0, 55, 150, 215]))
    return Example(cell, None, "Invented, to show uneven phase steps and the loss near a resonance.")


EXAMPLES = {
    example.cell.name: example
    for example in (
        _opensourceris(),
        _pin_patch("pin-1bit", 5.0, (0.415,)),
        _pin_patch("pin-2bit", 3.57, (0.315, 0.403)),
        _lossy_2bit(),
    )
}
