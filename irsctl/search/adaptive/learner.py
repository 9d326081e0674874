"""What the readings so far say of one user's link, and which pattern would tell most next."""

from dataclasses import replace

import numpy as np

from irsctl.search.adaptive.aperture import Aperture
from irsctl.search.adaptive.echoes import with_another_wave
from irsctl.search.adaptive.line_of_sight import LosCandidate, find_leads
from irsctl.search.protocol import Observation
from irsctl.solvers.discrete import best_pattern
from irsctl_calibration.fit.inference import Fit, extend, refine, start_from_strongest
from irsctl_calibration.fit.link_fit import find_mode
from irsctl_calibration.fit.parameters import Elements, Parameters
from irsctl_calibration.fit.readings import Readings, bounded, surface_power, typical_amplitude
from irsctl_calibration.fit.state import FitState, Variances
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Complexes, Flags, Reals, States

FIRST_FIT = 10  # readings; those before it are of random patterns
_LAST_SCAN = 200
_SCAN_GROWTH = (1.12, 1.3)  # of the readings from one scan to the next: up to _EAGER_SCANS, and after
_EAGER_SCANS = 40
_LOCK_LOG_ODDS = 7.0
_LEAD_DISCOUNT = 1.0  # of a lead's log odds, when sharing out the readings
_TRIAL_ROUNDS = 2  # in which a new wave may still be refuted
_LOCKED_SHARE = 0.4  # of a panel's power, in waves
_FORESEEN_DOUBT = 0.4  # of a gain's power
_FEW_ELEMENTS = 40  # up to here a fit is cheap and may sit in a wrong minimum, so it gets rivals
_FIRST_REFIT, _REFIT_GROWTH = 2.5, 1.3  # readings per element; growth from one to the next
_STUCK_SHARE = 0.04  # of the power, in uncertainty or put down to noise
# Width of a draw against the posterior's. Early patterns stay close to the best, where phases are known.
_OWN_WIDTHS = (0.08, 0.7)
_WAVE_WIDTH = 0.7
_DRAWS_AT_ONCE = 24


