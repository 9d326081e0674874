"""Check the samples of a capture, and bring them to one scale."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from irsctl_calibration.burst.errors import BurstError, ClippedError

Samples = NDArray[np.complex64]

MAX_SAMPLES = 2**27  # a gigabyte: over two minutes at 1 MS/s
_CLIPPED_SHARE = 0.002  # of the samples; with fewer at a limit, the error is below any usual noise
_SAME_LEVEL = 1e-6  # relative: a few steps of single precision
_DISTINCT_VALUES = 12  # with fewer, the samples at a limit are coarsely quantised or free of noise
_CHECKED = 2**14  # samples searched for clipping, spread over the capture; more are slower


def normalised(samples: ArrayLike, full_scale: float | None) -> tuple[Samples, float]:
    """Return a copy of the samples whose largest I or Q is 1, and the factor that restores their scale.

    Raises ClippedError if they clip, and ValueError if they are not one finite complex series.
    """
    given = np.asarray(samples)
    if given.ndim != 1 or given.dtype.kind != "c":
        raise ValueError(
            f"The samples have shape {given.shape} and type {given.dtype}. Give one series of complex "
            "numbers, as in `i + 1j * q`."
        )
    if len(given) > MAX_SAMPLES:
        raise ValueError(
            f"{len(given):,} samples exceed the limit of {MAX_SAMPLES:,}. Keep the part with the burst, "
            "or record at a lower rate."
        )
    parts = np.ascontiguousarray(given).view(given.real.dtype)
    peak = float(np.maximum(parts.max(initial=0), -parts.min(initial=0)))
    if not np.isfinite(peak):
        raise ValueError("The samples hold NaN or infinity. Check their data type and byte order.")
    if not 1e-30 < peak < 1e30:
        raise BurstError(
            f"The capture holds no burst: its largest sample is {peak:g}. Check the receiver, and the "
            "samples' data type."
        )
    scaled = (given * (1 / peak)).astype(np.complex64, copy=False)
    share = _clipped_share(scaled[:: len(scaled) // _CHECKED | 1], full_scale and full_scale / peak)
    if share > _CLIPPED_SHARE:
        raise ClippedError(
            f"The capture is clipped: {share:.1%} of its samples lie at the receiver's limit. Lower the "
            "receiver's gain or the transmit power."
        )
    return scaled, peak


def _clipped_share(samples: Samples, full_scale: float | None) -> float:
    """Return the share of samples at full scale, or piled up at the extremes of I, Q or the magnitude."""
    i, q, magnitude = samples.real, samples.imag, np.abs(samples)
    clipped = np.maximum(np.abs(i), np.abs(q)) >= (full_scale or np.inf) * (1 - _SAME_LEVEL)
    # Noise makes the extreme of an unclipped signal a lone sample. At a limit there are many, and the
    # other coordinate still varies among them.
    for values, others in ((i, q), (-i, q), (q, i), (-q, i)):
        at_limit = values >= values.max() - _SAME_LEVEL
        if len(np.unique(others[at_limit].round(5))) > _DISTINCT_VALUES and _is_noisy(magnitude):
            clipped |= at_limit
    at_limit = magnitude >= magnitude.max() - _SAME_LEVEL
    if at_limit.mean() > _CLIPPED_SHARE and _is_noisy(np.angle(samples[1:] * samples[:-1].conj())):
        clipped |= at_limit if len(np.unique(i[at_limit].round(5))) > _DISTINCT_VALUES else False
    return float(clipped.mean())


def _is_noisy(values: NDArray[np.float32]) -> bool:
    """Return whether most values differ from the one before, which those of a computed tone do not."""
    return bool(np.mean(np.abs(np.diff(values)) > 100 * _SAME_LEVEL) > 0.2)
