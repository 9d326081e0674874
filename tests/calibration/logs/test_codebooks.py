import json
from pathlib import Path

import numpy as np
import pytest

from irsctl_calibration.io.array_files import save_arrays
from irsctl_calibration.io.patterns import write_codebook
from irsctl_calibration.logs.codebooks import read_codebook
from irsctl_calibration.logs.log import LoggedSurface

SURFACE = LoggedSurface("surface", (2, 6), 1)
A, B = [1, 0, 1, 1, 0, 0, 1, 0, 1, 1, 1, 1], [0, 0, 0, 0, 1, 1, 1, 1, 1, 0, 1, 0]
GRIDS = np.reshape([A, B], (2, 2, 6))


def read(text, name="book.txt"):
    Path(name).write_text(text)
    return read_codebook(Path(name), SURFACE)


def joined(states, separator=","):
    return separator.join(map(str, states))


@pytest.mark.parametrize(
    ("text", "second"),
    [
        ("0xB2F\n0x0FA\n", "2"),
        ("My patterns\n\nb2f\n0fa", "2"),
        ("0xB2F, 0x0FA", "2"),
        ("!0xB2F [7]\n!0x0FA [9]\n", "9"),
        ("0xB2F # left half\n0x0FA # right half", "Right Half"),
        ('left = "0xB2F"\nright = "0x0FA"', "right"),
        ("0: 0xB2F\n1: 0x0FA", "01"),
        ("5;0xB2F;left\n6;0x0FA;right", "right"),
        ("name,hex\nleft,0xB2F\nright,0x0FA", "right"),
        ("# id pattern\n10 B2F\n20 0FA", "20"),
        ("Azimuth [deg];Elevation;Pattern\n2,0;0;0xB2F\n-7,5;0;0x0FA", "azimuth=-7.5,elevation=0"),
        ("Azimuth [deg];Pattern\n2;0xB2F\n1;0x0FA", "2"),
        (f"{joined(A, '')}\n{joined(B, '')}", "2"),
        (f"left {A}\nright {B}", "right"),
        (f"{joined(A)}\n{joined(B)}", "2"),
        (f"id,{joined(f'e{n}' for n in range(12))}\n4,{joined(A)}\n8,{joined(B)}", "8"),
        ("\n\n".join("\n".join(map(joined, grid)) for grid in GRIDS), "2"),
    ],
)
def test_text_lists(text, second):
    book = read(text)
    assert (book.states.tolist(), book.pick(second)) == ([A, B], 1)


@pytest.mark.parametrize(
    ("value", "second"),
    [
        (["0xB2F", "0x0FA"], "2"),
        ([A, B], "2"),
        (GRIDS.tolist(), "2"),
        ({"left": "0xB2F", "right": "0x0FA"}, "right"),
        ({"0": A, "1": B}, "1"),
        ({"v": 1, "PATTERNS": [{"ID": "3", "HEX": "0xB2F"}, {"ID": "1", "HEX": "0x0FA"}]}, "1"),
        ({"list": [{"DESC": "on", "HEX": "0xB2F"}, {"DESC": "off", "HEX": "0X0FA"}]}, "off"),
        ({"id": [5, 6], "pattern": ["B2F", "0FA"]}, "6"),
        ({"a": {"states": A, "angle": 3}, "b": {"states": B, "angle": 4}}, "b"),
        ([["a", "0xB2F"], ["b", "0x0FA"]], "b"),
    ],
)
def test_json_lists(value, second):
    book = read(json.dumps(value), "book.json")
    assert (book.states.tolist(), book.pick(second)) == ([A, B], 1)


@pytest.mark.parametrize("value", [A, GRIDS[0].tolist(), "0xB2F", {"pattern": "0xB2F", "notes": ["x"]}])
def test_one_pattern_in_json(value):
    assert read(json.dumps(value), "one.json").states.tolist() == [A]


@pytest.mark.parametrize("text", ["0xB\n0x2F", "101100\n101111", "1 0 1 1 0 0\n1 0 1 1 1 1", "b2f"])
def test_one_pattern_over_several_lines_is_no_list(text):
    assert read(text).states.tolist() == [A]


@pytest.mark.parametrize("stack", [GRIDS, GRIDS.transpose(1, 2, 0), [A, B], ["0xB2F", "0x0FA"]])
def test_array_files(stack):
    save_arrays(Path("book.mat"), {"codebook": stack, "names": ["l", "r"], "f0": 5e9})
    book = read_codebook(Path("book.mat"), SURFACE)
    assert (book.states.tolist(), book.pick("r"), book.notes) == ([A, B], 1, ("Not used: f0.",))


@pytest.mark.parametrize("name", ["book.csv", "book.npz", "book.mat"])
def test_our_codebooks_have_the_same_numbers_in_every_format(name):
    write_codebook(Path(name), GRIDS, 1, {"azimuth_deg": [-30.0, 0.0]})
    book = read_codebook(Path(name), SURFACE)
    assert book.labels() == ["0: azimuth_deg=-30.0", "1: azimuth_deg=0.0"]
    assert (book.pick("0"), book.pick("azimuth=0")) == (0, 1)


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        ("0xB2F a\n0x0F b\n0x0FA c", "b.txt", "line 2: the pattern has 2 hex digits"),
        ("0xB2F a\noops\n0x0FA", "b.txt", "line 2"),
        ("a,b\n0xB2F,0x0FA\n0xB2F,0x0FA", "b.csv", "a, b all hold patterns"),
        ('["0xB2F", "0x0FA", "0xG"]', "b.json", "record 3"),
        ('{"a": "0xB2F",', "b.json", "not valid JSON"),
        ("[" * 100_000, "b.json", "nests too deeply"),
        ("[]", "b.json", "no records"),
    ],
    ids=range(7),
)
def test_damaged_lists_are_refused_with_the_place(text, name, message):
    with pytest.raises(ValueError, match=message):
        read(text, name)


def test_a_label_must_name_one_pattern():
    book = read("0xB2F a\n0x0FA a")
    for wanted, message in {"a": "2 patterns 'a'", "3": "no patterns '3'. Choose from '1: a'"}.items():
        with pytest.raises(ValueError, match=message):
            book.pick(wanted)
