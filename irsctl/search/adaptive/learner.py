"""What the readings so far say of one user's link, and which pattern would tell most next.

A learner first scans for the panel's main wave. Once it has one, or has ruled one out, it keeps a link fit
and chooses patterns by Thompson sampling: each is the best one for a channel drawn from the posterior.
"""

from dataclasses import replace

import numpy as np

from irsctl.search.adaptive.aperture import Aperture
from irsctl.search.adaptive.beam_scan import BeamScan
from irsctl.search.adaptive.echoes import Echoes, find_echoes
from irsctl.search.adaptive.line_of_sight import LosCandidate, find_candidates
from irsctl.search.protocol import Observation
from irsctl.solvers.discrete import best_pattern
from irsctl_calibration.fit.inference import (
    Fit,
    extend,
    refine,
    start_from_strongest,
    suggests_compression,
    with_compression,
)
from irsctl_calibration.fit.link_fit import find_mode
from irsctl_calibration.fit.parameters import Elements, Parameters
from irsctl_calibration.fit.readings import Readings, bounded, surface_power, typical_amplitude
from irsctl_calibration.fit.state import FitState, Variances
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Complexes, Flags, Reals, States
from irsctl_units.decibels import amplitude_to_db, db_to_amplitude

FIRST_FIT = 10  # readings; fewer say nothing of a wave, whose fit has eight parameters
# How long a scan chooses the patterns. Longer finds more odd waves, but delays the fit in rich scattering.
_QUIET_SCAN = (40, 52)  # readings, where random patterns stand clear of the noise; if a wave seems near
_NOISY_SCAN = 4  # readings per element of the window, where they do not
_NOISY = 0.15  # chance that noise hides random patterns, from which the scan takes that long
_WAVE_NEAR, _NO_WAVE = 0.15, 0.85  # chances of there being no wave, which prolong the scan and end it
_CERTAIN = 0.97  # chance of the likeliest beam, which ends it too; lower takes more echoes for the main wave
_LAST_SCAN = 200  # readings up to which the scan still listens beside a fit; more cost time in rich rooms
_SCAN_GROWTH = 1.3  # of the readings, from one such look to the next; less is quicker to notice, and slower
_LOCK_LOG_ODDS = 7.0  # for a wave; lower locks on sooner, and more often wrongly
_LAST_LOG_ODDS = -3.0  # for a wave to be tried all the same when the scan ends
# Taken off a candidate's log odds when sharing out a probe's power: always, and where the scan thinks the
# wave too weak for the candidates' model. Less tests candidates sooner, and leaves the scan less.
_CANDIDATE_DISCOUNTS = (1.0, 6.0)
_TRIAL_ROUNDS = 2  # in which a new wave may still be refuted; more let outliers unseat a true one
_LOCKED_SHARE = 0.4  # of a panel's power, in waves, from which they choose the patterns alone
_CLEAN_SHARE = 0.85  # from which the scan stops listening; less saves time, but may keep an echo for the main
_ECHO_SHARE, _ECHO_READINGS = 0.1, 100  # probes seek echoes above this share, or up to so many readings
_RETRY_GROWTH = 1.15  # of the readings, between fits of a compressing receiver; less is slower
_PHASE_KNOWN = 0.4  # variance of a gain, over its power, under which the fit stays linear in it
_FEW_ELEMENTS = 40  # up to here a fit is cheap and may sit in a wrong minimum, so it gets rivals
_FIRST_REFIT, _REFIT_GROWTH = 2.5, 1.3  # readings per element; growth from one refit to the next
_STUCK_SHARE = 0.04  # of the power, uncertain or put down to noise, at which a refit is worth its time
# Width of a draw against the posterior's. Wider explores more, but gives weak readings of unknown phase.
_DIFFUSE_WIDTHS = (0.08, 0.7)  # at first, and once there are as many readings as elements
_WAVE_WIDTH = 0.7  # of the waves and the direct path, once a wave is known
_DRAWS_AT_ONCE = 24  # more save time in long rounds, and are wasted in short ones
_PHASES = np.exp(2j * np.pi * np.arange(32) / 32)  # of the coarse sweep for a draw's best pattern


