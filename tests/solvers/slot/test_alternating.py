import numpy as np
import pytest
from scipy.optimize import minimize

from irsctl.channel.fading import complex_normal
from irsctl.solvers.slot import alternating
from irsctl.solvers.slot.alternating import alternate, precoder_step, reflection_quadratic
from irsctl.solvers.slot.duality import downlink_precoder
from irsctl.solvers.slot.joint import random_points
from irsctl.solvers.slot.methods import optimise
from irsctl.solvers.slot.problem import Downlink, sinr_of
from irsctl.solvers.slot.reflection_steps import gradient_step, majorised_step, sdp_step
from irsctl.solvers.slot.sum_rate import precode
from tests.solvers.slot.links import hops, on_circles, unit_link


def test_the_quadratic_touches_the_rate_from_below():
    link, rng = unit_link(), np.random.default_rng(2)
    here, precoder = on_circles(rng, 20), complex_normal(rng, (3, 2)) / 3
    quadratic = reflection_quadratic(link, here, precoder)

    def gap(reflection):
        return link.rate(reflection, precoder) * np.log(2) - quadratic.value(reflection)

    turns = rng.normal(size=(50, 20))
    assert all(gap(here * np.exp(1j * turn)) > gap(here) for turn in turns)
    assert gap(here * np.exp(1e-5j * turns[0])) == pytest.approx(gap(here), abs=1e-7)


@pytest.mark.parametrize("scale", [0.3, 10])
def test_a_precoder_step_is_one_step_of_weighted_mmse(scale):
    rng, weights = np.random.default_rng(0), np.array([1, 2, 3.0])
    channel, precoder = scale * complex_normal(rng, (3, 4)), complex_normal(rng, (4, 3))
    received = channel @ (precoder := precoder / np.linalg.norm(precoder))
    receivers = np.diag(received) / (1 + np.sum(np.abs(received) ** 2, axis=1))
    priorities = weights * (1 + sinr_of(received))

    def weighted_errors(parts):
        outputs = receivers.conj()[:, None] * (channel @ parts.view(complex).reshape(4, 3))
        return priorities @ np.sum(np.abs(outputs - np.eye(3)) ** 2, axis=1)

    limit = {"type": "ineq", "fun": lambda parts: 1 - parts @ parts}
    best = minimize(weighted_errors, np.zeros(24), constraints=limit, tol=1e-12).x.view(complex)
    assert precoder_step(channel, precoder, weights).ravel() == pytest.approx(
        best / np.linalg.norm(best), abs=1e-3
    )


def test_repeated_precoder_steps_reach_the_best_precoder():
    reflection, shares = np.ones(20, complex), []
    for seed in range(9):
        link = Downlink.from_hops(*hops(users=3, seed=seed), weights=[1, 2, 3], noise=5)
        channel, precoder = link.channel(reflection) / np.sqrt(5), np.eye(3) / np.sqrt(3)
        for _ in range(300):
            precoder = precoder_step(channel, precoder, link.weights)
        best = precode(link, reflection, np.random.default_rng(seed)).rate
        shares.append(link.rate(reflection, precoder) / best)
    assert np.median(shares) == pytest.approx(1, rel=1e-2)


def test_momentum_gets_further_in_twenty_iterations_at_high_snr():
    def rate_after_twenty(seed, momentum):
        link, reflection = unit_link(seed=seed), on_circles(np.random.default_rng(99 + seed), 20)
        precoder = downlink_precoder(link.channel(reflection), np.full(2, 0.5**0.5))
        return alternate(link, reflection, precoder, majorised_step, momentum=momentum).history[:21][-1]

    assert (
        np.median([rate_after_twenty(seed, True) / rate_after_twenty(seed, False) for seed in range(3)])
        > 1.03
    )


@pytest.mark.parametrize(("method", "step"), [("ucmo", gradient_step), ("sdp", sdp_step)])
def test_as_published_the_two_steps_plainly_alternate_from_random_phases(monkeypatch, method, step):
    monkeypatch.setattr(alternating, "_MAX_ITERATIONS", 3)
    link, rates = unit_link(noise=100), []
    (reflection,), (amplitudes,) = random_points(link, 1, np.random.default_rng(0))
    precoder = downlink_precoder(link.channel(reflection), amplitudes)
    for _ in range(3):
        precoder = precoder_step(link.channel(reflection), precoder, link.weights)
        reflection = step(reflection_quadratic(link, reflection, precoder), reflection)
        rates.append(link.rate(reflection, precoder))
    found = optimise(link, None, method, 1, True, np.random.default_rng(0))
    assert found.design.history[1:] == pytest.approx(rates)
