"""The emulators in the one simulated room, reached through the real drivers."""

import contextlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from irsctl.config.file import load_bench
from irsctl_drivers.emulators.ad936x import FULL_POWER_DBM
from irsctl_drivers.emulators.front_end import FULL_SCALE_DBM
from irsctl_drivers.interfaces import NO_TONE, simultaneously
from irsctl_units.decibels import mean_db
from tests.bench.benches import bench_file, emulated, wait_until

QUIET = {"snr_db": 70, "jitter_db": 0, "direct": 3}
SIM = {"driver": "sim"}
PLUTO_SENDS_DBM = FULL_POWER_DBM + 20 * np.log10(0.9)
DBFS_TO_DBM = FULL_SCALE_DBM - 30


def patient(spec):
    """With a time-out that a busy computer does not reach."""
    return replace(spec, options={**spec.options, "timeout_s": 60}) if spec.takes("timeout_s") else spec


@contextlib.contextmanager
def opened_drivers():
    """The receivers, the transmitter and the positioner of ./bench.toml, by name."""
    bench = load_bench()
    context = {"frequency_hz": bench.frequency_hz, "shared": {}}
    specs = [*bench.users, bench.transmitter, bench.positioner]
    drivers = {spec.name: patient(spec).build(**context) for spec in specs if spec}
    with contextlib.ExitStack() as stack:
        for driver in drivers.values():
            stack.callback(driver.close)
            driver.open()
        yield drivers


def level_db(receiver):
    return receiver.read().power_db + DBFS_TO_DBM * (receiver.unit == "dBFS")


@pytest.mark.parametrize("receiver", ["pluto", "visa"])
@pytest.mark.parametrize(("transmitter", "sent_dbm"), [("pluto", PLUTO_SENDS_DBM), ("visa", 0)])
def test_the_transmitter_tunes_the_room_and_a_receiver_must_follow(receiver, transmitter, sent_dbm):
    path = bench_file(room=QUIET)
    with emulated(path, receiver=receiver, transmitter=transmitter) as emulation, opened_drivers() as drivers:
        drivers["transmitter"].start()
        drivers["transmitter"].retune(3.9e9)
        assert emulation.room.frequency_hz == 3.9e9
        true_db = emulation.room.true_gain_db("user1") + sent_dbm
        assert level_db(drivers["user1"]) < true_db - 20
        drivers["user1"].retune(3.9e9)
        assert level_db(drivers["user1"]) == pytest.approx(true_db, abs=0.3)


def test_a_network_analyser_tunes_the_room_itself():
    path = bench_file(room=QUIET, user={"driver": "visa", "profile": "rs-znb", "resource": "unused"})
    with emulated(path) as emulation, opened_drivers() as drivers:
        drivers["user1"].retune(3.9e9)
        assert level_db(drivers["user1"]) == pytest.approx(emulation.room.true_gain_db("user1"), abs=0.3)
        assert emulation.room.frequency_hz == 3.9e9


def test_a_carrier_of_the_users_own_does_not_follow():
    with emulated(bench_file(room=QUIET)), opened_drivers() as drivers:
        drivers["user1"].retune(3.9e9)
        assert NO_TONE in drivers["user1"].read().notes


def test_beyond_the_cells_table_nothing_is_received_and_a_warning_says_why(mocker):
    def tune(frequency_hz):
        if frequency_hz > 3.8e9:
            raise ValueError("the table ends")

    with emulated(bench_file(), transmitter="visa") as emulation, opened_drivers() as drivers:
        drivers["transmitter"].start()
        mocker.patch.object(emulation.room, "tune", tune)
        with pytest.warns(UserWarning, match="the table ends"):
            drivers["transmitter"].retune(3.9e9)
        assert not emulation.room.amplitudes.any()


@pytest.mark.parametrize(
    ("table", "choice"),
    [
        ({"driver": "manual"}, None),
        ({"driver": "rotctld", "address": "unused", "zero_deg": 180}, None),
        (
            {
                "driver": "visa",
                "resource": "x",
                "move": "MA{azimuth_deg}",
                "position_query": "TP",
                "stop": "S",
            },
            None,
        ),
        (None, "visa"),
    ],
)
def test_each_positioner_turns_the_room(table, choice):
    path = bench_file(**{"positioner": table} if table else {})
    with emulated(path, positioner=choice) as emulation, opened_drivers() as drivers:
        drivers["positioner"].move(-12.5)
        wait_until(lambda: drivers["positioner"].azimuth() == -12.5)
        assert emulation.room.azimuth_deg == pytest.approx(-12.5, abs=0.01)


@pytest.mark.parametrize(("receiver", "offset_db"), [("pluto", DBFS_TO_DBM), ("visa", 0)])
def test_with_the_carrier_off_a_receiver_reads_the_rooms_noise(receiver, offset_db):
    with emulated(bench_file(transmitter=SIM), receiver=receiver) as emulation, opened_drivers() as drivers:
        noise_db = mean_db([drivers["user1"].read_noise().power_db for _ in range(300)]) + offset_db
        assert noise_db == pytest.approx(10 * np.log10(emulation.room.noise_mw("user1")), abs=1)


def test_one_pluto_is_two_transmit_antennas_and_two_coherent_users():
    unit = {"driver": "pluto", "uri": "ip:unused.invalid"}
    tables = {"a": unit | {"channel": 0}, "b": unit | {"channel": 1}}
    path = bench_file(room=QUIET, transmitter=unit | {"antennas": 2})
    text = path.read_text().replace('[users.user1]\ndriver = "sim"', "")
    path.write_text(text + "".join(f"\n[users.{name}]\n{as_toml(keys)}" for name, keys in tables.items()))
    with emulated(path) as emulation, opened_drivers() as drivers:
        assert len({id(emulation.emulators[place]) for place in ("users.a", "users.b", "transmitter")}) == 1
        drivers["transmitter"].start(np.array([0.6, 0.8j]))
        with simultaneously(drivers.values()):
            a, b = (drivers[user].read().field for user in "ab")
        assert b / a == pytest.approx(emulation.room.field("b") / emulation.room.field("a"), rel=0.05)


def as_toml(keys):
    return "".join(f"{key} = {value!r}\n" for key, value in keys.items())


def test_emulate_replaces_only_its_own_output(cli):
    path = bench_file()
    Path("notes.toml").write_bytes(b"\xff\x00mine")
    for _ in range(2):
        assert cli("emulate", "--bench", path, "--duration", 0.01).code == 0
    for bench, out in ((path, path), ("emulated.toml", "./emulated.toml"), (path, "notes.toml")):
        before = Path(out).read_bytes()
        assert cli("emulate", "--bench", bench, "--out", out, "--duration", 0.01).code != 0
        assert Path(out).read_bytes() == before
