"""The receive path of an emulated Pluto, from the antennas to 12-bit samples."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from irsctl_drivers.emulators.ad936x import RX_LO, TX_LO, TX_POWERDOWN, Ad936x, rx_key
from irsctl_units.arrays import Complexes, Reals
from irsctl_units.decibels import db_to_amplitude, power_to_db

FULL_SCALE_DBM = -10.0  # the tone that just fills the converter at 0 dB gain
STEP = 4  # samples for which a changing amplitude is held: 1.3 microseconds, for a quarter of the work

_FULL_SCALE = 2048
_AGC_TARGET_DBFS = -12.0
_CONVERTER_NOISE = 0.5  # counts squared
_DC_COUNTS = np.complex64(21 - 13j)
_OSCILLATOR_LEAK = db_to_amplitude(-75.0)  # sqrt(mW)
_RAMP_WIDTH = 256


@dataclass(frozen=True, eq=False)
class Line:
    """A tone. Its amplitudes are (channels, 1) if it is steady, and else (channels, samples / STEP)."""

    frequency_hz: float
    amplitudes: Complexes | NDArray[np.complex64]

    @classmethod
    def steady(cls, frequency_hz: float, amplitude: complex) -> "Line":
        """Make a line that is the same on every channel."""
        return cls(frequency_hz, np.array([[amplitude]], dtype=complex))


@dataclass(frozen=True, eq=False)
class Signal:
    """What reached the converters during one or more buffers. Samples are made only if they are read."""

    rate_hz: float
    lines: list[Line]  # at baseband, and in counts
    noise_counts: Reals  # (channels,) rms of I and of Q

    def render(self, first: int, samples: int, rng: np.random.Generator) -> bytes:
        """Return `samples` samples from number `first` on, with I and Q of each channel interleaved."""
        parts = rng.standard_normal((samples, len(self.noise_counts), 2), dtype=np.float32)
        counts = parts.view(np.complex64)[:, :, 0].T
        counts *= self.noise_counts.astype(np.float32)[:, None]
        counts += _DC_COUNTS
        for line in self.lines:
            amplitudes = line.amplitudes.astype(np.complex64, copy=False)
            if amplitudes.shape[1] > 1:
                held = amplitudes[:, first // STEP : (first + samples) // STEP + 1]
                amplitudes = np.repeat(held, STEP, axis=1)[:, first % STEP : first % STEP + samples]
            counts += amplitudes * _phasor(line.frequency_hz / self.rate_hz, first, samples)
        return (
            np.rint(parts, out=parts).clip(-_FULL_SCALE, _FULL_SCALE - 1, out=parts).astype("<i2").tobytes()
        )


def receive(
    chip: Ad936x, channels: Sequence[int], lines: Sequence[Line], noise_mw_hz: Reals, rng: np.random.Generator
) -> Signal:
    """Pass lines in sqrt(mW), and noise, through the chip as it is set now. The AGC, if on, moves the gain.

    A capture starts at no particular time, so each line gets a random phase, common to the channels.
    """
    rate_hz, tuned_hz = chip.delivered_rate_hz, chip.number(RX_LO)
    if not chip.number(TX_POWERDOWN):
        lines = [*lines, Line.steady(chip.number(TX_LO), _OSCILLATOR_LEAK)]
    lines = [line for line in lines if chip.hears and abs(line.frequency_hz - tuned_hz) < rate_hz / 2]
    noise_mw = noise_mw_hz * rate_hz
    for index, channel in enumerate(channels):
        if chip.values[rx_key(channel, "gain_control_mode")] != "manual":
            tones_mw = sum((np.mean(np.abs(line.amplitudes) ** 2, axis=1) for line in lines), 0 * noise_mw)
            _run_agc(chip, channel, float((noise_mw + tones_mw)[index]))
    gains_db = np.array([chip.number(rx_key(channel, "hardwaregain")) for channel in channels])
    counts_per_unit = _FULL_SCALE * db_to_amplitude(gains_db - FULL_SCALE_DBM)
    baseband = []
    for line in lines:
        scale = (counts_per_unit * np.exp(2j * np.pi * rng.random())).astype(np.complex64)
        baseband.append(Line(line.frequency_hz - tuned_hz, line.amplitudes * scale[:, None]))
    return Signal(rate_hz, baseband, np.sqrt((noise_mw * counts_per_unit**2 + _CONVERTER_NOISE) / 2))


def with_phase_noise(
    line: Line, step_s: float, drift_hz_per_s: float, linewidth_hz: float, rng: np.random.Generator
) -> Line:
    """Give a changing line a steady drift in frequency, and the random walk in phase of a free oscillator."""
    steps: int = line.amplitudes.shape[1]
    phases = np.cumsum(rng.standard_normal(steps, dtype=np.float32))
    phases *= math.sqrt(2 * math.pi * linewidth_hz * step_s)
    phases += math.pi * drift_hz_per_s * step_s**2 * np.arange(steps, dtype=np.float32) ** 2
    turn = np.stack([np.cos(phases), np.sin(phases)], axis=1).view(np.complex64).T
    return replace(line, amplitudes=line.amplitudes.astype(np.complex64) * turn)


def _phasor(cycles_per_sample: float, first: int, samples: int) -> NDArray[np.complex64]:
    """Return a unit tone, as an outer product of two short ones, which spares an exponential a sample."""
    radians = 2j * np.pi * cycles_per_sample
    coarse = np.exp(radians * np.arange(first, first + samples, _RAMP_WIDTH)).astype(np.complex64)
    return np.outer(coarse, np.exp(radians * np.arange(_RAMP_WIDTH)).astype(np.complex64)).ravel()[:samples]


def _run_agc(chip: Ad936x, channel: int, power_mw: float) -> None:
    gain = rx_key(channel, "hardwaregain")
    low_db, high_db = chip.limits(gain)
    wanted_db = _AGC_TARGET_DBFS + FULL_SCALE_DBM - power_to_db(power_mw)
    chip.values[gain] = str(round(min(max(wanted_db, low_db), high_db)))
