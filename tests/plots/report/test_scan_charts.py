"""The report and the live view of a scan in the simulated room."""

import re
from pathlib import Path

import numpy as np
import pytest

from irsctl.plots.captions import pattern_captions
from irsctl.plots.live.history import History
from irsctl.runs.scans import read_scan
from tests.bench.benches import bench_file
from tests.plots.report.test_report import report

FAR = {"transmitter": [0, 0, 300], "$x$": [0, 0, 300]}


@pytest.fixture
def scan(cli):
    room = {"echoes": 0, "diffuse_db": -60, "direct": 0, "snr_db": 40, "positions_m": FAR}
    bench_file(
        "bench.toml", size=16, users=["$x$"], surface={"bits": 2}, positioner={"driver": "sim"}, room=room
    )
    assert cli("steer", "--azimuths=0:30:30", "--out", "book.csv").code == 0
    return lambda *arguments: Path(cli("scan", *arguments, "--json").json["run"])


def row(page, label):
    cells = page.texts[page.texts.index(label) + 1 :][:4]
    return [float(cell.split()[0]) for cell in cells if re.match(r"\S+ \+/-", cell)]


def test_the_radiation_pattern_has_the_beamwidth_of_the_aperture(scan, cli):
    scan("book.csv", "--azimuths=-20:50:1")
    page = report(cli)
    assert {"Radiation pattern: $x$", "Patterns against azimuth: $x$", "Drift of the reference"} <= set(
        page.texts
    )
    assert row(page, "azimuth 0°")[1:] == pytest.approx([0, 6.36, -13.2], abs=0.25)
    assert row(page, "azimuth 30°")[1:3] == pytest.approx([30, 6.36 / np.cos(np.radians(30))], abs=0.25)
    assert any(re.match(r"azimuth 30°: peak at \S+, beamwidth 7\.\d°", text) for text in page.figures[0])


def test_the_bandwidth_is_what_beam_squint_leaves(scan, cli):
    scan("book.csv", "--azimuths", "30", "--frequencies", "2.9e9:4.1e9:5e7")
    page = report(cli)
    assert row(page, "azimuth 30°, table at 30°")[2] == pytest.approx(3500 * 0.886 / 8 / 0.5, rel=0.03)


@pytest.mark.parametrize(
    ("arguments", "heading"),
    [
        (["book.csv"], "Power of each pattern: $x$"),
        (["zeros", "--azimuths", "0,180,90,0", "--frequencies", "3.4e9,3.5e9"], "Beam squint: $x$"),
    ],
)
def test_any_scan_is_drawn_even_when_cut_short(scan, cli, arguments, heading):
    record = scan(*arguments) / "record.jsonl"
    lines = record.read_text().splitlines(keepends=True)
    first = next(index for index, line in enumerate(lines) if '"purpose":"scan"' in line)
    record.write_text("".join(lines[: first + 1]))
    assert heading in report(cli).texts


def test_the_live_view_has_each_curve_against_azimuth(scan):
    folder = scan("book.csv", "--azimuths=30:-30:-30", "--frequencies", "3.4e9,3.6e9")
    history, power_db = History(folder), read_scan(folder).power_db
    history.catch_up()
    assert history.count == 12
    assert history.scan.names[1] == "azimuth 30°, 3.4 GHz"
    places, curve_db = history.scan.curves(0, 100)[1]
    assert places.tolist() == [-30, 0, 30]
    assert curve_db.tolist() == power_db[::-1, 0, 1, 0].tolist()


def test_a_codebook_is_named_by_the_columns_that_vary():
    labels = ["0: azimuth_deg=-10.0, elevation_deg=0.0", "1: azimuth_deg=2.5, elevation_deg=0.0"]
    assert pattern_captions(labels) == ["azimuth -10°", "azimuth 2.5°"]
    assert pattern_captions(["zeros", "a\nb"]) == ["zeros", "a b"]
