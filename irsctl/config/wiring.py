"""The one place that maps between controls, the pattern seen from the front, and the order on the wire.

controls --expand--> pattern (rows x columns) --to_wire--> what the driver sends
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, SkipValidation, field_validator, model_validator

from irsctl_calibration.io.patterns import read_grid
from irsctl_calibration.io.settings import Settings, unknown
from irsctl_calibration.io.text import user_path
from irsctl_units.arrays import States

_Positions = NDArray[np.intp]
_WORDS = ("serpentine", "column-first", "mirrored", "flipped", "inverted")
_PLAIN = "row-first"


def _is_whole(value: Any) -> bool:
    return isinstance(value, int) and not isinstance(value, bool)


def _is_size(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) == 2 and all(_is_whole(n) and n > 0 for n in value)


def _whole_numbers(value: Any) -> tuple[int, ...]:
    """Flatten a number, a list of numbers or a list of rows."""
    rows = value if isinstance(value, list | tuple) else [value]
    flat = tuple(item for row in rows for item in (row if isinstance(row, list | tuple) else [row]))
    if not flat or not all(_is_whole(item) and abs(item) < 2**31 for item in flat):
        raise ValueError("give whole numbers, as in [[0, 1], [3, 2]].")
    return flat


def _gang(value: Any) -> Any:
    if _is_size(value):
        return tuple(value)
    word = str(value).strip().lower().removesuffix("s") + "s"
    if word not in ("rows", "columns"):
        raise ValueError('give "rows", "columns" or the size of a block, as in [2, 2].')
    return word


GangSpec = Annotated[Literal["rows", "columns"] | tuple[int, int], BeforeValidator(_gang)]


class WiringSpec(Settings):
    """The bench file's `wiring`: a word, a list of words, a map file or a table of these keys."""

    serpentine: bool = False  # every second line runs backwards
    column_first: bool = False
    mirrored: bool = False  # the chain starts at the right
    flipped: bool = False  # the chain starts at the bottom
    inverted: bool = False  # every bit is active low
    tile: tuple[int, int] | None = None  # rows and columns that one tile covers
    rotation: tuple[int, ...] = (0,)  # clockwise degrees, for all tiles or for each
    tile_order: tuple[int, ...] | None = None  # each tile's place in the chain
    map: SkipValidation[str | list[Any] | None] = None  # each element's place in the chain

    @model_validator(mode="before")
    @classmethod
    def _from_words(cls, given: Any) -> Any:
        if isinstance(given, dict):
            return {key.replace("-", "_"): value for key, value in given.items()}
        if isinstance(given, str) and "." in given:
            return {"map": given}
        words = given.replace(",", " ").split() if isinstance(given, str) else given
        if not isinstance(words, list | tuple):
            raise ValueError('give a word such as "serpentine", a list of words, or a table.')
        if not all(isinstance(word, str) for word in words):
            return {"map": words}
        words = [word.lower().replace("_", "-") for word in words]
        for word in words:
            if word not in (*_WORDS, _PLAIN):
                raise unknown("wiring", word, (*_WORDS, _PLAIN))
        return {word.replace("-", "_"): True for word in words if word != _PLAIN}

    @field_validator("tile", mode="before")
    @classmethod
    def _check_tile(cls, size: Any) -> Any:
        if size is not None and not _is_size(size):
            raise ValueError("give one tile's rows and columns, as in [8, 8].")
        return size

    @field_validator("rotation", mode="before")
    @classmethod
    def _check_rotation(cls, given: Any) -> tuple[int, ...]:
        angles = _whole_numbers(given)
        if any(angle % 90 for angle in angles):
            raise ValueError("a rotation is 0, 90, 180 or 270 degrees clockwise.")
        return angles

    @field_validator("tile_order", mode="before")
    @classmethod
    def _check_order(cls, given: Any) -> Any:
        return None if given is None else _whole_numbers(given)

    @model_validator(mode="after")
    def _map_stands_alone(self) -> "WiringSpec":
        ordering = (
            self.serpentine,
            self.column_first,
            self.mirrored,
            self.flipped,
            self.tile,
            *self.rotation,
        )
        if self.map is not None and (any(ordering) or self.tile_order):
            raise ValueError("a map already gives the whole order. Remove every other key but 'inverted'.")
        return self

    @field_validator("map", mode="after")
    @classmethod
    def _check_map(cls, given: Any) -> Any:
        if given is not None and not isinstance(given, str):
            _whole_numbers(given)
        return given


def _permutation(places: Any, count: int, name: str) -> _Positions:
    """Return (count,) `places` counted from 0, whether they were written from 0 or from 1."""
    flat = np.asarray(places, dtype=np.intp).ravel()
    if flat.size != count:
        raise ValueError(f"wiring: {name} has {flat.size} entries. Give {count}, row by row.")
    first = 1 if flat.min() >= 1 else 0
    missing = np.setdiff1d(np.arange(count) + first, flat)
    if missing.size:
        raise ValueError(
            f"wiring: {name} lacks {missing[0]}. Use each number from {first} to {count - 1 + first} once."
        )
    return flat - first


