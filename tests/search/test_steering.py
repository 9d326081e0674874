from itertools import product

import numpy as np
import pytest

from irsctl.search.protocol import Panel
from irsctl.search.steering import Angle, Point, codebook, steer, steering_loss_db
from irsctl.sim.scenes import uneven_cell
from irsctl.solvers.alphabet import ideal_states


def field(panel, source, target, states):
    """Spherical waves from first principles, for (..., N) patterns."""
    row, column = np.indices((panel.rows, panel.columns)).reshape(2, -1)
    x, y = (column - column.mean()) * panel.pitch[0], (row.mean() - row) * panel.pitch[1]
    first, second = (np.sqrt((x - p.x) ** 2 + (y - p.y) ** 2 + p.z**2) for p in (source, target))
    return np.abs(panel.cell[states] @ (np.exp(-2j * np.pi * (first + second)) / (first * second)))


def test_a_near_field_focus_is_the_best_of_all_patterns_on_a_lossy_cell():
    panel, source, target = Panel(2, 3, uneven_cell(2), (0.6, 0.35)), Point(-1, 0.5, 2), Point(0.7, -1.2, 1.5)
    every = np.array(list(product(range(4), repeat=6)))
    found = field(panel, source, target, steer(panel, source, target).ravel())
    assert found == pytest.approx(field(panel, source, target, every).max())


def test_the_beam_goes_right_and_up_for_positive_angles():
    panel = Panel(12, 12, ideal_states(2))
    states = steer(panel, Angle(-10), Angle(30, 20)).ravel()
    grid = list(product(range(-60, 61, 5), range(-40, 41, 5)))
    fields = [field(panel, Angle(-10).at(1e5), Angle(*angles).at(1e5), states) for angles in grid]
    assert grid[np.argmax(fields)] == (30, 20)


@pytest.mark.parametrize(("bits", "loss_db"), [(1, 3.92), (2, 0.91)])
def test_the_loss_of_a_large_panel_is_the_quantisation_loss(bits, loss_db):
    panel, ends = Panel(48, 48, ideal_states(bits)), (Angle(13, 7), Angle(-41, 22))
    assert steering_loss_db(panel, *ends, steer(panel, *ends)) == pytest.approx(loss_db, abs=0.1)


def test_a_codebook_holds_the_beam_for_each_angle():
    panel, source = Panel(4, 6, ideal_states(2)), Point(1, 0, 9)
    book = codebook(panel, source, [-20, 0, 20], [0, 15], distance=7)
    assert book.angles_deg.tolist() == [[-20, 0], [0, 0], [20, 0], [-20, 15], [0, 15], [20, 15]]
    assert np.array_equal(book.states[5], steer(panel, source, Angle(20, 15).at(7)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Angle(120), "-90 to 90"),
        (lambda: Angle(0, float("nan")), "-90 to 90"),
        (lambda: Point(0, 0, -1), "z above 0"),
        (lambda: codebook(Panel(2, 2, ideal_states(1)), Angle(0), []), "no beams"),
        (lambda: codebook(Panel(2, 2, ideal_states(1)), Angle(0), range(1000), range(1000)), "larger steps"),
    ],
)
def test_bad_geometry_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
