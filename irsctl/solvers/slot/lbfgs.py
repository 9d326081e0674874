"""L-BFGS from many starts in lockstep.

SciPy runs one start at a time, and on these small problems spends most of it between array operations.
Here each operation serves all starts. The inverse Hessian is in the compact form of Byrd, Nocedal and
Schnabel (1994), and the line search backtracks on Armijo's condition.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from irsctl_units.arrays import Flags, Reals

Rows = NDArray[np.intp]
Loss = Callable[[Reals, Rows], tuple[Reals, Reals]]  # (A, D) points of the given starts: values and gradients

MAX_EVALUATIONS = 1500
_MEMORY = 8  # pairs of a step and its change of gradient; more save few steps, and cost time in each
_ARMIJO = 1e-4  # share of the promised gain that a step must bring; the usual value
_STILL_STEEP = 0.9  # a step that leaves this share of the slope was too short
_STEP_FACTOR = 3.0  # a larger one finds a step's scale sooner, and more coarsely
_FINE_TOLERANCE = 1e-9  # the best start's; much less would be lost in rounding


@dataclass(frozen=True, eq=False)
class Minima:
    points: Reals  # (S, D) where each start ended
    values: Reals  # (evaluations, S) its value after each evaluation; this never rises
    unfinished: Rows  # the starts that reached MAX_EVALUATIONS


class _InverseHessians:
    """One limited-memory estimate for each of A running starts. The pairs are kept in a ring."""

    def __init__(self, gradients: Reals) -> None:
        count, size = gradients.shape
        self._steps, self._changes = np.zeros((2, count, _MEMORY, size))
        self._inverse = np.zeros((count, _MEMORY, _MEMORY))  # of the triangle of steps times changes
        self._curvatures = np.zeros((count, _MEMORY, 1))
        self._scales = 1 / (np.linalg.norm(gradients, axis=1) + 1e-150)
        self._slot = 0

    def keep(self, running: Flags) -> None:
        self._steps, self._changes = self._steps[running], self._changes[running]
        self._inverse, self._curvatures = self._inverse[running], self._curvatures[running]
        self._scales = self._scales[running]

    def add(self, steps: Reals, changes: Reals) -> None:
        """Replace the oldest pair. One without positive curvature gets no weight."""
        slot = self._slot = (self._slot + 1) % _MEMORY
        curvatures, squares = np.vecdot(steps, changes), np.vecdot(changes, changes) + 1e-300
        convex = curvatures > 1e-10 * squares * self._scales
        weights = 1 / np.where(convex, curvatures, np.inf)
        self._steps[:, slot], self._changes[:, slot], self._curvatures[:, slot, 0] = (
            steps,
            changes,
            curvatures,
        )
        self._inverse[:, slot] = self._inverse[:, :, slot] = 0
        column = self._inverse @ (self._steps @ changes[:, :, None])
        column[:, slot] = -1
        self._inverse[:, :, slot] = column[:, :, 0] * -weights[:, None]
        self._scales = np.where(convex, curvatures / squares, self._scales)

    def times(self, gradients: Reals) -> Reals:
        first = self._inverse @ (self._steps @ gradients[:, :, None])
        scaled = (gradients - (first.mT @ self._changes)[:, 0]) * self._scales[:, None]
        second = (self._curvatures * first - self._changes @ scaled[:, :, None]).mT @ self._inverse
        return scaled + (second @ self._steps)[:, 0]


def minimise(loss: Loss, starts: Reals, tolerance: float, *, finish_best: bool = False) -> Minima:
    """Descend from each of (S, D) `starts` until a step gains, and promises, less than `tolerance`.

    With `finish_best`, whichever start is lowest goes on to a much finer tolerance.
    """
    ends, points, rows = starts.copy(), starts.copy(), np.arange(len(starts))
    values, gradients = loss(points, rows)
    trace, lengths, gains = [values], np.ones(len(rows)), np.full(len(rows), np.inf)
    hessians = _InverseHessians(gradients)
    while len(trace) <= MAX_EVALUATIONS:
        steps = hessians.times(gradients) * -lengths[:, None]
        slopes = np.vecdot(steps, gradients)
        least = np.where(values > trace[-1].min(), tolerance, _FINE_TOLERANCE) if finish_best else tolerance
        running = np.maximum(gains, -slopes) > least
        if not running.all():
            ends[rows] = points
            hessians.keep(running)
            rows, points, values, gradients, steps, slopes, lengths = (
                array[running] for array in (rows, points, values, gradients, steps, slopes, lengths)
            )
            if not len(rows):
                break
        trials = points + steps
        trial_values, trial_gradients = loss(trials, rows)
        hessians.add(steps, trial_gradients - gradients)  # a step that fails shows the curvature too
        accepted = trial_values < values + _ARMIJO * np.minimum(slopes, 0)
        short = np.vecdot(steps, trial_gradients) < _STILL_STEEP * slopes
        lengths = np.where(accepted, np.where(short, lengths * _STEP_FACTOR, 1.0), lengths / _STEP_FACTOR)
        if not accepted.all():
            failed = ~accepted
            trials[failed], trial_gradients[failed] = points[failed], gradients[failed]
            trial_values[failed] = values[failed]
        points, values, gradients, gains = trials, trial_values, trial_gradients, values - trial_values
        trace.append(trace[-1].copy())
        trace[-1][rows] = values
    ends[rows] = points
    return Minima(ends, np.array(trace), rows)
