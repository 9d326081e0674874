"""Learn a panel's coupling from the readings of one room.

The work goes in stages, and ends at the first that shows no sign of coupling: does the linear fit miss the
readings by more than they repeat; does a score test put that down to coupling; and does the multiport
model predict new readings better than the linear one?
"""

from collections.abc import Sequence

import numpy as np

from irsctl.search.adaptive.coupled.learner import CoupledLearner
from irsctl.search.adaptive.coupled.starts import first_coupled_fit
from irsctl.search.adaptive.coupled.sweeps import sweep_patterns
from irsctl.search.adaptive.explorer import Explorer
from irsctl.search.adaptive.learner import Learner
from irsctl.search.budget import powers
from irsctl.search.protocol import Rig, Search
from irsctl_calibration.fit.coupled import prediction_advantage, settle_coupling
from irsctl_calibration.fit.inference import Fit, extend
from irsctl_calibration.model.coupling import MOST_ELEMENTS

FEWEST_ELEMENTS = 36  # a smaller panel is nearly all edge, and is quickly polished by measurement
_LEAST_COUNTED = 80  # elements, when readings are counted per element: the kernel needs its own readings
# Readings per element at which each stage ends. Fewer leave the linear fit too rough to start from.
MISFIT_AT, _START_AT, _FEWEST, _MOST = 3.0, 4.4, 4.8, 7.0
_GROWTH = 1.13  # of the readings from one fit to the next; slower aims the patterns better, but costs time
_MISFIT_RATIO = 2.5  # of the fit's noise to that of repeats; lower would try coupling on linear panels
_MATERIAL_MISFIT = 0.004  # of the power that the states control; less costs a beam under 0.1 dB
_REPEATS = 8  # of one pattern; fewer would judge the noise too roughly for that ratio
_MOST_FAILURES = 3  # of the score test or the validation; more would find weaker coupling, but spend readings
_ROUGH_SHARE, _MOST_RESTARTS = 0.2, 1  # of the linear misfit, above which a fit may be in a false minimum
_LEAST_ADVANTAGE = 0.15  # nepers a reading, on readings that neither model has seen


def readings_needed(rig: Rig) -> float:
    """Return the fewest readings from which this rig's coupling can be learned; infinite if it cannot."""
    panel, *others = rig.panels
    if others or panel.coupling or rig.antennas > 1 or not FEWEST_ELEMENTS <= panel.size <= MOST_ELEMENTS:
        return np.inf
    return _FEWEST * _counted_size(rig)


def learn_coupling(explorer: Explorer, spare: float) -> Search[bool]:
    """Look for coupling in at most `spare` readings. If it is found, the explorer's learners now use it."""
    log, size = explorer.log, _counted_size(explorer.log.rig)
    fewest = readings_needed(log.rig)
    if not explorer.whole or fewest == np.inf or explorer.count + spare < fewest or spare < size / 2:
        return False
    end = log.spent + min(spare, max(_MOST * size - explorer.count, size))
    yield from _sweep(explorer, MISFIT_AT * size, end)
    if (teacher := (yield from _misfitting(explorer))) is None:
        return False
    yield from _sweep(explorer, _START_AT * size, end)
    if (coupled := (yield from _validated_fit(explorer, teacher, end))) is None:
        return False
    for user, learner in explorer.learners.items():
        explorer.learners[user] = CoupledLearner.after(learner, coupled, learner is teacher)
    return True


def _counted_size(rig: Rig) -> int:
    return max(rig.size, _LEAST_COUNTED)


def _sweep(explorer: Explorer, count: float, end: float, aims: Sequence[Fit] = ()) -> Search[None]:
    """Read and fit sweeps until `count` readings are fitted or `end` are spent. `aims` are fits to aim by."""
    log = explorer.log
    while (wanted := min(count - explorer.count, end - log.spent)) >= 1 and explorer.whole:
        fits = aims or [each.fit for each in explorer.learners.values() if each.fit]
        at_once = int(min(wanted, max((_GROWTH - 1) * explorer.count, _counted_size(log.rig) / 4)))
        for states in sweep_patterns(log.rig, fits, at_once, explorer.rng):
            yield from log.measure(states)
        explorer.update()


def _misfitting(explorer: Explorer) -> Search[Learner | None]:
    """Return the learner whose fit misses its readings by most, if by clearly more than they repeat."""
    fits = {user: each.fit for user, each in explorer.learners.items() if each.fit}
    user = max(
        fits, key=lambda user: _misfit(fits[user], fits[user].linear.readings.repeat_variance), default=0
    )
    if not explorer.whole or _misfit(fit := fits[user], fit.linear.readings.repeat_variance) < 1:
        return None
    readings, learner = fit.linear.readings, explorer.learners[user]
    typical = readings.states[np.argsort(np.abs(readings.values))[len(readings.values) // 2]]
    seen = yield from explorer.log.measure(typical, "check", _REPEATS)
    if len(seen) < _REPEATS / 2:
        return None
    repeat_variance = np.sqrt(powers(seen)[:, user]).var(ddof=1) / learner.unit**2
    return learner if _misfit(fit, repeat_variance) > _MISFIT_RATIO else None


def _validated_fit(explorer: Explorer, teacher: Learner, end: float) -> Search[Fit | None]:
    """Return the teacher's multiport fit, if it predicts the last readings better than the linear fit does.

    A fit that does not is begun again from the linear one, which the new readings have improved.
    """
    log, rng, coupled, failures = explorer.log, explorer.rng, None, 0
    restarts = _MOST_RESTARTS
    while end - log.spent >= _counted_size(log.rig) / 8 and failures < _MOST_FAILURES and teacher.fit:
        linear, count = teacher.fit, explorer.count
        if coupled is None or (restarts and _is_rough(coupled, linear)):
            rival = first_coupled_fit(linear, teacher.apertures[0], rng, min(failures, 1))
            restarts -= coupled is not None
            coupled = max(filter(None, (coupled, rival)), key=lambda each: each.log_evidence, default=None)
        others = [each.fit for each in explorer.learners.values() if each is not teacher and each.fit]
        yield from _sweep(explorer, _GROWTH * count, end, [coupled or linear, *others])
        if (
            not teacher.fit
            or (readings := teacher.fit.linear.readings).coherent != linear.linear.readings.coherent
        ):
            return None
        if coupled and prediction_advantage(coupled, linear, readings) > _LEAST_ADVANTAGE:
            coupled = settle_coupling(extend(coupled, readings, rng), readings, rng)
        else:
            coupled, failures = None, failures + 1
    return coupled


def _is_rough(coupled: Fit, linear: Fit) -> bool:
    """Return whether a multiport fit still misses the readings, by a good share of the linear misfit."""
    noise, repeats = coupled.state.variances.noise, linear.linear.readings.repeat_variance
    return noise > _MISFIT_RATIO * repeats and noise > _ROUGH_SHARE * linear.state.variances.noise


def _misfit(fit: Fit, repeat_variance: float) -> float:
    """Return the variance that a fit leaves unexplained in a typical reading, over that of repeats."""
    variances, surface_power = fit.state.variances, np.sum(np.abs(fit.parameters.gains) ** 2)
    unexplained = variances.noise + variances.jitter * np.median(fit.linear.power)
    return float(unexplained / (repeat_variance + _MATERIAL_MISFIT * surface_power / _MISFIT_RATIO + 1e-30))
