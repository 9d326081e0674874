"""Bursts for those who record the samples themselves: the cycle, and the channel in a capture of it."""

from dataclasses import dataclass, field
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from irsctl.search.adaptive.reuse import left_db
from irsctl.solvers.checks import numbers
from irsctl.solvers.discrete import best_pattern
from irsctl_calibration.burst.decoder import DecodedBurst, decode_burst
from irsctl_calibration.cells.cell import ideal_reflection
from irsctl_calibration.model.link import LinkModel
from irsctl_firmware_proto.cycle import Cycle, burst_cycle
from irsctl_units.arrays import Reals, States
from irsctl_units.decibels import amplitude_to_db, power_to_db


@dataclass(frozen=True, eq=False)
class BurstChannel:
    """What `read_burst` found. Powers are 10 log10 |sample|^2, without the noise."""

    states: States  # (rows, columns), the best pattern
    link: LinkModel = field(repr=False)  # `gains`, their standard deviation `spread`, `direct` and `cells`
    predicted_db: float  # the power that the model predicts for `states`
    random_mean_db: float  # the mean power of random patterns
    left_db: float  # how far `states` is expected to be below the optimum, judged from `link.spread`
    slot_snr_db: float  # the power that the switching modulates, over the noise of one slot
    misfit: float  # a lower bound on the power that is not linear, as from coupling, over that which is
    carrier_hz: float  # where the carrier lay in the samples
    slot_s: float  # the slot as the receiver's clock measured it
    start_s: float  # where the stretch that was used begins in the samples
    duration_s: float  # of that stretch
    pattern_power_db: Reals = field(repr=False)  # (slots,) of each of `burst_patterns`; NaN if not heard


def burst_patterns(shape: tuple[int, int], bits: int = 1) -> States:
    """Return the (slots, rows, columns) cycle of patterns that a board plays in a burst, in order.

    Elements are in the order of the wire, row by row.
    """
    return cycle_for(shape, bits).states().reshape(-1, *shape)


def read_burst(
    samples: ArrayLike,
    sample_rate_hz: float,
    slot_s: float,
    shape: tuple[int, int],
    bits: int = 1,
    *,
    cell: ArrayLike | None = None,
    full_scale: float | None = None,
) -> BurstChannel:
    """Return the channel and the best pattern from complex samples of a board that plays `burst_patterns`.

    The samples may begin anywhere, even before the burst, and must hold one whole cycle. The carrier may
    lie anywhere in them but at 0 Hz. `slot_s` must be right within 2%. `cell` gives each state's complex
    reflection, if it is known, and `full_scale` the size of I or Q at which the receiver clips.

    Raises ValueError if the samples hold no burst, or are too few, too noisy or clipped.
    """
    cycle = cycle_for(shape, bits)
    declared = ideal_reflection(2**bits) if cell is None else numbers("cell", cell)
    with threadpool_limits(1):  # the matrices are small, so more threads only contend
        found = decode_burst(samples, sample_rate_hz, slot_s, cycle, declared, full_scale=full_scale)
    return channel_of(found, shape)


def channel_of(found: DecodedBurst, shape: tuple[int, int]) -> BurstChannel:
    """Return a decoded burst with its best pattern."""
    link = found.link
    states = best_pattern(link.direct, link.terms)
    return BurstChannel(
        states=states.reshape(shape),
        link=link,
        predicted_db=float(amplitude_to_db(link.field(states))),
        random_mean_db=float(power_to_db(link.random_mean_power - link.noise_power)),
        left_db=left_db(link, np.random.default_rng(0)),
        slot_snr_db=found.slot_snr_db,
        misfit=found.misfit,
        carrier_hz=found.carrier_hz,
        slot_s=found.slot_s,
        start_s=found.start_s,
        duration_s=found.duration_s,
        pattern_power_db=power_to_db(found.pattern_power),
    )


def cycle_for(shape: tuple[int, int], bits: int) -> Cycle:
    """Return the cycle of a surface, or raise ValueError if there is no such surface."""
    if np.shape(shape) != (2,) or not all(isinstance(side, Integral) and side > 0 for side in shape):
        raise ValueError(f"shape is {shape!r}. Give (rows, columns), such as (16, 16).")
    if not isinstance(bits, Integral):
        raise ValueError(f"bits is {bits!r}. Give 1 or 2.")
    return burst_cycle(int(shape[0]) * int(shape[1]), int(bits))
