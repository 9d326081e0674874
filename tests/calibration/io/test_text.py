import csv
from pathlib import Path

import pytest

from irsctl_calibration.io.csv_writer import write_csv
from irsctl_calibration.io.headings import Heading, quantity
from irsctl_calibration.io.tables import read_table
from irsctl_calibration.io.text import read_text, user_path
from irsctl_units.frequency import parse_frequency

TEXT = "phase (°), café\n1, 2\n"


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_encoding_and_line_end_gives_the_same_text(encoding, end):
    Path("a.txt").write_bytes(TEXT.replace("\n", end).encode(encoding))
    assert read_text(Path("a.txt")) == TEXT


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PK\x03\x04rest", "Save it as CSV"),
        (b"\x01\x02\0\0\0\x07\x08\x09\x0a", "not a text file"),
        (b"\xff\xfea\0b", "damaged"),
        (b"x" * 101, "limit"),
    ],
)
def test_what_is_not_text_is_refused(content, message):
    Path("a.txt").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_text(Path("a.txt"), limit_bytes=100)


def test_user_paths(tmp_path):
    assert user_path(r"cells\on.s1p", tmp_path) == tmp_path / "cells" / "on.s1p"
    assert user_path("~/on.s1p", tmp_path) == Path.home() / "on.s1p"
    assert user_path(str(tmp_path / "a"), Path("elsewhere")) == tmp_path / "a"


@pytest.mark.parametrize(
    "text", [5.53e9, 5530000000, "5.53 GHz", "5,53ghz", "5,530 GHz", "5 530 MHz", "5.53e9", "5.53G"]
)
def test_frequencies(text):
    assert parse_frequency(text) == 5.53e9


@pytest.mark.parametrize(
    ("text", "message"),
    [(5.5, "'5.5 GHz'"), (3500, "'3500 MHz'"), ("2,400 MHz", "thousands"), ("0 Hz", "not possible")]
    + [(bad, "not a frequency") for bad in (-1e9, float("nan"), True, "5 dBm", "")],
)
def test_unclear_frequencies_are_refused(text, message):
    with pytest.raises(ValueError, match=message):
        parse_frequency(text)


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("-47,5", (-47.5, "")),
        ("\u221247.5 dBm", (-47.5, "dbm")),
        ("1.234,5", (1234.5, "")),
        ("5,100,000,000", (5.1e9, "")),
        ("1,5E-3\u00b5W", (0.0015, "uw")),
        ("90°", (90, "deg")),
    ],
)
def test_numbers(cell, expected):
    assert quantity(cell) == expected


@pytest.mark.parametrize(
    "text", ["Rx Power [dBm]", "rx_power_dbm", "RX POWER (dBm)", "Rx power in dBm", "rx power/dBm"]
)
def test_headings(text):
    heading = Heading.parse(text)
    assert (heading.words, heading.unit) == (("rx", "power"), "dbm")


def test_written_text_is_no_formula_and_comes_back_whole():
    names = ["=1+1", "+a", "-a", "@SUM(A1)", "'quoted", 'a,"b"', "plain", "日本"]
    write_csv(Path("a.csv"), ["=name", "value"], [(name, -1.5) for name in names])
    with Path("a.csv").open(encoding="utf-8", newline="") as stream:
        rows = list(csv.reader(stream))
    assert not any(row[0].startswith(tuple("=+-@")) for row in rows)
    assert {row[1] for row in rows[1:]} == {"-1.5"}
    table = read_table(Path("a.csv"), lambda headings: False)
    assert (table.headings[0].text, table.cells(0)) == ("=name", names)
