from dataclasses import replace

import numpy as np
import pytest

from irsctl.search.baselines.methods import BASELINES
from irsctl.search.protocol import Observation, Panel, Rig, drive
from irsctl.search.steering import Angle, hop
from irsctl.solvers.alphabet import ideal_states
from irsctl.solvers.discrete import best_pattern

MIXED = Rig((Panel(3, 5, ideal_states(1)), Panel(4, 1, ideal_states(3)), Panel(1, 1, ideal_states(2))))


def run(method, rig, direct, gains, budget):
    """The amplitude reached as a share of the best, the pattern, and the probes."""
    terms, probes = gains[:, None] * rig.reflection, []

    def amplitude(states):
        return abs(direct + terms[np.arange(rig.size), states].sum())

    def observe(probe):
        probes.append(probe)
        return Observation(probe, np.array([20 * np.log10(amplitude(probe.states))]))

    search = BASELINES[method](
        rig, lambda seen: 10 ** (seen.power_db[0] / 10), budget, np.random.default_rng(0)
    )
    states = drive(search, observe)
    return amplitude(states) / amplitude(best_pattern(direct, terms)), states, probes


def phasors(count):
    return np.exp(2j * np.pi * np.random.default_rng(1).random(count))


@pytest.mark.parametrize("method", BASELINES)
@pytest.mark.parametrize("budget", [0, 1, 2, 7, 50, 333])
def test_budgets_states_and_frozen_elements_are_respected(method, budget):
    rig = replace(MIXED, frozen=np.arange(MIXED.size) % 4 == 1)
    _, states, probes = run(method, rig, 2, phasors(rig.size), budget)
    assert len(probes) <= budget
    assert all(s.dtype == np.uint8 and np.all(s < rig.levels) for s in [states, *(p.states for p in probes)])
    assert not states[rig.frozen].any()


def test_greedy_takes_one_reading_per_other_state_and_is_exact_beside_a_dominant_path():
    share, _, probes = run("greedy", MIXED, 1e4, phasors(MIXED.size), None)
    assert len(probes) == 1 + np.sum(MIXED.levels - 1)
    assert share == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("method", ["csm", "voting"])
@pytest.mark.parametrize("bits", [1, 2])
def test_sampling_methods_converge_on_the_optimum(method, bits):
    share, _, probes = run(method, Rig((Panel(4, 4, ideal_states(bits)),)), 40, phasors(16), 4000)
    assert share > 0.985  # they align with the direct path, which is nearly best where that is strong
    assert {probe.purpose for probe in probes} == {"random"}


def test_best_of_random_returns_its_best_probe():
    gains = phasors(MIXED.size)
    _, states, probes = run("random", MIXED, 1, gains, 40)
    fields = [abs(1 + gains @ MIXED.reflection[np.arange(MIXED.size), probe.states]) for probe in probes]
    assert np.array_equal(states, probes[np.argmax(fields)].states)


@pytest.mark.parametrize(("method", "least"), [("codebook", 0.9), ("row-column", 0.65)])
@pytest.mark.parametrize(("shape", "bits"), [((8, 12), 1), ((12, 8), 2), ((1, 16), 2)])
def test_structured_methods_find_a_plane_wave(method, least, shape, bits):
    panel = Panel(*shape, ideal_states(bits))
    assert run(method, Rig((panel,)), 3, hop(panel, Angle(-37, 14)), None)[0] > least
