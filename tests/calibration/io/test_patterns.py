import csv
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from irsctl_calibration.io.array_files import load_arrays
from irsctl_calibration.io.patterns import (
    parse_shape,
    pattern_from_hex,
    pattern_to_hex,
    read_pattern,
    write_codebook,
    write_pattern,
)
from tests.conftest import SAMPLES

GRID = [[1, 0, 1, 1], [0, 0, 1, 0]]


def test_ff00_repeated_is_the_left_half():
    pattern = read_pattern("!0x" + "FF00" * 16, (16, 16), 1)
    assert pattern[:, :8].all() and not pattern[:, 8:].any()
    assert pattern_to_hex(pattern, 1) == "0x" + "FF00" * 16


@given(
    st.integers(1, 8).flatmap(lambda b: st.tuples(st.just(b), st.lists(st.integers(0, 2**b - 1), min_size=1)))
)
def test_hex_is_the_states_read_as_one_number(case):
    bits, states = case
    text = pattern_to_hex(states, bits)
    assert int(text, 16) == int("".join(f"{state:0{bits}b}" for state in states), 2)
    assert pattern_from_hex(text, len(states), bits).tolist() == states


@pytest.mark.parametrize("suffix", ["hex", "txt", "csv", "npy", "npz", "mat"])
@pytest.mark.parametrize(
    ("shape", "bits"), [((16, 16), 1), ((3, 5), 2), ((1, 7), 3), ((6, 1), 1), ((1, 1), 2)]
)
def test_files_come_back(suffix, shape, bits):
    states = np.random.default_rng(1).integers(2**bits, size=shape, dtype=np.uint8)
    write_pattern(Path(f"p.{suffix}"), states, bits)
    np.testing.assert_array_equal(read_pattern(f"p.{suffix}", shape, bits), states)


@pytest.mark.parametrize(
    "text",
    [
        "b2",
        "#0XB2\r\n",
        "# best\n0xB\n0x2\n",
        "pattern\n0xb2;\n",
        "1;0;1;1;\n\n0;0;1;0;\n",
        "Best pattern\na,b,c,d\n1,0,1,1\n0,0,1,0\n",
        "1,0\t0,0\t1,0\t1,0\n0,0\t0,0\t1,0\t0,0\n",
        "1.0e+00 0 1 1\n0 0 1 0\n",
        "[[1, 0, 1, 1],\n [0, 0, 1, 0]]",
        "1,0,1,1,0,0,1,0",
        "1011\n0010\n",
    ],
)
def test_pattern_files_as_people_write_them(text):
    Path("p.txt").write_text(text)
    assert read_pattern("p.txt", (2, 4), 1).tolist() == GRID


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0xB21", "3 hex digits"),
        ("1.1E+63", "spreadsheet"),
        ("0xB2\n0xB3", "2 patterns"),
        ("1,0\n1,1\n0,0\n1,0", "4 x 2 numbers"),
        ("1,0,1,1\n0,0,1", "line 2"),
        ("1,0,1,1\n0,0,1,2", "states 0 to 1"),
        ("1,0,1,1\n0,0,1,-1", "states 0 to 1"),
        ("1,0,1,1\n0,0,1,0.5", "whole numbers"),
        ("1,0,1,1\n0,0,1,nan", "whole numbers"),
        ("", "no numbers"),
    ],
)
def test_bad_pattern_files(text, message):
    Path("p.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_pattern("p.csv", (2, 4), 1)


def test_a_spoilt_first_row_is_not_taken_for_a_title():
    Path("p.csv").write_text("Pattern 2 x 6\nn/a,0,1,1,0,0\n0,0,1,0,1,1")
    with pytest.raises(ValueError, match="line 2"):
        read_pattern("p.csv", (2, 6), 1)


@pytest.mark.parametrize("suffix", ["hex", "csv", "npy", "npz", "mat"])
def test_patterns_of_version_1_still_open(suffix):
    assert read_pattern(str(SAMPLES / f"pattern-v1.{suffix}"), (2, 4), 1).tolist() == GRID


def test_codebooks_keep_the_layout_of_version_1():
    labels = {"azimuth_deg": [-30.0, 30.0], "elevation_deg": [0.0, 0.0], "loss_db": [3.5, 3.75]}
    for name in ("book.csv", "book.npz"):
        write_codebook(Path(name), np.array([GRID, np.subtract(1, GRID)], np.uint8), 1, labels)
    assert Path("book.csv").read_text("utf-8") == (SAMPLES / "codebook-v1.csv").read_text("utf-8")
    np.testing.assert_equal(load_arrays(Path("book.npz")), load_arrays(SAMPLES / "codebook-v1.npz"))


def test_bad_literals():
    for source, message in {
        "0xZZ": "not a pattern",
        "0xF": "more than the 3 bits",
        "nope.csv": "no file",
    }.items():
        with pytest.raises(ValueError, match=message):
            read_pattern(source, (1, 3), 1)


def test_shapes():
    assert [parse_shape(text) for text in ("16x8", " 16 X 8", "16\u00d78", "64")] == [(16, 8)] * 3 + [(1, 64)]
    for text in ("0x4", "16x", "-1x4", "99999x99999"):
        with pytest.raises(ValueError, match="16x16"):
            parse_shape(text)


def test_codebooks():
    patterns = np.array([GRID, np.zeros((2, 4))], dtype=np.uint8)
    for name in ("c.csv", "c.npz", "c.mat"):
        write_codebook(Path(name), patterns, 1, {"azimuth_deg": [-30.0, 15.0]})
    rows = list(csv.DictReader(Path("c.csv").read_text().splitlines()))
    assert [(row["azimuth_deg"], row["pattern"]) for row in rows] == [("-30.0", "0xB2"), ("15.0", "0x00")]
    for name in ("c.npz", "c.mat"):
        arrays = load_arrays(Path(name))
        np.testing.assert_array_equal(arrays["states"], patterns)
        assert (arrays["azimuth_deg"].ravel().tolist(), arrays["format_version"].item()) == ([-30, 15], 1)
