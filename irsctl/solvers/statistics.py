"""The confidence interval of a mean."""

import numpy as np
from scipy.special import stdtrit

from irsctl_units.arrays import Reals


def mean_error(values: Reals) -> float:
    """Return the half-width of Student's 95% interval for the mean of independent values; NaN for one."""
    count = len(values)
    return float(stdtrit(count - 1, 0.975) * values.std(ddof=1) / np.sqrt(count)) if count > 1 else np.nan
