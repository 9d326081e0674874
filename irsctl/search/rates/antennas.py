"""Learn the cascaded channels of a transmitter with several antennas.

The first antenna's links are learned alone. Each other antenna is then compared with it on a few patterns.
In line of sight that is enough, as neighbouring antennas see a panel alike; otherwise its links are learned
too. Links come from bursts where the bench has them, else from fields, else from power readings.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from irsctl.search.adaptive.calibrate import learn_links, rms_with_error
from irsctl.search.budget import ReadingLog
from irsctl.search.bursts.learn import burst_links, bursts_by_default, check_bursts
from irsctl.search.protocol import Probe, Rig, Search
from irsctl.search.rates.coherent import FEWEST_BLOCKS, MOST_ELEMENTS, block_length, coherent_links
from irsctl.search.rates.interference import (
    READINGS_PER_PATTERN,
    Fringes,
    align_phase,
    fit_displaced_antenna,
    measure_fringes,
    stack_antennas,
)
from irsctl.search.rates.noise import NOISE_READINGS, measure_noise
from irsctl.search.relay import counted
from irsctl_calibration.model.cascaded import CascadedModel
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Complexes, Reals
from irsctl_units.decibels import power_to_db

_CHECKS = 16  # held-out readings; more measure the models' error more closely
_FEWEST_PER_ANTENNA = 32  # readings of a budget; they also cover an antenna's bursts and their checks
_FIRST_SHARE = 0.4  # of a budget: the other antennas may turn out to need none
_SURVEY = 12  # random patterns, which give the SNR to about 1.3 dB
# Under this SNR of a random pattern, readings are added in inverse proportion, up to a factor.
_WEAK_SNR, _MOST_EFFORT = 10.0, 3.0
# Of a panel's power, what a shifted copy of the first antenna's link may leave unexplained. More saves
# readings in rooms with echoes near the transmitter, and accepts poorer models there.
_UNEXPLAINED_SHARE = 0.1
_BURST_FRINGES = 2  # patterns per user; bursts leave only one phase to find for each antenna

# For one user and a further antenna: its fringes, and its own model unless it is a shifted copy.
_Other = tuple[Fringes, CascadedModel | None]


@dataclass(frozen=True, eq=False)
class LearnedCascade:
    """The outcome of a calibration with several antennas, one entry per user."""

    links: tuple[CascadedModel, ...]
    check_rms_db: Reals  # error on random patterns and precoders that the fit had not seen
    random_mean_db: Reals  # over random patterns and random precoders of norm 1
    notes: tuple[str, ...] = ()
    check_error_db: Reals | None = None  # half-width of a 95% interval around `check_rms_db`


def fewest_readings(rig: Rig) -> int:
    """Return the smallest budget that `learn_cascaded` takes."""
    return _overhead(rig) + rig.antennas * _FEWEST_PER_ANTENNA


def learn_cascaded(
    rig: Rig, rng: np.random.Generator, *, budget: int | None = None, bursts: bool = False
) -> Search[LearnedCascade]:
    """Return a search for every user's cascaded model. With no budget it stops by itself.

    It uses bursts where the rig has them and there is no budget. With `bursts` it uses nothing else.
    """
    if bursts:
        check_bursts(rig, budget)
    if budget is not None and budget < fewest_readings(rig):
        raise ValueError(
            f"a budget of {budget} cannot learn the channels of {rig.antennas} antennas. "
            f"Give at least {fewest_readings(rig)} readings, or no budget."
        )
    return _Learning(rig, rng, inf if budget is None else budget - _overhead(rig)).run(bursts)


def random_precoder(antennas: int, rng: np.random.Generator) -> Complexes:
    """Return (antennas,) weights of norm 1, in a uniformly random direction."""
    weights = rng.normal(size=(antennas, 2)) @ np.array([1, 1j])
    return weights / np.linalg.norm(weights)


def _fringe_patterns(rig: Rig) -> int:
    return (rig.users + 1) * (2 + 3 * len(rig.panels))


def _overhead(rig: Rig) -> int:
    per_pattern = 1 if rig.coherent else READINGS_PER_PATTERN
    return (rig.antennas - 1) * _fringe_patterns(rig) * per_pattern + _CHECKS + NOISE_READINGS + 1


class _Learning:
    """One calibration. `spare` counts the readings that are left for learning links."""

    def __init__(self, rig: Rig, rng: np.random.Generator, spare: float) -> None:
        self.rig, self.rng, self.spare = rig, rng, spare
        self.notes: list[str] = []
        self._one = replace(rig, antennas=1)
        self._antennas = np.eye(rig.antennas, dtype=complex)

    def run(self, insist_on_bursts: bool) -> Search[LearnedCascade]:
        log = ReadingLog(self._one, None)
        # At least one reading comes first, since a receiver must find the tone to read the noise under it.
        seen, _ = yield from counted(
            log.sample(self.rng, _SURVEY if self.spare == inf else 1), self._antennas[0]
        )
        noise = (yield from measure_noise(self.rig.random_states(self.rng))).power
        models = None
        if insist_on_bursts or (self.spare == inf and bursts_by_default(log)):
            models = yield from self._from_bursts()
        if insist_on_bursts and models is None:
            raise ValueError(
                "the bursts gave no usable channel for one of the antennas. Run `irsctl check`, raise the "
                "transmit power, or use the default method."
            )
        if models is None:
            snr = np.min(log.mean_power(seen) / noise) - 1 if self.spare == inf else inf
            models = yield from self._from_readings(noise, _WEAK_SNR / max(snr, _WEAK_SNR / _MOST_EFFORT))
        pairs = zip(models, noise, strict=True)
        return (yield from self._checked(tuple(replace(m, noise_power=float(power)) for m, power in pairs)))

    def _from_bursts(self) -> Search[list[CascadedModel] | None]:
        """Return each user's model, or None if an antenna's bursts fail. Each burst has its own phase."""
        by_antenna = []
        for weights in self._antennas:
            heard, _ = yield from counted(burst_links(ReadingLog(self._one, None), self.rng), weights)
            self.notes += heard.notes
            if not heard.links:
                return None
            by_antenna.append([CascadedModel.from_link(link) for link in heard.links])
        firsts, by_power = by_antenna[0], replace(self.rig, coherent=False)
        others: list[list[_Other]] = []
        for antenna, own in enumerate(by_antenna[1:], 1):
            count = _BURST_FRINGES * self.rig.users
            fringes = yield from measure_fringes(by_power, antenna, firsts, count, self.rng)
            others.append(list(zip(fringes, own, strict=True)))
        return [
            _assembled(self.rig, first, rest, False) for first, *rest in zip(firsts, *others, strict=True)
        ]

    def _from_readings(self, noise: Reals, effort: float) -> Search[list[CascadedModel]]:
        """Return each user's model. An `effort` above 1 multiplies the readings that a weak link gets."""
        rig = self.rig
        links = yield from self._alone(0, max(_FIRST_SHARE, 1 / rig.antennas), noise, effort)
        firsts = [CascadedModel.from_link(link) for link in links]
        others: list[list[_Other]] = []
        for antenna in range(1, rig.antennas):
            count = round(_fringe_patterns(rig) * max(effort, 1))
            fringes = yield from measure_fringes(rig, antenna, firsts, count, self.rng)
            own: list[CascadedModel | None] = [None] * rig.users
            if not all(_sees_alike(rig, *each) for each in zip(links, fringes, noise, strict=True)):
                learned = yield from self._alone(antenna, 1 / (rig.antennas - antenna), noise, 1)
                own = [CascadedModel.from_link(link) for link in learned]
            others.append(list(zip(fringes, own, strict=True)))
        by_user = zip(firsts, *others, strict=True)
        return [_assembled(rig, first, rest, not rig.coherent) for first, *rest in by_user]

    def _alone(
        self, antenna: int, share: float, noise: Reals, effort: float
    ) -> Search[tuple[LinkModel, ...]]:
        """Return every user's link from one antenna, for a `share` of the spare readings."""
        rig, kept_back = replace(self._one, burst_slot_s=None), self.rig.antennas - 1 - antenna
        budget = round(effort * (4 * rig.size + 64)) if effort > 1 else None
        if self.spare < inf:
            budget = int(min(share * self.spare, self.spare - kept_back * _FEWEST_PER_ANTENNA))
        if (
            rig.coherent
            and rig.size <= MOST_ELEMENTS
            and (budget or inf) >= FEWEST_BLOCKS * block_length(rig)
        ):
            search = coherent_links(rig, noise, self.rng, budget)
            links, used = yield from counted(search, self._antennas[antenna])
        else:
            learned, used = yield from counted(
                learn_links(rig, self.rng, budget=budget, linear=True), self._antennas[antenna]
            )
            links = learned.links
            self.notes += [note for note in learned.notes if note not in self.notes]
        self.spare -= used
        return links

    def _checked(self, models: tuple[CascadedModel, ...]) -> Search[LearnedCascade]:
        """Measure the models' errors on random patterns and precoders."""
        rig, errors_db = self.rig, []
        for _ in range(_CHECKS):
            precoder = random_precoder(rig.antennas, self.rng)
            seen = yield Probe(rig.random_states(self.rng), "check", precoder)
            errors_db.append(
                seen.power_db - [model.power_db(seen.probe.states, precoder) for model in models]
            )
        rms_db, error_db = rms_with_error(np.array(errors_db))
        spread = self._antennas / np.sqrt(rig.antennas)
        mean = np.array([model.random_mean_power(spread) + model.noise_power for model in models])
        return LearnedCascade(models, rms_db, power_to_db(mean), tuple(self.notes), error_db)


