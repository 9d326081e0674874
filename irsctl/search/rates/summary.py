"""A beam's rates, under the keys that its command prints."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from irsctl.search.protocol import Beam
from irsctl.solvers.slot.problem import bits_per_hz
from irsctl_units.decibels import db_to_power


def rate_summary(beam: Beam, weights: Sequence[float] | None, antennas: int) -> dict[str, Any]:
    """Return the measured weighted sum-rate in bit/s/Hz, and what the solver predicted on its way there.

    One antenna sends one stream, so its targets take turns, for equal `shares` of the time.
    """
    start, after_method, polished = beam.solver_rates or (None, None, None)
    summary: dict[str, Any] = dict.fromkeys(("sum_rate", "sum_rate_error", "shares"))
    if beam.sinr_db is not None and beam.sinr_error_db is not None:
        count = len(beam.sinr_db)
        shares = np.full(count, 1 / count if antennas == 1 else 1.0)
        factors = shares * (weights or 1.0)
        rates = bits_per_hz(db_to_power(beam.sinr_db))
        highest = bits_per_hz(db_to_power(beam.sinr_db + beam.sinr_error_db))
        summary["sum_rate"] = float(factors @ rates)
        summary["sum_rate_error"] = float(np.linalg.norm(factors * (highest - rates)))
        summary["shares"] = shares.tolist() if antennas == 1 else None
    predicted = {"start_rate": start, "method_rate": after_method, "predicted_sum_rate": polished}
    return summary | predicted | {"fallbacks": list(beam.fallbacks)}
