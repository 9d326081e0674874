"""Adaptive probing: rounds of patterns chosen from what the learners believe, then a new fit."""

from collections.abc import Mapping

import numpy as np

from irsctl.search.adaptive.aperture import SMALLEST, apertures_of
from irsctl.search.adaptive.coupled.learner import new_learner
from irsctl.search.adaptive.learner import FIRST_FIT, Learner
from irsctl.search.budget import ReadingLog
from irsctl.search.protocol import Observation, Rig, Search
from irsctl_calibration.fit.parameters import Elements
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Flags, Reals, States

MAX_CONTROLS = 16_384
MOST_ENTRIES = 16_000_000  # readings times elements in one fit: under 2 GB in all
_WINDOW_READINGS = 72  # spent on a large panel's window before giving up on a wave there
_GROWTH_READINGS = 200  # after which all of it moves anyway; more keep the fit linear, but delay the beam
_ROUNDS_PER_DOUBLING = (8.0, 5.0)  # with beams alone, and with sweeps; more adapt faster, and take longer
_LONGER_ROUNDS = 20  # readings from which a fit's round has three at least; earlier saves time
_SCAN_ROUND = 4  # most readings in a round of the scan; more save time, but go on past a beam that was heard
# Repeats show the noise long before the fit can, at a reading each.
_SCAN_REPEATS = (12, 20, 28, 36, 48, 64)  # readings after which the scan takes one
_REPEATS_AT, _REPEATS = 48, 4  # when a fit takes them at the latest, and how many
_QUIET_VARIANCE = 0.02  # of an amplitude; above it they are taken at once
# With a reading for each element and a quiet receiver, the fit finds any wave that the scan has missed. So
# the scan ends early, for the sake of rich scattering.
_SHORT_SCAN, _SHORT_SCAN_REPEATS = 16, (6, 9, 12)
_SURELY_QUIET = 0.02  # chance that noise hides random patterns; higher loses more weak links
# Share of a pattern that is random. More shows more gains at once, but weakens the reading.
_REDRAWN = (0.06, 0.01)  # at first, and once the fit is mature
_SWEEP_REDRAWN = 0.1  # in a sweep, which must learn both parts of each gain
_ALL_PATTERNS = 64  # a panel with no more patterns than this tries each in turn


