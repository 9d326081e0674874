"""Turn the links that bursts give, one a board and in the order of the wire, into one link of a bench."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from irsctl_calibration.model.link import LinkModel
from irsctl_units.arrays import States


def regrouped(link: LinkModel, controls: NDArray[np.integer], count: int) -> LinkModel:
    """Return one surface's link over its `count` controls, with the gains of ganged elements summed.

    `controls` holds, for each element of `link`, the control that drives it, or -1 if there is none.
    """
    driven = controls >= 0
    gains, variance = np.zeros(count, complex), np.zeros(count)
    np.add.at(gains, controls[driven], link.gains[driven])
    np.add.at(variance, controls[driven], link.spread[driven] ** 2)
    # An unused position's gain is only noise, but the direct path was worked out with it.
    direct = complex(link.direct + link.cells[0].mean() * link.gains[~driven].sum())
    return replace(link, direct=direct, gains=gains, sizes=(count,), spread=np.sqrt(variance))


def joined(links: Sequence[LinkModel], held: Sequence[States]) -> LinkModel:
    """Return the link of several surfaces, from one burst of each while the others held `held`.

    Each capture has its own unknown phase. All of them predict the field for the held patterns, which
    aligns them; that is the more exact the stronger this field is.
    """
    if len(links) == 1:
        return links[0]
    fields = np.array([link.field(states) for link, states in zip(links, held, strict=True)])
    errors = np.array([link.prediction_variance for link in links]) + 1e-300
    common = np.average(np.abs(fields), weights=errors.min() / errors)
    turns = np.exp(-1j * np.angle(fields))
    own = (fields - [link.direct for link in links]) * turns
    phase_variances = np.minimum(errors / (2 * common**2 + 1e-300), 2.0)
    spreads = [
        np.sqrt(link.spread**2 + variance * np.abs(link.gains) ** 2)
        for link, variance in zip(links, phase_variances, strict=True)
    ]
    return LinkModel(
        direct=complex(common - own.sum()),
        gains=np.concatenate([link.gains * turn for link, turn in zip(links, turns, strict=True)]),
        cells=tuple(link.cells[0] for link in links),
        sizes=tuple(link.sizes[0] for link in links),
        spread=np.concatenate(spreads),
        noise_power=float(np.mean([link.noise_power for link in links])),
    )
