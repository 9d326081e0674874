"""A run is continued only on a bench whose readings mean what its earlier ones did."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tomli_w

from irsctl.runs.store import load_run
from tests.bench import fakes
from tests.bench.benches import bench_file, emulated

REMOVED = object()


def cut_short(cli, *arguments, older=False):
    """Leave a run of three readings. An `older` record has no resolved tables."""
    assert cli(*arguments).code == 0
    record = load_run().folder / "record.jsonl"
    start, *entries = map(json.loads, record.read_text().splitlines())
    if older:
        start.pop("tables", None)
    readings = [each for each in entries if each["type"] == "reading" and each["purpose"] != "reference"]
    record.write_text("".join(json.dumps(each) + "\n" for each in (start, *readings[:3])))
    return record


def change(key, value):
    tables = table = tomllib.loads(Path("bench.toml").read_text())
    *places, name = key.split(".")
    for place in places:
        table = table.setdefault(place, {})
    table[name] = value
    if value is REMOVED:
        del table[name]
    Path("bench.toml").write_text(tomli_w.dumps(tables))


def assert_refused(cli, record, key):
    before, ran = record.read_bytes(), cli("resume")
    assert (ran.code, key in ran.err, record.read_bytes()) == (2, True, before), ran.err


@pytest.mark.parametrize("older", [False, True])
@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("surfaces.panel.wiring", "mirrored"),
        ("surfaces.panel.wiring", "inverted"),
        ("surfaces.panel.gang", "columns"),
        ("surfaces.panel.cell", {"phase_deg": [0, 109]}),
        ("users.user1.coherent", True),
        ("transmitter", REMOVED),
        ("transmitter.antennas", 2),
        ("frequency_hz", 3.6e9),
        ("room.seed", 5),
    ],
)
def test_a_scan_is_refused_with_the_key_that_changed(cli, key, value, older):
    bench_file("bench.toml", positioner={"driver": "sim"}, transmitter={"driver": "sim"})
    record = cut_short(cli, "scan", "--azimuths", "0:50:10", older=older)
    change(key, value)
    assert_refused(cli, record, key.rpartition(".")[2])


def test_a_map_file_counts_by_what_it_holds(cli):
    places = np.arange(64).reshape(8, 8)
    np.savetxt("map.csv", places[::-1], fmt="%d", delimiter=",")
    bench_file("bench.toml", surface={"wiring": "map.csv"})
    record = cut_short(cli, "beam", "--target", "user1", "--budget", 16)
    np.savetxt("map.csv", places.T, fmt="%d", delimiter=",")
    assert_refused(cli, record, "wiring")
    Path("map.csv").unlink()
    change("surfaces.panel.wiring", "flipped")
    assert cli("resume").code == 0


def test_real_drivers_may_move_and_wait_longer_but_keep_their_zero_gain_and_level(cli):
    keys = {"surface": {"settle_s": 0}, "user": {"lag": 0}, "positioner": {"driver": "sim", "settle_s": 0}}
    path, choices = bench_file(users=["user1", "unread"], **keys), {"transmitter": "visa"}
    with emulated(path, **choices):
        record = cut_short(cli, "scan", "--azimuths", "0:5:1", "--user", "user1")
    with emulated(path, **choices):  # on other ports
        text = Path("bench.toml").read_text()
        for key, value in {
            "positioner.zero_deg": 30,
            "users.user1.gain_db": 20,
            "users.user1.channel": 1,
            "transmitter.power_dbm": -33,
        }.items():
            change(key, value)
            assert_refused(cli, record, key.rpartition(".")[2])
            Path("bench.toml").write_text(text)
        for key, value in {
            "positioner.zero_deg": 0,
            "positioner.stall_s": 20,
            "users.user1.timeout_s": 9,
            "users.unread.gain_db": 20,
            "patience_s": 60,
        }.items():
            change(key, value)
        assert cli("resume", "--json").json["readings"] == 6


class Meter(fakes.FixedMeter):
    def __init__(self, *, frequency_hz: float, device: str, attenuation_db: float = 0):
        super().__init__(frequency_hz=frequency_hz)
        self.address = device

    def open(self):
        return {"serial_number": self.address[:1]}


def test_a_plug_in_may_change_its_address_but_no_other_key_and_not_its_serial_number(cli, mocker):
    fakes.register(mocker, "receiver", Meter)
    bench_file("bench.toml", user={"driver": "fake", "device": "A1", "lag": 0})
    record = cut_short(cli, "scan", *["zeros"] * 5)
    change("users.user1.attenuation_db", 10)
    assert_refused(cli, record, "attenuation_db")
    change("users.user1.attenuation_db", REMOVED)
    change("users.user1.device", "B1")
    assert_refused(cli, record, "serial_number was 'A' and is now 'B'")
    change("users.user1.device", "A2")
    assert cli("resume").code == 0
