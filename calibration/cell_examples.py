"""The cells that ship with irsctl, each with where its values come from."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from calibration.arrays import Complexes
from calibration.cell import Cell, Trace
from calibration.circuit import PinCircuit


@dataclass(frozen=True)
class Example:
    cell: Cell
    frequency_hz: float | None  # where it is meant to work
    source: str


def _polar(magnitude_db: ArrayLike, phase_deg: ArrayLike) -> Complexes:
    return 10 ** (np.asarray(magnitude_db) / 20) * np.exp(1j * np.radians(phase_deg))


def _opensourceris() -> Example:
    gigahertz, off_db, off_deg, on_db, on_deg = np.transpose(
        [
            [5.15, -1.8, -58, -4.8, 47],
            [5.20, -1.9, -63, -3.8, 39],
            [5.30, -2.4, -82, -2.7, 27],
            [5.40, -3.6, -111, -2.1, 19],
            [5.45, -4.3, -131, -2.0, 15],
            [5.53, -5.1, -170, -1.8, 9],
            [5.60, -5.0, 154, -1.9, 5],
            [5.70, -3.9, 115, -2.1, -2],
            [5.80, -2.6, 90, -2.5, -10],
            [5.875, -1.9, 75, -3.2, -17],
        ]
    )
    traces = [Trace(gigahertz * 1e9, values) for values in (_polar(off_db, off_deg), _polar(on_db, on_deg))]
    source = "Ten points of the measurement by Heinrichs, Sezgin and Kronberger (ISAP 2023, Fig. 3), rounded."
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
