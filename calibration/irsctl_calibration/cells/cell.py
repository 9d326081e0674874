"""A unit cell: the reflection of each state over frequency, and the lookup between impedance and phase."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from irsctl_units.arrays import Complexes, Flags, Reals, States
from irsctl_units.decibels import amplitude_to_db
from irsctl_units.frequency import format_frequency

FREE_SPACE_OHM = 376.730313668

_EDGE_TOLERANCE = 1e-9  # 5.9 GHz and 5900000000 Hz may differ in the last bit
_DIRECTIONS = np.exp(-2j * np.pi * np.arange(1024) / 1024)


def reflection_from_impedance(impedance_ohm: ArrayLike, z0_ohm: float = FREE_SPACE_OHM) -> Complexes:
    """Return (Z - Z0) / (Z + Z0). An infinite impedance, an open circuit, gives 1."""
    impedance = np.asarray(impedance_ohm, dtype=complex)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(np.isinf(impedance), 1, (impedance - z0_ohm) / (impedance + z0_ohm))


def impedance_from_reflection(reflection: ArrayLike, z0_ohm: float = FREE_SPACE_OHM) -> Complexes:
    """Return Z0 (1 + reflection) / (1 - reflection), in ohms."""
    gamma = np.asarray(reflection, dtype=complex)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(gamma == 1, np.inf, z0_ohm * (1 + gamma) / (1 - gamma))


def reactance_for_phase(phase_deg: ArrayLike, z0_ohm: float = FREE_SPACE_OHM) -> Reals:
    """Return the reactance, in ohms, of the lossless load that reflects with this phase; infinite for 0."""
    with np.errstate(divide="ignore"):
        return z0_ohm / np.tan(np.radians(np.mod(np.asarray(phase_deg, dtype=float), 360)) / 2)


def state_for_phase(reflection: Complexes, phase_deg: ArrayLike) -> States:
    """Return the state, among (S,) reflections, whose phase is nearest to each wanted one."""
    wanted = np.exp(1j * np.radians(np.asarray(phase_deg, dtype=float)))
    return np.abs(np.angle(reflection / wanted[..., None])).argmin(axis=-1).astype(np.uint8)


def ideal_reflection(states: int) -> Complexes:
    """Return (states,) lossless reflections, evenly spaced in phase from 0."""
    return np.exp(2j * np.pi * np.arange(states) / states).round(15) + 0j  # so that -1 has no -0j


def _mean_projection(reflection: Complexes) -> Reals:
    """Return the largest projection of any state on a wanted phase, averaged over all phases."""
    total = np.zeros(reflection.shape[:-1])
    for direction in _DIRECTIONS:
        total += (reflection * direction).real.max(axis=-1)
    return total / len(_DIRECTIONS)


def loss_db(reflection: Complexes) -> Reals:
    """Return the beam power that (..., S) reflections lose against an ideal cell with as many states.

    It holds for a large surface whose paths arrive with evenly spread phases, each cell set at its best.
    """
    ratio = _mean_projection(reflection) / _mean_projection(ideal_reflection(reflection.shape[-1]))
    return amplitude_to_db(1 / np.maximum(ratio, 1e-6))


def usable_band_hz(frequency_hz: Reals, loss: Reals, margin_db: float) -> tuple[float, float]:
    """Return the unbroken band in which the (F,) losses stay within `margin_db` of their least."""
    best = int(loss.argmin())
    outside = np.flatnonzero(loss > loss[best] + margin_db)
    low = outside[outside < best].max(initial=-1) + 1
    high = outside[outside > best].min(initial=len(loss)) - 1
    return float(frequency_hz[low]), float(frequency_hz[high])


@dataclass(frozen=True, eq=False)
class Trace:
    """One complex quantity over frequency."""

    frequency_hz: Reals  # (F,) ascending
    values: Complexes  # (F,)
    notes: tuple[str, ...] = ()  # what was assumed or not used, for the user

    def at(self, frequency_hz: Reals) -> Complexes:
        # Magnitude and unwrapped phase: a straight line between complex values would cut the corner.
        magnitude = np.interp(frequency_hz, self.frequency_hz, np.abs(self.values))
        phase = np.interp(frequency_hz, self.frequency_hz, np.unwrap(np.angle(self.values)))
        return magnitude * np.exp(1j * phase)


def shared_frequencies(name: str, traces: Sequence[Trace]) -> Reals:
    """Return every frequency of the traces that all of them cover."""
    low, high = max(t.frequency_hz[0] for t in traces), min(t.frequency_hz[-1] for t in traces)
    if low > high * (1 + _EDGE_TOLERANCE):
        raise ValueError(f"the traces of {name} share no frequency. Check their sweeps and frequency units.")
    every = np.unique(np.round(np.concatenate([trace.frequency_hz for trace in traces]), 3))
    return every[(every >= low * (1 - _EDGE_TOLERANCE)) & (every <= high * (1 + _EDGE_TOLERANCE))]


@dataclass(frozen=True, eq=False)
class Cell:
    """A unit cell. `reflection(frequency_hz)` gives one complex coefficient for each state."""

    name: str
    states: int
    response: Callable[[Reals], Complexes]  # (F,) frequencies to (F, states) reflections
    sampled_hz: Reals | None = None  # where it was measured; None if it is known at every frequency
    dispersive: bool = True
    z0_ohm: float = FREE_SPACE_OHM
    notes: tuple[str, ...] = ()
    weak: Flags | None = None  # which of `sampled_hz` lie outside the measuring antennas' band

    @classmethod
    def constant(cls, name: str, reflection: ArrayLike, z0_ohm: float = FREE_SPACE_OHM) -> "Cell":
        table = np.asarray(reflection, dtype=complex)
        return cls(name, len(table), lambda hz: np.tile(table, (len(hz), 1)), None, False, z0_ohm)

    @classmethod
    def measured(cls, name: str, traces: Sequence[Trace], z0_ohm: float = FREE_SPACE_OHM) -> "Cell":
        """Return a cell with one trace for each state."""

        def response(frequency_hz: Reals) -> Complexes:
            return np.stack([trace.at(frequency_hz) for trace in traces], axis=-1)

        notes = tuple(dict.fromkeys(note for trace in traces for note in trace.notes))
        return cls(name, len(traces), response, shared_frequencies(name, traces), True, z0_ohm, notes)

    def reflection(self, frequency_hz: ArrayLike) -> Complexes:
        """Return (..., states) reflections at (...,) frequencies. A measured cell is never extrapolated."""
        wanted = np.asarray(frequency_hz, dtype=float)
        if not np.all(np.isfinite(wanted) & (wanted > 0)):
            raise ValueError("a cell needs a positive frequency. Give it in Hz, as in 5.5e9.")
        if self.sampled_hz is not None:
            low, high = self.sampled_hz[[0, -1]]
            outside = wanted[(wanted < low * (1 - _EDGE_TOLERANCE)) | (wanted > high * (1 + _EDGE_TOLERANCE))]
            if outside.size:
                known = f"from {format_frequency(low)} to {format_frequency(high)}"
                raise ValueError(
                    f"the cell {self.name} is known {known}, not at {format_frequency(outside[0])}. "
                    "Pick a frequency in that range, or measure wider."
                )
        return self.response(wanted.ravel()).reshape(*wanted.shape, self.states)
