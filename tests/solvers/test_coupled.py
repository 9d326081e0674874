import itertools

import numpy as np
import pytest

from irsctl.channel.fading import complex_normal
from irsctl.solvers.coupled import CoupledResponse, annealed, best_coupled_pattern, log_amplitude
from irsctl.solvers.discrete import best_pattern, climb, single_moves
from irsctl_calibration.model.coupling import Coupling, Multiport


def random_link(rng, shape, levels, strength=0.2):
    kernel = strength * complex_normal(rng, (3, 2))
    kernel[0, 0] = 0
    cell = 0.3 + np.exp(2j * np.pi * np.arange(levels) / levels)
    return Multiport(Coupling(kernel, cell), shape, 1 + 2j, *complex_normal(rng, (2, shape[0] * shape[1])))


@pytest.mark.parametrize("levels", [2, 4])
def test_rank_one_updates_match_a_full_solution(levels):
    rng = np.random.default_rng(levels)
    link = random_link(rng, (4, 5), levels)
    response = CoupledResponse.of(link, np.zeros(20, np.uint8))
    response.make(rng.integers(20 * levels, size=30))
    assert response.fields() == pytest.approx(link.field(response.states))
    moves = single_moves(response).moves
    moved = np.tile(response.states, (len(moves), 1))
    moved[np.arange(len(moves)), moves // levels] = moves % levels
    assert response.fields() + response.steps(moves)[:, 0] == pytest.approx(link.field(moved))


def test_the_climb_comes_near_brute_force_where_the_uncoupled_optimum_does_not():
    everything, shares = np.array(list(itertools.product((0, 1), repeat=9))), []
    for seed in range(15):
        link = random_link(np.random.default_rng(seed), (3, 3), 2)
        uncoupled = best_pattern(link.direct, np.outer(link.pickup * link.feed, link.coupling.cell))
        best = everything[np.abs(link.field(everything)).argmax()]  # so many fields are only approximate
        found = np.abs(link.field(np.array([best_coupled_pattern(link), uncoupled, best])))
        shares.append(found[:2] / found[2])
    climbed, uncoupled = np.median(shares, axis=0)
    assert climbed == pytest.approx(1)
    assert uncoupled < 0.95


def test_annealing_passes_the_maximum_that_a_climb_stops_at():
    gains_db = []
    for seed in range(9):
        link = random_link(rng := np.random.default_rng(seed), (7, 7), 2)
        start = CoupledResponse.of(link, np.zeros(49, np.uint8))
        climbed = climb(start, log_amplitude)[-1]
        gains_db.append(8.686 * (np.log(abs(link.field(annealed(start, rng).states))) - climbed))
    assert min(gains_db) > -1e-6
    assert np.mean(gains_db) > 0.2
