"""Map a link that a burst gave, in the order and polarity of the wire, to a surface's controls."""

import math
from dataclasses import replace

import numpy as np

from irsctl.config.wiring import Wiring
from irsctl_calibration.burst.panels import regrouped
from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import Complexes


def other_polarity(cell: Complexes, wiring: Wiring) -> Complexes:
    """Return a cell's reflections by the states on the wire, given them by those at the front, or back."""
    return cell[np.arange(len(cell)) ^ wiring.inverted_bits]


def link_from_wire(link: LinkModel, wiring: Wiring) -> LinkModel:
    numbers = np.arange(math.prod(wiring.control_shape)).reshape(wiring.control_shape)
    controls = np.empty_like(wiring.places)
    controls[wiring.places] = np.kron(numbers, np.ones(wiring.block, int)).ravel()
    return regrouped(replace(link, cells=(other_polarity(link.cells[0], wiring),)), controls, numbers.size)
