"""The two-timescale loop and its parts."""

from itertools import islice

import numpy as np
import pytest

from irsctl.channel.fading import aged, complex_normal
from irsctl.search.protocol import Goal, Panel, Rig, drive
from irsctl.search.rates.coherent import orthogonal_blocks
from irsctl.search.rates.frame.common_phase import rephased
from irsctl.search.rates.frame.pilots import estimate_channel, readings_per_estimate
from irsctl.search.rates.frame.samples import gather_samples
from irsctl.search.rates.frame.slots import Estimate, Slots, run_slots
from irsctl.search.rates.frame.two_timescale import two_timescale_beam
from irsctl.search.rates.noise import Noise
from irsctl.solvers.alphabet import ideal_states, look_up
from irsctl.solvers.frame.slot_rates import slot_rate
from irsctl_units.decibels import power_to_db
from tests.search.rates.rooms import answer

NOISE = np.array([0.5, 8.0])
STATES = np.zeros(9, np.uint8)


def rig_of(coherent, antennas=3):
    return Rig((Panel(3, 3, ideal_states(2)),), 2, antennas, controls_carrier=True, coherent=coherent)


def misfit(found, true):
    """Return the share of the power of `true` that `found` misses, a common phase aside."""
    turned = found * np.exp(1j * np.angle(np.vdot(found, true)))
    return np.sum(np.abs(turned - true) ** 2) / np.sum(np.abs(true) ** 2)


class Link:
    """A steady cascade, and a scattered field of the stated power that ages from one estimate to the next."""

    def __init__(self, rig, scattered, correlation=0.9, seed=5):
        self.rig, self.rng, self.probes = rig, np.random.default_rng(seed), []
        self.cascaded, self.direct = (10 * complex_normal(self.rng, s) for s in ((2, 9, 3), (2, 3)))
        self.fade, self.scattered, self.correlation = complex_normal(self.rng, (2, 3)), scattered, correlation

    def steady(self, states):
        return self.direct + look_up(self.rig.reflection, states) @ self.cascaded

    def observe(self, probe):
        if probe.purpose == "noise":
            return answer(probe, np.sqrt(NOISE))
        if not len(self.probes) % readings_per_estimate(self.rig):
            self.fade = aged(self.fade, self.correlation, self.rng)
        self.probes.append(probe)
        channel = self.steady(probe.states) + np.sqrt(self.scattered) * self.fade
        return answer(probe, channel @ probe.precoder, self.rig.coherent)


@pytest.mark.parametrize("coherent", [True, False])
def test_pilots_give_the_channel_times_their_beams(coherent):
    link = Link(rig_of(coherent), 0)
    beams = np.linalg.qr(complex_normal(link.rng, (3, 3)))[0]
    found = drive(estimate_channel(link.rig, STATES, beams, "check"), link.observe)
    assert misfit(found, link.steady(STATES) @ beams) < 1e-4
    assert len(link.probes) == readings_per_estimate(link.rig)


def test_samples_that_lost_their_phases_get_a_common_one_back():
    link = Link(rig_of(False), 0)
    patterns = np.vstack(list(islice(orthogonal_blocks(link.rig, link.rng), 4)))
    true = np.array([link.steady(states).ravel() for states in patterns])
    lost = (true + 5 * complex_normal(link.rng, true.shape)) * np.exp(7j * link.rng.normal(size=(48, 1)))
    assert misfit(rephased(link.rig, patterns, lost, link.rng), true) < 0.06


@pytest.mark.parametrize("coherent", [True, False])
def test_gathered_samples_have_the_links_steady_part_scattered_power_and_ageing(coherent):
    link = Link(rig_of(coherent), 60, correlation=0.7)
    found = drive(gather_samples(link.rig, NOISE, 12, 60, link.rng), link.observe)
    patterns = link.rng.integers(4, size=(20, 9))
    means = found.samples().channels(look_up(found.steady[0].reflection, patterns)).mean(axis=(0, 2))
    assert misfit(means, np.array(list(map(link.steady, patterns))) / np.sqrt(NOISE)[:, None]) < 0.03
    before, after = found.scattered
    assert np.mean(np.abs(before) ** 2) == pytest.approx(60, rel=0.35)
    assert np.vdot(before, after).real / np.vdot(before, before).real == pytest.approx(0.7, abs=0.15)


