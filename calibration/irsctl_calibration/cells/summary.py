"""What is worth knowing about a cell: its states at one frequency, its usable band and its loss."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from irsctl_calibration.cells.cell import (
    Cell,
    impedance_from_reflection,
    loss_db,
    reactance_for_phase,
    state_for_phase,
    usable_band_hz,
)
from irsctl_units.arrays import Complexes, Reals

_SWEEP_POINTS = 601
_MOST_SWEEP_POINTS = 2001
_MODEL_SPAN = (0.5, 1.5)  # of the working frequency, for a cell that is known everywhere
_ACTIVE_DB = 0.5  # a passive cell may read this much above 0 dB through calibration error


def magnitude_db(reflection: Complexes) -> Reals:
    return 20 * np.log10(np.maximum(np.abs(reflection), 1e-15))


def phase_difference_deg(reflection: Complexes) -> Reals:
    """(...,) angle, 0 to 180, between the two of (..., S) states that are nearest in phase."""
    phases = np.sort(np.angle(reflection, deg=True), axis=-1)
    return np.diff(phases, append=phases[..., :1] + 360).min(axis=-1)


@dataclass(frozen=True, eq=False)
class CellSurvey:
    cell: Cell
    frequency_hz: float | None  # None only for a cell that is the same at every frequency
    reflection: Complexes  # (S,) at that frequency
    sweep_hz: Reals  # (F,), empty for a cell that is the same at every frequency
    sweep: Complexes  # (F, S)
    sweep_loss_db: Reals  # (F,)
    band_hz: tuple[float, float] | None

    @property
    def notes(self) -> list[str]:
        most_db = magnitude_db(self.reflection).max()
        if most_db <= _ACTIVE_DB:
            return []
        return [
            f"A state reflects {most_db:+.1f} dB. Unless the cell is active, check the units and reference."
        ]

    def states(self) -> list[dict[str, Any]]:
        impedance = impedance_from_reflection(self.reflection, self.cell.z0_ohm)
        return [
            {
                "state": state,
                "magnitude": abs(gamma),
                "magnitude_db": float(magnitude_db(gamma)),
                "phase_deg": np.angle(gamma, deg=True),
                "resistance_ohm": z.real,
                "reactance_ohm": z.imag,
            }
            for state, (gamma, z) in enumerate(zip(self.reflection, impedance, strict=True))
        ]

    def lookup(self, phase_deg: float) -> dict[str, Any]:
        """The nearest state to a wanted phase, and the lossless reactance that would give it exactly."""
        if not np.isfinite(phase_deg):
            raise ValueError(f"a phase of {phase_deg} is not possible. Give it in degrees, as in 90.")
        state = int(state_for_phase(self.reflection, phase_deg))
        return {
            "phase_deg": phase_deg,
            "state": state,
            "error_deg": np.angle(self.reflection[state] * np.exp(-1j * np.radians(phase_deg)), deg=True),
            "reactance_ohm": float(reactance_for_phase(phase_deg, self.cell.z0_ohm)),
        }

    def summary(self) -> dict[str, Any]:
        return {
            "cell": self.cell.name,
            "frequency_hz": self.frequency_hz,
            "states": self.states(),
            "phase_difference_deg": phase_difference_deg(self.reflection),
            "loss_db": loss_db(self.reflection),
            "band_hz": self.band_hz,
            "z0_ohm": self.cell.z0_ohm,
            "sweep": {
                "frequency_hz": self.sweep_hz,
                "magnitude_db": magnitude_db(self.sweep),
                "phase_deg": np.angle(self.sweep, deg=True),
                "phase_difference_deg": phase_difference_deg(self.sweep),
                "loss_db": self.sweep_loss_db,
            },
            "notes": self.notes,
        }


def _sweep_hz(cell: Cell, frequency_hz: float | None) -> Reals:
    measured = cell.sampled_hz
    if measured is None:
        if frequency_hz is None:
            raise ValueError(f"the cell {cell.name} needs a frequency. Give one, as in --frequency 3.5GHz.")
        return frequency_hz * np.linspace(*_MODEL_SPAN, _SWEEP_POINTS)
    if len(measured) == 1 or _SWEEP_POINTS <= len(measured) <= _MOST_SWEEP_POINTS:
        return measured
    even = np.linspace(measured[0], measured[-1], min(max(len(measured), _SWEEP_POINTS), _MOST_SWEEP_POINTS))
    return even if len(measured) > _MOST_SWEEP_POINTS else np.union1d(np.round(even), measured)


def survey_cell(cell: Cell, frequency_hz: float | None = None, margin_db: float = 1.0) -> CellSurvey:
    """Survey a cell at `frequency_hz`, or else where it loses least.

    The usable band is where its loss stays within `margin_db` of the least.
    """
    if not margin_db > 0:
        raise ValueError(f"a margin of {margin_db} dB gives no band. Give a positive one, as in 1.")
    if not cell.dispersive:
        reflection, nothing = cell.reflection(frequency_hz or 1.0), np.empty(0)
        return CellSurvey(cell, frequency_hz, reflection, nothing, cell.reflection(nothing), nothing, None)
    sweep_hz = _sweep_hz(cell, frequency_hz)
    sweep = cell.reflection(sweep_hz)
    loss = loss_db(sweep)
    frequency_hz = frequency_hz or float(sweep_hz[loss.argmin()])
    band_hz = usable_band_hz(sweep_hz, loss, margin_db) if len(sweep_hz) > 1 else None
    return CellSurvey(cell, frequency_hz, cell.reflection(frequency_hz), sweep_hz, sweep, loss, band_hz)
