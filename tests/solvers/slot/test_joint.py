import numpy as np
import pytest
from scipy.optimize import minimize

from irsctl.channel.fading import complex_normal
from irsctl.solvers.slot import joint
from irsctl.solvers.slot.duality import downlink_precoder, uplink_amplitudes, uplink_rates
from irsctl.solvers.slot.problem import Downlink, sinr_of
from irsctl.solvers.slot.sum_rate import precode
from irsctl.solvers.slot.zero_forcing import zero_forcing
from tests.solvers.slot.links import hops, on_circles, unit_link


@pytest.mark.parametrize("held", [False, True])
@pytest.mark.parametrize("noise", [1, 1e-8])  # through the Gram matrix, and through the SVD
def test_the_objective_has_the_right_gradient_for_each_start(noise, held):
    link, rng, rows = unit_link(noise, users=4), np.random.default_rng(1), np.array([0, 2])
    objective = joint.Objective(link, *joint.starting_points(link, 3, rng), held)
    offsets, direction = rng.normal(size=(2, *objective.start[rows].shape))
    points = objective.start[rows] + 0.2 * offsets
    above, below = (objective(points + step * direction, rows)[0] for step in (1e-6, -1e-6))
    assert np.vecdot(objective(points, rows)[1], direction) == pytest.approx((above - below) / 2e-6, abs=1e-6)


@pytest.mark.parametrize("scale", [0.1, 3, 1e4])
def test_the_downlink_gets_the_sinrs_of_the_uplinks_mmse_receivers(scale):
    channel, amplitudes = scale * complex_normal(np.random.default_rng(0), (3, 3)), np.sqrt([0.5, 0.3, 0.2])
    uplink, sinr = (amplitudes[:, None] * channel).conj(), []
    for user, own in enumerate(uplink):
        others = np.delete(uplink, user, axis=0)
        sinr.append(np.vdot(own, np.linalg.solve(np.eye(3) + others.T @ others.conj(), own)).real)
    precoder = downlink_precoder(channel, amplitudes)
    assert sinr_of(channel @ precoder) == pytest.approx(sinr, rel=1e-5)
    assert uplink_rates(channel, amplitudes, np.ones(3)) == pytest.approx(np.log2(np.add(1, sinr)).sum())
    assert uplink_amplitudes(channel, precoder) == pytest.approx(amplitudes, rel=1e-4)


def test_the_precoder_is_as_good_as_a_general_optimiser_finds():
    link, rng = Downlink.from_hops(*hops(users=3), weights=[1, 2, 3], noise=5), np.random.default_rng(0)
    reflection = np.ones(20, complex)

    def loss(parts):
        return -link.rate(reflection, parts.view(complex).reshape(3, 3) / np.linalg.norm(parts))

    found = precode(link, reflection, rng)
    # With its own result among the starts, the general optimiser cannot end at a lower maximum.
    starts = [found.precoder.ravel().view(float), *rng.normal(size=(4, 18))]
    assert found.rate == pytest.approx(-min(minimize(loss, start).fun for start in starts), rel=1e-5)


def test_starts_give_the_same_ends_together_and_one_by_one(monkeypatch):
    link = unit_link(100, users=1)
    points = on_circles(np.random.default_rng(5), 3, 20), np.ones((3, 1))
    together = joint.ascend(link, *points)
    monkeypatch.setattr(joint, "_VALUES_AT_ONCE", 1)
    for one, other in zip(together, joint.ascend(link, *points), strict=True):
        assert one.history[:5] == pytest.approx(other.history[:5])
        assert one.rate == pytest.approx(link.rate(one.reflection, one.design(link).precoder))


def test_our_starts_are_already_turned_towards_the_users():
    rng, links = np.random.default_rng(7), [unit_link(100, elements=200, seed=seed) for seed in range(24)]

    def mean_rate(link, starts):
        reflections, amplitudes = starts(link, 8, rng)
        return uplink_rates(link.channel(reflections), amplitudes, link.weights).mean()

    ours, at_random = (
        np.mean([mean_rate(link, starts) for link in links])
        for starts in (joint.starting_points, joint.random_points)
    )
    assert ours > 2 * at_random


def test_zero_forcing_leaves_no_interference_and_shares_power_by_weight():
    channel = 1e3 * complex_normal(np.random.default_rng(0), (2, 4))
    precoder = zero_forcing(channel, np.array([1.0, 3.0]))
    assert (channel @ precoder)[[0, 1], [1, 0]] == pytest.approx([0, 0], abs=1e-9)
    assert np.linalg.norm(precoder, axis=0) ** 2 == pytest.approx([0.25, 0.75], abs=1e-3)