def test_each_slots_pilots_go_out_on_the_last_slots_singular_vectors():
    link = Link(rig_of(True), 300)
    outdated, current = drive(run_slots(link.rig, STATES, NOISE, 2), link.observe)
    assert np.array_equal(outdated[1], current[0]) and misfit(outdated[0], current[0]) > 1e-3
    assert misfit(current[1], link.steady(STATES) + np.sqrt(300) * link.fade) < 1e-12
    sent = np.transpose([probe.precoder for probe in link.probes[-3:]])
    whitened = outdated[1] / np.sqrt(NOISE)[:, None]
    assert np.linalg.norm(whitened @ sent, axis=0) == pytest.approx(
        [*np.linalg.svd(whitened)[1], 0], abs=1e-9
    )


def test_the_pilots_noise_is_not_taken_for_signal():
    rng, true = np.random.default_rng(0), np.diag([4.0, 3.0]) * np.ones((12, 400, 1, 1))
    pairs = np.stack([true, true + complex_normal(rng, true.shape)], axis=1) * np.sqrt(NOISE)[:, None]
    slots = Slots.of(list(pairs), 2, Noise(NOISE, np.zeros(2)))
    sinr = np.array([16, 9]) * (1 + 1 / 16 + 1 / 9) / 2 - 1  # by water-filling
    rate, raw = slots.rate("svd", rng), slot_rate("svd", slots.outdated, slots.current, 2).mean()
    assert abs(rate.value - np.log2(1 + sinr).sum()) < abs(raw - np.log2(1 + sinr).sum()) / 2
    assert [each.value for each in slots.stream_sinr(rng)] == pytest.approx(sinr, rel=0.05)


def test_a_rates_error_comes_from_the_rounds_since_their_slots_are_correlated():
    assert Estimate.of(np.repeat([[9.0], [10.0], [11.0]], 50, axis=1)).error == pytest.approx(2.484, abs=0.01)


def test_the_loop_keeps_to_its_budget_and_as_published_climbs_with_no_polish():
    def stages(seed, budget):
        link, probes = Link(rig_of(True), 60, seed=seed), []
        search = two_timescale_beam(link.rig, Goal((0, 1)), link.rng, budget=budget, as_published=True)
        frame = drive(search, lambda probe: probes.append(probe) or link.observe(probe))
        assert 0.8 * budget < len(probes) <= budget
        return frame.solver_rates

    start, own, polished = np.transpose([stages(*each) for each in enumerate([600, 901] * 2)])
    assert start.mean() < own.mean()
    assert own.tolist() == polished.tolist()


@pytest.mark.parametrize(
    ("goal", "budget", "message"),
    [(Goal((0,), (1,)), None, "antennas of one user"), (Goal((0, 1)), 100, r"Give at least \d+ readings")],
)
def test_a_goal_or_budget_that_does_not_suit_is_refused_before_any_reading(goal, budget, message):
    with pytest.raises(ValueError, match=message):
        two_timescale_beam(rig_of(True), goal, np.random.default_rng(0), budget=budget)


def test_a_link_with_one_usable_mode_gets_one_stream():
    link = Link(rig_of(True), 0.01)
    link.cascaded, link.direct = np.ones((2, 1, 3)) * link.cascaded[0, :, :1], 0
    frame = drive(two_timescale_beam(link.rig, Goal((0, 1)), link.rng, budget=600), link.observe)
    gain = np.sum(np.abs(link.steady(frame.states)) ** 2 / NOISE[:, None])
    assert [power_to_db(each.value / gain) for each in frame.stream_sinr] == pytest.approx([0], abs=0.1)
