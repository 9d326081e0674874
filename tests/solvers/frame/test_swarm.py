import numpy as np
import pytest

from irsctl.solvers.frame.searches import PUBLISHED_SWARM
from irsctl.solvers.frame.swarm import Swarm, SwarmSettings, wrapped

STILL = SwarmSettings(inertia=0, cognitive=0, social=0)


@pytest.mark.parametrize("recursive", [True, False])
def test_a_swarm_finds_a_peak_that_lies_across_the_wrap(recursive):
    rng, peak = np.random.default_rng(0), np.array([3.1, -3.1, 1])
    swarm = Swarm(rng.uniform(-np.pi, np.pi, (20, 3)), rng, recursive=recursive)
    for _ in range(60):
        swarm.tell(np.cos(swarm.ask() - peak).sum(axis=1) + recursive * rng.normal())  # a batch's offset
    assert np.abs(wrapped(swarm.best - peak)).max() < 0.02


def test_a_swarm_may_clip_instead_of_wrapping():
    swarm = Swarm(np.full((8, 2), 3.0), np.random.default_rng(0), SwarmSettings(wrap=False), recursive=False)
    for _ in range(20):
        swarm.tell(swarm.ask().sum(axis=1))
    assert swarm.best.tolist() == [np.pi, np.pi]


def test_the_surrogate_follows_its_recursion_so_one_lucky_batch_does_not_take_the_lead():
    swarm, surrogate = Swarm(np.array([[0.0], [1.0]]), np.random.default_rng(0), STILL), np.zeros(2)
    for count, scores in enumerate([[5, 1], [5, 2], [5, 1], [5, 5.5]], start=1):
        swarm.tell(np.resize(scores, len(swarm.ask())))
        surrogate += count**-0.2 * (scores - surrogate)
        assert swarm.fitness == pytest.approx(surrogate)
    assert swarm.best.tolist() == [0]


@pytest.mark.parametrize(("settings", "kept"), [(SwarmSettings(), 0), (PUBLISHED_SWARM, 1)])
def test_our_particle_remembers_its_best_and_the_published_one_its_last_position(settings, kept):
    swarm, visited = Swarm(np.zeros((1, 2)), np.random.default_rng(0), settings), []
    for score in (9, 2, 1):
        visited.append(swarm.ask()[0])
        swarm.tell([score, 9][: len(swarm.ask())])
    assert swarm.best.tolist() == visited[kept].tolist()


def test_particles_move_towards_their_own_best_and_the_swarms_the_short_way_round():
    settings = SwarmSettings(inertia=0.5, cognitive=0.4, social=1, first_speed_rad=0)
    starts = np.array([[3.0], [-3.0]]) * np.ones(20_000)
    swarm = Swarm(starts, np.random.default_rng(0), settings, recursive=False)
    gap, moved = 2 * np.pi - 6, []
    for _ in range(2):
        swarm.tell([1, 0])
        moved.append(wrapped(-3 - swarm.ask()[1]).mean() / gap)
    first = 1 / 2  # the mean of a uniform share of the way
    assert moved == pytest.approx([first, first + 0.5 * first - 0.2 * first + (1 - first) / 2], abs=0.015)
