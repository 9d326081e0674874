"""The best pattern for a log that was measured beforehand, with errors from cross-validation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from irsctl.search.adaptive.aperture import SMALLEST, apertures_of
from irsctl.search.adaptive.coupled.logs import coupled_links
from irsctl.search.adaptive.explorer import MOST_ENTRIES
from irsctl.search.adaptive.learner import FIRST_FIT, Learner
from irsctl.search.protocol import Observation, Panel, Probe
from irsctl.solvers.coupled import best_link_pattern
from irsctl.solvers.discrete import best_pattern
from irsctl_calibration.cells.cell import ideal_reflection
from irsctl_calibration.fit.link_fit import fit_link
from irsctl_calibration.fit.parameters import Elements
from irsctl_calibration.logs.advice import PATTERNS_PER_GROUP, advice, is_stepwise
from irsctl_calibration.logs.groups import Groups, gang_leaders, label_equal
from irsctl_calibration.logs.log import Log
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Complexes, Flags, Reals, States
from irsctl_units.decibels import DB_PER_RATIO, db_to_amplitude
from irsctl_units.wording import counted, level

_FEWEST_PATTERNS = 4  # so that one can be held out of a fit that still has a choice
_FOLDS = 5  # more judge a model on more of its rows, and each costs a fit
# Rows times groups. A small log gets full cross-validation; a larger one holds out tenths, as many as take a
# few seconds; and the largest holds out one, of at most _MOST_HELD_OUT patterns.
_SMALL_LOG, _ENTRIES_OF_ALL_FOLDS, _MOST_HELD_OUT = 8_000, 400_000, 2_000
_SHORT_LOG = 5  # rows per group, below which a line of sight is worth the time that its search takes
_REPLAY_GROWTH = 1.2  # of the rows between refits; a slower growth follows a search more closely
_PHASE_ALLOWANCE = 1.15  # a fit with phase has no false minima, so it wins unless it is this much worse
_NEGLIGIBLE_DB = 0.1  # errors below this do not choose between methods
_OUTLIER_DB, _OUTLIER_SIGMAS = 4.0, 5.0  # a lone reading this far above a good model is interference
# A model's median error, as a share of the readings' median deviation. Beyond the first, an outlier must be
# further off in proportion. Beyond the second none is named, as it may be a beam that the model missed.
_GOOD_MODEL, _USABLE_MODEL = 0.3, 0.75
_OPTIMISM = 0.2  # of its error: by about this much the optimum of a fitted model is predicted too high
_SMALL_GAIN_DB = 1.5  # over the log's best. A smaller one is worth the risk only if it exceeds half its error
_MOST_READING_ERROR_DB = 1.5  # held-out errors beyond this are the model's, and not a strong reading's
_FLOOR_WIDTH_DB = 0.2  # a wider one would swallow the small steps beside a strong direct path
_MOST_FITTED_SHARE = 0.5  # of the noise's variance that a fit absorbs; beyond it, residuals say too little

_Labels = NDArray[np.intp]
Progress = Callable[[int, int | None], None]


@dataclass(frozen=True, eq=False)
class Offer:
    """A pattern and its power. Errors are half-widths of 95% intervals."""

    states: States
    power_db: float
    error_db: float
    is_logged: bool  # the power was then measured; otherwise it is predicted


@dataclass(frozen=True, eq=False)
class LogFit:
    link: LinkModel  # of the elements; those of a group share its gain equally
    groups: Groups
    offer: Offer
    reading_error_db: float  # of one strong reading
    held_out_rms_db: float  # on rows that a fit to the others had not seen
    held_out_rows: int
    held_out_stretches: bool  # whether those were runs of rows, or patterns drawn at random
    used_phase: bool
    notes: tuple[str, ...]
    best_row_db: float  # the highest reading that is no outlier

    @property
    def states(self) -> States:
        """The (N,) best pattern that keeps the groups together."""
        return self.offer.states


@dataclass(frozen=True)
class _Method:
    fit: Callable[[Flags], LinkModel]  # to these rows
    uses_phase: bool = False


def rms(errors: Reals) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def errors_db(link: LinkModel, states: States, power_db: Reals) -> Reals:
    """Return (M,) readings less their predictions, working on a few rows at a time."""
    parts = np.array_split(states, 1 + states.size // 2**20)
    return power_db - np.concatenate([link.power_db(part) for part in parts])


def fit_log(log: Log, rng: np.random.Generator, progress: Progress | None = None) -> LogFit:
    """Fit a link model to a log, and return its best pattern, or the log's own if that is no worse."""
    groups = Groups.find(log.states, log.surfaces)
    states = log.states if groups.count == log.states.shape[1] else log.states[:, groups.first_elements]
    patterns = label_equal(states)
    count = int(patterns.max()) + 1
    if count < _FEWEST_PATTERNS and (not groups.count or count < 2**groups.count):
        raise ValueError(
            f"the log has only {counted(count, 'different pattern')}. "
            f"Log about {PATTERNS_PER_GROUP} random ones for each element."
        )
    stepwise = is_stepwise(states)
    folds = _folds(patterns, states.size, stepwise, rng)
    method, models = _cross_validate(
        _methods(log, groups, states, stepwise, rng), folds, states, log.power_db, stepwise, progress
    )
    # A burst switches every element, also where the bench gangs them and would refuse such a pattern.
    leaders, coupled = gang_leaders(log.surfaces), None
    ganged = np.flatnonzero(leaders != np.arange(len(leaders)))
    allowed = np.all(log.states[:, ganged] == log.states[:, leaders[ganged]], axis=1)
    if len(log.surfaces) == 1 and states is log.states and not (stepwise or method.uses_phase or len(ganged)):
        amplitudes = db_to_amplitude(log.power_db)
        coupled = coupled_links(models[0], log.surfaces[0].shape, states, amplitudes, folds[0], rng)
    link = coupled[1] if coupled else method.fit(np.ones(len(states), bool))
    if coupled:
        models, folds = [coupled[0]], folds[:1]
    held_out = np.concatenate(
        [errors_db(m, states[f], log.power_db[f]) for m, f in zip(models, folds, strict=True)]
    )
    held_db = np.concatenate([log.power_db[fold] for fold in folds])
    residuals = errors_db(link, states, log.power_db)
    strong_errors_db = _of_strongest(held_out, held_db - held_out)
    reading_error_db = _reading_error_db(residuals, log.power_db, groups.count, strong_errors_db)
    modelled = _predicted_offer(link, leaders[groups.first_elements], models, folds, strong_errors_db)
    limit_db = _outlier_limit_db(held_out, held_db, reading_error_db)
    outlying = residuals > limit_db
    # Nulls have large errors too, so only high outliers are kept from making the model look poor.
    usual_rms_db = rms(held_out[held_out <= limit_db])
    # An outlier counts only if it was repeated.
    confirmed = np.bincount(patterns, outlying) > np.maximum(np.bincount(patterns) / 2, 1)
    trusted = ~outlying | confirmed[patterns]
    logged = _logged_offer(states, patterns, log.power_db, residuals, trusted & allowed, reading_error_db)
    missed_db = logged.power_db - float(link.power_db(logged.states))
    if stepwise:
        modelled = _widened(modelled, logged, link)
    offer, notes = _better(modelled, logged, log.power_db[allowed].max(initial=-np.inf), log.unit, stepwise)
    if coupled:
        notes.append(
            "The elements are coupled: a multiport model predicts held-out rows better, and is used."
        )
    return LogFit(
        groups.per_element(link),
        groups,
        Offer(groups.pattern(offer.states), offer.power_db, offer.error_db, offer.is_logged),
        reading_error_db,
        rms(held_out),
        len(held_out),
        stepwise,
        method.uses_phase,
        (*advice(link, states, count, log.power_db[~outlying], usual_rms_db, missed_db), *notes),
        float(log.power_db[trusted].max()),
    )


