"""A cell's states at one frequency, its usable band and its loss."""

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
from irsctl_units.arrays import Complexes, Flags, Reals
from irsctl_units.decibels import amplitude_to_db
from irsctl_units.frequency import format_frequency

_SWEEP_POINTS = 601  # more place the band's edges better, and lengthen the JSON
_MOST_SWEEP_POINTS = 2001
_MODEL_SPAN = (0.5, 1.5)  # of the working frequency, for a cell that is known everywhere
_ACTIVE_DB = 0.5  # a passive cell may read this much above 0 dB through calibration error
_NOISE_DB = 3.0  # above this, gain is no ripple of the measurement
# Noise turns the states against each other at random, by 90 degrees a point on average. A resonance does so
# at a few points at most, so noise is where a third of 11 neighbours jump by more than 45 degrees.
_JUMP_RAD, _NEIGHBOURS, _NOISY_SHARE = np.pi / 4, 11, 0.3


def magnitude_db(reflection: Complexes) -> Reals:
    return amplitude_to_db(np.maximum(np.abs(reflection), 1e-15))


def phase_difference_deg(reflection: Complexes) -> Reals:
    """Return the angle, 0 to 180, between the two of (..., S) states that are nearest in phase."""
    phases = np.sort(np.angle(reflection, deg=True), axis=-1)
    return np.diff(phases, append=phases[..., :1] + 360).min(axis=-1)


@dataclass(frozen=True, eq=False)
class CellSummary:
    cell: Cell
    frequency_hz: float | None  # None only for a cell that is the same at every frequency
    reflection: Complexes  # (S,) at that frequency
    sweep_hz: Reals  # (F,), empty for a cell that is the same at every frequency
    sweep: Complexes  # (F, S)
    sweep_loss_db: Reals  # (F,)
    band_hz: tuple[float, float] | None
    sweep_notes: tuple[str, ...] = ()

    @property
    def notes(self) -> list[str]:
        most_db = magnitude_db(self.reflection).max()
        gain = (
            f"A state reflects {most_db:+.1f} dB. Unless the cell is active, check the units and reference."
        )
        return [*self.cell.notes, *self.sweep_notes, *[gain] * bool(most_db > _ACTIVE_DB)]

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
        """Return the nearest state to a wanted phase, and the lossless reactance that gives it exactly."""
        if not np.isfinite(phase_deg):
            raise ValueError(f"a phase of {phase_deg} is not possible. Give it in degrees, as in 90.")
        state = int(state_for_phase(self.reflection, phase_deg))
        return {
            "phase_deg": phase_deg,
            "state": state,
            "error_deg": np.angle(self.reflection[state] * np.exp(-1j * np.radians(phase_deg)), deg=True),
            "reactance_ohm": float(reactance_for_phase(phase_deg, self.cell.z0_ohm)),
        }

    def to_json(self) -> dict[str, Any]:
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


def _noisy_points(cell: Cell, measured_hz: Reals) -> Flags:
    """Return which measured points show noise rather than the cell.

    They are those outside the antennas' band, those with gain, and stretches where the states jump about.
    """
    reflection = cell.reflection(measured_hz)
    noisy = np.zeros(len(measured_hz), bool) if cell.weak is None else cell.weak.copy()
    has_gain = magnitude_db(reflection).max(axis=1) > _NOISE_DB
    if len(measured_hz) >= 4 * _NEIGHBOURS:
        between = reflection[:, 1] * reflection[:, 0].conj()  # the cables' delay cancels
        jumps = np.abs(np.angle(between[1:] * between[:-1].conj())) > _JUMP_RAD
        window = np.ones(_NEIGHBOURS) / _NEIGHBOURS
        share = np.convolve(np.append(jumps, jumps[-1]), window, "same")
        noisy |= np.convolve(share > _NOISY_SHARE, window, "same") > 0
    # Gain throughout is an active cell or a wrong unit, of which `notes` tells.
    return noisy if has_gain[~noisy].all() else noisy | has_gain


def _without_noise(cell: Cell, sweep_hz: Reals, frequency_hz: float | None) -> tuple[Flags, list[str]]:
    """Return which of `sweep_hz` lie between measured points that show the cell, and notes on the rest."""
    measured, clear = cell.sampled_hz, np.ones(len(sweep_hz), bool)
    if measured is None or not (noisy := _noisy_points(cell, measured)).any():
        return clear, []
    found = np.interp(sweep_hz, measured, noisy) < 1e-6
    if not found.any():
        return clear, ["The whole sweep looks like noise. Check the antennas, the level and the reference."]
    notes = [
        f"{noisy.sum():,} of the {len(noisy):,} measured frequencies look like noise (a weak reference, "
        "gain, or phases that jump), and were left out of the band."
    ]
    if frequency_hz is not None and np.interp(frequency_hz, measured, noisy) >= 1e-6:
        notes.append(f"{format_frequency(frequency_hz)} is among them, so do not rely on these states.")
    return found, notes


def summarise_cell(cell: Cell, frequency_hz: float | None = None, margin_db: float = 1.0) -> CellSummary:
    """Return the summary of a cell at `frequency_hz`, or else where it loses least.

    The usable band is where its loss stays within `margin_db` of the least.
    """
    if not margin_db > 0:
        raise ValueError(f"a margin of {margin_db} dB gives no band. Give a positive one, as in 1.")
    if not cell.dispersive:
        reflection, nothing = cell.reflection(frequency_hz or 1.0), np.empty(0)
        return CellSummary(cell, frequency_hz, reflection, nothing, cell.reflection(nothing), nothing, None)
    sweep_hz = _sweep_hz(cell, frequency_hz)
    clear, notes = _without_noise(cell, sweep_hz, frequency_hz)
    span = slice(clear.argmax(), len(clear) - clear[::-1].argmax())
    sweep_hz, clear = sweep_hz[span], clear[span]
    sweep = cell.reflection(sweep_hz)
    loss = loss_db(sweep)
    # A ripple that lifts a passive cell above 0 dB must not draw the band to itself.
    passive = sweep / np.maximum(np.abs(sweep).max(axis=1, keepdims=True), 1)
    ranked = np.where(clear, loss if np.all(passive == sweep) else loss_db(passive), np.inf)
    frequency_hz = frequency_hz or float(sweep_hz[ranked.argmin()])
    band_hz = usable_band_hz(sweep_hz, ranked, margin_db) if len(sweep_hz) > 1 else None
    reflection = cell.reflection(frequency_hz)
    return CellSummary(cell, frequency_hz, reflection, sweep_hz, sweep, loss, band_hz, tuple(notes))
