import numpy as np
import pytest
from scipy.special import exp1

import irsctl
from irsctl.channel.fading import complex_normal
from irsctl.sim.fading_rooms import scattering_room
from irsctl.solvers.frame.fading_link import FadingLink
from irsctl.solvers.frame.objective import MeanRate
from irsctl.solvers.frame.searches import Budget, FrameSearch, Iterate
from irsctl.solvers.frame.starts import random_starts
from irsctl.solvers.frame.swarm import SwarmSettings
from irsctl.solvers.frame.two_timescale import plan_frame, plan_from_samples
from tests.solvers.frame.test_samples import as_measured

LINES_OF_SIGHT = irsctl.planar_response((4, 4), 20)[:, None], irsctl.planar_response((4, 4), -30)[None]


def mean_stages(method, rooms=4, **options):
    """The rates at the start, after the method and in the end, as means over rooms with scatterers."""
    rngs = map(np.random.default_rng, range(rooms))
    found = [plan_frame(scattering_room(rng), rng, method=method, streams=2, **options) for rng in rngs]
    return np.mean([(each.start_rate, each.method_rate, each.rate) for each in found], axis=0)


def test_the_swarm_and_the_gradient_both_gain_on_their_common_start_and_on_alignment():
    aligned, swarm, gradient = (mean_stages(method) for method in ("aligned", "rspso", "sgd"))
    assert swarm[0] == pytest.approx(gradient[0])
    assert min(swarm[1], gradient[1]) > 1.02 * swarm[0] > 1.1 * aligned[2]
    assert swarm[2] > 0.995 * swarm[1] > 0.96 * gradient[1]


@pytest.mark.parametrize("method", ["rspso", "pso", "sgd"])
def test_as_published_a_search_climbs_from_random_phases_and_is_not_polished(method):
    start, own, final = mean_stages(method, 2, as_published=True, budget=Budget(16, 20, 24, 3))
    assert 1.08 * start < own == final


def test_rspso_takes_under_a_tenth_of_the_evaluations_of_the_full_batch():
    rspso, pso = (
        irsctl.solve_two_timescale(*LINES_OF_SIGHT, kappa=0.5, correlation=0.5, method=method).evaluations
        for method in ("rspso", "pso")
    )
    finalists = 5 * 240
    assert (rspso, pso) == (24 * 10 * (1 + 2 * 39) + finalists, 24 * 240 * 40 + finalists)


def test_rspso_matches_the_full_batch_at_a_tenth_of_the_work_and_beats_alignment():
    rng, budget = np.random.default_rng(2), Budget(particles=16, samples=120)
    G, Hr = complex_normal(rng, (64, 4)), complex_normal(rng, (4, 64))
    link = FadingLink.from_hops(G, Hr, kappa=0.87, correlation=0.9, noise=64.0)
    aligned, rspso, pso = (
        plan_frame(link, np.random.default_rng(0), method=method, budget=budget)
        for method in ("aligned", "rspso", "pso")
    )
    assert rspso.rate > max(0.98 * pso.rate, aligned.rate)
    assert rspso.evaluations <= pso.evaluations / 10


@pytest.mark.parametrize("method", ["rspso", "sgd"])
def test_measured_samples_give_states_that_beat_alignment_on_the_true_link(method):
    cell, gains = np.array([0.9, 0.7j, -0.8, -0.6j]), []
    for rng in map(np.random.default_rng, range(3)):
        link = scattering_room(rng)
        samples, fresh = as_measured(link.draw(40, rng)), link.draw(200, rng)
        found, aligned = (
            plan_from_samples(samples, rng, cell=cell, method=each, streams=2) for each in (method, "aligned")
        )
        assert found.reflection.tolist() == cell[found.states].tolist()
        assert found.rate == pytest.approx(samples[30:].rates(found.reflection[None], "svd-zf", 2).mean())
        gains.append(
            np.divide(*fresh.rates(np.array([found.reflection, aligned.reflection]), "svd-zf", 2).mean(1))
        )
    assert np.mean(gains) > 1.03
    with pytest.raises(ValueError, match="at least 8"):
        plan_from_samples(samples[:7], rng)


