from itertools import product

import numpy as np
import pytest
from scipy.optimize import check_grad, minimize

import irsctl
from irsctl.channel.fading import complex_normal
from irsctl.solvers.slot import joint
from irsctl.solvers.slot.alternating import precoder_step, reflection_quadratic
from irsctl.solvers.slot.problem import Downlink
from irsctl.solvers.slot.reflection_steps import Quadratic, factored_dual, full_dual, relaxed_optimum
from irsctl.solvers.slot.sum_rate import BASELINES, METHODS, _unit_link, precode
from irsctl.solvers.water_filling import water_fill

OPTIMISERS = ("auto", "ao", "ucmo", "sdp")
LOSSY = np.array([0.9, 0.55, 0.7, 0.85]) * np.exp(1j * np.radians([0, 65, 160, 235]))


def hops(elements=20, antennas=3, users=2, seed=0):
    rng = np.random.default_rng(seed)
    return [
        complex_normal(rng, shape) for shape in ((elements, antennas), (users, elements), (users, antennas))
    ]


def unit_link(noise=1.0, **sizes):
    link = Downlink.from_hops(*hops(**sizes), noise=noise, weights=np.arange(sizes.get("users", 2)) + 1)
    return _unit_link(link, link.weights > 0, None)


def rate_by_hand(G, Hr, Hd, solution, noise=1.0, weights=1.0):
    powers = np.abs((Hd + Hr @ np.diag(solution.reflection) @ G) @ solution.precoder) ** 2
    signal = np.diag(powers)
    return np.sum(weights * np.log2(1 + signal / (powers.sum(axis=1) - signal + noise)))


@pytest.mark.parametrize("noise", [1e3, 1, 1e-4])
@pytest.mark.parametrize("method", METHODS)
def test_a_solution_is_feasible_has_its_stated_rate_and_never_fell(method, noise):
    channels, weights = hops(), np.array([1, 2.5])
    found = irsctl.solve(*channels, power=2, noise=noise, weights=weights, method=method, starts=1)
    assert np.linalg.norm(found.precoder) ** 2 == pytest.approx(2)
    assert np.abs(found.reflection) == pytest.approx(float(method != "no-surface"))
    assert found.rate == pytest.approx(rate_by_hand(*channels, found, noise, weights))
    assert found.history[-1] == pytest.approx(found.rate, rel=1e-6)
    assert np.all(np.diff(found.history) >= 0)


@pytest.mark.parametrize("method", OPTIMISERS)
def test_one_antenna_and_one_user_reach_the_closed_form(method):
    G, Hr, Hd = hops(antennas=1, users=1)
    amplitude = np.abs(Hd).sum() + np.abs(Hr[0] * G[:, 0]).sum()
    found = irsctl.solve(G, Hr, Hd, noise=100, method=method)
    assert found.rate == pytest.approx(np.log2(1 + amplitude**2 / 100), rel=1e-3)


def test_the_optimisers_agree_and_beat_the_baselines():
    rates = {method: irsctl.solve(*hops(), noise=10, method=method, starts=3).rate for method in METHODS}
    assert [rates[method] for method in OPTIMISERS] == pytest.approx([rates["auto"]] * 4, rel=0.02)
    assert all(rates[method] < 0.7 * rates["auto"] for method in BASELINES)


def test_the_joint_objective_has_the_right_gradient():
    link, rng = unit_link(users=4), np.random.default_rng(1)
    objective = joint.Objective(link, *joint.starting_point(link, 0, rng))
    point = objective.start + 0.2 * rng.normal(size=len(objective.start))
    assert check_grad(lambda x: objective(x)[0], lambda x: objective(x)[1], point) < 1e-5


def test_the_quadratic_touches_the_rate_from_below():
    link, rng = unit_link(), np.random.default_rng(2)
    here, precoder = np.exp(2j * np.pi * rng.random(20)), complex_normal(rng, (3, 2)) / 3
    quadratic = reflection_quadratic(link, here, precoder)

    def gap(reflection):
        return link.rate(reflection, precoder) * np.log(2) - quadratic.value(reflection)

    turns = rng.normal(size=(50, 20))
    assert all(gap(here * np.exp(1j * turn)) > gap(here) for turn in turns)
    assert gap(here * np.exp(1e-5j * turns[0])) == pytest.approx(gap(here), abs=1e-7)


