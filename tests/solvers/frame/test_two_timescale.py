import numpy as np
import pytest

import irsctl
from benchmarks.solvers import fading_room
from irsctl.channel.fading import complex_normal
from irsctl.solvers.frame.slot_rates import SCHEMES, zero_forcing_gains
from irsctl.solvers.frame.swarm import Swarm, SwarmSettings, wrapped
from irsctl.solvers.frame.two_timescale import SwarmBudget, plan_frame


def channels(*shape):
    return 3 * complex_normal(np.random.default_rng(0), shape)


def test_zero_forcing_gains_are_those_of_the_pseudo_inverse():
    combined = channels(5, 4, 3)
    assert zero_forcing_gains(combined) == pytest.approx(
        1 / np.sum(np.abs(np.linalg.pinv(combined)) ** 2, -1)
    )


def test_with_fresh_csi_every_scheme_reaches_the_capacity():
    channel = channels(2, 4)
    gains, shares = np.linalg.eigvalsh(channel @ channel.conj().T), np.linspace(0, 1, 2001)
    capacity = np.log2((1 + gains[0] * shares) * (1 + gains[1] * (1 - shares))).max()
    assert [scheme(channel, channel, 2) for scheme in SCHEMES.values()] == pytest.approx([capacity] * 4)


def test_with_outdated_csi_the_schemes_keep_their_order():
    outdated, change = channels(2, 500, 4, 6)
    rates = {name: scheme(outdated, 0.8 * outdated + 0.6 * change, 4) for name, scheme in SCHEMES.items()}
    assert np.all(rates["perfect"] >= rates["svd-zf-current"])
    assert np.all(rates["svd-zf-current"] >= rates["svd-zf"] - 1e-9)
    assert rates["svd-zf"].mean() > rates["svd"].mean()


@pytest.mark.parametrize("recursive", [True, False])
def test_a_swarm_finds_a_peak_that_lies_across_the_wrap(recursive):
    rng, peak = np.random.default_rng(0), np.array([3.1, -3.1, 1])
    swarm = Swarm(rng.uniform(-np.pi, np.pi, (20, 3)), rng, recursive=recursive)
    for _ in range(60):
        swarm.tell(np.cos(swarm.ask() - peak).sum(axis=1) + recursive * rng.normal())  # a batch's luck
    assert np.abs(wrapped(swarm.best - peak)).max() < 0.02


def test_a_swarm_may_clip_instead_of_wrapping():
    swarm = Swarm(np.full((8, 2), 3.0), np.random.default_rng(0), SwarmSettings(wrap=False), recursive=False)
    for _ in range(20):
        swarm.tell(swarm.ask().sum(axis=1))
    assert swarm.best.tolist() == [np.pi, np.pi]


def test_rspso_matches_the_full_batch_at_a_tenth_of_the_work_and_beats_alignment():
    link, budget = fading_room(np.random.SeedSequence(2), 0.9), SwarmBudget(particles=16, samples=120)
    aligned, rspso, pso = (
        plan_frame(link, np.random.default_rng(0), method=method, budget=budget)
        for method in ("aligned", "rspso", "pso")
    )
    assert rspso.rate > max(0.98 * pso.rate, aligned.rate)
    assert rspso.evaluations <= pso.evaluations / 10


def test_a_still_link_of_rank_one_has_the_closed_form_rate():
    G, Hr = irsctl.planar_response((4, 4), 20)[:, None], irsctl.planar_response((4, 4), -30)[None]
    frame = irsctl.solve_two_timescale(G, Hr, kappa=1, correlation=0.3, iterations=2)
    assert (frame.rate, frame.streams) == (pytest.approx(np.log2(1 + 16**2)), 1)
    discrete = irsctl.solve_two_timescale(G, Hr, kappa=1, correlation=0.3, iterations=2, bits=2)
    assert discrete.reflection == pytest.approx(1j**discrete.states)
    assert irsctl.solve_two_timescale(0 * G, Hr, kappa=0.5, correlation=0.3, iterations=2).rate < 1e-99


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"streams": 3}, "rank 2"), ({"kappa": 3}, "K factor"), ({"correlation": np.nan}, "from -1 to 1")],
)
def test_bad_input_is_refused_with_its_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        irsctl.solve_two_timescale(
            channels(8, 4), channels(2, 8), **{"kappa": 0.8, "correlation": 1} | changes
        )
