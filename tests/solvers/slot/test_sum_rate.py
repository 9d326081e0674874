from itertools import product

import cvxpy
import numpy as np
import pytest

import irsctl
from irsctl.solvers.slot import alternating
from irsctl.solvers.slot.methods import BASELINES, METHODS
from irsctl.solvers.slot.problem import Downlink
from irsctl.solvers.slot.reflection_steps import SDP_FAILED, SDP_NOT_TIGHT, SDP_SOLVER_MISSING
from irsctl.solvers.slot.sum_rate import precode
from tests.solvers.slot.links import hops

OPTIMISERS = ("auto", "ao", "ucmo", "sdp")
LOSSY = np.array([0.9, 0.55, 0.7, 0.85]) * np.exp(1j * np.radians([0, 65, 160, 235]))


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
    rates = np.array(
        [
            [irsctl.solve(*hops(seed=seed), noise=10, method=method, starts=3).rate for method in METHODS]
            for seed in range(3)
        ]
    )
    shares = dict(zip(METHODS, np.median(rates / rates[:, :1], axis=0), strict=True))
    assert [shares[method] for method in OPTIMISERS] == pytest.approx([1] * 4, rel=0.02)
    assert all(shares[method] < 0.7 for method in BASELINES)


@pytest.mark.parametrize("method", OPTIMISERS)
def test_as_published_each_method_climbs_from_random_phases_to_the_closed_form_by_itself(method):
    G, Hr, Hd = hops(40, antennas=1, users=1)
    best = np.log2(1 + (np.abs(Hd).sum() + np.abs(Hr[0] * G[:, 0]).sum()) ** 2 / 1e3)
    found = irsctl.solve(G, Hr, Hd, noise=1e3, method=method, as_published=True)
    assert found.start_rate < 0.5 * best
    assert found.start_rate == pytest.approx(found.history[0])
    assert found.method_rate == found.rate == pytest.approx(best, rel=5e-3)
    assert SDP_FAILED not in found.fallbacks


def test_the_start_rate_is_that_of_the_best_start_in_the_callers_weights():
    one, many = (irsctl.solve(*hops(), weights=[3, 6], noise=30, starts=count) for count in (1, 12))
    assert one.start_rate == pytest.approx(one.history[0])
    assert many.history[0] * (1 - 1e-9) <= many.start_rate < many.method_rate == many.rate


@pytest.mark.parametrize("as_published", [False, True])
def test_a_failing_sdp_is_named_and_gets_no_credit_for_the_polish(mocker, as_published):
    mocker.patch("cvxpy.Problem.solve", side_effect=cvxpy.SolverError)
    found = irsctl.solve(*hops(users=1), noise=30, method="sdp", as_published=as_published)
    assert found.fallbacks == (SDP_FAILED,)
    assert found.method_rate == pytest.approx(found.start_rate)
    assert (found.rate > found.method_rate) != as_published


def test_a_missing_sdp_solver_is_named(mocker):
    mocker.patch("cvxpy.CLARABEL", "ABSENT")
    mocker.patch("cvxpy.installed_solvers", return_value=["SCS"])
    found = irsctl.solve(*hops(users=1), noise=30, method="sdp", as_published=True)
    assert found.fallbacks == (SDP_SOLVER_MISSING,)


def test_a_loose_relaxation_is_named_and_the_sdp_still_climbs_like_the_closed_form_steps(monkeypatch):
    monkeypatch.setattr(alternating, "_MAX_ITERATIONS", 8)
    sdp, ao = (
        [irsctl.solve(*hops(seed=seed), noise=0.1, method=method, as_published=True) for seed in range(5)]
        for method in ("sdp", "ao")
    )
    assert any(SDP_NOT_TIGHT in each.fallbacks for each in sdp)
    sdp_gain, ao_gain = (np.median([each.rate - each.start_rate for each in found]) for found in (sdp, ao))
    assert sdp_gain > 0.6 * ao_gain > 0


@pytest.mark.parametrize("method", ["auto", "ao"])
def test_as_published_a_discrete_pattern_is_the_nearest_to_the_continuous_one(method):
    continuous, discrete = (
        irsctl.solve(*hops(), noise=30, method=method, as_published=True, bits=bits) for bits in (None, 2)
    )
    assert np.abs(np.angle(discrete.reflection / continuous.reflection)).max() < np.pi / 4 + 1e-6
    assert discrete.method_rate == discrete.rate


def test_the_discrete_polish_gains_on_rounding_and_leaves_no_single_flip_that_helps():
    gains = []
    for seed in range(7):
        link = Downlink.from_hops(*(channels := hops(16, seed=seed)), noise=3)
        found = irsctl.solve(*channels, noise=3, bits=1, starts=1)
        gains.append(found.rate / found.method_rate)
        flipped = found.reflection * (1 - 2 * np.eye(16))
        assert max(link.rate(each, found.precoder) for each in flipped) < found.rate * (1 + 1e-4)
    assert min(gains) > 1 - 1e-6
    assert np.mean(gains) > 1.005


@pytest.mark.parametrize(("cell", "elements"), [(np.array([1, -1]), 6), (LOSSY, 3)])
def test_discrete_patterns_match_brute_force(cell, elements):
    shares = []
    for seed in range(5):
        channels, rng = hops(elements, 2, seed=seed), np.random.default_rng(0)
        link, found = Downlink.from_hops(*channels), irsctl.solve(*channels, cell=cell)
        best = max(
            precode(link, np.array(each, complex), rng).rate for each in product(cell, repeat=elements)
        )
        assert np.array_equal(found.reflection, cell[found.states])
        assert found.history[-1] == pytest.approx(found.rate)
        shares.append(found.rate / best)
    assert 0.999 < np.median(shares) <= max(shares) < 1.0001
    worst, second = sorted(shares)[:2]
    assert worst > 0.9 and second > 0.98  # one room in 100 ends over 2% short


@pytest.mark.parametrize(("bits", "loss_db"), [(1, 3.92), (2, 0.91), (3, 0.22)])
def test_a_large_surface_loses_what_theory_says_to_quantisation(bits, loss_db):
    G, Hr, _ = hops(16_000, 1, 1)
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
