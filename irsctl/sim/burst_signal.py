"""What a free-running radio makes of a burst: carrier offset and drift, phase noise, settling and DC."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from irsctl_units.arrays import Complexes


@dataclass(frozen=True)
class Impairments:
    """The errors between a board, a transmitter and a receiver that share no clock."""

    carrier_hz: float = 100e3  # where the carrier lies in the samples
    drift_hz_per_s: float = 0.0
    linewidth_hz: float = 0.0  # full width at half power of the two oscillators together
    clock_error: float = 0.0  # the board's clock runs fast by this share
    settling_s: float = 0.0  # time constant of the elements
    dc: complex = 0j  # the receiver's DC offset, relative to the RMS of the signal and the noise

    @classmethod
    def drawn(cls, rng: np.random.Generator) -> "Impairments":
        """Return random errors of the size that crystal radios and a board with a resonator have."""
        return cls(
            carrier_hz=rng.choice([-1, 1]) * rng.uniform(100e3, 250e3),
            drift_hz_per_s=rng.uniform(-50, 50),
            linewidth_hz=0.5,
            clock_error=rng.uniform(-0.005, 0.005),
            settling_s=3e-6,
            dc=0.5 * np.exp(2j * np.pi * rng.random()),
        )


def received(
    tone: Complexes,
    sample_rate_hz: float,
    impairments: Impairments,
    noise_power: float,
    rng: np.random.Generator,
) -> NDArray[np.complex64]:
    """Return the samples of a noise-free `tone`, with `noise_power` in each, and no clock error."""
    count, step_s = len(tone), 1 / sample_rate_hz
    if impairments.settling_s and count:
        kept = np.exp(-step_s / impairments.settling_s)
        tone = lfilter([1 - kept], [1, -kept], tone, zi=[kept * tone[0]])[0]
    times_s = np.arange(count) * step_s
    turns = rng.random() + times_s * (impairments.carrier_hz + impairments.drift_hz_per_s * times_s / 2)
    walk_rad = np.sqrt(2 * np.pi * impairments.linewidth_hz * step_s) * np.cumsum(rng.standard_normal(count))
    phase_rad = (2 * np.pi * (turns - np.floor(turns)) + walk_rad).astype(np.float32)
    samples = (tone * (np.cos(phase_rad) + 1j * np.sin(phase_rad))).astype(np.complex64)
    samples += rng.standard_normal(2 * count, np.float32).view(np.complex64) * float(np.sqrt(noise_power / 2))
    rms = np.sqrt(np.vdot(tone, tone).real / max(count, 1) + noise_power)
    return samples + np.complex64(impairments.dc * rms)


def burst_samples(
    fields: Complexes,
    slot_noise_power: float,
    duration_s: float,
    rng: np.random.Generator,
    *,
    impairments: Impairments | None = None,
    sample_rate_hz: float = 1e6,
    slot_s: float = 1e-4,
) -> NDArray[np.complex64]:
    """Return a capture of a cycle with the given (slots,) fields, beginning at a random moment of it."""
    impairments = impairments or Impairments.drawn(rng)
    slots_a_sample = (1 + impairments.clock_error) / (sample_rate_hz * slot_s)
    slots = rng.uniform(0, len(fields)) + slots_a_sample * np.arange(round(duration_s * sample_rate_hz))
    tone = np.take(fields, slots.astype(np.intp), mode="wrap")
    return received(tone, sample_rate_hz, impairments, slot_noise_power * sample_rate_hz * slot_s, rng)