def _tile_places(rows: int, columns: int, spec: WiringSpec, rotation: int) -> _Positions:
    """Return the (rows, columns) place in its own chain of each element of a tile, as it is mounted."""
    turns = rotation // 90
    upright = (columns, rows) if turns % 2 else (rows, columns)
    lines = np.arange(rows * columns).reshape(upright[::-1] if spec.column_first else upright)
    if spec.serpentine:
        lines[1::2] = lines[1::2, ::-1]
    places = lines.T if spec.column_first else lines
    return np.rot90(places[:: -1 if spec.flipped else 1, :: -1 if spec.mirrored else 1], -turns)


def _mapped_places(rows: int, columns: int, given: str | list[Any], base: Path) -> _Positions:
    if isinstance(given, str):
        path = user_path(given, base)
        if not path.is_file():
            raise ValueError(f"wiring: there is no map file {path}. Check the path.")
        return _permutation(read_grid(path, (rows, columns)), rows * columns, given)
    if isinstance(given, list) and any(isinstance(row, list) and len(row) != columns for row in given):
        raise ValueError(f"wiring: the map does not have the surface's shape. Give {rows} rows of {columns}.")
    return _permutation(_whole_numbers(given), rows * columns, "map")


def _places(rows: int, columns: int, spec: WiringSpec, base: Path) -> _Positions:
    """Return the (rows * columns,) place in the chain of each element."""
    if spec.map is not None:
        return _mapped_places(rows, columns, spec.map, base)
    height, width = spec.tile or (rows, columns)
    if rows % height or columns % width:
        raise ValueError(
            f"wiring: tiles of {height} x {width} do not fill {rows} x {columns}. Correct 'tile'."
        )
    count = rows * columns // (height * width)
    if len(spec.rotation) not in (1, count):
        raise ValueError(
            f"wiring: rotation has {len(spec.rotation)} entries. Give 1, or {count}: one a tile."
        )
    order = _permutation(spec.tile_order or range(count), count, "tile_order")
    tiles = [
        place * height * width + _tile_places(height, width, spec, rotation)
        for place, rotation in zip(order, np.resize(spec.rotation, count), strict=True)
    ]
    return np.reshape(tiles, (rows // height, columns // width, height, width)).swapaxes(1, 2).ravel()


@dataclass(frozen=True, eq=False)
class Wiring:
    """How one surface is wired. A pattern is rows x columns, row 0 at the top as seen from the front."""

    rows: int
    columns: int
    block: tuple[int, int]  # rows and columns of elements that always share a state
    places: _Positions  # (rows * columns,) place in the chain of each element
    inverted_bits: int

    @classmethod
    def build(
        cls,
        rows: int,
        columns: int,
        bits: int,
        wiring: WiringSpec | None = None,
        gang: GangSpec | None = None,
        base: Path = Path(),
    ) -> "Wiring":
        """Build a wiring. `gang="columns"` makes each column one control; a map file is under `base`."""
        spec = wiring or WiringSpec()
        named = {"rows": (1, columns), "columns": (rows, 1)}
        height, width = named[gang] if isinstance(gang, str) else gang or (1, 1)
        if rows % height or columns % width:
            raise ValueError(
                f"gang: blocks of {height} x {width} do not fill {rows} x {columns}. Correct it."
            )
        places = _places(rows, columns, spec, base)
        return cls(rows, columns, (height, width), places, 2**bits - 1 if spec.inverted else 0)

    @property
    def control_shape(self) -> tuple[int, int]:
        return self.rows // self.block[0], self.columns // self.block[1]

    def to_wire(self, pattern: States) -> States:
        """Return the (rows * columns,) states in the order and polarity that the board takes."""
        wire = np.empty(self.places.size, dtype=np.uint8)
        wire[self.places] = np.ravel(pattern) ^ self.inverted_bits
        return wire

    def from_wire(self, wire: States) -> States:
        """Return the (rows, columns) pattern that the board shows for `wire`."""
        states = np.asarray(wire, dtype=np.uint8).ravel()[self.places] ^ np.uint8(self.inverted_bits)
        return states.reshape(self.rows, self.columns)

    def expand(self, controls: States) -> States:
        """Return the (rows, columns) pattern for one state per control, row by row."""
        grid = np.asarray(controls, dtype=np.uint8).reshape(self.control_shape)
        return grid.repeat(self.block[0], axis=0).repeat(self.block[1], axis=1)

    def reduce(self, pattern: States) -> States:
        """Flat controls that give `pattern`; an error if ganged elements differ in it."""
        grid = np.reshape(pattern, (self.rows, self.columns))
        controls = grid[:: self.block[0], :: self.block[1]].astype(np.uint8).ravel()
        differing = np.argwhere(self.expand(controls) != grid)
        if differing.size:
            row, column = differing[0]
            raise ValueError(
                f"the element in row {row}, column {column} (from 0) differs from those ganged with it. "
                f"Give each block of {self.block[0]} x {self.block[1]} one state."
            )
        return controls