class Learner:
    def __init__(
        self, elements: Elements, apertures: list[Aperture], user: int, rng: np.random.Generator
    ) -> None:
        self.elements, self.apertures, self.user, self.rng = elements, apertures, user, rng
        self.fit: Fit | None = None
        self.unit = 1.0  # amplitude that the fit counts as 1
        self._leads: list[LosCandidate] = []
        self._next_scan: float = FIRST_FIT
        self._draws: list[tuple[complex, Complexes]] = []  # of the present fit, not yet used
        self._next_echo = 0.0
        self._next_refit = _FIRST_REFIT * elements.size
        self._from_lead = False  # the fit began as a lead
        self._trial_rounds = 0
        self._before_trial: Fit | None = None
        self._table = elements.table(elements.declared)

    def update(self, seen: list[Observation], *, insist: bool) -> None:
        """Take in all the readings so far. Unless it must `insist`, it fits only once it has found a wave."""
        readings, self._draws = self._readings(seen), []
        state = self._extended(readings)
        self._leads = self._leads if len(seen) < self._next_scan and not self.locked else self._scan(readings)
        if state is not None:
            self.fit = refine(state, readings, self.rng, rounds=2)
        elif insist or readings.coherent:
            start = start_from_strongest(self.elements, readings, self.rng)
            self.fit = refine(start, readings, self.rng, rounds=3)
        if self._leads and self._leads[0].log_odds > _LOCK_LOG_ODDS and self._leads[0].tested:
            before = self.fit
            if self._challenge(self._belief_in(self._leads[0], readings), readings):
                self._before_trial, self._trial_rounds, self._from_lead = before, _TRIAL_ROUNDS, True
            self._leads = []
        if self.fit is not None and self.elements.size <= _FEW_ELEMENTS:
            self._challenge(self._fresh_belief(readings), readings)
        elif self.fit is not None and len(seen) >= self._next_refit and self._may_be_stuck(readings):
            self._next_refit = _REFIT_GROWTH * len(seen)
            self._challenge(find_mode(self.elements, readings, self.rng, 1)[0], readings)
        if self.fit is not None and len(seen) >= self._next_echo:
            self._add_waves(self.fit, readings)

    def state_scores(self, *, any_phase: bool = False) -> Reals:
        """(N, S) how much each state adds to the amplitude, in a channel drawn from what is plausible.

        The draw is narrower than the posterior, so that the reading is strong and its phase known.
        """
        if self.fit is None or (self._leads and self.rng.random() < self._lead_chances().sum()):
            return self._pull_of_leads()
        parameters = self.fit.parameters
        if not self._draws:
            width = float(np.interp(self.maturity, (0, 1), _OWN_WIDTHS))
            count = int(np.clip(len(self.fit.state.robust_weights) / 12, 2, _DRAWS_AT_ONCE))
            draws = self.fit.deviations(self.rng, count, width, _WAVE_WIDTH if parameters.waves else width)
            self._draws = list(zip(*draws, strict=True))
        offset, gains = self._draws.pop()
        terms = (parameters.gains + gains)[:, None] * parameters.table
        if any_phase:
            return _pull(terms, np.exp(2j * np.pi * self.rng.random()))
        return _pull(terms, _strongest(parameters.offset + offset, terms))

    @property
    def maturity(self) -> float:
        """From 0 to 1, as the readings come to match the elements in number."""
        return 0.0 if self.fit is None else min(len(self.fit.state.robust_weights) / self.elements.size, 1.0)

    @property
    def locked(self) -> bool:
        """Whether waves carry much of the power of some panel."""
        return any(self.wave_share(aperture) > _LOCKED_SHARE for aperture in self.apertures)

    def wave_share(self, aperture: Aperture) -> float:
        if self.fit is None:
            return 0.0
        parameters = self.fit.parameters
        in_waves = np.mean(np.abs(parameters.wave_gains)[aperture.span][aperture.window] ** 2)
        return float(
            in_waves / (in_waves + self.fit.state.variances.diffuse[self.elements.panel[aperture.span.start]])
        )

    def phase_known(self) -> Flags:
        """(N,) elements whose phase the waves foretell well enough for the fit to stay linear."""
        if self.fit is None:
            return np.zeros(self.elements.size, bool)
        parameters = self.fit.parameters
        uncertainty = np.mean(np.abs(self.fit.deviations(self.rng, 16, diffuse=0)[1]) ** 2, axis=0)
        return uncertainty < _FORESEEN_DOUBT * np.abs(parameters.wave_gains) ** 2

    def best_states(self) -> States:
        assert self.fit is not None
        parameters = self.fit.parameters
        levels = np.array([len(cell) for cell in self.elements.cells])[self.elements.panel]
        return (best_pattern(parameters.offset, parameters.terms) % levels).astype(np.uint8)

    def left_db(self, draws: int = 8) -> float:
        """Expected shortfall of the model's best pattern, over channels drawn from the posterior."""
        assert self.fit is not None
        parameters = self.fit.parameters
        chosen = parameters.table.take(self.elements.places(self.best_states()))
        offsets, gains = self.fit.deviations(self.rng, draws)
        offsets, gains = offsets + parameters.offset, gains + parameters.gains
        best = [
            abs(_strongest(o, g[:, None] * parameters.table)) for o, g in zip(offsets, gains, strict=True)
        ]
        return float(
            20 * np.log10((np.mean(best) + 1e-30) / (np.abs(offsets + gains @ chosen).mean() + 1e-30))
        )

    def link(self) -> LinkModel:
        assert self.fit is not None
        return self.fit.link(self.unit, self.rng)

    def _readings(self, seen: list[Observation]) -> Readings:
        values = np.array([np.nan if one.field is None else one.field[self.user] for one in seen], complex)
        if not np.isfinite(values).all():
            values = 10 ** (np.array([one.power_db[self.user] for one in seen]) / 20)
        if self.fit is not None and self.fit.linear.readings.coherent != np.iscomplexobj(values):
            self.fit, self._trial_rounds = None, 0
        if self.fit is None:
            self.unit = typical_amplitude(values)
        values = values / self.unit
        # No pattern can be this far above a typical one, and such values would overflow the scan.
        values /= np.maximum(np.abs(values) / (100 * self.elements.size), 1)
        states: States = np.array([one.probe.states for one in seen])
        readings = Readings(states, values, np.arange(len(seen))[::-1] / max(len(seen), 64))
        return bounded(readings, 0 if self._from_lead else FIRST_FIT)

    def _extended(self, readings: Readings) -> FitState | None:
        """The state, with the new readings in it. Outliers come singly: many mean that the fit is wrong."""
        if self.fit is None:
            return None
        state = extend(self.fit, readings, self.rng)
        on_trial, self._trial_rounds = self._trial_rounds, max(self._trial_rounds - 1, 0)
        new = state.robust_weights[len(self.fit.state.robust_weights) :]
        if np.sum(new < 0.5) <= len(new) / 2:
            return state
        if not on_trial:
            return replace(state, robust_weights=np.ones_like(state.robust_weights))
        self.fit, self._next_scan, self._from_lead, self._trial_rounds = self._before_trial, 0, False, 0
        return None if self.fit is None else extend(self.fit, readings, self.rng)

    def _scan(self, readings: Readings) -> list[LosCandidate]:
        count = len(readings.values)
        if self.locked or readings.coherent or count > _LAST_SCAN:
            return []
        self._next_scan = max(count + 2, count * _SCAN_GROWTH[count >= _EAGER_SCANS])
        swings = self._table.take(self.elements.places(readings.states)) * (self.elements.weight > 0)
        leads = [
            lead
            for aperture in self.apertures
            for lead in find_leads(
                aperture, swings[:, aperture.span][:, aperture.window], np.abs(readings.values)
            )
        ]
        return sorted(leads, key=lambda lead: -lead.log_odds)

    def _lead_chances(self) -> Reals:
        """Probabilities of the leads, and what is missing from 1 is that of none."""
        log_odds = np.array([0] + [lead.log_odds - _LEAD_DISCOUNT for lead in self._leads])
        odds = np.exp(log_odds - log_odds.max())
        return odds[1:] / odds.sum()

    def _pull_of_leads(self) -> Reals:
        """One beam for each lead, as strong as it is likely, so that a single reading tests them all."""
        chances = self._lead_chances()
        noise = self.rng.normal(size=self._table.shape)
        pull = np.sqrt(max(1 - chances.sum(), 1e-4)) * noise
        for lead, chance in zip(self._leads, chances, strict=True):
            gains = np.zeros(self.elements.size, complex)
            gains[lead.aperture.span] = lead.gains
            phase = np.angle(lead.offset) + self.rng.normal(scale=0.5)
            pull += np.sqrt(chance) * _pull(gains[:, None] * self._table, np.exp(1j * phase))
        if self.fit is not None:
            self._leads = []
        return pull

    def _belief_in(self, lead: LosCandidate, readings: Readings) -> FitState:
        wave = lead.aperture.wave(lead.coefficients, complex(lead.strength))
        parameters = Parameters.start(self.elements, lead.offset).with_wave(*wave)
        own = np.full(len(self.elements.sizes), 0.15 * lead.strength**2 + 1e-12)
        scales = Variances(own, noise=max(0.1 * lead.misfit, 1e-6))
        return FitState.start(parameters, scales, len(readings.values), lead.misfit)

    def _fresh_belief(self, readings: Readings) -> FitState:
        power, size = surface_power(readings.values), self.elements.size
        draw = self.rng.normal(size=2 * size + 2).view(complex) * np.sqrt(power / size / 2)
        parameters = Parameters.start(self.elements, draw[0] + np.sqrt(1 - power), draw[1:])
        scales = Variances(np.full(len(self.elements.sizes), power / size), noise=0.02 * power)
        return FitState.start(parameters, scales, len(readings.values), 0.1 * power)

    def _may_be_stuck(self, readings: Readings) -> bool:
        """Whether the fit leaves so much unexplained that it may sit in a false minimum."""
        if readings.coherent or self.elements.parked is not None:
            return False
        link = self.link()
        return link.prediction_variance + link.noise_power > _STUCK_SHARE * (
            link.state_variance @ np.abs(link.gains) ** 2
        )

    def _challenge(self, state: FitState, readings: Readings) -> bool:
        """Fit a rival, and keep it if the readings favour it."""
        rival = refine(state, readings, self.rng, rounds=4, steps=2)
        if self.fit is None or rival.log_evidence > self.fit.log_evidence:
            self.fit = rival
        return self.fit is rival

    def _add_waves(self, fit: Fit, readings: Readings) -> None:
        self._next_echo = 1.1 * len(readings.values)
        for aperture in self.apertures:
            if (state := with_another_wave(fit, aperture)) is not None:
                self.fit = fit = refine(state, readings, self.rng, rounds=3)
                self._next_echo = 0


def _strongest(offset: complex, terms: Complexes) -> complex:
    return offset + terms[np.arange(len(terms)), best_pattern(offset, terms)].sum()


def _pull(terms: Complexes, along: complex) -> Reals:
    pull = (terms * np.conj(along)).real
    pull -= pull.mean(axis=1, keepdims=True)
    return pull / (np.sqrt(np.mean(pull**2)) + 1e-300)
