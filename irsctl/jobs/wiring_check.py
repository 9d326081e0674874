"""Recognise a wrongly declared wiring from a panel's learned gains.

In line of sight the gains form one smooth wave across the panel. A wrong wiring permutes them. So each
common wiring is tried, and one is suggested if it turns the gains into a wave far better than the declared
one does, and better than chance could.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np

from irsctl.config.wiring import Wiring, WiringSpec
from irsctl.search.adaptive.aperture import Aperture
from irsctl.search.protocol import Panel
from irsctl_units.arrays import Complexes

WiringValue = str | list[str] | dict[str, bool | list[int]]  # what a bench file's `wiring` holds

_SMALLEST_TILE, _MOST_TILES = 4, 16  # elements a side; tiles a panel
_SHORTLIST = 24  # wirings whose neighbouring gains agree best, to which a wave is then fitted
_NEWTON_STEPS = 4  # that refine a wave; more add little to its share, and time to every wiring
_CLEAN_SHARE = 0.85  # of the gains' power in one wave; a wiring that gives more costs the search nothing
# A suggestion must pass all three. Lower limits recognise more wirings, and accuse more right ones.
_LEAST_SHARE = 0.45  # of the gains' power in one wave
_MOST_REST = 0.7  # of the power that the declared wiring's wave leaves
_LEAST_LOG_ODDS = 18.0  # the best of all wirings and waves gains up to about 14 by chance
_SIMPLER_MARGIN = 0.1  # a simpler wiring is preferred if it leaves only this much more of the power


@dataclass(frozen=True)
class Suggestion:
    value: WiringValue
    share: float  # of the gains' power that one wave explains under it
    declared_share: float

    def note(self, surface: str, square: bool) -> str:
        """Return the advice in words, with the wirings that readings cannot tell from this one."""
        return (
            f"{surface} seems to be wired otherwise than declared: with `wiring = {_toml(self.value)}` one "
            f"wave explains {self.share:.0%} of its gains, against {self.declared_share:.0%} now. Write that "
            "in its table and calibrate again. Readings cannot tell a wiring from its mirrored or flipped "
            f"form{', or on a square panel from its column-first form' * square}, nor show inverted bits. "
            "Those do not affect a search, only the directions of `irsctl steer`, which can check them."
        )


def suggest_wiring(panel: Panel, declared: Wiring, gains: Sequence[Complexes]) -> Suggestion | None:
    """Return a better wiring, if there is one, given each user's (N,) gains under the `declared` wiring."""
    if declared.block != (1, 1) or min(panel.rows, panel.columns) < 2 or not len(gains):
        return None
    aperture, on_wire = Aperture(panel, slice(None)), np.empty((len(gains), panel.size), complex)
    on_wire[:, declared.places] = gains
    on_wire /= np.linalg.norm(on_wire, axis=1, keepdims=True) + 1e-300

    def share(places: np.ndarray) -> float:
        return float(np.mean([wave_share(aperture, each[places]) for each in on_wire]))

    before = share(declared.places)
    if before > _CLEAN_SHARE:
        return None
    known = _distinct_wirings(aperture.shape)
    roughness = [-_smoothness(on_wire[:, places].reshape(-1, *aperture.shape)) for _, places in known]
    shortlist = sorted({*np.argsort(roughness, kind="stable")[:_SHORTLIST].tolist(), 0, 1})
    shares = [share(known[index][1]) for index in shortlist]
    allowed = (1 + _SIMPLER_MARGIN) * (1 - max(shares)) + 1e-9
    index, after = next(pair for pair in zip(shortlist, shares, strict=True) if 1 - pair[1] <= allowed)
    rest = (1.01 - after) / (1.01 - before)  # no gain is known to better than a hundredth of its power
    # Among N random gains, the chance that a wave leaves no more than `rest` of the power is rest**(N - 1).
    log_odds = -(panel.size - aperture.phases.shape[1]) * np.log(rest)
    if after < _LEAST_SHARE or rest > _MOST_REST or log_odds < _LEAST_LOG_ODDS:
        return None
    value = known[index][0]
    return Suggestion(_inverted(value) if declared.inverted_bits else value, after, before)


