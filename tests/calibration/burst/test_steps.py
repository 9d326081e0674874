"""Each step of the decoder against a closed form or brute force."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import hadamard

from irsctl.channel.fading import complex_normal
from irsctl.sim.scenes import uneven_cell
from irsctl_calibration.burst.carrier import Baseband, carrier_candidates, mixed_down, phasors
from irsctl_calibration.burst.clock import best_stretch, slot_edges
from irsctl_calibration.burst.gains import factored
from irsctl_calibration.burst.panels import joined, regrouped
from irsctl_calibration.burst.phase import pilot_phase, smoothed_without_own, tracked
from irsctl_calibration.burst.start import find_start
from irsctl_calibration.burst.walsh import cell_contrasts, design_of, walsh_transform
from irsctl_calibration.cells.cell import ideal_reflection
from irsctl_calibration.model.link import LinkModel
from irsctl_firmware_proto.cycle import burst_cycle


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def link_of(rng, size, bits=1):
    gains = complex_normal(rng, (size,))
    return LinkModel(2 - 1j, gains, (uneven_cell(bits),), (size,), np.full(size, 1e-6), 0.0)


def cycle_fields(link, bits=1):
    return link.field(burst_cycle(len(link.gains), bits).states())


@pytest.mark.parametrize("order", [128, 256])
def test_the_fast_transform_is_the_hadamard_matrix(rng, order):
    values = complex_normal(rng, (order,))
    assert walsh_transform(values) == pytest.approx(hadamard(order) @ values)


@pytest.mark.parametrize(("size", "bits"), [(1, 1), (70, 1), (64, 2)])
def test_the_design_gives_the_cycles_fields_and_inverts_them(rng, size, bits):
    link, design = link_of(rng, size, bits), design_of(burst_cycle(size, bits))
    coefficients = np.outer(link.gains, cell_contrasts(link.cells[0]))
    mean, found, unused = design.fitted(cycle_fields(link, bits))
    assert mean == pytest.approx(link.direct + link.terms.mean(axis=1).sum())
    assert found == pytest.approx(coefficients)
    assert np.abs(unused).max() < 1e-12
    assert mean + design.fields(coefficients) == pytest.approx(cycle_fields(link, bits))


@pytest.mark.parametrize("bits", [1, 2])
def test_the_start_scores_peak_at_the_true_start(rng, bits):
    fields = cycle_fields(link_of(rng, 64, bits), bits)
    scores = design_of(burst_cycle(64, bits)).start_scores(np.roll(fields - fields.mean(), -37), 64)
    assert scores.argmax() == 37


def test_the_smoother_equals_a_dense_solve_with_each_entry_left_out(rng):
    values, weights, window = rng.normal(size=30), rng.uniform(0, 2, 30), 2.5
    steps = np.diff(np.eye(30), axis=0)
    expected = [
        np.linalg.solve(np.diag(left) + window**2 * steps.T @ steps, left * values)[index]
        for index, left in enumerate(weights * (1 - np.eye(30)))
    ]
    assert smoothed_without_own(weights * values, weights, window) == pytest.approx(expected)


def test_the_tracked_phase_has_the_error_of_the_kalman_smoother(rng):
    step, noise = 1e-5, 1e-3  # variances in rad^2
    true = np.cumsum(rng.normal(0, np.sqrt(step), 4000))
    expected = np.exp(2j * np.pi * rng.random(4000))
    fields = expected * np.exp(1j * true) + np.sqrt(2 * noise) * complex_normal(rng, (4000,))
    phase_rad = np.zeros(4000)
    for _ in range(3):
        phase_rad = tracked(fields * np.exp(-1j * phase_rad), expected, phase_rad, None).phase_rad
    assert np.mean((phase_rad - true) ** 2) == pytest.approx(np.sqrt(step * noise) / 2, rel=0.35)


@pytest.mark.parametrize("alias", [-2, 1])
def test_the_start_resolves_a_frequency_that_the_pilots_leave_open(rng, alias):
    true = 2 * np.pi * alias / 20 * np.arange(400)
    fields = np.resize(np.roll(cycle_fields(link_of(rng, 64)), -37), 400) * np.exp(1j * true)
    start, phase_rad = find_start(design_of(burst_cycle(64, 1)), fields, np.zeros(400))
    assert (start, phase_rad) == (37, pytest.approx(true))


def test_the_best_stretch_is_that_of_brute_force(rng):
    for scores in rng.normal(size=(20, 25)):
        best = max(scores[start:stop].sum() for stop in range(26) for start in range(stop + 1))
        assert scores[best_stretch(scores)].sum() == pytest.approx(best)


def test_means_between_fractional_edges():
    means = Baseband(np.array([1, 3, 5, 9], complex), 1.0, 0.0).means(np.array([0.5, 2.0, 3.25, 4.0]))
    assert means == pytest.approx([(0.5 + 3) / 1.5, (5 + 9 / 4) / 1.25, 9])


@pytest.mark.parametrize("clock_error", [-0.015, 0.0, 0.004])
def test_the_clock_gives_the_edges_of_the_slots(rng, clock_error):
    period, first = 12 * (1 + clock_error), 4.3
    fine = 20 + complex_normal(rng, (900,))[((np.arange(100_000) / 10 + 0.05 - first) // period).astype(int)]
    edges = slot_edges(Baseband(fine.reshape(-1, 10).mean(axis=1), 12.0, 0.0), 1.0, 160)
    assert len(edges) > 800
    assert np.abs(((edges - first) / period + 0.5) % 1 - 0.5).max() < 0.05


@pytest.mark.parametrize("direct", [0, 10])
def test_the_carrier_is_found_with_or_without_a_line(rng, direct):
    samples = np.repeat(direct + complex_normal(rng, (2000,)), 50) * phasors(-0.2468, 100_000)
    coarse_hz = next(carrier_candidates(samples.astype(np.complex64), 5e5, 1e-4))
    assert mixed_down(samples, 5e5, 1e-4, coarse_hz).carrier_hz == pytest.approx(-123_400, abs=100)


def test_the_pilots_follow_a_chirp(rng):
    fields = np.resize(cycle_fields(link_of(rng, 64)), 8000)
    fields[::5] = np.resize([5, -5j, 5j, 3], 1600)
    times_s = 1e-4 * np.arange(8000)
    true = 2 * np.pi * (130 * times_s - 150 * times_s**2 / 2)
    found = pilot_phase(fields * np.exp(1j * true) + 4 * complex_normal(rng, (8000,)), 1e-4)
    assert abs(np.mean(np.exp(1j * (found - true)))) > 0.97


def test_gains_are_shrunk_as_by_the_wiener_filter_in_each_part(rng):
    true, noise = complex_normal(rng, (40_000,)), np.array([0.05, 2.0])
    measured = true + rng.normal(size=(40_000, 2)) @ (np.sqrt(noise) * [1, 1j])
    found = factored(measured[:, None], noise, np.ones(1, complex))
    shrinkage = 0.5 / (0.5 + noise)
    assert found.gains.real == pytest.approx(shrinkage[0] * measured.real, rel=0.03)
    assert found.gains.imag == pytest.approx(shrinkage[1] * measured.imag, rel=0.03)
    assert found.variance == pytest.approx(shrinkage @ noise, rel=0.03)
    assert found.ratio == pytest.approx(np.mean(1 + 0.5 / noise), rel=0.03)


@pytest.mark.parametrize(
    "order", [[0, 1, 2, 3], [0, 3, 2, 1], [0, 1, 3, 2]], ids=["plain", "conjugate", "Gray"]
)
def test_an_undeclared_cell_is_found(rng, order):
    true = np.outer(complex_normal(rng, (200,)), cell_contrasts(uneven_cell(2)[order]))
    noisy = true + 0.01 * complex_normal(rng, true.shape)
    found = factored(noisy, np.full(2, 5e-5), cell_contrasts(ideal_reflection(4)))
    assert np.outer(found.gains, found.contrasts) == pytest.approx(true, abs=0.05)


def test_regrouping_sums_ganged_gains_and_their_variances(rng):
    link, controls = link_of(rng, 6), np.array([2, 0, 0, 1, 2, 1])
    found, states = regrouped(link, controls, 3), np.array([1, 0, 1])
    assert found.field(states) == pytest.approx(link.field(states[controls]))
    assert found.prediction_variance == pytest.approx(link.prediction_variance)
    unused = regrouped(link, np.array([0, 1, 2, 3, 4, -1]), 5)
    both = link.field(np.array([[0, 1, 0, 1, 1, 0], [0, 1, 0, 1, 1, 1]]))
    assert unused.field(np.array([0, 1, 0, 1, 1])) == pytest.approx(both.mean())


def test_joining_two_surfaces_restores_their_relative_phase(rng):
    first, second = link_of(rng, 5), replace(link_of(rng, 4, 2), direct=0j)
    held = [np.array([0, 1, 1, 0, 1]), np.array([3, 0, 2, 1])]
    turn = np.exp(2j)
    heard = [
        replace(first, direct=first.direct + second.field(held[1])),
        replace(second, direct=turn * first.field(held[0]), gains=turn * second.gains),
    ]
    states = np.column_stack([rng.integers(2, size=(20, 5)), rng.integers(4, size=(20, 4))])
    true = first.field(states[:, :5]) + second.field(states[:, 5:])
    assert np.abs(joined(heard, held).field(states)) == pytest.approx(np.abs(true))