def _images(model: CascadedModel, by_power: bool) -> list[CascadedModel]:
    """Return the model, and its mirror image if one antenna's power readings cannot tell the two apart."""
    return [model, model.mirrored()] if by_power and model.reflection.shape[1] == 2 else [model]


def _sees_alike(rig: Rig, link: LinkModel, fringes: Fringes, noise: float) -> bool:
    """Return whether a shifted copy of `link` explains the fringes about as well as `link` is known."""
    images = _images(CascadedModel.from_link(link), not rig.coherent)
    misfit, power = (
        min(fit_displaced_antenna(rig, model, fringes)[1] for model in images),
        link.steerable_power,
    )
    # Noise alone leaves up to 4/3 of its power in the misfit, and an antenna that is unlike adds `power`.
    return misfit < min(
        _UNEXPLAINED_SHARE * power + 2 * (noise + link.prediction_variance), power / 2 + min(noise, power)
    )


def _assembled(rig: Rig, first: CascadedModel, others: Sequence[_Other], by_power: bool) -> CascadedModel:
    """Return one user's model of all antennas, from whichever mirror images fit the fringes best."""

    def matched(
        reference: CascadedModel, fringes: Fringes, own: CascadedModel | None
    ) -> tuple[CascadedModel, float]:
        if own is None:
            return fit_displaced_antenna(rig, reference, fringes)
        fits = [
            align_phase(reference, model, fringes) for model in _images(own.on_cells(first.cells), by_power)
        ]
        return min(fits, key=lambda fit: fit[1])

    options = [
        [(model, 0.0), *(matched(model, *other) for other in others)] for model in _images(first, by_power)
    ]
    best = min(options, key=lambda fits: sum(misfit for _, misfit in fits))
    return stack_antennas([model for model, _ in best])
