"""Peak, width and side-lobe level, against a uniform line array's closed forms."""

import numpy as np
import pytest

from irsctl.plots.report.lobes import lobe_errors, main_lobe, ordered_curve

WIDTH_DEG, SIDE_LOBE_DB = 6.359, -13.15  # of 16 elements at half a wavelength, at broadside


def array_factor(angles_deg):
    return np.exp(1j * np.pi * np.outer(np.sin(np.radians(angles_deg)), np.arange(16))).mean(axis=1)


def in_db(field):
    return 20 * np.log10(np.abs(field) + 1e-9)


@pytest.mark.parametrize("step", [0.01, 1, 2])
def test_the_figures_are_those_of_the_array(step):
    angles = np.arange(-40, 40, step)
    lobe = main_lobe(angles, in_db(array_factor(angles - 10.7)) - 50)
    assert (lobe.peak_at, lobe.peak_db) == pytest.approx((10.7, -50), abs=0.1)
    assert (lobe.low_edge, lobe.width) == pytest.approx((10.7 - WIDTH_DEG / 2, WIDTH_DEG), abs=0.05)
    assert lobe.side_lobe_db == pytest.approx(SIDE_LOBE_DB, abs=0.15 * step + 0.01)


def test_what_the_scan_does_not_show_is_not_given():
    coarse, cut, narrow = np.arange(-60.0, 61, 5), np.arange(-2.0, 30), np.arange(-5.0, 6)
    assert np.isnan(main_lobe(coarse, in_db(array_factor(coarse))).width)
    assert lobe_errors(coarse, in_db(array_factor(coarse)), 0).peak_at == 2.5
    assert np.isnan(main_lobe(cut, in_db(array_factor(cut))).width)
    assert np.isnan(main_lobe(narrow, in_db(array_factor(narrow))).side_lobe_db)


def test_a_beam_across_the_ends_of_a_full_turn_is_whole():
    angles = np.arange(360.0, -1, -1)
    power_db = in_db(array_factor(angles)) - 40 * (np.cos(np.radians(angles)) < 0)
    assert main_lobe(*ordered_curve(angles, power_db, 360)).width == pytest.approx(WIDTH_DEG, abs=0.02)


def test_repeats_are_averaged_in_watts_and_gaps_left_out():
    places, power_db = ordered_curve(np.array([0.0, 30, 60, 0]), np.array([0, np.nan, -3, -100]))
    assert places.tolist() == [0, 60]
    assert power_db == pytest.approx([-3.01, -3], abs=0.001)


def test_the_errors_hold_the_truth():
    rng, angles, held = np.random.default_rng(0), np.arange(-20.0, 21, 1.5), []
    for offset in rng.uniform(-1, 1, 40):
        noise = 0.015 * rng.normal(size=(len(angles), 2)) @ [1, 1j]
        power_db = in_db(array_factor(angles - offset) + noise)
        lobe, errors = main_lobe(angles, power_db), lobe_errors(angles, power_db, 0.015)
        truths = {"peak_at": offset, "peak_db": 0, "width": WIDTH_DEG, "side_lobe_db": SIDE_LOBE_DB}
        held += [abs(getattr(lobe, key) - truth) <= getattr(errors, key) for key, truth in truths.items()]
        assert errors.width < 0.8
    assert np.mean(held) > 0.85


def test_with_a_fine_step_noise_does_not_pick_the_peak():
    rng, angles = np.random.default_rng(0), np.arange(-10, 10, 0.1)
    lobes = [main_lobe(angles, in_db(array_factor(angles)) + rng.normal(0, 0.1, 200)) for _ in range(20)]
    assert np.std([lobe.peak_at for lobe in lobes]) < 0.1
    assert abs(np.mean([lobe.peak_db for lobe in lobes])) < 0.05