class Explorer:
    def __init__(self, log: ReadingLog, users: tuple[int, ...], rng: np.random.Generator) -> None:
        rig = log.rig
        if rig.size > MAX_CONTROLS:
            raise ValueError(
                f"{rig.size} elements are too many to fit; gang them into {MAX_CONTROLS:,} blocks or fewer."
            )
        self.log, self.rng = log, rng
        self.survey = log  # the earlier name
        self._free: Flags = np.ones(rig.size, bool) if rig.frozen is None else ~rig.frozen
        apertures = apertures_of(rig.panels)
        self._moving = np.zeros(rig.size, bool)
        for aperture in apertures:
            self._moving[aperture.span][aperture.window] = True
        self._rest = rig.random_states(rng) * self._free
        parked = None if self._moving.all() else ~self._moving
        cells = tuple(panel.cell for panel in rig.panels)
        self._elements = Elements(cells, rig.sizes, self._free.astype(float), parked, self._rest)
        self._apertures = [aperture for aperture in apertures if aperture.panel.size >= SMALLEST]
        self.learners = {user: new_learner(self._elements, self._apertures, user, rng) for user in users}
        self._used: list[Observation] = []
        self._looked_at = 0
        self._repeats = 0
        self._untried = _all_patterns(rig, self._free, rng)
        self._last_scan = min(FIRST_FIT, max(4, log.left * 0.6), max(4, self._free.sum() / 4))
        if self._apertures and log.left > 2 * FIRST_FIT:
            self._last_scan = log.left * 0.9
        self._ample = rig.size <= log.budget < np.inf and parked is None
        self._repeats_at = (_SHORT_SCAN_REPEATS + _SCAN_REPEATS[1:]) if self._ample else _SCAN_REPEATS
        self._patience = min(_WINDOW_READINGS, log.left / 2), min(_GROWTH_READINGS, log.left * 0.8)
        self.most_readings = min(32 * rig.size + 256, MOST_ENTRIES // rig.size)

    @property
    def count(self) -> int:
        """Readings in the fits."""
        return len(self._used)

    @property
    def whole(self) -> bool:
        """Whether every user has a model, of all the elements."""
        return bool(self._moving.all()) and all(learner.fit for learner in self.learners.values())

    @property
    def scanning(self) -> bool:
        """Whether some user's main wave is still being sought, with no fit yet."""
        return bool(self._apertures) and not all(learner.fit for learner in self.learners.values())

    def round(self, spare: float, beams: Mapping[int, float], sweeps: Mapping[int, float]) -> Search[None]:
        """Measure a few patterns, `spare` at most, and fit them.

        Each pattern aims at all the users at once, by weight: at the best phase for those in `beams`, and
        at any phase for those in `sweeps`, whose gains must be known in full.
        """
        growth = 2 ** (1 / _ROUNDS_PER_DOUBLING[bool(sweeps)]) - 1
        scanning = self.scanning
        least = 2 if scanning or self.count < _LONGER_ROUNDS else 3
        size = max(least, min(self.count * growth, _SCAN_ROUND if scanning else np.inf), len(self._untried))
        maturity = min(learner.maturity for learner in self.learners.values())
        redrawn = _SWEEP_REDRAWN if sweeps else float(np.interp(maturity, (0, 1), _REDRAWN))
        if scanning or (not sweeps and all(learner.seeks_echoes for learner in self.learners.values())):
            redrawn = 0  # their beams explore enough
        before = self.log.spent
        yield from self._repeat(spare)
        for _ in range(int(min(size, spare - (self.log.spent - before)))):
            if self._untried:
                yield from self.log.measure(self._untried.pop())
            elif self.count == 0 and self._moving.all():
                yield from self.log.sample(self.rng, 1)
            else:
                scores = sum(weight * self.learners[user].state_scores() for user, weight in beams.items())
                for user, weight in sweeps.items():
                    scores += weight * self.learners[user].state_scores(any_phase=True)
                yield from self.log.measure(self._pattern(np.asarray(scores), redrawn))
        self.update()

    def update(self, *, insist: bool = False) -> None:
        """Fit the readings that are new, whoever asked for them."""
        before = self.count
        for seen in self.log.seen[self._looked_at :]:
            # A pattern that moves parked elements would only mislead a wave that is not yet known there.
            if (self._moving | ~self._free | (seen.probe.states == self._rest)).all():
                self._used.append(seen)
        self._looked_at = len(self.log.seen)
        if insist and not self._used:
            self._used = list(self.log.seen)
        for learner in self.learners.values():
            if self.count > before or (insist and self.count and learner.fit is None):
                learner.update(self._used, insist=insist or self._scan_is_over(learner))
        if not self._moving.all():
            self._moving |= np.all([self._may_move(learner) for learner in self.learners.values()], axis=0)

    def links(self) -> tuple[LinkModel, ...]:
        """Return one model for every user of the rig, or none if no reading succeeded."""
        self.update(insist=True)
        if not self._used:
            return ()
        return tuple(self._learner_of(user).link() for user in range(self.log.rig.users))

    def _scan_is_over(self, learner: Learner) -> bool:
        quiet = learner.readings is not None and learner.readings.noise_chance < _SURELY_QUIET
        return self.count >= (min(_SHORT_SCAN, self._last_scan) if self._ample and quiet else self._last_scan)

    def _repeat(self, spare: float) -> Search[None]:
        """Read a strong pattern again when that is due. Repeats show the noise long before the fit can."""
        readings = [learner.readings for learner in self.learners.values() if learner.readings]
        if not readings or spare < 8:
            return
        if self.scanning:
            if self._repeats < len(self._repeats_at) and self.count >= self._repeats_at[self._repeats]:
                states, amplitudes = (
                    readings[0].states,
                    np.abs(readings[self._repeats % len(readings)].values),
                )
                alike = (states[:, None] == states).all(axis=2).sum(axis=1)
                self._repeats += 1
                yield from self.log.measure(states[np.argmax(amplitudes * (alike == 1))], "check")
            return
        noisy = any(each.repeat_variance > _QUIET_VARIANCE or not each.repeats.size for each in readings)
        if self._repeats < _REPEATS and (noisy or (self.count >= _REPEATS_AT and spare > 8 * _REPEATS)):
            times = 1 if noisy else _REPEATS - self._repeats
            self._repeats += times
            yield from self.log.measure(self._used[-1].probe.states, "check", times)

    def _learner_of(self, user: int) -> Learner:
        if user in self.learners:
            return self.learners[user]
        bystander = Learner(self._elements, [], user, self.rng)
        bystander.update(self._used, insist=True)
        return bystander

    def _may_move(self, learner: Learner) -> Flags:
        if self.count >= self._patience[learner.locked]:
            return np.ones_like(self._moving)
        return learner.phase_known() | ~self._free

    def _pattern(self, scores: Reals, redraw: float) -> States:
        rig = self.log.rig
        redrawn = self.rng.random(rig.size) < max(redraw, min(3 / rig.size, 0.6))
        states = np.where(redrawn, rig.random_states(self.rng), scores.argmax(axis=1) % rig.levels)
        return np.where(self._moving & self._free, states, self._rest).astype(np.uint8)


def _all_patterns(rig: Rig, free: Flags, rng: np.random.Generator) -> list[States]:
    """Return every pattern of a tiny rig in random order, all zeros aside; none for a larger rig."""
    levels = np.where(free, rig.levels, 1).astype(int)
    if np.log2(levels).sum() > np.log2(_ALL_PATTERNS):
        return []
    patterns = np.zeros((np.prod(levels), rig.size), np.uint8)
    patterns[:, free] = list(np.ndindex(*levels[free]))
    return list(rng.permutation(patterns[1:]))
