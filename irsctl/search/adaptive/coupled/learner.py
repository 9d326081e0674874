"""A learner that fits the multiport model beside the linear one, and follows whichever predicts better."""

from copy import deepcopy
from dataclasses import replace

import numpy as np

from irsctl.search.adaptive.aperture import Aperture
from irsctl.search.adaptive.coupled.scan import FeedScan, Sighting, sighting_gains
from irsctl.search.adaptive.coupled.starts import Guess, coupled_start, guess_from_fit
from irsctl.search.adaptive.echoes import with_another_wave
from irsctl.search.adaptive.learner import Learner
from irsctl.search.protocol import Observation
from irsctl.solvers.coupled import CoupledResponse, annealed, log_amplitude
from irsctl.solvers.discrete import climb
from irsctl_calibration.fit.coupled import (
    FEED,
    PICKUP,
    CoupledPanel,
    CoupledParameters,
    prediction_advantage,
    refine_coupled,
)
from irsctl_calibration.fit.inference import Fit, extend
from irsctl_calibration.fit.parameters import Elements
from irsctl_calibration.fit.readings import Readings
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Complexes, Reals, States
from irsctl_units.decibels import amplitude_to_db

_FIRST_SCAN, _LAST_SCAN = 4, 160  # readings; a line of sight that is not found by then is weak or absent
_SCAN_SHARES = (0.9, 0.5)  # of the probes that test sightings: at first, and beside a fit with other ideas
_SCAN_PROBES = (32, 0.4)  # readings, at least and per element, that test sightings; a rich room wastes them
_LEAST_LOG_ODDS = 5.0  # of a sighting that is worth a fit; lower ones are mostly false, and waste probes
_ECHO_SHARE = 0.25  # of the pickup, at the start of such a fit; less would hide a stronger wave from it
_FEED_TESTS = (0.5, 1.3, 3.0)  # readings per element at the first, growth to the next, and at the last
_LAST_WAVE = 2.0  # readings per element; with more, the pickup is known without the help of waves
# Trials of other feeds: the growth of the readings between them, and the best how many feeds give how many
# rivals. More find the true feed sooner, and each rival costs a fit.
_FEEDS_GROWTH, _FEEDS_CONSIDERED, _FEEDS_TRIED = 1.25, 8, 2
_SMALL_PANEL = 128  # elements, up to which the readings show the feed vaguely and fits are cheap
_SWEEP_NOISE = 0.7  # beside a swept beam of unit scores; random changes show the feed, and weaken the beam
# Nepers over the linear fit, from which no other feed is sought; less may keep a wrong one.
_SURE_ADVANTAGE = 40.0
# Waves count as one within these radians, per element and at the panel's edge. A fit corrects about so much.
_SAME_FEED, _SAME_BEAM = 0.5, 2.0
_MEMORY = 0.6  # share of the earlier rounds' verdict that is kept; more is steadier, but slower to turn
_SWEPT_SHARE = 0.25  # of the probes in line of sight, which show the other phases of a beam
_RESTARTS = 4  # climbs from beams at other phases; more find a higher maximum, each for one matrix inverse
_PEAKS = 3  # local maxima that are followed
_RESTART_GROWTH = 1.25  # of the readings, from one search for new maxima to the next
_ANNEALING_GROWTH = 1.15  # likewise; each annealing takes about a tenth of a second
_DIFFUSE_WIDTHS, _WAVE_WIDTH = (0.15, 0.7), 0.7  # of a draw against the posterior's; see `Learner`