class Learner:
    """One user's link, as learned from the readings that `update` is given."""

    def __init__(
        self, elements: Elements, apertures: list[Aperture], user: int, rng: np.random.Generator
    ) -> None:
        self.elements, self.apertures, self.user, self.rng = elements, apertures, user, rng
        self.fit: Fit | None = None
        self.readings: Readings | None = None
        self.unit = 0.0  # amplitude that the fit counts as 1
        self._table = elements.table(elements.declared) * (elements.weight > 0)[:, None]
        self.scans = [BeamScan(aperture, self._table, rng) for aperture in apertures]
        self._candidates: list[LosCandidate] = []
        self._echoes: list[Echoes] = []
        self._draws: list[tuple[complex, Complexes]] = []  # of the present fit, not yet used
        self._next_scan = self._next_compression = 0.0
        self._next_refit = _FIRST_REFIT * elements.size
        self._from_wave = False  # the fit began as a candidate
        self._trial_rounds = 0
        self._before_trial: Fit | None = None

    def update(self, seen: list[Observation], *, insist: bool) -> None:
        """Take in all the readings so far. Unless it must `insist`, it fits only once its scan is over."""
        self.readings = readings = self._readings(seen)
        self._draws = []
        if (state := self._extended(readings)) is not None:
            self.fit = refine(state, readings, self.rng, rounds=2)
        if self.fit is None or (self._next_scan <= len(seen) <= _LAST_SCAN and self._share < _CLEAN_SHARE):
            self._scan(readings, insist)
        if self.fit is None:
            return
        if self.elements.size <= _FEW_ELEMENTS:
            self._challenge(self._random_start(readings), readings)
        elif len(seen) >= self._next_refit and self._may_be_stuck(readings):
            self._next_refit = _REFIT_GROWTH * len(seen)
            self._challenge(find_mode(self.elements, readings, self.rng, 1)[0], readings)
        if len(seen) >= self._next_compression and suggests_compression(self.fit):
            self._next_compression = _RETRY_GROWTH * len(seen)
            self.fit = with_compression(self.fit, self.rng)
        self._add_waves(self.fit, readings)

    def state_scores(self, *, any_phase: bool = False) -> Reals:
        """Return (N, S) how much each state adds to the amplitude, in a channel drawn from the posterior.

        The draw is narrower than the posterior, so that the reading is strong and its phase known.
        """
        if self.fit is None or (self._candidates and self.rng.random() < self._candidate_chances().sum()):
            return self._scan_scores()
        parameters = self.fit.parameters
        if not self._draws:
            width = float(np.interp(self.maturity, (0, 1), _DIFFUSE_WIDTHS))
            count = int(np.clip(self.fit.state.count / 12, 2, _DRAWS_AT_ONCE))
            draws = self.fit.deviations(self.rng, count, width, _WAVE_WIDTH if parameters.waves else width)
            self._draws = list(zip(*draws, strict=True))
        offset, gains = self._draws.pop()
        for echoes in self._echoes:
            gains[echoes.aperture.span] += echoes.draw(self.rng)
        terms = (parameters.gains + gains)[:, None] * parameters.table
        if any_phase:
            return _scores(terms, np.exp(2j * np.pi * self.rng.random()))
        return _scores(terms, _strongest(parameters.offset + offset, terms))

    @property
    def maturity(self) -> float:
        """From 0 to 1, as the fitted readings come to match the elements in number."""
        return 0.0 if self.fit is None else min(self.fit.state.count / self.elements.size, 1.0)

    @property
    def locked(self) -> bool:
        """Whether waves carry much of the power of some panel."""
        return self._share > _LOCKED_SHARE

    @property
    def in_noise(self) -> bool:
        """Whether noise may well hide what random patterns do."""
        return self.readings is not None and self.readings.noise_chance > _NOISY

    @property
    def full_scan(self) -> int:
        """The readings in which a scan tries every direction by itself."""
        return _NOISY_SCAN * max((len(aperture.window) for aperture in self.apertures), default=0)

    @property
    def seeks_echoes(self) -> bool:
        """Whether the draws hold waves that the fit may be missing."""
        return bool(self._echoes)

    @property
    def _share(self) -> float:
        return max(map(self.wave_share, self.apertures), default=0.0)

    def wave_share(self, aperture: Aperture) -> float:
        """Return the share of a panel's power that the fit's waves carry."""
        if self.fit is None:
            return 0.0
        in_waves = np.mean(np.abs(self.fit.parameters.wave_gains[aperture.span][aperture.window]) ** 2)
        diffuse = self.fit.state.variances.diffuse[self.elements.panel[aperture.span.start]]
        return float(in_waves / (in_waves + diffuse))

    def phase_known(self) -> Flags:
        """Return the (N,) elements whose phase the waves predict well enough for the fit to stay linear."""
        if self.fit is None:
            return np.zeros(self.elements.size, bool)
        variance = np.mean(np.abs(self.fit.deviations(self.rng, 16, diffuse=0)[1]) ** 2, axis=0)
        return variance < _PHASE_KNOWN * np.abs(self.fit.parameters.wave_gains) ** 2

    def best_states(self) -> States:
        assert self.fit is not None
        parameters = self.fit.parameters
        levels = np.array([len(cell) for cell in self.elements.cells])[self.elements.panel]
        return (best_pattern(parameters.offset, parameters.terms) % levels).astype(np.uint8)

    def left_db(self, draws: int = 8) -> float:
        """Return the expected shortfall of the best pattern, over channels drawn from the posterior."""
        assert self.fit is not None
        parameters = self.fit.parameters
        chosen = parameters.table.take(self.elements.places(self.best_states()))
        offsets, gains = self.fit.deviations(self.rng, draws)
        offsets, gains = offsets + parameters.offset, gains + parameters.gains
        best = [_strongest(o, g[:, None] * parameters.table) for o, g in zip(offsets, gains, strict=True)]
        return float(
            amplitude_to_db(np.abs(best).mean()) - amplitude_to_db(np.abs(offsets + gains @ chosen).mean())
        )

    def link(self) -> LinkModel:
        assert self.fit is not None
        return self.fit.link(self.unit, self.rng)

    def _readings(self, seen: list[Observation]) -> Readings:
        values = np.array([np.nan if one.field is None else one.field[self.user] for one in seen], complex)
        if not np.isfinite(values).all():
            values = db_to_amplitude(np.array([one.power_db[self.user] for one in seen]))
        if self.fit is not None and self.fit.linear.readings.coherent != np.iscomplexobj(values):
            self.fit, self._trial_rounds = None, 0
        if not self.unit or (self.fit is None and len(seen) <= FIRST_FIT):
            before, self.unit = self.unit, typical_amplitude(values)
            for scan in self.scans:
                scan.rescale(before / self.unit)
        values = values / self.unit
        # No pattern can be this far above a typical one, and such values would overflow the scan.
        values /= np.maximum(np.abs(values) / (100 * self.elements.size), 1)
        states: States = np.array([one.probe.states for one in seen])
        readings = Readings(states, values, np.arange(len(seen))[::-1] / max(len(seen), 64))
        return bounded(readings, 0 if self._from_wave else FIRST_FIT)

    def _extended(self, readings: Readings) -> FitState | None:
        """Return the fit's state with the new readings. Outliers come singly: many mean that it is wrong."""
        if self.fit is None:
            return None
        state = extend(self.fit, readings, self.rng)
        on_trial, self._trial_rounds = self._trial_rounds, max(self._trial_rounds - 1, 0)
        new = state.robust_weights[self.fit.state.count :]
        if np.sum(new < 0.5) <= len(new) / 2:
            return state
        if not on_trial:
            return replace(state, robust_weights=np.ones(state.count))
        self.fit, self._next_scan, self._from_wave, self._trial_rounds = self._before_trial, 0, False, 0
        return None if self.fit is None else extend(self.fit, readings, self.rng)

    def _scan(self, readings: Readings, insist: bool) -> None:
        """Look for a main wave. Start the fit if one is found, or if the scan is over."""
        count = len(readings.values)
        for scan in self.scans:
            scan.update(readings)
        over = self.fit is None and (insist or not self._worth_scanning(readings))
        # Refining is for a scan that has something to go on.
        scans = [scan for scan in self.scans if over or readings.noise_chance < 0.8 or scan.certainty > 0.3]
        found = (
            [one for scan in scans for one in find_candidates(scan, readings)] if count >= FIRST_FIT else []
        )
        self._candidates = sorted(found, key=lambda candidate: -candidate.log_odds)
        if over:
            self.fit = refine(start_from_strongest(self.elements, readings, self.rng), readings, self.rng, 3)
        best = self._candidates[0] if found else None
        if best and (
            (best.log_odds > _LOCK_LOG_ODDS and best.tested) or (over and best.log_odds > _LAST_LOG_ODDS)
        ):
            before, self._candidates = self.fit, []
            start, unbounded = best.start(self.elements, readings), replace(readings, least_surface_power=0)
            if not (before and best.is_among(before.parameters)) and self._challenge(start, unbounded):
                self._before_trial, self._trial_rounds, self._from_wave = before, _TRIAL_ROUNDS, True
        if self.locked:
            self._candidates = []
        self._next_scan = count * _SCAN_GROWTH if all(scan.no_wave < 0.9 for scan in self.scans) else np.inf

    def _worth_scanning(self, readings: Readings) -> bool:
        count, noisy = len(readings.values), self.in_noise
        if readings.coherent and not noisy and count >= FIRST_FIT:
            return False  # the fit is linear, and finds waves by itself
        if any(scan.certainty > _CERTAIN and scan.tested for scan in self.scans):
            return False
        return any(scan.no_wave < _NO_WAVE and count < _scan_length(scan, noisy) for scan in self.scans)

    def _candidate_chances(self) -> Reals:
        """Return the probabilities of the candidates; what is missing from 1 is that of none."""
        discount = np.dot(
            _CANDIDATE_DISCOUNTS, (1, max((scan.weak_chance for scan in self.scans), default=0))
        )
        log_odds = np.array([0] + [one.log_odds - discount for one in self._candidates])
        odds = np.exp(log_odds - log_odds.max())
        return odds[1:] / odds.sum()

    def _scan_scores(self) -> Reals:
        """Return (N, S) scores: a beam for each candidate, as strong as it is likely, and the scan's."""
        chances, gains = self._candidate_chances(), np.zeros(self.elements.size, complex)
        scores = 1e-3 * self.rng.normal(size=self._table.shape)
        for scan in self.scans if self.readings is not None else ():
            probe = scan.probe_gains()
            gains[scan.aperture.span][scan.aperture.window] = probe / (np.abs(probe).mean() + 1e-300)
        scores += np.sqrt(max(1 - chances.sum(), 0)) * _scores(gains[:, None] * self._table, 1)
        for candidate, chance in zip(self._candidates, chances, strict=True):
            if chance > 1e-3:
                gains = np.zeros(self.elements.size, complex)
                gains[candidate.aperture.span] = candidate.gains
                phase = np.angle(candidate.offset) + self.rng.normal(scale=0.5)
                scores += np.sqrt(chance) * _scores(gains[:, None] * self._table, np.exp(1j * phase))
        if self.fit is not None:
            self._candidates = []
        return scores

    def _random_start(self, readings: Readings) -> FitState:
        power, size = surface_power(readings.values), self.elements.size
        draw = self.rng.normal(size=2 * size + 2).view(complex) * np.sqrt(power / size / 2)
        parameters = Parameters.start(self.elements, draw[0] + np.sqrt(1 - power), draw[1:])
        variances = Variances(np.full(len(self.elements.sizes), power / size), noise=0.02 * power)
        return FitState.start(parameters, variances, len(readings.values), 0.1 * power)

    def _may_be_stuck(self, readings: Readings) -> bool:
        """Return whether the fit leaves so much unexplained that it may sit in a false minimum."""
        if readings.coherent or self.elements.parked is not None:
            return False
        link = self.link()
        return link.prediction_variance + link.noise_power > _STUCK_SHARE * link.steerable_power

    def _challenge(self, state: FitState, readings: Readings) -> bool:
        """Fit a rival from `state`, and keep it if its evidence is the greater."""
        rival = refine(state, readings, self.rng, rounds=4, steps=2)
        if self.fit is None or rival.log_evidence > self.fit.log_evidence:
            self.fit = rival
        return self.fit is rival

    def _add_waves(self, fit: Fit, readings: Readings) -> None:
        """Add the echo that the readings call for, and keep those that they only hint at for the probes."""
        self._echoes = []
        for aperture in self.apertures:
            echoes = find_echoes(fit, aperture)
            if echoes and (state := echoes.added_to(fit)):
                self.fit = fit = refine(state, readings, self.rng, rounds=3)
                echoes = find_echoes(fit, aperture)
            if echoes and (self.wave_share(aperture) > _ECHO_SHARE or len(readings.values) < _ECHO_READINGS):
                self._echoes.append(echoes)


def _scan_length(scan: BeamScan, noisy: bool) -> float:
    """Return the number of readings up to which a scan chooses the patterns."""
    size = len(scan.aperture.window)
    if noisy:
        return _NOISY_SCAN * size
    return min(_QUIET_SCAN[scan.no_wave < _WAVE_NEAR], size / 4)


def _strongest(offset: complex, terms: Complexes) -> complex:
    """Return the field of the best pattern, to about 0.01 dB, from a coarse sweep of its phase."""
    by_state = np.ascontiguousarray(terms.T)
    reach = _PHASES.view(float).reshape(-1, 2) @ by_state.view(float).reshape(-1, 2).T
    reach = reach.reshape(-1, *by_state.shape)
    best = np.argmax(reach.max(axis=1).sum(axis=1) + (offset * _PHASES.conj()).real)
    return complex(offset + terms[np.arange(len(terms)), reach[best].argmax(axis=0)].sum())


def _scores(terms: Complexes, along: complex) -> Reals:
    """Return (N, S) how far each term reaches along a direction of the complex plane, at unit RMS."""
    scores = (terms * np.conj(along)).real
    scores -= scores.mean(axis=1, keepdims=True)
    return scores / (np.sqrt(np.mean(scores**2)) + 1e-300)
