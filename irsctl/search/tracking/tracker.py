"""Hold a beam while the user moves or the room drifts.

The held beam's own readings say when something is wrong. The cures are then tried from the cheapest
up: squint the beam, refresh the model element by element, search afresh.
"""

from dataclasses import replace

import numpy as np

from irsctl.search.adaptive.beam import find_beam
from irsctl.search.protocol import Beam, Goal, Outcome, Probe, Purpose, Rig, Search
from irsctl.search.relay import counted
from irsctl.search.tracking.level import LevelMeter
from irsctl.search.tracking.pointing import Mode, Sighting, main_wave, modes, pointing_error, turned
from irsctl.search.tracking.refresh import refresh
from irsctl.solvers.discrete import best_pattern
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import States

_LOST_DB = 6.0
_FORGIVEN_DB = 0.3  # of lasting loss per cure, as when the user walks away
_MOST_PROBING = 0.25  # long-run share of readings, unless the beam is lost
_SAVED_PROBES = 64
_QUICK_SEARCH = 64
_LOOK_BACK_EVERY = 50
_MOVED_RAD = 0.3  # a beam that has been steered this far is following a user who moves
_STILL_READINGS = 500  # without such a move, before a line-of-sight model is refreshed
_STALE_RAD = 0.04  # the model turns this far before its pattern is solved again


def track(rig: Rig, goal: Goal, beam: Beam, rng: np.random.Generator) -> Search[None]:
    """Serve one target for ever, starting from `beam`. Probes in service have the purpose "hold"."""
    if len(goal.targets) != 1 or goal.nulls:
        raise ValueError("tracking follows one target and keeps no nulls. Name a single target.")
    if rig.antennas > 1:
        raise ValueError("tracking works with one transmit antenna. Set the transmitter to one antenna.")
    if not beam.links:
        raise ValueError("tracking starts from a link model, and this beam has none. Use the default method.")
    return _Tracker(rig, goal, beam, rng).run()


