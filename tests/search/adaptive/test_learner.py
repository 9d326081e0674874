"""The scan, the echoes and the learner, against brute force and against rooms whose truth is known."""

from dataclasses import replace

import numpy as np
import pytest

from irsctl.channel.fading import complex_normal
from irsctl.search.adaptive.aperture import apertures_of
from irsctl.search.adaptive.beam_scan import BeamScan
from irsctl.search.adaptive.echoes import find_echoes
from irsctl.search.adaptive.learner import Learner, _strongest
from irsctl.search.adaptive.line_of_sight import find_candidates
from irsctl.search.protocol import Observation, Panel, Probe
from irsctl.sim.scenes import Conditions, Scene
from irsctl.solvers.discrete import best_pattern
from irsctl_calibration.fit.inference import refine
from irsctl_calibration.fit.parameters import Elements, Parameters
from irsctl_calibration.fit.readings import Readings
from irsctl_calibration.fit.state import FitState, Variances
from irsctl_units.decibels import amplitude_to_db

CELL, SIZE = 1j ** np.arange(4), 80
(APERTURE,) = apertures_of((Panel(8, 10, CELL),))
ELEMENTS = Elements((CELL,), (SIZE,), np.ones(SIZE))
TABLE = ELEMENTS.table(ELEMENTS.declared)


def likeness(one, other):
    return abs(np.vdot(one, other)) ** 2 / np.vdot(one, one).real / np.vdot(other, other).real


def random_wave(rng):
    """Return the coefficients and the gains, of unit power, of a wave off the scan's grid."""
    coefficients = np.zeros(APERTURE.shapes.shape[1])
    coefficients[:5] = *rng.uniform(-8, 8, 2), -0.8, 0, -1.1
    return coefficients, np.exp(APERTURE.shapes @ coefficients) / SIZE**0.5


def random_readings(rng, count, gains, direct=0.0, coherent=False):
    states = rng.integers(4, size=(count, SIZE), dtype=np.uint8)
    fields = direct + CELL[states] @ gains + 0.1 * complex_normal(rng, (count,))
    return Readings(states, fields if coherent else np.abs(fields), np.zeros(count))


def scanned(readings, rng):
    scan = BeamScan(APERTURE, TABLE, rng)
    scan.update(readings)
    return scan


def test_the_scans_transforms_are_the_sums_over_its_waves():
    rng = np.random.default_rng(0)
    scan, fronts = BeamScan(APERTURE, TABLE, rng), APERTURE.wavefronts[0]
    waves = np.exp((fronts[:, None] + APERTURE.slopes(APERTURE.shape)) @ APERTURE.shapes.T)
    waves /= np.linalg.norm(waves, axis=-1, keepdims=True)
    reflections, amplitudes = CELL[rng.integers(4, size=SIZE)], complex_normal(rng, waves.shape[:2])
    fields = scan._fields(reflections)
    assert np.abs(fields) == pytest.approx(np.abs(waves @ reflections), abs=1e-3)  # each has its own phase
    assert scan._sum_of_waves(amplitudes) @ reflections == pytest.approx(
        np.sum(amplitudes * fields), abs=0.01
    )


@pytest.mark.parametrize("direct", [0, 2])
def test_the_scan_finds_a_wave_and_its_candidate_is_refined_off_the_grid(direct):
    rng, found = np.random.default_rng(0), []
    for _ in range(5):
        gains = random_wave(rng)[1]
        readings = random_readings(rng, 60, gains / np.hypot(1, direct), direct / np.hypot(1, direct))
        scan = scanned(readings, rng)
        best = find_candidates(scan, readings)[0]
        found.append([scan.certainty, likeness(best.gains, gains), best.log_odds / 20])
    assert (np.median(found, axis=0) > [0.9, 0.98, 1]).all()


def test_the_scan_finds_no_wave_in_rich_scattering():
    rng, found = np.random.default_rng(0), []
    for _ in range(5):
        readings = random_readings(rng, 60, complex_normal(rng, (SIZE,)) / SIZE**0.5)
        scan = scanned(readings, rng)
        found.append([scan.certainty, find_candidates(scan, readings)[0].log_odds])
    assert (np.median(found, axis=0) < [0.3, 1]).all()


