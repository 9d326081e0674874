import itertools
import math

import numpy as np
import pytest

import irsctl


class Link:
    def __init__(self, shape, bits=1, seed=0):
        rng = np.random.default_rng(seed)
        self.gains = rng.normal(size=shape) + 1j * rng.normal(size=shape)
        self.cell = np.exp(2j * np.pi * np.arange(2**bits) / 2**bits)
        self.given = []

    def power_db(self, states):
        return 20 * math.log10(abs(1.5 + np.sum(self.gains * self.cell[states]))) - 70

    def __call__(self, states):
        self.given.append(states.copy())
        return self.power_db(states)

    def best_db(self):
        patterns = itertools.product(range(len(self.cell)), repeat=self.gains.size)
        return max(self.power_db(np.reshape(each, self.gains.shape)) for each in patterns)


@pytest.mark.parametrize(("shape", "bits"), [((3, 4), 1), ((2, 3), 2), ((1, 1), 1)])
def test_it_finds_what_brute_force_finds_and_leaves_it_on_the_rig(shape, bits):
    link = Link(shape, bits)
    result = irsctl.optimize(link, shape=shape, bits=bits, budget=120, seed=0)
    assert link.power_db(result.states) > link.best_db() - 0.1
    assert result.power_db == pytest.approx(link.power_db(result.states))
    assert (result.states.dtype, link.given[-1].dtype) == (np.uint8, np.uint8)
    np.testing.assert_array_equal(link.given[-1], result.states)
    np.testing.assert_array_equal(link.given, result.patterns)
    assert list(result.readings_db) == [link.power_db(each) for each in link.given]


@pytest.mark.parametrize("method", ["auto", "greedy"])
@pytest.mark.parametrize("budget", [1, 2, 3, 7, 40])
def test_the_budget_caps_the_calls(budget, method):
    link = Link((4, 6))
    result = irsctl.optimize(link, (4, 6), budget=budget, method=method)
    assert 1 <= result.readings == len(link.given) <= budget


def test_a_seed_repeats_the_search_even_if_measure_scribbles_on_the_pattern():
    link = Link((4, 4))

    def scribbling(states):
        power_db = link(states)
        states[:] = 0
        return np.array([power_db])

    first, again, other = (
        irsctl.optimize(measure, (4, 4), budget=30, seed=seed).patterns
        for measure, seed in [(link, 1), (scribbling, 1), (link, 2)]
    )
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first[:3], other[:3])


@pytest.mark.parametrize("failure", [None, math.nan, math.inf, 9.91e37, -9.9e37])
def test_failed_readings_are_left_out(failure):
    link, calls = Link((3, 4)), itertools.count()
    result = irsctl.optimize(lambda states: link(states) if next(calls) % 5 else failure, (3, 4), budget=150)
    assert link.power_db(result.states) > link.best_db() - 0.1
    assert result.power_db == pytest.approx(link.power_db(result.states))
    assert np.isnan(result.readings_db[::5]).all()


def test_an_interruption_keeps_the_readings():
    link = Link((4, 4))

    def measure(states):
        if len(link.given) == 9:
            raise KeyboardInterrupt
        return link(states)

    with pytest.raises(KeyboardInterrupt) as caught:
        irsctl.optimize(measure, (4, 4))
    np.testing.assert_array_equal(caught.value.patterns, link.given)
    assert len(caught.value.readings_db) == 9


@pytest.mark.parametrize("budget", [5, None])
@pytest.mark.parametrize(
    ("returned", "cause"), [(None, "no power"), ("-40 dBm", "one real"), (1j, "one real")]
)
def test_a_function_that_returns_no_power_is_told_so(returned, cause, budget):
    with pytest.raises(ValueError, match=cause):
        irsctl.optimize(lambda states: returned, (4, 4), budget=budget)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"shape": 16}, "rows, columns"),
        ({"shape": (0, 4)}, "rows is 0"),
        ({"shape": (1000, 1000)}, "16,384"),
        ({"bits": 0}, "bits is 0"),
        ({"budget": 0}, "budget is 0"),
        ({"budget": 2.5}, "whole number"),
        ({"seed": -1}, "seed is -1"),
        ({"cell": [1, -1, 1j]}, "2 different reflections"),
        ({"cell": [1, math.nan]}, "NaN"),
        ({"pitch_wavelengths": (0.5, 0)}, "positive"),
        ({"method": "gredy"}, "greedy"),
    ],
)
def test_bad_arguments_are_refused_before_any_reading(arguments, cause):
    link = Link((4, 4))
    with pytest.raises(ValueError, match=cause):
        irsctl.optimize(link, **{"shape": (4, 4)} | arguments)
    assert not link.given
