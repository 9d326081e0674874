import itertools

import numpy as np
import pytest

from irsctl.channel.fading import complex_normal
from irsctl.solvers.discrete import (
    LinearResponse,
    best_pattern,
    climb,
    paired_moves,
    ranked_moves,
    single_moves,
)


def amplitude(direct, terms, states):
    return np.abs(direct + terms[np.arange(len(terms)), states].sum(axis=-1))


TABLES = {
    "arbitrary": lambda rng, n, s: complex_normal(rng, (n, s)),
    "ideal": lambda rng, n, s: complex_normal(rng, (n, 1)) * np.exp(2j * np.pi * np.arange(s) / s),
    "ties and zero rows": lambda rng, n, s: np.round(0.6 * np.sqrt(2) * complex_normal(rng, (n, s))),
    "collinear": lambda rng, n, s: complex_normal(rng, (n, 1)) * rng.integers(-2, 3, (n, s)),
    "equal elements": lambda rng, n, s: np.tile(np.exp(2j * np.pi * np.arange(s) / s), (n, 1)),
    "tiny": lambda rng, n, s: 1e-30 * complex_normal(rng, (n, s)),
}


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize(("elements", "states"), [(1, 1), (1, 4), (8, 2), (5, 3), (5, 4), (3, 8)])
def test_matches_brute_force(table, elements, states):
    rng = np.random.default_rng(elements * states)
    everything = np.array(list(itertools.product(range(states), repeat=elements)))
    for strength in [0, 0.3, 3] * 10:
        terms = TABLES[table](rng, elements, states)
        direct = strength * np.abs(terms).max() * np.exp(2j * np.pi * rng.integers(8) / 8)
        found = amplitude(direct, terms, best_pattern(direct, terms))
        assert found == pytest.approx(amplitude(direct, terms, everything).max(), rel=1e-9, abs=0)


@pytest.mark.parametrize(("bits", "loss_db"), [(1, 3.92), (2, 0.91)])
def test_large_panels_lose_what_theory_says(bits, loss_db):
    gains = np.exp(2j * np.pi * np.random.default_rng(0).random(50_000))
    terms = gains[:, None] * np.exp(2j * np.pi * np.arange(2**bits) / 2**bits)
    states = best_pattern(0, terms)
    assert states.dtype == np.uint8
    assert 20 * np.log10(len(gains) / amplitude(0, terms, states)) == pytest.approx(loss_db, abs=0.05)


@pytest.mark.parametrize("terms", [np.ones(4), np.ones((4, 0)), np.full((2, 2), np.nan)])
def test_refuses_bad_tables(terms):
    with pytest.raises(ValueError, match="give"):
        best_pattern(0, terms)


def power(fields):
    return np.abs(fields[..., 0]) ** 2


def one_move_away(states, levels):
    return np.array(
        [np.where(np.arange(len(states)) == n, s, states) for n in range(len(states)) for s in range(levels)]
    )


@pytest.mark.parametrize("levels", [2, 4])
def test_a_climb_ends_where_no_single_move_pays_its_cost(levels):
    rng = np.random.default_rng(levels)
    terms, costs = complex_normal(rng, (30, levels)), 10 * rng.random((30, levels))
    response = LinearResponse(np.ones(1), terms[..., None], np.zeros(30, np.uint8))
    history = climb(response, power, costs=costs)
    near = one_move_away(response.states, levels)
    values = amplitude(1, terms, near) ** 2 - costs[np.arange(30), near].sum(axis=1)
    assert history[-1] == pytest.approx(amplitude(1, terms, response.states) ** 2)
    assert values.max() == pytest.approx(history[-1] - costs[np.arange(30), response.states].sum())


def test_a_pair_of_moves_deepens_a_null_that_no_single_move_can():
    terms = np.array([[0, 5], [0, -6], [0, 20]], complex)[..., None]
    response = LinearResponse(np.ones(1), terms, np.zeros(3, np.uint8))
    assert climb(response, lambda fields: -power(fields)) == [-1]
    neighbourhoods = single_moves, lambda at: paired_moves(single_moves(at).moves, 2)
    assert climb(response, lambda fields: -power(fields), neighbourhoods) == [-1, 0]
    assert response.states.tolist() == [1, 1, 0]


def test_ranked_moves_turn_a_large_surface_in_few_steps():
    gains, cell = complex_normal(np.random.default_rng(0), (2000, 1)), 1j ** np.arange(4)
    response = LinearResponse(
        np.full(1, 500), np.tile(cell, (2000, 1))[..., None], np.zeros(2000, np.uint8), gains
    )

    def by_gradient(at):
        return ranked_moves((at.fields().conj() * gains * (cell - cell[at.states, None])).real)

    history = climb(response, power, [by_gradient])
    assert len(history) < 50
    assert history[-1] > 0.98 * amplitude(500, gains * cell, best_pattern(500, gains * cell)) ** 2
