"""Whether a log determines its elements, and what to measure if it does not."""

import numpy as np

from irsctl_calibration.model.link import LinkModel, reflection_table
from irsctl_units.arrays import Reals, States
from irsctl_units.decibels import power_to_db

PATTERNS_PER_GROUP = 6  # random patterns; with fewer, phase retrieval often ends in a false minimum

_POOR_FIT = 0.6  # held-out error, as a share of the readings' own spread
_UNDETERMINED = 0.12  # variance of the gains over their power; this much costs about 0.5 dB of the beam
_MISSED_DB = 1.5  # at the best reading; a smaller miss is commonly that reading's luck
_STEP_SHARE = 0.15  # of the groups; random patterns differ from each other in half of them or more
_MOST_RANKED = 2e10  # rows times groups squared: a few seconds


def is_stepwise(states: States) -> bool:
    """Return whether most patterns differ from the one before in few elements, as in a greedy search."""
    steps = np.count_nonzero(states[1:20_000] != states[:-1][:19_999], axis=1)
    size = states.shape[1]
    return bool(steps.any() and np.median(steps[steps > 0]) <= max(_STEP_SHARE * size, 2 * (size >= 12)))


def _rank(link: LinkModel, states: States) -> int:
    """Return how many independent combinations of the gains the patterns vary."""
    size = states.shape[1]
    if len(states) * size * min(size, len(states)) > _MOST_RANKED or states.size > 2**24:
        return size
    reflections = reflection_table(link.cells, link.sizes)[np.arange(size), states]
    centred = reflections - reflections.mean(axis=0)
    gram = centred.conj().T @ centred if len(states) > size else centred @ centred.conj().T
    return int(np.linalg.matrix_rank(gram, tol=1e-6 * np.trace(gram).real / size, hermitian=True))


def _structural_cause(link: LinkModel, states: States, patterns: int, power_db: Reals) -> str | None:
    """Return why more rows of this log's kind would not determine the gains, if they would not."""
    size = states.shape[1]
    if is_stepwise(states):
        return "each differs from the last in few elements, which shows only a part of each one's gain"
    if (rank := _rank(link, states)) < 0.9 * min(size, patterns - 1):
        return f"they vary only {rank:,} independent combinations of the {size:,} gains"
    floor_db = power_to_db(max(link.noise_power, link.cutoff_power))
    if (share := np.mean(power_db < floor_db + 3)) > 0.5 and power_db.std() < 4:  # noise alone spreads by 5.6
        return f"{share:.0%} of the readings lie at the receiver's floor, so the signal must be raised too"
    return None


def advice(
    link: LinkModel, states: States, patterns: int, power_db: Reals, held_out_rms_db: float, missed_db: float
) -> list[str]:
    """Return notes on a model of (M, K) `states`, of which `patterns` are different; none if it is good.

    `missed_db` is how far the log's best pattern read above the model's prediction for it.
    """
    is_poor = held_out_rms_db > _POOR_FIT * power_db.std()
    looks_good = not is_poor and link.prediction_variance <= _UNDETERMINED * link.steerable_power
    if looks_good and missed_db < _MISSED_DB:
        return []
    wanted, notes = PATTERNS_PER_GROUP * states.shape[1], []
    cause = _structural_cause(link, states, patterns, power_db)
    if is_poor and (cause is None or "floor" in cause):
        notes.append(
            f"The model predicts little: the readings spread by {power_db.std():.1f} dB. Check --shape and "
            "--bits, that the room kept still, and that the signal is well above the noise."
        )
    if cause is not None:
        notes.append(
            f"These patterns cannot determine the elements: {cause}. More of the same kind will not help; "
            f"about {wanted:,} random patterns would."
        )
    elif looks_good:
        notes.append(
            f"The model falls {missed_db:.1f} dB short of the log's best reading. Measure that again."
        )
    elif patterns < wanted:
        notes.append(
            f"{patterns:,} different patterns are too few to determine the elements well. "
            f"Log more, at random: about {wanted:,} in all."
        )
    elif not is_poor:
        notes.append(
            "Noise leaves the elements' gains uncertain. A stronger signal, or more rows, would help."
        )
    return notes
