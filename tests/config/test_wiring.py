from pathlib import Path

import numpy as np
import pytest

from irsctl.config.wiring import Wiring, WiringSpec


def build(spec, shape=(2, 3), bits=8, gang=None, base=Path()):
    return Wiring.build(*shape, bits, WiringSpec.model_validate(spec), gang, base)


def chain(spec, shape=(2, 3)):
    """The elements, numbered row by row from the top left, in the order in which they are sent."""
    pattern = np.arange(shape[0] * shape[1], dtype=np.uint8).reshape(shape)
    wiring = build(spec, shape)
    wire = wiring.to_wire(pattern)
    np.testing.assert_array_equal(wiring.from_wire(wire), pattern)
    return wire.tolist()


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ({}, [0, 1, 2, 3, 4, 5]),
        ("serpentine", [0, 1, 2, 5, 4, 3]),
        ("column-first", [0, 3, 1, 4, 2, 5]),
        (["column_first", "Serpentine"], [0, 3, 4, 1, 2, 5]),
        ("mirrored", [2, 1, 0, 5, 4, 3]),
        ({"flipped": True, "serpentine": True}, [3, 4, 5, 2, 1, 0]),
        ({"rotation": 180}, [5, 4, 3, 2, 1, 0]),
        ({"rotation": 90}, [2, 5, 1, 4, 0, 3]),  # its first row now runs down the right edge
        ({"map": [[1, 2, 0], [3, 4, 5]]}, [2, 0, 1, 3, 4, 5]),
        ([2, 3, 1, 4, 5, 6], [2, 0, 1, 3, 4, 5]),
    ],
)
def test_order_on_the_wire(spec, expected):
    assert chain(spec) == expected


def test_tiles_are_chained_and_turned():
    assert chain({"tile": [2, 2]}, (2, 4)) == [0, 1, 4, 5, 2, 3, 6, 7]
    assert chain({"tile": [2, 2], "rotation": [0, 90], "tile_order": [1, 0]}, (2, 4)) == [
        3,
        7,
        2,
        6,
        0,
        1,
        4,
        5,
    ]
    assert chain({"tile": [1, 2], "tile_order": [[0, 1], [3, 2]]}, (2, 4)) == [0, 1, 2, 3, 6, 7, 4, 5]


def test_inverted_bits():
    wiring = build("inverted", (1, 4), bits=2)
    assert wiring.to_wire(np.array([[0, 1, 2, 3]], dtype=np.uint8)).tolist() == [3, 2, 1, 0]
    assert wiring.from_wire(np.array([3, 3, 0, 1])).tolist() == [[0, 0, 3, 2]]


def test_a_map_file_is_found_beside_the_bench(tmp_path):
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab" / "map.csv").write_text("1;2;0\r\n3;4;5\r\n", encoding="utf-16")
    assert build(r"lab\map.csv", base=tmp_path).places.tolist() == [1, 2, 0, 3, 4, 5]


@pytest.mark.parametrize(
    ("gang", "controls", "pattern"),
    [
        ("columns", [0, 1, 2, 3], [[0, 1, 2, 3], [0, 1, 2, 3]]),
        ("rows", [1, 2], [[1, 1, 1, 1], [2, 2, 2, 2]]),
        ((1, 2), [0, 1, 2, 3], [[0, 0, 1, 1], [2, 2, 3, 3]]),
    ],
)
def test_ganging(gang, controls, pattern):
    wiring = build({}, (2, 4), gang=gang)
    assert wiring.expand(controls).tolist() == pattern
    assert wiring.reduce(pattern).tolist() == controls
    with pytest.raises(ValueError, match="ganged"):
        wiring.reduce(np.arange(8).reshape(2, 4))


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("serpentin", "Did you mean 'serpentine'"),
        ({"mirror": True}, "Did you mean 'mirrored'"),
        ({"rotation": 45}, "0, 90, 180 or 270"),
        ({"tile": [2, 2]}, "do not fill"),
        ({"tile": [1, 3], "rotation": [0, 0, 0]}, "Give 1, or 2"),
        ({"map": [0, 1, 2, 3, 4, 4]}, "lacks 5"),
        ({"map": [0, 1]}, "Give 6"),
        ({"map": [[0, 1], [2, 3], [4, 5]]}, "2 rows of 3"),
        ({"map": [0, 1, 2, 3, 4, 5], "mirrored": True}, "whole order"),
        ("missing.csv", "Check the path"),
    ],
)
def test_bad_wiring(spec, message):
    with pytest.raises(ValueError, match=message):
        build(spec)
