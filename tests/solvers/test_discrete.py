import itertools

import numpy as np
import pytest

from irsctl.channel.fading import complex_normal
from irsctl.solvers.discrete import best_pattern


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
