"""Read the channel from a capture of a burst, with no knowledge of the carrier, the clock or the start."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from irsctl_calibration.burst.carrier import carrier_candidates, mixed_down
from irsctl_calibration.burst.channel import ChannelFit
from irsctl_calibration.burst.checks import is_significant, refusal
from irsctl_calibration.burst.errors import BurstError, ClippedError
from irsctl_calibration.burst.samples import normalised
from irsctl_calibration.burst.stretches import LEAST_CYCLES, fit_unbroken
from irsctl_calibration.burst.walsh import cell_contrasts, cell_from_contrasts, design_of
from irsctl_calibration.model.link import LinkModel
from irsctl_firmware_proto.cycle import Cycle
from irsctl_units.arrays import Complexes, Reals
from irsctl_units.decibels import power_to_db

MIN_SAMPLES_PER_SLOT = 4  # with fewer, the clock's line and its harmonics alias
_WHOLE = 0.9  # a stretch with this share of the capture had nothing but its ends cut off
_NEAR_DC_TURNS = 3.0  # a carrier that turns fewer times in the capture cannot be told from a DC offset
_HARMLESS_DC = 0.01  # of the beam's amplitude: mistaking so much costs under 0.2 dB


@dataclass(frozen=True, eq=False)
class DecodedBurst:
    """What one capture shows. Powers are in the unit of |sample|^2."""

    link: LinkModel  # elements in the order of the wire; its `noise_power` is that of one slot
    slot_snr_db: float  # the power that the switching modulates, over the noise of one slot
    misfit: float  # a lower bound on the power that is not linear, as from coupling, over that which is
    carrier_hz: float  # its mean frequency in the samples
    slot_s: float  # by the receiver's clock
    start_s: float  # where the stretch that was used begins in the capture
    duration_s: float  # of that stretch
    pattern_power: Reals  # (slots,) of the mean field of each of the cycle's patterns; NaN if not heard


def decode_burst(
    samples: ArrayLike,
    sample_rate_hz: float,
    slot_s: float,
    cycle: Cycle,
    cell: Complexes,
    *,
    full_scale: float | None = None,
) -> DecodedBurst:
    """Return the channel in a capture of `cycle`, or raise BurstError if it cannot be read with confidence.

    `cell` holds the declared reflection of each state, which is refined. `full_scale` is the size of I or Q
    at which the receiver clips, if that is known.
    """
    _check_timing(sample_rate_hz, slot_s)
    cell = np.asarray(cell, complex)
    if cell.shape != (2**cycle.bits,) or not np.isfinite(cell).all() or not cell_contrasts(cell).any():
        raise ValueError(f"The cell must have {2**cycle.bits} finite reflections, and not all alike.")
    if np.ndim(samples) == 1:
        _check_length(np.size(samples) / sample_rate_hz, slot_s, cycle)
    scaled, scale = normalised(samples, full_scale)
    dc = complex(scaled.mean(dtype=complex))
    scaled -= dc
    refusals = []
    for carrier_hz in carrier_candidates(scaled, sample_rate_hz, slot_s):
        baseband = mixed_down(scaled, sample_rate_hz, slot_s, carrier_hz)
        stretch = fit_unbroken(baseband, slot_s, design_of(cycle), cell)
        if stretch is None or not is_significant(stretch.fit, cycle):
            continue
        fit, edges, carrier_hz = stretch.fit, stretch.edges, stretch.carrier_hz
        if error := refusal(stretch, cycle, edges[-1] - edges[0] > _WHOLE * len(baseband.values)):
            if isinstance(error, ClippedError):
                raise error  # off its carrier, the same burst would only be too distorted to show it
            refusals.append(error)
            continue
        link = _link(fit, cell)
        _check_dc(link, dc, carrier_hz * len(scaled) / sample_rate_hz)
        modulated = link.state_variance @ (np.abs(link.gains) ** 2 + link.spread**2)
        return DecodedBurst(
            link=_link(fit, cell, scale),
            slot_snr_db=float(power_to_db(modulated / fit.noise_power)),
            misfit=fit.misfit,
            carrier_hz=carrier_hz,
            slot_s=float(edges[1] - edges[0]) / baseband.rate_hz,
            start_s=float(edges[0]) / baseband.rate_hz,
            duration_s=float(edges[-1] - edges[0]) / baseband.rate_hz,
            pattern_power=np.abs(scale * fit.cycle_fields) ** 2,
        )
    raise refusals[0] if refusals else BurstError(_no_burst(cycle, slot_s))


def _link(fit: ChannelFit, cell: Complexes, scale: float = 1.0) -> LinkModel:
    gains = scale * fit.factors.gains
    return LinkModel(
        direct=complex(scale * fit.mean - cell.mean() * gains.sum()),
        gains=gains,
        cells=(cell_from_contrasts(cell.mean(), fit.factors.contrasts),),
        sizes=(len(gains),),
        spread=np.full(len(gains), scale * np.sqrt(fit.factors.variance)),
        noise_power=scale**2 * fit.noise_power,
    )


def _check_timing(sample_rate_hz: float, slot_s: float) -> None:
    for name, value in (("sample rate", sample_rate_hz), ("slot", slot_s)):
        if not (isinstance(value, Real) and 0 < value < np.inf):
            raise ValueError(f"The {name} is {value!r}. Give a number above 0, in hertz or seconds.")
    if sample_rate_hz * slot_s < MIN_SAMPLES_PER_SLOT * (1 - 1e-9):
        raise ValueError(
            f"A slot of {slot_s:g} s holds only {sample_rate_hz * slot_s:.3g} samples. Sample at "
            f"{MIN_SAMPLES_PER_SLOT / slot_s:g} Hz or more, or play longer slots."
        )


def _check_length(duration_s: float, slot_s: float, cycle: Cycle) -> None:
    if duration_s < LEAST_CYCLES * cycle.slots * slot_s:
        raise BurstError(
            f"The capture is too short: it lasts {duration_s:.3g} s, and one cycle of {cycle.slots} slots "
            f"takes {cycle.slots * slot_s:.3g} s. Record for longer, or check the slot and the sample rate."
        )


def _check_dc(link: LinkModel, dc: complex, turns: float) -> None:
    """Refuse a carrier so near 0 Hz that the direct path was removed with the receiver's DC offset."""
    beam = np.sqrt(link.state_variance) @ np.abs(link.gains)
    if abs(turns) < _NEAR_DC_TURNS and abs(dc) > _HARMLESS_DC * beam:
        raise BurstError(
            "The carrier lies at 0 Hz in the capture, where the direct path cannot be told from the "
            "receiver's DC offset. Tune the receiver about 100 kHz away from the carrier."
        )


def _no_burst(cycle: Cycle, slot_s: float) -> str:
    return (
        f"The capture holds no burst of {cycle.elements} elements with slots of {slot_s:g} s, or none that "
        f"runs unbroken for a whole cycle ({cycle.slots * slot_s:.3g} s). Check the shape, the bits, the "
        "slot and the sample rate, that the carrier was on, and that no samples were dropped. A weak link "
        "needs a longer capture."
    )
