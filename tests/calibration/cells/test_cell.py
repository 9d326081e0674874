from pathlib import Path

import numpy as np
import pytest
import skrf

from irsctl.solvers.discrete import best_pattern
from irsctl_calibration.cells.cell import (
    FREE_SPACE_OHM,
    Cell,
    Trace,
    ideal_reflection,
    impedance_from_reflection,
    loss_db,
    reactance_for_phase,
    reflection_from_impedance,
    state_for_phase,
    usable_band_hz,
)
from irsctl_calibration.cells.circuit import PinCircuit
from irsctl_calibration.cells.examples import EXAMPLES
from irsctl_calibration.cells.source import CellSpec, cell_table

DIODE = {"r_on_ohm": 1.5, "c_off_pf": 0.2, "l_package_nh": 0.45, "r_off_ohm": 3.0, "l_patch_nh": 3.0}


def test_impedance_and_reflection_are_inverses():
    impedances = [0, 50, 50j, -50j, np.inf, 20 + 70j]
    reflection = reflection_from_impedance(impedances, 50)
    np.testing.assert_allclose(reflection[:5], [-1, 0, 1j, -1j, 1], atol=1e-15)
    np.testing.assert_allclose(impedance_from_reflection(reflection, 50), impedances, atol=1e-12)


def test_the_reactance_gives_the_wanted_phase():
    phases = np.array([-170, -90, -1, 30, 90, 180, 400])
    reflection = reflection_from_impedance(1j * reactance_for_phase(phases))
    np.testing.assert_allclose(reflection, np.exp(1j * np.radians(phases)), atol=1e-12)
    assert reactance_for_phase(0) == np.inf


def test_the_nearest_state_is_found_across_the_wrap():
    reflection = np.array([1, 0.1, 0.9]) * np.exp(1j * np.radians([10, 170, -100]))
    assert state_for_phase(reflection, [-175, 350, 100, 250]).tolist() == [1, 0, 1, 2]


@pytest.mark.parametrize("c_patch_pf", [[0.4], [0.3, 0.45]])
def test_the_circuit_agrees_with_a_scikit_rf_network(c_patch_pf):
    frequency = skrf.Frequency(1, 9, 81, "GHz")
    medium = skrf.media.DefinedGammaZ0(frequency, z0=FREE_SPACE_OHM)
    ours = PinCircuit(**DIODE, c_patch_pf=c_patch_pf).cell("patch").reflection(frequency.f)
    for state in range(2 ** len(c_patch_pf)):
        network = medium.inductor(3e-9) ** medium.short()
        for bit, capacitance in enumerate(c_patch_pf):
            is_on = state >> bit & 1
            junction = medium.resistor(1.5) if is_on else medium.resistor(3) ** medium.capacitor(0.2e-12)
            branch = medium.capacitor(capacitance * 1e-12) ** medium.inductor(0.45e-9) ** junction
            network = medium.shunt(branch ** medium.short()) ** network
        np.testing.assert_allclose(ours[:, state], network.s[:, 0, 0], atol=1e-9)


def test_interpolation_follows_the_phase_through_the_wrap_and_stops_at_the_edges():
    trace = Trace(np.array([1e9, 2e9]), np.array([0.8, 0.6]) * np.exp(1j * np.radians([140, -140])))
    cell = Cell.measured("wrapped", [trace, trace])
    np.testing.assert_allclose(cell.reflection(1.5e9), [-0.7, -0.7], atol=1e-12)
    for frequency_hz in (0.999e9, 2.001e9):
        with pytest.raises(ValueError, match="known from 1 GHz to 2 GHz"):
            cell.reflection(frequency_hz)


def test_the_loss_has_its_closed_form_at_one_bit():
    reflection = 0.5 * np.exp(1j * np.radians([17, 17 + 92]))
    assert loss_db(reflection) == pytest.approx(-20 * np.log10(0.5 * np.sin(np.radians(46))), abs=1e-3)


def test_the_loss_is_what_a_large_surface_loses_at_its_best():
    gains = np.exp(2j * np.pi * np.random.default_rng(0).random(20_000))
    lossy = EXAMPLES["lossy-2bit"].cell.reflection(1e9)
    best = [
        abs(gains @ cell[best_pattern(0, gains[:, None] * cell)]) for cell in (ideal_reflection(4), lossy)
    ]
    assert loss_db(lossy) == pytest.approx(20 * np.log10(best[0] / best[1]), abs=0.1)


def test_the_usable_band_is_unbroken():
    assert usable_band_hz(np.arange(7.0), np.array([1.5, 9, 1.8, 1, 2, 2.1, 1.2]), 1) == (2, 4)


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ("Ideal", [1, -1]),
        ({"impedances_ohm": ["0+50j", "0 - j50"], "z0_ohm": 50}, [1j, -1j]),
        ({"impedances": [[0, 50], 150], "z0": 50}, [1j, 0.5]),
        ({"phase_deg": [0, 90]}, [1, 1j]),
        ({"phase_deg": [0, 90], "magnitude": [0.5, 1]}, [0.5, 1j]),
        ({"phases_deg": [0, 90], "magnitude_db": [0, -20]}, [1, 0.1j]),
    ],
)
def test_inline_cells(spec, expected):
    np.testing.assert_allclose(cell_table(CellSpec.model_validate(spec), 1, 3e9), expected, atol=1e-12)


def test_a_circuit_may_be_nested_or_flat():
    parts = DIODE | {"c_patch_pf": 0.4}
    assert CellSpec.model_validate(parts) == CellSpec.model_validate({"circuit": parts})
    expected = PinCircuit(**parts).cell("").reflection(3e9)
    np.testing.assert_array_equal(cell_table(CellSpec.model_validate(parts), 1, 3e9), expected)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("pin-1bt", "Did you mean 'pin-1bit'"),
        ("pin-2bit", "4 states, but 1 bit"),
        ("opensourceris", "not at 3 GHz"),
        ("missing.csv", "Check the path"),
        ("on.s1p", "one Touchstone file for each state"),
        ({"phase_deg": [0, 360]}, "reflect alike"),
        ({"phase_deg": [0, 180], "magnitude": [1]}, "one entry for each"),
        ({"phase_deg": [0, 180], "example": "ideal"}, "exactly one of example, phase_deg"),
        ({"impedances_ohm": ["big", 1]}, "not an impedance"),
        ({"impedances_ohm": [-5, 1]}, "negative"),
        (7, "give a name"),
    ],
)
def test_bad_cells(spec, message):
    Path("on.s1p").write_text("# GHz S MA R 50\n5.5 1 0\n")
    with pytest.raises(ValueError, match=message):
        cell_table(CellSpec.model_validate(spec), 1, 3e9)


@pytest.mark.parametrize("name", ["pin-1bit", "pin-2bit"])
def test_the_circuit_examples_are_tuned_and_passive(name):
    example = EXAMPLES[name]
    assert 0 < loss_db(example.cell.reflection(example.frequency_hz)) < 0.5
    assert np.abs(example.cell.reflection(np.linspace(1e9, 9e9, 50))).max() < 1
