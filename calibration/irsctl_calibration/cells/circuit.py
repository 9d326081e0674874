"""The equivalent circuit of a patch switched by PIN diodes.

o---+------------+-------------------+
    |            |                   |
 patch L    patch C[0]          patch C[1]      one branch for each bit
    |        package L           package L
    |      R on, or R off + C off   ...
o---+------------+-------------------+
"""

from typing import Annotated, Any

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, field_validator

from irsctl_calibration.cells.cell import FREE_SPACE_OHM, Cell, reflection_from_impedance
from irsctl_calibration.io.settings import Settings
from irsctl_units.arrays import Complexes, Reals


class PinCircuit(Settings):
    """Bit k of the state switches diode k on, counting from the least significant bit."""

    r_on_ohm: NonNegativeFloat
    c_off_pf: PositiveFloat
    l_package_nh: NonNegativeFloat = 0.0
    r_off_ohm: NonNegativeFloat = 0.0  # in series with the off capacitance
    l_patch_nh: PositiveFloat
    c_patch_pf: Annotated[tuple[PositiveFloat, ...], Field(min_length=1, max_length=4)]  # one for each diode

    @field_validator("c_patch_pf", mode="before")
    @classmethod
    def _one_diode(cls, given: Any) -> Any:
        return given if isinstance(given, list | tuple) else [given]

    @property
    def states(self) -> int:
        return 2 ** len(self.c_patch_pf)

    def impedance_ohm(self, frequency_hz: Reals) -> Complexes:
        """Return the (F, states) surface impedance at (F,) frequencies."""
        jw = 2j * np.pi * frequency_hz[:, None]
        off = self.r_off_ohm + 1 / (jw * self.c_off_pf * 1e-12)
        admittance = 1 / (jw * self.l_patch_nh * 1e-9)
        for bit, c_patch_pf in enumerate(self.c_patch_pf):
            junction = np.where(np.arange(self.states) >> bit & 1, self.r_on_ohm, off)
            branch = junction + jw * self.l_package_nh * 1e-9 + 1 / (jw * c_patch_pf * 1e-12)
            admittance = admittance + 1 / branch
        return np.asarray(1 / admittance, dtype=complex)

    def cell(self, name: str, z0_ohm: float = FREE_SPACE_OHM) -> Cell:
        def response(frequency_hz: Reals) -> Complexes:
            return reflection_from_impedance(self.impedance_ohm(frequency_hz), z0_ohm)

        return Cell(name, self.states, response, z0_ohm=z0_ohm)
