from dataclasses import replace

import numpy as np
import pytest

from irsctl.channel.fading import complex_normal
from irsctl_calibration.fit import coupled
from irsctl_calibration.fit.coupled import CoupledPanel, CoupledParameters, LearningParameters
from irsctl_calibration.fit.parameters import Parameters
from irsctl_calibration.model.coupling import Coupling
from tests.solvers.test_coupled import random_link

SHAPE = (4, 5)


def random_parameters(rng, levels, learning):
    coupling = random_link(rng, SHAPE, levels, 0.1).coupling
    panel = CoupledPanel(SHAPE, coupling, np.ones((3, 2)) if learning else None)
    gains = complex_normal(rng, (panel.elements.size,))
    gains[40:] *= 0.05
    values = Parameters.start(panel.elements, 1 - 2j, gains).values
    if learning:
        return LearningParameters(
            panel.elements, values, panel=panel, plane_wave=np.exp(0.4j * np.arange(20))
        )
    return CoupledParameters(panel.elements, values, panel=panel)


@pytest.mark.parametrize("learning", [False, True])
@pytest.mark.parametrize("levels", [2, 4])
def test_derivatives_match_differences_of_the_direct_solution(levels, learning, monkeypatch):
    monkeypatch.setattr(coupled, "_TOLERANCE", 1e-5)
    rng = np.random.default_rng(levels)
    parameters, states = random_parameters(rng, levels, learning), rng.integers(levels, size=(6, 20))
    fields, derivatives = parameters.response(states)
    exact = parameters.multiport.field(states)
    assert fields == pytest.approx(exact, abs=1e-3)
    for index, step in enumerate(1e-6j * np.eye(parameters.elements.size)):
        moved = parameters.changed(diffuse=parameters.diffuse_gains + step).multiport.field(states)
        assert derivatives[:, index] == pytest.approx((moved - exact) / 1e-6j, rel=1e-3, abs=2e-3)


def test_the_quick_solution_is_good_to_35_db_under_strong_coupling():
    rng = np.random.default_rng(0)
    link, states = random_link(rng, (8, 8), 4, 0.15), rng.integers(4, size=(70, 64))
    fields = link.coupling.medium((8, 8)).solve(states, link.pickup, link.feed, 0.08)[0]
    exact = replace(link, direct=0).field(states)
    assert np.median(np.abs(fields - exact) ** 2) < 10**-3.5 * np.median(np.abs(exact) ** 2)


@pytest.mark.parametrize(
    "damage", [{"kernel": "x"}, {"kernel": []}, {"cell": [[1, 0], [1, 0]]}, {"cell": [[np.nan, 0], [1, 0]]}]
)
def test_a_damaged_coupling_is_refused(damage):
    saved = random_link(np.random.default_rng(0), SHAPE, 2).coupling.to_json()
    with pytest.raises(ValueError, match="damaged"):
        Coupling.from_json(saved | damage)
