"""Hold a beam while the user moves or the room drifts.

The level of the held beam shows when it needs correcting. The corrections are tried from the cheapest up:
steer by sequential lobing, update the model element by element, search again. On a bench that takes bursts,
one burst replaces each of the last two.
"""

from dataclasses import replace

import numpy as np

from irsctl.search.adaptive.beam import find_beam
from irsctl.search.protocol import Beam, Goal, Outcome, Probe, Purpose, Rig, Search
from irsctl.search.relay import counted
from irsctl.search.tracking.bursts import BurstUpdates
from irsctl.search.tracking.level import LevelMeter
from irsctl.search.tracking.pointing import (
    BeamReading,
    Mode,
    line_of_sight_part,
    modes,
    phase_shifted,
    pointing_error,
)
from irsctl.search.tracking.refresh import refresh
from irsctl.solvers.discrete import best_pattern
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import States
from irsctl_units.decibels import amplitude_to_db, db_to_amplitude

_LOST_DB = 6.0  # a beam this far below the last good one is searched for again
_ACCEPTED_LOSS_DB = 0.3  # lasting loss taken as normal at each correction, as when the user walks away
_MOST_PROBING = 0.25  # long-run share of readings, unless the beam is lost
_PROBE_RESERVE = 64  # probes that may be taken at once, beyond that share
_QUICK_SEARCH = 64  # readings: enough in line of sight, and over before a walking user has left the beam
_RETRY_EVERY = 50  # readings between tries of the last good beam, while the beam is lost
_MOVED_RAD = 0.3  # a beam that has been steered this far is following a user who moves
_STILL_READINGS = 500  # without such a move, before a line-of-sight model is refreshed
_UNSTEERED_DB = 2.0  # a loss that steering leaves is put down to echoes up to this, and beyond it relearned
_SHORTFALL_DB = 3.0  # a burst has failed if its beam reads this far under its prediction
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
    """The tracker's state. Levels are in dB over the model's prediction, so a new pattern keeps them."""

    def __init__(self, rig: Rig, goal: Goal, beam: Beam, rng: np.random.Generator) -> None:
        self.rig, self.goal, self.rng, self.user = rig, goal, rng, goal.targets[0]
        self.now, self.probe_allowance = 0, float(_PROBE_RESERVE)
        self.meter, self.reference_db = LevelMeter(), 0.0
        self.failures, self.next_search = 0, 0
        self.bursts = BurstUpdates(rig, self.user)
        self._adopt(beam.links[self.user])
        # The verified pattern may have been polished past what the model knows.
        self.states = beam.states
        self.held = BeamReading(self.link, self.states, float(np.abs(self.link.field(self.states))))
        self.last_good, self.last_good_db = self.link, self._predicted_db()

    def run(self) -> Search[None]:
        yield from self._settle()
        while True:
            yield from self._hold()
            self.reference_db = max(self.reference_db, self.meter.level_db - self.meter.tolerance_db / 4)
            lost = self._loss_db() > _LOST_DB
            if lost and self.now >= self.next_search:
                yield from self._search_afresh()
            elif lost and self.now % _RETRY_EVERY == 0:
                yield from self._try(self.last_good)  # a blocked path often clears
            elif (
                self.probe_allowance > 0 and self.reference_db - self.meter.level_db > self.meter.tolerance_db
            ):
                yield from self._correct()
            elif self.probe_allowance > 0 and self._visit_due():
                yield from self._squint(self._most_overdue()[0])

    def _adopt(self, link: LinkModel) -> None:
        self._update(link := replace(link, multiport=None))
        self.modes = modes(self.rig, link, self.now)
        self.line_of_sight = line_of_sight_part(self.rig, link) is not None
        self.steered_rad = np.zeros(self.rig.size)  # since `moved_at`
        self.moved_at, self.smoothed = self.now, False

    def _update(self, link: LinkModel) -> None:
        self.link, self.states, self.stale_rad = link, _best(link), 0.0

    def _predicted_db(self) -> float:
        return float(self.link.power_db(self.states))

    def _loss_db(self) -> float:
        return self.last_good_db - self._predicted_db() - self.meter.level_db

    def _most_overdue(self) -> list[Mode]:
        return sorted(self.modes, key=lambda mode: -mode.lateness(self.now))

    def _visit_due(self) -> bool:
        return self.line_of_sight and any(mode.lateness(self.now) >= 1 for mode in self.modes)

    def _read(self, states: States, purpose: Purpose) -> Search[BeamReading]:
        """Take one reading, then carry the model forward at the rates that it has been moving."""
        seen = yield Probe(states, purpose)
        reading = BeamReading(self.link, seen.probe.states, db_to_amplitude(seen.power_db[self.user]))
        self.now += 1
        self.probe_allowance = min(self.probe_allowance + _MOST_PROBING - (purpose != "hold"), _PROBE_RESERVE)
        if self.line_of_sight and any(mode.rate_rad for mode in self.modes):
            self.link = phase_shifted(
                self.link, np.sum([mode.rate_rad * mode.shape for mode in self.modes], axis=0)
            )
            self.steered_rad += sum(mode.rate_rad * mode.shape for mode in self.modes if mode.steers)
            self.stale_rad += max(abs(mode.rate_rad) for mode in self.modes)
            if self.stale_rad > _STALE_RAD:
                self._update(self.link)
        return reading

    def _counted(self, search: Search[Outcome]) -> Search[Outcome]:
        """Run `search`, and count its readings as time passed and as probes spent."""
        outcome, readings = yield from counted(search)
        self._spend(readings)
        return outcome

    def _spend(self, readings: int) -> None:
        self.now += readings
        self.probe_allowance -= (1 - _MOST_PROBING) * readings

    def _hold(self) -> Search[None]:
        self.held = held = yield from self._read(self.states, "hold")
        self.meter.add(amplitude_to_db(held.amplitude) - float(held.link.power_db(held.states)))

    def _settle(self) -> Search[float]:
        """Hold the beam until its level is known, make that the reference, and return its fall in dB."""
        self.meter.restart()
        yield from self._hold()
        while not self.meter.settled:
            yield from self._hold()
            if self.probe_allowance > 0 and self._visit_due():
                yield from self._squint(self._most_overdue()[0])
                yield from self._hold()
        fallen_db, self.reference_db = self.reference_db - self.meter.level_db, self.meter.level_db
        return fallen_db

    def _correct(self) -> Search[None]:
        """Recover a small loss: by a burst in a rich room, and otherwise by steering first."""
        if self.line_of_sight or not (yield from self._by_burst()):
            yield from self._repoint(self.reference_db - self.meter.level_db)
            yield from self._relearn((yield from self._settle()))
        if self._loss_db() < _LOST_DB / 2:
            # Slowly, so that a beam that slips away in small steps is still missed.
            self.last_good_db -= min(self._loss_db(), _ACCEPTED_LOSS_DB)
            self.last_good = self.link

    def _relearn(self, lost_db: float) -> Search[None]:
        """Update the model, if steering has left a loss and the user is not simply on the move."""
        still = not self.line_of_sight or self.now - self.moved_at > _STILL_READINGS
        if lost_db <= (self.meter.tolerance_db / 2 if still else _UNSTEERED_DB):
            return
        if not (yield from self._by_burst()) and still:
            start = _scaled(self.link, self.reference_db)
            search = refresh(self.rig, self.user, start, lost_db, self.meter.noise_db, self.rng)
            self._adopt((yield from self._counted(search)))
            yield from self._settle()

    def _by_burst(self) -> Search[bool]:
        """Learn the link from a burst, if the bench can, and return whether a reading bore it out."""
        if not self.bursts.ready(self.now):
            return False
        link, readings = yield from self.bursts.take(self.states)
        self._spend(readings)
        worked = False
        if link:
            link = replace(link, noise_power=self.link.noise_power)  # that of a reading, not of a slot
            candidate = yield from self._try(link)
            worked = bool(
                amplitude_to_db(candidate.amplitude) > link.power_db(candidate.states) - _SHORTFALL_DB
            )
        self.bursts.judge(worked, self.now)
        return worked

    def _repoint(self, lost_db: float) -> Search[None]:
        """Squint along each mode, the most overdue first, until the loss is explained."""
        for mode in self._most_overdue():
            lost_db -= yield from self._squint(mode)
            if lost_db < self.meter.tolerance_db / 2:
                return
            yield from self._hold()

    def _squint(self, mode: Mode) -> Search[float]:
        """Correct one mode from a probe to either side, and return the predicted gain in dB."""
        readings = [self.held]
        for side in self.rng.permutation([-1, 1]):
            states = _best(phase_shifted(self.link, side * mode.squint_rad * mode.shape))
            readings.append((yield from self._read(states, "search")))
        error_rad, before = (
            pointing_error(mode, readings, self.reference_db, self.meter.noise_db),
            self.states,
        )
        self._update(phase_shifted(self.link, error_rad * mode.shape))
        gain_db = self._predicted_db() - float(self.link.power_db(before))
        mode.correct(error_rad, self.now)
        self.steered_rad += mode.steers * error_rad * mode.shape
        if self.steered_rad.std() > _MOVED_RAD:
            self._note_move()
        return gain_db

    def _note_move(self) -> None:
        self.moved_at, self.steered_rad = self.now, np.zeros(self.rig.size)
        if not self.smoothed:
            self._update(line_of_sight_part(self.rig, self.link) or self.link)
            self.smoothed = True

    def _search_afresh(self) -> Search[None]:
        # Line of sight needs few readings, which matters while the user moves; other rooms need many.
        quick = self.line_of_sight and self.failures % 3 < 2
        budget = _QUICK_SEARCH if quick else max(_QUICK_SEARCH, 2 * self.rig.size)
        if (yield from self._by_burst()):
            budget = _QUICK_SEARCH
        elif self.line_of_sight and not self.failures and (yield from self._steered_back()):
            return
        else:
            beam = yield from self._counted(find_beam(self.rig, self.goal, self.rng, budget=budget))
            yield from self._try(beam.links[self.user] if beam.links else self.last_good)
        self.probe_allowance = _PROBE_RESERVE
        self.failures = self.failures + 1 if self._loss_db() > _LOST_DB else 0
        self.next_search = self.now + budget * (2 ** min(self.failures, 8) // 4)

    def _steered_back(self) -> Search[bool]:
        """Squint along every mode, and return whether that has found the lost beam."""
        yield from self._repoint(np.inf)
        yield from self._hold()
        if amplitude_to_db(self.held.amplitude) > self.last_good_db - _LOST_DB * 2 / 3:
            yield from self._settle()
            return True
        self.modes = modes(self.rig, self.link, self.now)
        return False

    def _try(self, link: LinkModel) -> Search[BeamReading]:
        """Change to `link` if its beam reads higher than the present one, and return that reading."""
        candidate = yield from self._read(_best(link), "search")
        yield from self._hold()
        if candidate.amplitude > self.held.amplitude:
            self._adopt(link)
        yield from self._settle()
        return candidate


def _best(link: LinkModel) -> States:
    return best_pattern(link.direct, link.terms)


def _scaled(link: LinkModel, by_db: float) -> LinkModel:
    factor = db_to_amplitude(by_db)
    return replace(link, direct=link.direct * factor, gains=link.gains * factor, spread=link.spread * factor)