class _Tracker:
    """Levels are kept as dB over the model's prediction, so that a change of pattern does not move them."""

    def __init__(self, rig: Rig, goal: Goal, beam: Beam, rng: np.random.Generator) -> None:
        self.rig, self.goal, self.rng, self.user = rig, goal, rng, goal.targets[0]
        self.now, self.credit = 0, float(_SAVED_PROBES)
        self.meter, self.usual_db = LevelMeter(), 0.0
        self.failures, self.next_search = 0, 0
        self._adopt(beam.links[self.user])
        # The verified pattern may have been polished past what the model knows.
        self.states = beam.states
        self.held = Sighting(self.link, self.states, float(np.abs(self.link.field(self.states))))
        self.home, self.home_db = self.link, self._predicted_db()  # the last beam that was sound

    def run(self) -> Search[None]:
        yield from self._settle()
        while True:
            yield from self._hold()
            self.usual_db = max(self.usual_db, self.meter.level_db - self.meter.tolerance_db / 4)
            lost = self._below_home_db() > _LOST_DB
            if lost and self.now >= self.next_search:
                yield from self._search_afresh()
            elif lost and self.now % _LOOK_BACK_EVERY == 0:
                yield from self._try(self.home)  # a blocked path often clears
            elif self.credit > 0 and self.usual_db - self.meter.level_db > self.meter.tolerance_db:
                yield from self._mend()
            elif self.credit > 0 and self._visit_due():
                yield from self._squint(self._most_overdue()[0])

    def _adopt(self, link: LinkModel) -> None:
        self._update(link)
        self.modes = modes(self.rig, link, self.now)
        self.line_of_sight = main_wave(self.rig, link) is not None
        self.steered_rad = np.zeros(self.rig.size)  # since `moved_at`
        self.moved_at, self.smoothed = self.now, False

    def _update(self, link: LinkModel) -> None:
        self.link, self.states, self.stale_rad = link, _best(link), 0.0

    def _predicted_db(self) -> float:
        return float(self.link.power_db(self.states))

    def _below_home_db(self) -> float:
        return self.home_db - self._predicted_db() - self.meter.level_db

    def _most_overdue(self) -> list[Mode]:
        return sorted(self.modes, key=lambda mode: -mode.lateness(self.now))

    def _visit_due(self) -> bool:
        return self.line_of_sight and any(mode.lateness(self.now) >= 1 for mode in self.modes)

    def _read(self, states: States, purpose: Purpose) -> Search[Sighting]:
        """Take one reading, then carry the model forward at the rates that it has been moving."""
        seen = yield Probe(states, purpose)
        sighting = Sighting(self.link, seen.probe.states, 10 ** (seen.power_db[self.user] / 20))
        self.now += 1
        self.credit = min(self.credit + _MOST_PROBING - (purpose != "hold"), _SAVED_PROBES)
        if self.line_of_sight and any(mode.rate_rad for mode in self.modes):
            self.link = turned(self.link, np.sum([mode.rate_rad * mode.shape for mode in self.modes], axis=0))
            self.steered_rad += sum(mode.rate_rad * mode.shape for mode in self.modes if mode.steers)
            self.stale_rad += max(abs(mode.rate_rad) for mode in self.modes)
            if self.stale_rad > _STALE_RAD:
                self._update(self.link)
        return sighting

    def _counted(self, search: Search[Outcome]) -> Search[Outcome]:
        """Run `search`, keeping the clock and the credit."""
        outcome, readings = yield from counted(search)
        self.now += readings
        self.credit -= (1 - _MOST_PROBING) * readings
        return outcome

    def _hold(self) -> Search[None]:
        self.held = held = yield from self._read(self.states, "hold")
        self.meter.add(20 * np.log10(held.amplitude) - float(held.link.power_db(held.states)))

    def _settle(self) -> Search[float]:
        """Hold the beam until its level is known, take that as usual, and return how far it has fallen."""
        self.meter.restart()
        yield from self._hold()
        while not self.meter.settled:
            yield from self._hold()
            if self.credit > 0 and self._visit_due():
                yield from self._squint(self._most_overdue()[0])
                yield from self._hold()
        fallen_db, self.usual_db = self.usual_db - self.meter.level_db, self.meter.level_db
        return fallen_db

    def _mend(self) -> Search[None]:
        """Win back a small loss."""
        yield from self._repoint(self.usual_db - self.meter.level_db)
        lost_db = yield from self._settle()
        still = not self.line_of_sight or self.now - self.moved_at > _STILL_READINGS
        if still and lost_db > self.meter.tolerance_db / 2:
            start = _scaled(self.link, self.usual_db)
            search = refresh(self.rig, self.user, start, lost_db, self.meter.noise_db, self.rng)
            self._adopt((yield from self._counted(search)))
            yield from self._settle()
        if self._below_home_db() < _LOST_DB / 2:
            # Slowly, so that a beam that slips away in small steps is still missed.
            self.home, self.home_db = self.link, self.home_db - min(self._below_home_db(), _FORGIVEN_DB)

    def _repoint(self, lost_db: float) -> Search[None]:
        """Squint along each mode, the most overdue first, until the loss is explained."""
        for mode in self._most_overdue():
            lost_db -= yield from self._squint(mode)
            if lost_db < self.meter.tolerance_db / 2:
                return
            yield from self._hold()

    def _squint(self, mode: Mode) -> Search[float]:
        """Correct one mode from a probe to either side, and return the dB that this wins."""
        sightings = [self.held]
        for side in self.rng.permutation([-1, 1]):
            states = _best(turned(self.link, side * mode.squint_rad * mode.shape))
            sightings.append((yield from self._read(states, "search")))
        error_rad, before = pointing_error(mode, sightings, self.usual_db, self.meter.noise_db), self.states
        self._update(turned(self.link, error_rad * mode.shape))
        gain_db = self._predicted_db() - float(self.link.power_db(before))
        mode.correct(error_rad, self.now)
        self.steered_rad += mode.steers * error_rad * mode.shape
        if self.steered_rad.std() > _MOVED_RAD:
            self._note_move()
        return gain_db

    def _note_move(self) -> None:
        self.moved_at, self.steered_rad = self.now, np.zeros(self.rig.size)
        if not self.smoothed:
            self._update(main_wave(self.rig, self.link) or self.link)
            self.smoothed = True

    def _search_afresh(self) -> Search[None]:
        if self.line_of_sight and not self.failures:
            yield from self._repoint(np.inf)
            yield from self._hold()
            if 20 * np.log10(self.held.amplitude) > self.home_db - _LOST_DB * 2 / 3:
                yield from self._settle()
                return
            self.modes = modes(self.rig, self.link, self.now)
        # Line of sight needs few readings, which matters while the user moves; other rooms need many.
        quick = self.line_of_sight and self.failures % 3 < 2
        budget = _QUICK_SEARCH if quick else max(_QUICK_SEARCH, 2 * self.rig.size)
        beam = yield from self._counted(find_beam(self.rig, self.goal, self.rng, budget=budget))
        self.credit = _SAVED_PROBES
        yield from self._try(beam.links[self.user] if beam.links else self.home)
        self.failures = self.failures + 1 if self._below_home_db() > _LOST_DB else 0
        self.next_search = self.now + budget * (2 ** min(self.failures, 8) // 4)

    def _try(self, link: LinkModel) -> Search[None]:
        """Change to `link` if its beam reads higher than the present one."""
        theirs = yield from self._read(_best(link), "search")
        yield from self._hold()
        if theirs.amplitude > self.held.amplitude:
            self._adopt(link)
        yield from self._settle()


def _best(link: LinkModel) -> States:
    return best_pattern(link.direct, link.terms)


def _scaled(link: LinkModel, by_db: float) -> LinkModel:
    factor = 10 ** (by_db / 20)
    return replace(link, direct=link.direct * factor, gains=link.gains * factor, spread=link.spread * factor)
