import numpy as np
import pytest

import irsctl
from irsctl.channel.geometry import element_positions


def test_row_0_is_at_the_top_and_column_0_at_the_left():
    assert element_positions(2, 3, (1, 2))[[0, 5]].tolist() == [[-1, 1, 0], [1, -1, 0]]


def test_a_planar_response_is_a_distant_spherical_wave():
    azimuth, elevation = np.radians([25, -40])
    far = 1e7 * np.array([np.cos(elevation) * np.sin(azimuth), np.sin(elevation), 0])
    far[2] = np.sqrt(1e14 - far @ far)
    paths = np.linalg.norm(element_positions(3, 5, (0.4, 0.7)) - far, axis=1) - 1e7
    response = irsctl.planar_response((3, 5), 25, -40, (0.4, 0.7))
    assert response == pytest.approx(np.exp(-2j * np.pi * paths), abs=1e-4)


def test_a_line_of_antennas_has_its_first_null_where_the_closed_form_puts_it():
    assert abs(irsctl.linear_response(8, np.degrees(np.arcsin(2 / 8))).sum()) < 1e-12


def test_array_gain_is_n_squared_when_aligned_and_n_at_random():
    incident, departing = irsctl.planar_response((8, 8), 20, 5), irsctl.planar_response((8, 8), -35, 10)
    at_random = np.exp(2j * np.pi * np.random.default_rng(0).random((4000, 64)))
    aligned = np.conj(incident * departing)
    assert irsctl.array_gain(incident, aligned, departing) == pytest.approx(64**2)
    assert irsctl.array_gain(incident, at_random, departing).mean() == pytest.approx(64, rel=0.05)


def test_path_loss_goes_by_the_product_of_the_distances():
    assert 10 * np.log10(irsctl.path_gain(10)) == pytest.approx(-81.4)
    assert irsctl.cascaded_path_gain(2, 50) / irsctl.cascaded_path_gain(10, 10) == pytest.approx(1)
    with pytest.raises(ValueError, match="above zero"):
        irsctl.path_gain(0)


def test_a_multipath_channel_has_one_rank_per_path_and_their_power():
    rng = np.random.default_rng(0)
    draws = [irsctl.saleh_valenzuela((4, 4), (1, 8), rng, gain=3, echo_amplitude=0.5) for _ in range(500)]
    assert irsctl.channel_rank(draws[0]) == 3
    assert np.mean(np.abs(draws) ** 2) == pytest.approx(3 * 1.5, rel=0.05)


@pytest.mark.parametrize("surfaces", [1, 2, 3])
def test_each_line_of_sight_surface_adds_one_to_the_rank(surfaces):
    rng = np.random.default_rng(0)
    hops = [
        (
            irsctl.saleh_valenzuela((4, 4), (1, 8), rng, departure_deg=(20 * n, 0), echoes=0),
            rng.random((4, 16)),
        )
        for n in range(surfaces)
    ]
    reflection = np.exp(2j * np.pi * rng.random(16 * surfaces))
    channel = irsctl.effective_channel(*irsctl.join_surfaces(hops), 0, reflection)
    parts = zip(hops, reflection.reshape(surfaces, 16), strict=True)
    assert channel == pytest.approx(sum(Hr @ np.diag(part) @ G for (G, Hr), part in parts))
    assert irsctl.channel_rank(channel) == surfaces
    eigenvalues = np.linalg.eigvalsh(channel @ channel.conj().T)[::-1]
    assert irsctl.channel_eigenvalues(channel) == pytest.approx(eigenvalues / eigenvalues[0], abs=1e-12)


def test_fading_has_the_stated_mean_power_and_correlation():
    earlier, later = irsctl.rician_pairs(np.array([2j]), 0.6, 0.7, 50_000, np.random.default_rng(0))
    assert later.mean() == pytest.approx(1.2j, abs=0.03)
    assert np.mean(np.abs(later) ** 2) == pytest.approx(4, rel=0.02)
    assert np.corrcoef(earlier.T, later.T)[0, 1] == pytest.approx(0.7, abs=0.01)


def test_jakes_correlation_is_the_mean_over_a_ring_of_scatterers():
    ring = np.exp(2j * np.pi * 30 * 0.004 * np.cos(np.linspace(0, 2 * np.pi, 360, endpoint=False)))
    assert irsctl.jakes_correlation(30, 0.004) == pytest.approx(ring.mean().real)
