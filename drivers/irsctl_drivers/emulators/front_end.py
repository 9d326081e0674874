"""The receive path of an emulated Pluto, from the antenna to 12-bit samples."""

import math
from collections.abc import Sequence

import numpy as np

from irsctl_drivers.emulators.ad936x import (
    GAIN_MODE,
    RX_GAIN,
    RX_LO,
    SAMPLE_RATE,
    TX_LO,
    TX_POWERDOWN,
    Ad936x,
)

FULL_SCALE_DBM = -10.0  # the tone that just fills the converter at 0 dB gain

Line = tuple[float, complex]  # frequency in Hz, and amplitude at the antenna in sqrt(mW)

_FULL_SCALE = 2048
_AGC_TARGET_DBFS = -12.0
_CONVERTER_NOISE = 0.5  # counts squared
_DC_COUNTS = 21 - 13j
_OSCILLATOR_LEAK = 10 ** (-75 / 20)  # sqrt(mW)


def digitise(
    chip: Ad936x, lines: Sequence[Line], noise_dbm_hz: float, samples: int, rng: np.random.Generator
) -> bytes:
    """One buffer of interleaved I and Q. With the AGC on, this moves the chip's gain."""
    rate_hz, tuned_hz = chip.number(SAMPLE_RATE), chip.number(RX_LO)
    if not chip.number(TX_POWERDOWN):
        lines = [*lines, (chip.number(TX_LO), _OSCILLATOR_LEAK)]
    lines = [(hz - tuned_hz, amplitude) for hz, amplitude in lines if abs(hz - tuned_hz) < rate_hz / 2]
    noise_mw = 10 ** (noise_dbm_hz / 10) * rate_hz
    if chip.values[GAIN_MODE] != "manual":
        _run_agc(chip, noise_mw + sum(abs(amplitude) ** 2 for _, amplitude in lines))
    counts_per_unit = _FULL_SCALE * 10 ** ((chip.number(RX_GAIN) - FULL_SCALE_DBM) / 20)

    parts = rng.standard_normal(2 * samples)
    parts *= math.sqrt((noise_mw * counts_per_unit**2 + _CONVERTER_NOISE) / 2)
    counts = parts.view(np.complex128)
    counts += _DC_COUNTS
    for baseband_hz, amplitude in lines:
        turns = np.full(samples, np.exp(2j * np.pi * baseband_hz / rate_hz))
        turns[0] = amplitude * counts_per_unit * np.exp(2j * np.pi * rng.random())
        counts += np.cumprod(turns)
    return np.clip(np.rint(parts), -_FULL_SCALE, _FULL_SCALE - 1).astype("<i2").tobytes()


def _run_agc(chip: Ad936x, power_mw: float) -> None:
    low_db, high_db = chip.limits(RX_GAIN)
    wanted_db = _AGC_TARGET_DBFS + FULL_SCALE_DBM - 10 * math.log10(max(power_mw, 1e-30))
    chip.values[RX_GAIN] = str(round(min(max(wanted_db, low_db), high_db)))
