"""The result that every solver returns."""

from dataclasses import dataclass, field

from irsctl_units.arrays import Complexes, Reals, States

CONVERGED = "converged"
ITERATION_LIMIT = "iteration limit"
CLOSED_FORM = "closed form"


@dataclass(frozen=True, eq=False)
class Solution:
    """A reflection and a precoder, and the rate at each stage of finding them.

    Rates are in bit/s/Hz. For one slot, they are exact weighted sums over the K users. For a frame of
    fading slots, they are means over channel samples that the search never saw, and K counts the streams.
    With a discrete cell, all three rates are those of patterns of that cell.
    """

    reflection: Complexes  # (N,) coefficient of each element
    states: States | None  # (N,) state numbers, or None for continuous phases
    # (Nt, K); its squared norm is the power sent. A frame's suits its mean covariance, and serves until
    # a slot has its own channel estimate.
    precoder: Complexes
    sinr: Reals  # (K,), linear; for a frame, the mean over the samples
    start_rate: float  # of the best starting point
    method_rate: float  # after the named method
    rate: float  # after any polish: the rate of this solution
    history: Reals  # the search's own figure for its rate, iteration by iteration
    iterations: int
    stopped: str  # why the search ended
    streams: int  # streams that are sent
    fallbacks: tuple[str, ...] = ()  # a sentence for each way in which the method's own result was not used
    rate_error: float = 0.0  # half the width of the 95% confidence interval of `rate`
    rates: dict[str, float] = field(default_factory=dict)  # a frame's rate with each per-slot scheme
    evaluations: int = 0  # pairs of a pattern and a channel sample that a frame's search scored