def test_the_held_out_samples_do_not_steer_the_search():
    samples = as_measured(scattering_room(rng := np.random.default_rng(0)).draw(8, rng))
    first = plan_from_samples(samples, np.random.default_rng(1))
    samples.cascaded[:, 6:] *= np.exp(1j * np.arange(64))[:, None]
    assert plan_from_samples(samples, np.random.default_rng(1)).reflection == pytest.approx(first.reflection)


def test_a_search_that_ends_below_its_start_is_named_and_gets_no_credit(mocker):
    mocker.patch.object(FrameSearch, "run", return_value=[Iterate(np.zeros((1, 16)), 0.0)])
    found = irsctl.solve_two_timescale(*LINES_OF_SIGHT, kappa=0.9, correlation=0.9)
    assert found.method_rate < found.start_rate == found.rate
    assert "rspso ended below its best start" in found.fallbacks[0]


def test_a_rayleigh_link_has_the_closed_form_rate_within_its_stated_error():
    true = np.exp(1 / 16) * exp1(1 / 16) / np.log(2)  # of an exponential SNR with a mean of 16
    found = [
        irsctl.solve_two_timescale(*LINES_OF_SIGHT, kappa=0, correlation=0.5, method="aligned", seed=seed)
        for seed in range(30)
    ]
    scores = np.array([(each.rate - true) / each.rate_error * 1.96 for each in found])
    assert 0.55 < np.sqrt(np.mean(scores**2)) < 1.5
    assert np.mean([each.sinr for each in found]) == pytest.approx(16, rel=0.02)


@pytest.mark.parametrize("method", ["rspso", "sgd", "aligned"])
def test_a_still_link_of_rank_one_has_the_closed_form_rate(method):
    (G, Hr), options = LINES_OF_SIGHT, {"correlation": 0.3, "iterations": 2, "method": method}
    frame = irsctl.solve_two_timescale(G, Hr, kappa=1, power=4, noise=2, **options)
    assert (frame.rate, frame.streams) == (pytest.approx(np.log2(1 + 2 * 16**2)), 1)
    assert np.abs(frame.precoder).tolist() == [[pytest.approx(2)]]
    discrete = irsctl.solve_two_timescale(G, Hr, kappa=1, bits=2, **options)
    assert discrete.reflection == pytest.approx(1j**discrete.states)
    assert irsctl.solve_two_timescale(0 * G, Hr, kappa=0.5, **options).rate < 1e-99


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"streams": 3}, "rank 2"),
        ({"kappa": 3}, "K factor"),
        ({"correlation": np.nan}, "from -1 to 1"),
        ({"scheme": "mmse"}, "Choose from"),
    ],
)
def test_bad_input_is_refused_with_its_cause(changes, message):
    G, Hr = complex_normal(np.random.default_rng(0), (2, 8, 4))
    with pytest.raises(ValueError, match=message):
        irsctl.solve_two_timescale(G, Hr.T[:2], **{"kappa": 0.8, "correlation": 1} | changes)


def test_rspsos_mini_batches_go_through_every_sample_once(mocker):
    rng, scored = np.random.default_rng(0), mocker.spy(MeanRate, "rates")
    samples = scattering_room(rng).draw(12, rng)
    search = FrameSearch(MeanRate("svd-zf", 1), samples, random_starts(64, 2, rng), Budget(2, 4, 12, 4))
    list(search.run("rspso", rng, SwarmSettings()))
    used = np.concatenate([call.args[2].Hr[0, :, 0, 0] for call in scored.call_args_list])
    assert np.array_equal(np.sort(used), np.sort(samples.Hr[0, :, 0, 0]))
