"""A beam's rates, under the keys that its command prints."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from irsctl.search.protocol import Beam
from irsctl.search.rates.frame.two_timescale import Frame
from irsctl.solvers.slot.problem import bits_per_hz
from irsctl_units.decibels import DB_PER_RATIO, db_to_power, power_to_db


def rate_summary(beam: Beam, weights: Sequence[float] | None) -> dict[str, Any]:
    """Return the measured weighted sum-rate in bit/s/Hz, and what the solver predicted on its way there.

    Without a precoder there is one stream, so the targets take turns, for equal `shares` of the time.
    """
    start, after_method, polished = beam.solver_rates or (None, None, None)
    summary: dict[str, Any] = dict.fromkeys(("sum_rate", "sum_rate_error", "shares", "two_timescale"))
    if isinstance(beam, Frame):
        rate = beam.rates["svd-zf"]
        summary |= {"sum_rate": rate.value, "sum_rate_error": rate.error, "two_timescale": _frame(beam)}
    elif beam.sinr_db is not None and beam.sinr_error_db is not None:
        count = len(beam.sinr_db)
        shares = np.full(count, 1 / count if beam.precoder is None else 1.0)
        factors = shares * (weights or 1.0)
        rates = bits_per_hz(db_to_power(beam.sinr_db))
        highest = bits_per_hz(db_to_power(beam.sinr_db + np.minimum(beam.sinr_error_db, 100)))
        summary["sum_rate"] = float(factors @ rates)
        summary["sum_rate_error"] = float(np.linalg.norm(factors * (highest - rates)))
        summary["shares"] = shares.tolist() if beam.precoder is None else None
    predicted = {"start_rate": start, "method_rate": after_method, "predicted_sum_rate": polished}
    return summary | predicted | {"fallbacks": list(beam.fallbacks)}


def _frame(frame: Frame) -> dict[str, Any]:
    """Return a frame's figures. A stream whose mean SINR may be 0 has none in dB."""
    streams = [
        {
            "sinr_db": power_to_db(sinr.value) if sinr.value > sinr.error else None,
            "sinr_error_db": DB_PER_RATIO * sinr.error / sinr.value if sinr.value > sinr.error else None,
            "power_share": share,
        }
        for sinr, share in zip(frame.stream_sinr, frame.power_shares, strict=True)
    ]
    return {
        "rates": {name: rate.value for name, rate in frame.rates.items()},
        "rate_errors": {name: rate.error for name, rate in frame.rates.items()},
        "streams": streams,
        "samples": frame.samples,
        "slots": frame.slots,
        "slot_readings": frame.slot_readings,
    }