class CoupledLearner(Learner):
    """Learns one link through a panel whose coupling is known. `fit` stays the linear fit."""

    def __init__(
        self, elements: Elements, aperture: Aperture, user: int, rng: np.random.Generator, panel: CoupledPanel
    ) -> None:
        super().__init__(elements, [aperture], user, rng)
        self.aperture, self.panel = aperture, panel
        self._scan_probes = max(_SCAN_PROBES[0], _SCAN_PROBES[1] * elements.size)
        self._half = np.array(aperture.window_shape) / 2
        self.coupled: Fit | None = None
        self.advantage = 0.0  # log likelihood ratio of recent readings, each predicted before it was fitted
        self._feed_scan: FeedScan | None = None
        self._sightings: list[Sighting] = []
        self._followed: list[CoupledResponse] = []
        self._peaks_stale = True
        self._next_feeds, self._next_annealing = 0.0, 48.0
        self._coupled_draws: list[tuple[complex, Complexes]] = []
        self._next_sighting = self._next_wave = self._next_restart = self._next_feed_test = 0.0

    @classmethod
    def after(cls, learner: Learner, learned: Fit, is_teacher: bool) -> "CoupledLearner":
        """Return the successor of an uncoupled learner. `learned` is its own fit if it `is_teacher`."""
        source, aperture = learned.parameters, learner.apertures[0]
        assert isinstance(source, CoupledParameters) and learner.fit is not None
        panel = source.panel if is_teacher else CoupledPanel(aperture.shape, source.coupling)
        self = cls(learner.elements, aperture, learner.user, learner.rng, panel)
        self.fit, self.unit, self.readings = learner.fit, learner.unit, learner.readings
        if is_teacher:
            self.coupled, self.advantage = learned, 1.0
        else:
            feed = source.values[source.wave_parts[0][1]][2 : 2 + aperture.phases.shape[1]]
            self._try_linear_gains(feed, learner.fit.linear.readings)
        return self

    @property
    def uses_coupling(self) -> bool:
        return self.coupled is not None and self.advantage > 0

    @property
    def locked(self) -> bool:
        return super().locked or self._in_sight()

    @property
    def seeks_echoes(self) -> bool:
        return super().seeks_echoes and not self.uses_coupling

    def update(self, seen: list[Observation], *, insist: bool) -> None:
        before, unit = self.fit, self.unit
        super().update(seen, insist=insist or self.uses_coupling)
        assert self.readings is not None
        old = self.readings  # its bounds on the gains are those of a linear fit
        readings = Readings(old.states, old.values, old.age, 2 * old.most_noise, old.most_jitter)
        if unit != self.unit or (self.coupled and self.coupled.linear.readings.coherent != readings.coherent):
            self.coupled = self._feed_scan = None
        elif self.coupled is not None and len(seen) > self.coupled.state.count:
            if before is not None:
                gained = (len(seen) - self.coupled.state.count) * prediction_advantage(
                    self.coupled, before, readings
                )
                self.advantage = _MEMORY * self.advantage + gained
            self.coupled = refine_coupled(extend(self.coupled, readings, self.rng), readings, self.rng, 2)
        if self.panel.kernel_weight is None:
            self._find_starts(readings)
        if (self.uses_coupling or self._has_wave()) and len(seen) < _LAST_WAVE * self.elements.size:
            self._add_coupled_waves(readings)
        self._peaks_stale, self._coupled_draws = True, []

    def state_scores(self, *, any_phase: bool = False) -> Reals:
        scanning = self.readings is not None and len(self.readings.values) < self._scan_probes
        if scanning and self._sightings and not self._in_sight() and not self._is_sighted():
            has_rival = self.uses_coupling or super().locked
            if self.rng.random() < _SCAN_SHARES[has_rival]:
                gains = sighting_gains(self._sightings, self.aperture, self.rng)
                return _standardised(np.outer(gains, self.panel.medium.scattering).real)
        if self.uses_coupling:
            swept = any_phase or (self._in_sight() and self.rng.random() < _SWEPT_SHARE)
            return self._swept_scores(not any_phase) if swept else self._beam_scores()
        if scanning and self._has_wave() and self.rng.random() < _SCAN_SHARES[True]:
            return self._swept_scores(noisy=True)
        return super().state_scores(any_phase=any_phase)

    def best_states(self) -> States:
        return self._peaks[0].states.copy() if self.uses_coupling else super().best_states()

    def left_db(self, draws: int = 8) -> float:
        if not self.uses_coupling:
            return super().left_db(draws)
        assert self.coupled is not None
        chosen, best, peaks = [], [], self._peaks[: 1 + draws // 4]
        for draw in zip(*self.coupled.deviations(self.rng, draws), strict=True):
            chosen.append(abs(self._drawn(peaks[0], *draw).fields()[0]))
            best.append(max(np.exp(climb(self._drawn(peak, *draw), log_amplitude)[-1]) for peak in peaks))
        return float(amplitude_to_db(np.mean(best)) - amplitude_to_db(np.mean(chosen)))

    def link(self) -> LinkModel:
        if not self.uses_coupling:
            return super().link()
        assert self.coupled is not None
        return self.coupled.link(self.unit, self.rng)

    @property
    def _parameters(self) -> CoupledParameters:
        assert self.coupled is not None and isinstance(self.coupled.parameters, CoupledParameters)
        return self.coupled.parameters

    def _find_starts(self, readings: Readings) -> None:
        """Fit rivals from the scans for a line of sight and for the feed, unless they are fitted already."""
        count, size = readings.states.shape
        self._feed_scan = scan = self._feed_scan or FeedScan(self.aperture, self.panel.medium)
        if max(self._next_sighting, _FIRST_SCAN) <= count <= _LAST_SCAN:
            self._next_sighting = count * (1.3 if self._is_sighted() or count > self._scan_probes else 1.0)
            self._sightings = scan.sightings(readings.states, np.abs(readings.values))
            for each in self._sightings[:2]:
                if each.log_odds > max(_LEAST_LOG_ODDS, self._sightings[0].log_odds - 3) and not self._holds(
                    each
                ):
                    gains = each.strength * np.exp(self.aperture.phases @ each.product * 1j, dtype=complex)
                    self._try(Guess(each.feed, gains, each.offset, (each.product,), _ECHO_SHARE), readings)
        if self._has_wave() and self._next_feeds <= count <= _LAST_SCAN:
            self._next_feeds = _FEEDS_GROWTH * count
            self._try_other_feeds(scan, readings)
        if self._in_sight() or self.advantage > _SURE_ADVANTAGE:
            return
        first, growth, last = _FEED_TESTS
        leader = self.coupled if self.uses_coupling else self.fit
        due = (super().locked or count >= first * size) and self._next_feed_test <= count <= last * size
        if due and leader is not None and self.fit is not None:
            self._next_feed_test = growth * count
            guesses = scan.likely_feeds(readings, leader.linear.field)
            if super().locked:  # the linear fit knows waves that the scan does not, such as a near feed's
                self._try_linear_gains(guesses[0].feed, readings)
            tried = [self._wave(FEED)] if self.uses_coupling else []
            most = len(tried) + (1 if size > _SMALL_PANEL else _FEEDS_TRIED + 1)
            for guess in guesses[:_FEEDS_CONSIDERED]:
                if len(tried) < most and not any(self._near(each, guess.feed, _SAME_FEED) for each in tried):
                    tried.append(np.append([0, 0], guess.feed))
                    self._try(guess, readings)

    def _try_linear_gains(self, feed: Reals, readings: Readings) -> None:
        """Fit rivals from the linear fit's gains, and with one bit from their conjugates too."""
        assert self.fit is not None
        scattering = self.panel.medium.scattering
        for conjugated in (False, True) if len(scattering) == 2 else (False,):
            self._try(guess_from_fit(self.fit, self.aperture, scattering, feed, conjugated), readings)

    def _try_other_feeds(self, scan: FeedScan, readings: Readings) -> None:
        """Fit rivals with the same line of sight, from the feeds that suit it best.

        Beams show the product of feed and pickup long before they show each, so a first feed may be wrong.
        """
        waves, terms = (self._wave(FEED), self._wave(PICKUP)), self.aperture.phases.shape[1]
        product = np.sum([wave[2 : 2 + terms] for wave in waves if wave is not None], axis=0)
        in_pickup, in_feed = (self._parameters.wave_gains[span] for span in self.panel.elements.spans[:2])
        guesses = scan.feeds_for(readings.states, np.abs(readings.values), in_pickup * in_feed, product)
        tried = [(waves[0], product)]
        for guess in guesses[:_FEEDS_CONSIDERED]:
            alike = (
                self._near(feed, guess.feed, _SAME_FEED) and wave @ guess.waves[0] > 0 for feed, wave in tried
            )
            if len(tried) <= _FEEDS_TRIED and not any(alike):
                tried.append((np.append([0, 0], guess.feed), guess.waves[0]))
                self._try(replace(guess, diffuse_share=_ECHO_SHARE), readings)

    def _try(self, guess: Guess, readings: Readings) -> None:
        """Fit a rival, and keep it if its marginal likelihood is the greater."""
        rival = refine_coupled(
            coupled_start(guess, self.aperture, self.panel, readings), readings, self.rng, 5
        )
        if self.coupled is None or rival.log_evidence > self.coupled.log_evidence:
            self.coupled, self._followed, self._next_wave = rival, [], 0
            self.advantage = (
                1.0 if self.fit is None else float(np.sign(rival.log_evidence - self.fit.log_evidence))
            )

    def _wave(self, block: int) -> Reals | None:
        """Return the values of the strongest wave of the pickup or the feed."""
        parameters, span = self._parameters, self.panel.elements.spans[block]
        waves = [parameters.values[part] for wave, part in parameters.wave_parts if wave.span == span]
        return max(waves, key=lambda values: np.hypot(*values[:2]), default=None)

    def _near(self, wave: Reals | None, coefficients: Reals, radians: Reals | float) -> bool:
        """Return whether a wave has the slopes of `coefficients`, to so many radians per element."""
        if wave is None:
            return False
        steps = (wave[2:4] - coefficients[:2]) / self._half
        return bool(np.all(np.abs(np.angle(np.exp(1j * steps))) < radians))

    def _holds(self, sighting: Sighting) -> bool:
        """Return whether the fit has a sighting's direction already."""
        feed, pickup = (self._wave(FEED), self._wave(PICKUP)) if self._has_wave() else (None, None)
        return feed is not None and self._near(
            pickup, sighting.product[:2] - feed[2:4], _SAME_BEAM / self._half
        )

    def _is_sighted(self) -> bool:
        """Return whether the scan is sure of a line of sight, and the coupled fit has a wave."""
        return self._has_wave() and any(each.log_odds > 3 * _LEAST_LOG_ODDS for each in self._sightings)

    def _in_sight(self) -> bool:
        return self.uses_coupling and self._has_wave()

    def _has_wave(self) -> bool:
        """Return whether the coupled fit puts most of the pickup down to waves."""
        if self.coupled is None:
            return False
        in_waves = np.mean(np.abs(self._parameters.wave_gains[self.aperture.span]) ** 2)
        return bool(in_waves > self.coupled.state.variances.diffuse[PICKUP])

    def _add_coupled_waves(self, readings: Readings) -> None:
        assert self.coupled is not None
        if len(readings.values) < self._next_wave:
            return
        self._next_wave = 1.1 * len(readings.values)
        for span in self.panel.elements.spans[:2]:
            if (state := with_another_wave(self.coupled, replace(self.aperture, span=span))) is not None:
                self.coupled, self._next_wave = refine_coupled(state, readings, self.rng, rounds=2), 0

    @property
    def _peaks(self) -> list[CoupledResponse]:
        """The best few local maxima of the coupled fit, climbed from the last ones and at times afresh."""
        assert self.coupled is not None
        if not self._peaks_stale:
            return self._followed
        parameters, count = self._parameters, self.coupled.state.count
        link, starts = parameters.multiport, []
        if self.panel.kernel_weight is not None:
            starts, self._followed = [peak.states for peak in self._followed], []
        if count >= self._next_restart or not (self._followed or starts):
            self._next_restart = _RESTART_GROWTH * count
            turns = np.exp(2j * np.pi * (np.arange(_RESTARTS) + self.rng.random()) / _RESTARTS)
            starts += [self._aligned_scores(turn).argmax(axis=1).astype(np.uint8) for turn in turns]
        peaks = [self._drawn(peak, 0, np.zeros(2 * len(link.feed), complex)) for peak in self._followed]
        peaks += [CoupledResponse.of(link, states) for states in starts]
        if peaks and count >= self._next_annealing:
            self._next_annealing = _ANNEALING_GROWTH * count
            peaks.append(annealed(max(peaks, key=lambda peak: climb(peak, log_amplitude)[-1]), self.rng))
        peaks.sort(key=lambda peak: -climb(peak, log_amplitude)[-1])
        self._followed, self._peaks_stale = (
            list({peak.states.tobytes(): peak for peak in peaks}.values())[:_PEAKS],
            False,
        )
        return self._followed

    def _drawn(self, peak: CoupledResponse, offset: complex, gains: Complexes) -> CoupledResponse:
        """Return a copy of `peak` in the channel that differs from the fitted one by a posterior draw."""
        parameters, response = self._parameters, deepcopy(peak)
        pickup, feed = (
            parameters.blocks[block] + gains[self.panel.elements.spans[block]] for block in (PICKUP, FEED)
        )
        link = parameters.multiport_of(parameters.offset + offset, pickup, feed)
        response.illuminate(np.array([link.direct]), link.pickup[None], link.feed[None])
        return response

    def _beam_scores(self) -> Reals:
        """Thompson sampling: return the scores at a local maximum of a channel drawn from the posterior."""
        assert self.coupled is not None
        if not self._coupled_draws:
            width = float(np.interp(self.maturity, (0, 1), _DIFFUSE_WIDTHS))
            wave_width = _WAVE_WIDTH if self._in_sight() else width
            self._coupled_draws = list(
                zip(*self.coupled.deviations(self.rng, 16, width, wave_width), strict=True)
            )
        peak = self._peaks[min(self.rng.geometric(0.6), len(self._peaks)) - 1]
        response = self._drawn(peak, *self._coupled_draws.pop())
        climb(response, log_amplitude)
        fields = response.fields() + response.steps(np.arange(len(response.states) * response.levels))
        return _standardised(np.abs(fields).reshape(-1, response.levels))

    def _swept_scores(self, noisy: bool) -> Reals:
        scores = self._aligned_scores(np.exp(2j * np.pi * self.rng.random()))
        return _standardised(scores + _SWEEP_NOISE * self.rng.normal(size=scores.shape)) if noisy else scores

    def _aligned_scores(self, turn: complex) -> Reals:
        parameters = self._parameters
        return _standardised(np.outer(turn * parameters.linear_gains()[1], parameters.medium.scattering).real)


def _standardised(scores: Reals) -> Reals:
    scores = scores - scores.mean(axis=1, keepdims=True)
    return scores / (np.sqrt(np.mean(scores**2)) + 1e-300)


def new_learner(
    elements: Elements, apertures: list[Aperture], user: int, rng: np.random.Generator
) -> Learner:
    """Return a learner for one user, which uses the coupling of a lone panel if that is known."""
    if len(elements.sizes) == len(apertures) == 1 and (coupling := apertures[0].panel.coupling):
        return CoupledLearner(elements, apertures[0], user, rng, CoupledPanel(apertures[0].shape, coupling))
    return Learner(elements, apertures, user, rng)


def uses_coupling(learner: Learner) -> bool:
    return isinstance(learner, CoupledLearner) and learner.uses_coupling
