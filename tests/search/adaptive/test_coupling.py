import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import irsctl
from benchmarks.full_wave import ONE_BIT, TWO_BITS, Dipoles, FullWaveScene
from irsctl.search.adaptive.aperture import apertures_of
from irsctl.search.adaptive.coupled.learner import new_learner
from irsctl.search.adaptive.coupled.scan import FeedScan
from irsctl.search.adaptive.offline import fit_log
from irsctl.search.protocol import Observation, Panel, Probe
from irsctl.sim.scenes import Conditions, Scene
from irsctl.solvers.alphabet import ideal_states
from irsctl.solvers.coupled import best_coupled_pattern
from irsctl_calibration.fit.parameters import Elements
from irsctl_calibration.logs.log import Log, LoggedSurface
from irsctl_calibration.model.coupling import Coupling, Multiport
from irsctl_units.decibels import amplitude_to_db

DIPOLES = Dipoles((0.37, 0.24), 0.30, 0.10, (8, 8))
SAMPLE = Path(__file__).parents[2] / "samples" / "coupling-v1.json"  # of DIPOLES with ONE_BIT


@pytest.fixture
def full_wave(tmp_path, monkeypatch):
    if not shutil.which("nec2c"):
        pytest.skip("needs nec2c")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))


def shortfall_db(loads, kind, seed, budget, coupling):
    scene = FullWaveScene(DIPOLES, loads, Conditions(kind, snr_db=25), seed)
    return scene.shortfall_db(scene.optimized(budget, seed, coupling).states.ravel())


def optimized(budget, coupling=None, **conditions):
    scene = Scene(Conditions(shape=(8, 8), **conditions), 0)

    def measure(states):
        return scene.observe(Probe(states.ravel())).power_db[0]

    return scene, irsctl.optimize(measure, (8, 8), budget=budget, coupling=coupling)


def test_coupling_learned_in_one_full_wave_room_serves_in_others(full_wave):
    learned = FullWaveScene(DIPOLES, TWO_BITS, Conditions("rich", snr_db=25), 0).optimized(640, 0)
    coupling = json.loads(json.dumps(learned.coupling))
    # Without the coupling these rooms end 3 dB short.
    assert np.median([shortfall_db(TWO_BITS, "rich", seed, 200, coupling) for seed in (1, 2, 3)]) < 1.2


def test_a_stored_coupling_serves_in_line_of_sight(full_wave):
    coupling = json.loads(SAMPLE.read_bytes())
    # Without the coupling these rooms end 2 dB short.
    assert np.median([shortfall_db(ONE_BIT, "line-of-sight", seed, 128, coupling) for seed in range(5)]) < 1.2


@pytest.mark.parametrize("conditions", [{"kind": "rich"}, {"wander": 2}])
def test_an_uncoupled_panel_has_no_coupling_even_where_the_linear_model_misfits(conditions):
    assert optimized(600, **conditions)[1].coupling is None


def test_the_coupling_of_another_panel_is_set_aside():
    scene, result = optimized(200, json.loads(SAMPLE.read_bytes()))
    assert result.coupling is None
    assert scene.shortfall_db(result.states.ravel()) < 1


@pytest.mark.parametrize(
    ("shape", "bits", "complaint"), [((8, 8), 2, "2 states, and this one has 4"), ((32, 32), 1, "16 to 400")]
)
def test_a_coupling_that_cannot_apply_is_refused_before_any_reading(shape, bits, complaint):
    with pytest.raises(ValueError, match=complaint):
        irsctl.optimize(pytest.fail, shape, bits, coupling=json.loads(SAMPLE.read_bytes()))


def test_a_log_of_a_coupled_panel_gets_the_multiport_model(full_wave):
    scene, rng = FullWaveScene(DIPOLES, TWO_BITS, Conditions("rich", snr_db=25), 0), np.random.default_rng(0)
    states = rng.integers(4, size=(1000, 64), dtype=np.uint8)
    power_db = np.array([scene.observe(Probe(each)).power_db[0] for each in states])
    found = fit_log(Log((LoggedSurface("panel", (8, 8), 2),), states, power_db, "dB"), rng)
    assert found.link.multiport and found.held_out_rms_db < 2
    assert scene.shortfall_db(found.states) < 1


def test_a_line_of_sight_that_is_first_seen_under_a_wrong_feed_ends_with_the_best_pattern(monkeypatch):
    coupling = Coupling.from_json(json.loads(SAMPLE.read_bytes()))
    (aperture,) = apertures_of((Panel(8, 8, ideal_states(1), DIPOLES.pitch, coupling),))
    pickup, feed = waves = np.zeros((2, aperture.phases.shape[1]))
    waves[:, :2] = (3, -2), (0, 4)
    link = Multiport(coupling, (8, 8), 0, *np.exp(1j * waves @ aperture.phases.T))
    terms, best = np.outer(link.pickup * link.feed, coupling.cell), link.field(best_coupled_pattern(link))
    sightings = FeedScan.sightings

    def from_the_other_side(*readings):
        return [replace(sightings(*readings)[0], feed=-feed, product=feed + pickup, log_odds=20)]

    def loss_db(rng):
        """Read 16 random patterns, and then beams at any phase with a tenth of their elements changed."""
        beams = (np.exp(2j * np.pi * rng.random((64, 1, 1))) * terms).real.argmax(axis=2)
        states = (beams ^ (rng.random((64, 64)) < np.repeat([0.5, 0.1], [16, 48])[:, None])).astype(np.uint8)
        power_db = amplitude_to_db(link.field(states))[:, None] + 0.1 * rng.normal(size=(64, 1))
        seen = list(map(Observation, map(Probe, states), power_db))
        learner = new_learner(Elements((aperture.panel.cell,), (64,), np.ones(64)), [aperture], 0, rng)
        for count in (48, 64):
            learner.update(seen[:count], insist=True)
        return amplitude_to_db(best / link.field(learner.best_states()))

    monkeypatch.setattr(FeedScan, "sightings", from_the_other_side)
    # A learner that keeps its first feed ends 3 dB short or more.
    assert np.median([loss_db(np.random.default_rng(seed)) for seed in range(7)]) < 1