def test_a_change_of_unit_leaves_the_scan_as_it_would_have_been():
    rng = np.random.default_rng(0)
    readings = replace(random_readings(rng, 12, random_wave(rng)[1]), values=np.linspace(0.1, 3, 12))
    scan = scanned(replace(readings, values=readings.values / 1.2), rng)
    scan.rescale(1.2)
    scan.update(readings)
    assert np.abs(scan._posterior - scanned(readings, rng)._posterior).sum() < 1e-3


def test_a_shaped_probe_lights_more_of_the_probability_than_the_beams_that_it_starts_from():
    rng = np.random.default_rng(0)

    def heard(probe):
        scan = scanned(random_readings(rng, 4, complex_normal(rng, (SIZE,)) / SIZE**0.5), rng)
        pattern = CELL[(probe(scan)[:, None] * TABLE).real.argmax(axis=1)]
        return np.sum(scan._posterior, where=np.abs(scan._fields(pattern)) ** 2 > 6)

    shaped, plain = ([heard(probe) for _ in range(30)] for probe in (BeamScan.probe_gains, plain_probe))
    assert np.median(shaped) > 1.1 * np.median(plain)


def plain_probe(scan):
    return scan._likely_beams(1.0)


def fit_of_one_wave(rng, echo):
    """Return a fit to complex readings that holds the main wave only, and the true echo."""
    (coefficients, main), other = random_wave(rng), 1j * random_wave(rng)[1]
    readings = random_readings(rng, 40, main + echo * other, coherent=True)
    parameters = Parameters.start(ELEMENTS, 0).with_wave(*APERTURE.wave(coefficients, SIZE**-0.5 + 0j))
    return refine(
        FitState.start(parameters, Variances(np.array([0.2 / SIZE])), 40, 0), readings, rng, 4
    ), other


def test_an_echo_is_added_where_there_is_one_and_seldom_elsewhere():
    rng, found, false = np.random.default_rng(0), [], []
    for _ in range(9):
        fit, echo = fit_of_one_wave(rng, 0.5)
        state = find_echoes(fit, APERTURE).added_to(fit)
        if state is not None:
            assert state.parameters.gains == pytest.approx(fit.parameters.gains)
            added = state.parameters.wave_gains - fit.parameters.wave_gains
            found.append(likeness(added, echo) > 0.5 and abs(np.angle(np.vdot(added, echo))) < 0.4)
        fit = fit_of_one_wave(rng, 0)[0]
        false.append(find_echoes(fit, APERTURE).added_to(fit) is not None)
    assert (sum(found) >= 5, sum(false) <= 2) == (True, True)


def test_the_coarse_sweep_reaches_the_exact_optimum():
    rng = np.random.default_rng(0)
    for offset in 5 * complex_normal(rng, (10,)):
        terms = complex_normal(rng, (SIZE, 1)) * TABLE
        exact = offset + terms[np.arange(SIZE), best_pattern(offset, terms)].sum()
        assert amplitude_to_db(_strongest(offset, terms) / exact) == pytest.approx(0, abs=0.05)


def test_the_expected_loss_is_the_true_one_where_the_posterior_is_exact():
    rng, losses = np.random.default_rng(0), []
    for seed in range(16):
        scene = Scene(Conditions("rich", (8, 10), bits=2, coherent=True), seed)
        learner = Learner(ELEMENTS, [], 0, rng)
        seen = [scene.observe(Probe(scene.rig.random_states(rng))) for _ in range(40)]
        for _ in range(2):
            learner.update(seen, insist=True)
        losses.append([learner.left_db(16), scene.shortfall_db(learner.best_states())])
    expected, true = np.mean(losses, axis=0)
    assert expected == pytest.approx(true, rel=0.25)


def test_a_draw_aims_the_pattern_with_the_direct_path():
    rng = np.random.default_rng(0)
    gains, learner = complex_normal(rng, (SIZE,)), Learner(ELEMENTS, [], 0, rng)
    states = rng.integers(4, size=(120, SIZE), dtype=np.uint8)
    fields = 60j + CELL[states] @ gains
    seen = [
        Observation(Probe(s), amplitude_to_db(f), f) for s, f in zip(states, fields[:, None], strict=True)
    ]
    learner.update(seen, insist=True)
    terms = gains[:, None] * CELL
    reached, best = (
        abs(60j + terms[np.arange(SIZE), pattern].sum())
        for pattern in (learner.state_scores().argmax(axis=1), best_pattern(60j, terms))
    )
    assert reached > 0.98 * best
