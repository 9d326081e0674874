"""The orders of axes in which ray tracers and channel models save their channels."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

CIR, CFR, DEEPMIMO, QUADRIGA, USERS_LAST = "sionna-cir", "sionna-cfr", "deepmimo", "quadriga", "users-last"

_Array = NDArray[Any]


@dataclass(frozen=True)
class Order:
    """Each form has a letter for each axis of an array. Of forms of one length, the likelier comes first.

    `u` counts receivers and `r` their antennas, `t` transmitters or their antennas, `p` paths, which are
    summed, and `s` realisations. Short forms arise because MATLAB drops last axes of length 1.
    """

    forms: tuple[str, ...]
    note: str = ""

    def matrices(self, array: _Array) -> list[_Array]:
        """Return the array as (R, rows, columns), once for each form that has its number of axes."""
        return [_arranged(array, form) for form in self.forms if len(form) == array.ndim]


ORDERS = {
    CIR: Order(
        ("surttps", "urttps", "urttp", "surtt", "urtt"),
        "Paths were summed, which needs baseband coefficients saved with normalize_delays=False.",
    ),
    CFR: Order(("surttss", "urttss", "urtts", "surtt", "urtt")),
    DEEPMIMO: Order(
        ("urts", "rts", "urt", "rt", "ts"),
        "The axes were read as (receiver, its antennas, transmit antennas, subcarrier). If the last one "
        "counts paths, sum over it first.",
    ),
    QUADRIGA: Order(
        ("urtps", "rtpsu", "rtps", "urtp", "rtp"),
        "The axes were read as (rx, tx, path, snapshot), and the paths were summed. If the third one counts "
        "subcarriers, give --axes quadriga-cfr.",
    ),
    "quadriga-cfr": Order(("urtss", "rtssu", "rtss", "rts")),
    USERS_LAST: Order(("rtsu", "rts"), "The axes were read as (rx, tx, snapshot, user)."),
}


def _arranged(array: _Array, form: str) -> _Array:
    def places(letters: str) -> list[int]:
        return [axis for letter in letters for axis, each in enumerate(form) if each == letter]

    summed = array.sum(axis=tuple(places("p")), keepdims=True) if "p" in form else array
    rows, columns = (math.prod(array.shape[axis] for axis in places(letters)) for letters in ("ur", "t"))
    return summed.transpose(places("spurt")).reshape(-1, rows, columns)


def joined_parts(arrays: Mapping[str, _Array], hops: tuple[str, str]) -> tuple[dict[str, _Array], list[str]]:
    """Return, as complex, the arrays that hold (real, imaginary) along a first or last axis, and a note.

    Sionna RT returns such pairs. Both `hops` must show them; with three axes they may be two realisations.
    """
    real = {name: array for name, array in arrays.items() if array.dtype.kind in "iuf" and array.ndim > 2}
    own = [real[name] for name in hops if name in real]
    ends = [end for end in (0, -1) if own and all(array.shape[end] == 2 for array in own)]
    deepest = max((array.ndim for array in own), default=0)
    if not ends or (deepest == 3 and (ends != [0] or len(own) == 1)):
        return {}, []
    if deepest == 3:
        return {}, [
            f"{hops[0]} and {hops[1]} are real, and their first axis of 2 was read as two realisations. If "
            "it holds real and imaginary parts, save complex arrays."
        ]
    if len(ends) > 1 and deepest not in (6, 7):  # with those, it is Sionna's pair of two paths or time steps
        raise ValueError(
            f"{hops[0]} and {hops[1]} are real, and either their first or their last axis may hold real and "
            "imaginary parts. Save complex arrays."
        )
    parts = {name: np.moveaxis(a, ends[0], 0) for name, a in real.items() if a.shape[ends[0]] == 2}
    note = f"The {'last' if ends[0] else 'first'} axis of {', '.join(parts)} was read as (real, imaginary)."
    return {name: pair[0] + 1j * pair[1] for name, pair in parts.items()}, [note]
