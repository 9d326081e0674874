import numpy as np
import pytest

from irsctl.channel.fading import complex_normal
from irsctl.sim.fading_rooms import multipath_room, scattering_room
from irsctl.solvers.frame.alignment import aligned_phases, multiplexing_phases
from irsctl.solvers.frame.objective import MeanRate
from irsctl.solvers.frame.samples import HopSamples, MeasuredSamples
from irsctl.solvers.frame.starts import eigenpatterns


def as_measured(samples):
    return MeasuredSamples(samples.direct, samples.Hr[..., None] * samples.G)


def random_samples(rng):
    return HopSamples(*(complex_normal(rng, shape) for shape in ((2, 5, 2, 3), (7, 3), (2, 5, 2, 7))))


@pytest.mark.parametrize("form", [lambda samples: samples, as_measured])
def test_samples_give_the_effective_channel_and_the_gradient_of_the_mean_rate(form):
    rng, objective = np.random.default_rng(0), MeanRate("svd-zf", 2)
    hops, phases = random_samples(rng), rng.normal(size=7)
    expected = hops.direct + hops.Hr @ np.diag(np.exp(1j * phases)) @ hops.G
    assert form(hops)[1:].channels(np.exp(1j * np.array([0 * phases, phases])))[:, 1] == pytest.approx(
        expected[:, 1:]
    )
    above, below = (objective.rates(phases + step * np.eye(7), form(hops)).mean(1) for step in (1e-6, -1e-6))
    assert objective.gradient(phases, form(hops), clip=np.inf) == pytest.approx(
        (above - below) / 2e-6, abs=1e-6
    )
    assert objective.evaluations == 2 * 7 * 5 + 5


def test_a_sample_with_nearly_equal_modes_does_not_swamp_the_gradient():
    direct, cascaded = (
        np.zeros((2, 5, 2, 2), complex),
        complex_normal(np.random.default_rng(0), (2, 5, 2, 6, 2)),
    )
    direct[0, 0] = np.diag([1 + 1e-6, 1]) - cascaded[0, 0].sum(axis=1)
    samples, objective = MeasuredSamples(direct, cascaded), MeanRate("svd-zf", 1)
    clipped, whole = (
        objective.gradient(np.zeros(6), samples),
        objective.gradient(np.zeros(6), samples, np.inf),
    )
    assert np.linalg.norm(clipped) < 1e-2 * np.linalg.norm(whole)


def test_a_series_pairs_each_channel_with_the_next():
    series = np.arange(4.0).reshape(4, 1, 1)
    samples = MeasuredSamples.from_series(series, 10 * series[..., None])
    assert samples.channels(np.ones((1, 1))).reshape(2, 3).tolist() == [[0, 11, 22], [11, 22, 33]]
    with pytest.raises(ValueError, match="without the axis of elements"):
        MeasuredSamples(samples.direct[:, 1:], samples.cascaded)


def test_the_steady_part_is_found_whatever_each_samples_phase():
    rng = np.random.default_rng(0)
    link = multipath_room(rng)
    samples, turns = as_measured(link.draw(100, rng)), np.exp(2j * np.pi * rng.random((100, 1, 1, 1)))
    found, true = (
        MeasuredSamples(samples.direct, samples.cascaded * turns).steady_part()[1],
        link.steady_part()[1],
    )
    assert abs(np.vdot(found, true)) / np.linalg.norm(true) ** 2 == pytest.approx(1, abs=0.05)


def test_scattered_samples_have_the_stated_power_ageing_and_rank():
    link = scattering_room(rng := np.random.default_rng(0))
    earlier, later = (link.draw(1000, rng).Hr - link.kappa * link.Hr) / np.abs(link.Hr)
    assert np.mean(np.abs(later) ** 2) == pytest.approx(0.9, rel=0.05)
    assert np.mean(later * earlier.conj()) == pytest.approx(0.9 * link.correlation, rel=0.05)
    assert np.linalg.matrix_rank(later[:, 0]) == 3


def test_eigenpatterns_are_the_eigenvectors_of_the_covariance():
    samples = as_measured(random_samples(rng := np.random.default_rng(0)))
    paths = np.moveaxis(samples.cascaded, 3, -1).reshape(-1, 7)
    amplitudes = np.linalg.svd(paths, compute_uv=False)
    collected = np.linalg.norm(paths @ eigenpatterns(samples, 7, rng).T, axis=0)
    assert collected == pytest.approx(np.sqrt(7) * amplitudes**2 / amplitudes[0], rel=1e-6)


def test_alignment_adds_every_path_of_a_rank_one_link_to_the_direct_one():
    receiving, sending, elements = (complex_normal(np.random.default_rng(n), (n,)) for n in (2, 3, 9))
    direct, cascaded = (
        2j * np.outer(receiving, sending),
        np.einsum("k,n,t->knt", receiving, elements, sending),
    )
    channel = direct + np.exp(1j * aligned_phases(direct, cascaded)) @ cascaded
    assert channel == pytest.approx(direct * (1 + np.abs(elements).sum() / 2))


def test_multiplexing_aligns_each_half_of_the_surface_to_its_own_stream():
    gains = complex_normal(np.random.default_rng(0), (2, 6))
    cascaded = np.zeros((2, 12, 2), complex)
    cascaded[0, :6, 0], cascaded[1, 6:, 1] = gains
    channel = np.exp(1j * multiplexing_phases(np.eye(2), cascaded, np.zeros(12), 2)) @ cascaded
    assert np.diag(channel) == pytest.approx(np.abs(gains).sum(axis=1), rel=0.05)
