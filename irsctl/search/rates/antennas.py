"""Learn the cascaded channels of a transmitter with several antennas, from power readings.

The first antenna's links are learned alone. Each other antenna then interferes with it. In line of
sight that is enough, as neighbouring antennas see a panel alike; otherwise its links are learned too.
"""

from dataclasses import dataclass, replace

import numpy as np

from irsctl.search.adaptive.calibrate import learn_links
from irsctl.search.protocol import Probe, Rig, Search
from irsctl.search.rates.interference import READINGS_PER_PATTERN, Fringes, measure_fringes, shifted, tied
from irsctl.search.rates.noise import NOISE_READINGS, measure_noise
from irsctl.search.relay import counted
from irsctl_calibration.model.cascaded import CascadedModel
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Complexes, Reals
from irsctl_units.decibels import power_to_db

_CHECKS = 16
_FEWEST_PER_ANTENNA = 32
_FIRST_SHARE = 0.4  # of a budget: the other antennas may turn out to need none
_UNEXPLAINED_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class LearnedCascade:
    """The outcome of a calibration with several antennas, one entry per user."""

    links: tuple[CascadedModel, ...]
    check_rms_db: Reals  # error on random patterns and precoders that the fit had not seen
    random_mean_db: Reals  # over random patterns and random precoders of norm 1
    notes: tuple[str, ...] = ()


def fewest_readings(rig: Rig) -> int:
    """The smallest budget that `learn_cascaded` takes."""
    return _overhead(rig) + rig.antennas * _FEWEST_PER_ANTENNA


def learn_cascaded(
    rig: Rig, rng: np.random.Generator, *, budget: int | None = None
) -> Search[LearnedCascade]:
    """Every user's cascaded model. With no budget it stops by itself."""
    if budget is not None and budget < fewest_readings(rig):
        raise ValueError(
            f"a budget of {budget} cannot learn the channels of {rig.antennas} antennas. "
            f"Give at least {fewest_readings(rig)} readings, or no budget."
        )
    return _learn(rig, rng, None if budget is None else budget - _overhead(rig))


def random_precoder(antennas: int, rng: np.random.Generator) -> Complexes:
    weights = rng.normal(size=(antennas, 2)) @ np.array([1, 1j])
    return weights / np.linalg.norm(weights)


def _fringe_patterns(rig: Rig) -> int:
    return (rig.users + 1) * (2 + 3 * len(rig.panels))


def _overhead(rig: Rig) -> int:
    return (rig.antennas - 1) * _fringe_patterns(rig) * READINGS_PER_PATTERN + _CHECKS + NOISE_READINGS


def _learn(rig: Rig, rng: np.random.Generator, spare: int | None) -> Search[LearnedCascade]:
    def alone(antenna: int, share: float) -> Search[tuple[LinkModel, ...]]:
        nonlocal spare
        kept_back = (rig.antennas - 1 - antenna) * _FEWEST_PER_ANTENNA
        budget = None if spare is None else min(round(share * spare), spare - kept_back)
        search = learn_links(replace(rig, antennas=1), rng, budget=budget)
        learned, used = yield from counted(search, np.eye(rig.antennas, dtype=complex)[antenna])
        spare = None if spare is None else spare - used
        notes.extend(note for note in learned.notes if note not in notes)
        return learned.links

    notes: list[str] = []
    links = yield from alone(0, max(_FIRST_SHARE, 1 / rig.antennas))
    firsts = [CascadedModel.from_link(link) for link in links]
    others: list[list[tuple[Fringes, CascadedModel | None]]] = [[] for _ in links]
    for antenna in range(1, rig.antennas):
        fringes = yield from measure_fringes(rig, antenna, firsts, _fringe_patterns(rig), rng)
        own: tuple[LinkModel, ...] = ()
        if not all(_sees_alike(rig, *each) for each in zip(links, fringes, strict=True)):
            own = yield from alone(antenna, 1 / (rig.antennas - antenna))
        for user, seen in enumerate(fringes):
            others[user].append((seen, CascadedModel.from_link(own[user]) if own else None))
    models = tuple(_assembled(rig, *each) for each in zip(firsts, others, strict=True))
    models, check_rms_db = yield from _checked(rig, models, rng)
    spread = np.eye(rig.antennas, dtype=complex) / np.sqrt(rig.antennas)
    mean = np.array([model.random_mean_power(spread) + model.noise_power for model in models])
    return LearnedCascade(models, check_rms_db, power_to_db(mean), tuple(notes))


def _readings_fit(model: CascadedModel) -> list[CascadedModel]:
    """The models that one antenna's readings cannot tell from this one."""
    return [model, model.mirrored()] if model.reflection.shape[1] == 2 else [model]


def _sees_alike(rig: Rig, link: LinkModel, fringes: Fringes) -> bool:
    """Whether a shifted copy of `link` explains the fringes about as well as `link` itself is known."""
    first = CascadedModel.from_link(link)
    misfit = min(shifted(rig, model, fringes)[1] for model in _readings_fit(first))
    power = float(first.reflection.var(axis=1) @ np.abs(link.gains) ** 2)
    return misfit < min(
        _UNEXPLAINED_SHARE * power + 2 * (link.noise_power + link.prediction_variance), power / 2
    )


def _assembled(
    rig: Rig, first: CascadedModel, others: list[tuple[Fringes, CascadedModel | None]]
) -> CascadedModel:
    """One user's model of all antennas, from whichever mirror images fit the fringes best."""

    def matched(
        reference: CascadedModel, fringes: Fringes, own: CascadedModel | None
    ) -> tuple[CascadedModel, float]:
        if own is None:
            return shifted(rig, reference, fringes)
        fits = [tied(reference, model, fringes) for model in _readings_fit(own.on_cells(first.cells))]
        return min(fits, key=lambda fit: fit[1])

    options = [
        [(model, 0.0), *(matched(model, *other) for other in others)] for model in _readings_fit(first)
    ]
    columns = [model for model, _ in min(options, key=lambda fits: sum(misfit for _, misfit in fits))]
    return replace(
        first,
        direct=np.concatenate([model.direct for model in columns]),
        gains=np.hstack([model.gains for model in columns]),
    )


def _checked(
    rig: Rig, models: tuple[CascadedModel, ...], rng: np.random.Generator
) -> Search[tuple[tuple[CascadedModel, ...], Reals]]:
    """Return the models with their noise as measured, and their errors on random patterns and precoders."""
    checks = []
    for _ in range(_CHECKS):
        seen = yield Probe(rig.random_states(rng), "check", random_precoder(rig.antennas, rng))
        checks.append((seen, np.asarray(seen.probe.precoder)))
    noise = yield from measure_noise(seen.probe.states)
    models = tuple(replace(m, noise_power=float(power)) for m, power in zip(models, noise.power, strict=True))
    errors = [
        seen.power_db - [model.power_db(seen.probe.states, precoder) for model in models]
        for seen, precoder in checks
    ]
    return models, np.sqrt(np.mean(np.square(errors), axis=0))