def _above_floor(predicted_db: Reals) -> int:
    """Return how many rows are not crowded on a floor. A few always lie near the lowest, floor or not."""
    return int(np.count_nonzero(predicted_db > predicted_db.min() + _FLOOR_WIDTH_DB))


def _of_strongest(values: Reals, predicted_db: Reals) -> Reals:
    """Return the values of the tenth of the rows, and at least 16, that are predicted strongest.

    Rows on the receiver's floor do not count towards that tenth: they say nothing of a strong reading.
    """
    return values[np.argsort(predicted_db)[-max(_above_floor(predicted_db) // 10, 16) :]]


def _reading_error_db(residuals: Reals, power_db: Reals, groups: int, held_out_db: Reals) -> float:
    """Return the 95% half-width of one strong reading, from the residuals of a fit to `groups` gains.

    A fit with few rows above the floor absorbs their noise, most of all that of the strongest. Held-out
    errors then bound it.
    """
    predicted_db = power_db - residuals
    share = 2 * groups / max(_above_floor(predicted_db), 1)
    # The median deviation of a Gaussian is a third of its 95% half-width.
    error_db = 3 * np.median(np.abs(_of_strongest(residuals, predicted_db)))
    if share <= _MOST_FITTED_SHARE:
        return float(error_db / np.sqrt(1 - share))
    bound_db = min(3 * float(np.median(np.abs(held_out_db))), _MOST_READING_ERROR_DB)
    return max(float(error_db / np.sqrt(1 - _MOST_FITTED_SHARE)), bound_db)


def _outlier_limit_db(held_out_db: Reals, power_db: Reals, reading_error_db: float) -> float:
    """Return how far from the model an outlier lies, from the errors and the readings of held-out rows."""
    error_db, spread_db = np.median(np.abs(held_out_db)), np.median(np.abs(power_db - np.median(power_db)))
    if error_db >= _USABLE_MODEL * spread_db:
        return np.inf
    least_db = _OUTLIER_DB * max(1, float(error_db / spread_db) / _GOOD_MODEL)
    return max(least_db, _OUTLIER_SIGMAS * reading_error_db / 2, float(error_db))


def _folds(patterns: _Labels, entries: int, stepwise: bool, rng: np.random.Generator) -> list[Flags]:
    """Return sets of rows to hold out in turn.

    Repeats of a pattern stay together, or they would give it away. So do neighbours in a stepwise log.
    """
    count = int(patterns.max()) + 1
    runs = int(np.clip(_ENTRIES_OF_ALL_FOLDS // entries, 1, _FOLDS))
    if stepwise:  # patterns are numbered as they first appear, and the last are most like the best
        stretch = patterns * _FOLDS // count
        return [stretch == fold for fold in (4, 2, 0, 3, 1)[: max(runs, 2)] if np.any(stretch == fold)]
    order = rng.permutation(count)[patterns]
    if entries <= _SMALL_LOG:
        return [order % _FOLDS == fold for fold in range(min(_FOLDS, count))]
    size = int(np.clip(count // 10, 1, _MOST_HELD_OUT))
    return [order // size == fold for fold in range(min(runs, count))]


def _cross_validate(
    methods: Sequence[_Method],
    folds: Sequence[Flags],
    states: States,
    power_db: Reals,
    stepwise: bool,
    progress: Progress | None,
) -> tuple[_Method, list[LinkModel]]:
    """Return the method that best predicts held-out rows, and its model without each fold.

    In a larger log the methods compete on the first fold only. In a stepwise log they compete on the changes
    from row to row, since one offset, which is mostly luck, would otherwise decide for a whole stretch.
    """
    models: dict[_Method, list[LinkModel]] = {method: [] for method in methods}
    misfit = dict.fromkeys(methods, 0.0)
    for done, held in enumerate(folds):
        if progress:
            progress(done, len(folds) + 1)
        for method in misfit:
            models[method].append(method.fit(~held))
            errors = errors_db(models[method][-1], states[held], power_db[held])
            errors = np.diff(errors) if stepwise else errors
            misfit[method] += np.sum(np.abs(errors) + _NEGLIGIBLE_DB) / _PHASE_ALLOWANCE**method.uses_phase
        winner = min(misfit, key=misfit.__getitem__)
        misfit = misfit if states.size <= _SMALL_LOG else {winner: 0.0}
    return winner, models[winner]


def _methods(
    log: Log, groups: Groups, states: States, stepwise: bool, rng: np.random.Generator
) -> list[_Method]:
    cells = tuple(ideal_reflection(2**surface.bits) for surface in log.surfaces)
    amplitudes = db_to_amplitude(log.power_db)

    def at_once(values: Reals | Complexes, rows: Flags) -> LinkModel:
        return fit_link(states[rows], values[rows], cells, groups.sizes, rng)

    def as_searched(rows: Flags) -> LinkModel:
        """Replay the rows to the search's own fit, which also looks for a line of sight."""
        ungrouped = groups.count == log.states.shape[1]
        panels = tuple(Panel(*each.shape, cell) for each, cell in zip(log.surfaces, cells, strict=True))
        apertures = [each for each in apertures_of(panels) if each.panel.size >= SMALLEST]
        elements = Elements(cells, groups.sizes, np.ones(groups.count))
        learner = Learner(elements, apertures if ungrouped else [], 0, rng)
        # In their own order, the slow changes of a stepwise log would be taken for drift of the receiver.
        order = rng.permutation(np.flatnonzero(rows)) if stepwise else rows
        pairs = zip(states[order], log.power_db[order], strict=True)
        seen, count = [Observation(Probe(pattern), np.array([power])) for pattern, power in pairs], FIRST_FIT
        while count < len(seen):
            learner.update(seen[:count], insist=True)
            count = int(count * _REPLAY_GROWTH)
        for _ in range(2):
            learner.update(seen, insist=True)
        return learner.link()

    methods = [_Method(partial(at_once, amplitudes))]
    if len(states) < _SHORT_LOG * groups.count and states.size <= MOST_ENTRIES:
        methods.append(_Method(as_searched))
    if log.phase_rad is not None and np.isfinite(log.phase_rad).all():
        # With more than two states, a panel's phase may rise or fall with the state's number.
        signs = (1, -1) if max(map(len, cells)) > 2 else (1,)
        methods += [
            _Method(partial(at_once, amplitudes * np.exp(1j * s * log.phase_rad)), True) for s in signs
        ]
    return methods


def _predicted_offer(
    link: LinkModel,
    gangs: _Labels,
    models: Sequence[LinkModel],
    folds: Sequence[Flags],
    strong_errors_db: Reals,
) -> Offer:
    """Return the model's optimum with one state for each of the (K,) `gangs`, and an error of three parts.

    They are the posterior variance of the gains; how far the prediction moves when a fold is left out, as
    in a jackknife, which shows false minima too; and the bias on the strongest held-out rows.
    """
    levels = np.repeat([len(cell) for cell in link.cells], link.sizes)
    terms = np.zeros((gangs.max() + 1, link.terms.shape[1]), complex)
    np.add.at(terms, gangs, link.terms)
    is_free = len(np.unique(gangs)) == len(gangs)
    best = best_link_pattern(link) if is_free else best_pattern(link.direct, terms)[gangs]
    states = (best % levels).astype(np.uint8)
    power_db, power = float(link.power_db(states)), abs(link.field(states)) ** 2 + link.noise_power
    posterior_db = DB_PER_RATIO * np.sqrt(
        2 * link.prediction_variance / np.maximum(power, np.finfo(float).tiny)
    )
    # Leaving out fewer rows moves the prediction less; scale each to a fifth of the log.
    moves_db = [
        (m.power_db(states) - power_db) / np.sqrt(_FOLDS * f.mean())
        for m, f in zip(models, folds, strict=True)
    ]
    parts = 2 * posterior_db, 2 * rms(np.array(moves_db)), np.median(strong_errors_db)
    return Offer(states, power_db, float(np.linalg.norm(parts)), is_logged=False)


def _widened(modelled: Offer, logged: Offer, link: LinkModel) -> Offer:
    """Return the model's offer, with its lead over the log's best uncertain by the prior's share in it.

    Single steps show each gain about as weakly as the noise, so the prior shrinks them all together.
    """
    share = link.prediction_variance / (link.prediction_variance + link.steerable_power + 1e-300)
    error_db = np.hypot(modelled.error_db, share * (modelled.power_db - logged.power_db))
    return replace(modelled, error_db=float(error_db))


def _logged_offer(
    states: States,
    patterns: _Labels,
    power_db: Reals,
    residuals: Reals,
    counted_rows: Flags,
    reading_error_db: float,
) -> Offer:
    """Return the logged pattern of the highest mean reading in the rows that count."""
    counts, sums_db = np.bincount(patterns, counted_rows), np.bincount(patterns, power_db * counted_rows)
    mean_db = np.where(counts > 0, sums_db / np.maximum(counts, 1), -np.inf)
    best = int(mean_db.argmax())
    row = int(np.argmax(patterns == best))
    # The highest of many readings tends to be a lucky one, by about as much as it exceeds the model.
    luck_db = mean_db[best] - (power_db[row] - residuals[row])
    error_db = np.hypot(reading_error_db / np.sqrt(max(counts[best], 1)), luck_db)
    return Offer(states[row], float(mean_db[best]), float(error_db), is_logged=True)


def _better(
    modelled: Offer, logged: Offer, highest_db: float, unit: str, stepwise: bool
) -> tuple[Offer, list[str]]:
    """Return the model's pattern if it is predicted clearly above the best logged one, and else that one."""
    margin_db, notes = modelled.power_db - logged.power_db, []
    if highest_db > max(modelled.power_db, logged.power_db) + max(logged.error_db, 1):
        notes.append(
            f"The highest reading, {level(highest_db, unit)}, is far above what the other rows "
            "predict for its pattern, and was taken for an outlier. Measure that pattern again to be sure."
        )
    if np.array_equal(modelled.states, logged.states):
        return logged, notes
    # Leaving out a whole stretch loses whole elements, so a stepwise log's error errs on the wide side.
    risk_db = 0 if stepwise else min(modelled.error_db / 2, _SMALL_GAIN_DB)
    if margin_db <= max(_OPTIMISM * modelled.error_db, risk_db):
        why = "no higher" if margin_db <= 0 else f"only {margin_db:.1f} +/- {modelled.error_db:.1f} dB higher"
        return logged, [
            *notes,
            f"The model's own best pattern is predicted {why}, so the log's best is given.",
        ]
    if margin_db < modelled.error_db:
        notes.append("Within its error, this pattern may be no better than the log's best. Measure both.")
    return modelled, notes