def test_the_precoder_is_as_good_as_a_general_optimiser_finds():
    link, rng = Downlink.from_hops(*hops(users=3), weights=[1, 2, 3], noise=5), np.random.default_rng(0)
    reflection = np.ones(20, complex)

    def loss(parts):
        return -link.rate(reflection, parts.view(complex).reshape(3, 3) / np.linalg.norm(parts))

    best = -min(minimize(loss, rng.normal(size=18)).fun for _ in range(4))
    assert precode(link, reflection, rng).rate == pytest.approx(best, rel=1e-5)
    precoder = np.eye(3) / np.sqrt(3)
    for _ in range(300):
        precoder = precoder_step(link.channel(reflection) / np.sqrt(5), precoder, link.weights)
    assert link.rate(reflection, precoder) == pytest.approx(best, rel=1e-2)


def test_both_forms_of_the_dual_sdp_close_the_gap():
    rng = np.random.default_rng(0)
    quadratic = Quadratic(0.3 * complex_normal(rng, (8, 4)), 3 * complex_normal(rng, (8,)))
    multipliers = full_dual(quadratic)
    assert factored_dual(quadratic) == pytest.approx(multipliers, abs=5e-3)
    matrix = quadratic.factor @ quadratic.factor.conj().T + np.diag(multipliers)
    bound = np.vdot(quadratic.linear, np.linalg.solve(matrix, quadratic.linear)).real + multipliers.sum()
    assert quadratic.value(relaxed_optimum(quadratic, multipliers)) == pytest.approx(bound, rel=1e-3)


@pytest.mark.parametrize(("cell", "elements"), [(np.array([1, -1]), 6), (LOSSY, 3)])
def test_discrete_patterns_match_brute_force(cell, elements):
    for seed in range(3):
        channels, rng = hops(elements, 2, seed=seed), np.random.default_rng(0)
        link, found = Downlink.from_hops(*channels), irsctl.solve(*channels, cell=cell)
        best = max(
            precode(link, np.array(each, complex), rng).rate for each in product(cell, repeat=elements)
        )
        assert np.array_equal(found.reflection, cell[found.states])
        assert 0.98 * best < found.rate < 1.0001 * best


@pytest.mark.parametrize(("bits", "loss_db"), [(1, 3.92), (2, 0.91), (3, 0.22)])
def test_a_large_surface_loses_what_theory_says_to_quantisation(bits, loss_db):
    G, Hr, _ = hops(4000, 1, 1)
    ideal, discrete = (irsctl.solve(G, Hr, bits=each, starts=1).sinr[0] for each in (None, bits))
    assert 10 * np.log10(ideal / discrete) == pytest.approx(loss_db, abs=0.2)


@pytest.mark.parametrize("method", METHODS)
def test_degenerate_channels_give_finite_results(method):
    G, Hr, Hd = hops(antennas=2, users=4)
    assert irsctl.solve(0 * G, Hr, method=method, bits=1).rate == 0
    Hr[1], Hd[1], Hr[3], Hd[3] = Hr[0], Hd[0], 0, 0
    found = irsctl.solve(G, Hr, Hd, method=method, noise=100, starts=1)
    assert found.rate == pytest.approx(rate_by_hand(G, Hr, Hd, found, 100))
    assert not found.precoder[:, 3].any()


def test_the_rate_does_not_depend_on_the_units():
    G, Hr, Hd = hops()
    tiny = irsctl.solve(1e-6 * G, 1e-5 * Hr, 1e-11 * Hd, power=1e3, noise=1e-19)
    assert tiny.rate == pytest.approx(irsctl.solve(G, Hr, Hd).rate, rel=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"G": np.ones((3, 20))}, "disagree"),
        ({"Hd": np.full((2, 3), np.nan)}, "NaN"),
        ({"noise": -85}, "not dB"),
        ({"weights": [1, 2, 3]}, "each of the 2 users"),
        ({"method": "sdr"}, "Choose from"),
        ({"bits": 1, "cell": LOSSY}, "4 states"),
        ({"G": np.ones((2000, 3)), "Hr": np.ones((2, 2000)), "method": "sdp"}, "too large"),
    ],
)
def test_bad_input_is_refused_with_its_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        irsctl.solve(**dict(zip(("G", "Hr", "Hd"), hops(), strict=True)) | changes)


def test_water_filling_meets_its_optimality_conditions():
    gains, weights = np.array([9.0, 0.1, 4, 0]), np.array([1, 2, 3, 1.0])
    powers = water_fill(gains, weights)
    slopes = weights * gains / (1 + gains * powers)
    assert (powers.sum(), slopes[0], powers[1], powers[3]) == pytest.approx((1, slopes[2], 0, 0))
    assert slopes[1] < slopes[0]