def wave_share(aperture: Aperture, gains: Complexes) -> float:
    """Return the share of the power of (N,) gains that the best wave explains, from far or near."""
    fronts = aperture.wavefronts[0]
    fronts = np.vstack([fronts, -fronts]) @ aperture.shapes.imag.T  # power readings may conjugate the gains
    sums = np.abs(aperture.spectrum(gains * np.exp(-1j * fronts), aperture.shape))
    front, slope = np.unravel_index(sums.argmax(), sums.shape)
    flattened = gains * np.exp(
        1j * (aperture.shapes.imag @ aperture.slopes(aperture.shape)[slope] - fronts[front])
    )
    inverse, best = np.linalg.pinv(aperture.phases, 1e-6), sums.max()
    for _ in range(_NEWTON_STEPS):
        errors = (flattened / (flattened.mean() + 1e-300)).imag
        flattened = flattened * np.exp(-1j * (aperture.phases @ (inverse @ errors)))
        best = max(best, abs(flattened.sum()))
    return float(best**2 / len(gains) / (np.vdot(gains, gains).real + 1e-300))


def _smoothness(grids: Complexes) -> float:
    """Return how alike the steps of phase are between neighbours, in (users, rows, columns) gains."""
    steps = grids[:, 1:] * grids[:, :-1].conj(), grids[:, :, 1:] * grids[:, :, :-1].conj()
    return float(sum(np.abs(each.sum(axis=(1, 2))).sum() for each in steps))


@lru_cache(maxsize=8)
def _distinct_wirings(shape: tuple[int, int]) -> list[tuple[WiringValue, np.ndarray]]:
    """Return wirings with their places in the chain, simplest first, and one of each set of mirror images."""
    seen, distinct = set(), []
    for value in _wirings(*shape):
        grid = Wiring.build(*shape, 1, WiringSpec.model_validate(value)).places.reshape(shape)
        if grid.tobytes() not in seen:
            for each in (grid, grid.T) if shape[0] == shape[1] else (grid,):
                seen |= {each[::down, ::across].tobytes() for down, across in product((1, -1), repeat=2)}
            distinct.append((value, grid.ravel()))
    return distinct


def _wirings(rows: int, columns: int) -> Iterator[WiringValue]:
    yield from ("row-first", "serpentine", "column-first", ["serpentine", "column-first"])
    heights, widths = (
        [n for n in range(side, _SMALLEST_TILE - 1, -1) if not side % n] for side in (rows, columns)
    )
    tiles = [tile for tile in product(heights, widths) if 1 < rows * columns // np.prod(tile) <= _MOST_TILES]
    keys = ("serpentine", "column_first", "mirrored", "flipped")
    for flags, (height, width) in product(sorted(product((0, 1), repeat=len(keys)), key=sum), tiles):
        table: dict[str, bool | list[int]] = {"tile": [height, width]}
        table |= {key: True for key, flag in zip(keys, flags, strict=True) if flag}
        yield table
        down, across = rows // height, columns // width
        for order in _tile_orders(down, across):
            yield table | {"tile_order": order}
            for line in np.indices((down, across)):  # every second row, or column, of tiles upside down
                yield table | {"tile_order": order, "rotation": (180 * (line.ravel() % 2)).tolist()}


def _tile_orders(down: int, across: int) -> Iterator[list[int]]:
    for serpentine, column_first in product((False, True), repeat=2):
        spec = WiringSpec(serpentine=serpentine, column_first=column_first)
        yield Wiring.build(down, across, 1, spec).places.tolist()


def _inverted(value: WiringValue) -> WiringValue:
    if isinstance(value, dict):
        return value | {"inverted": True}
    return [*([value] if isinstance(value, str) else value), "inverted"]


def _toml(value: WiringValue) -> str:
    """Return a value as it stands in a bench file. JSON writes words, flags and lists as TOML does."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {json.dumps(item)}" for key, item in value.items()) + "}"
    return json.dumps(value)
