"""`irsctl safe` reaches the bench that is meant, and no device keeps another from being made safe."""

import re
import shlex
from pathlib import Path

import pytest

import irsctl
from irsctl.runs.store import load_run
from tests.bench import fakes
from tests.bench.benches import bench_file, emulated
from tests.bench.test_endings import QUICK, long_run


@pytest.fixture
def lab():
    """An emulated bench in "my lab.toml", and no ./bench.toml."""
    with emulated(
        bench_file(surface=QUICK, user={"lag": 0}), receiver="visa", transmitter="visa"
    ) as emulation:
        Path("bench.toml").rename("my lab.toml")
        yield emulation.room


def advised(text):
    return shlex.split(re.search(r"`irsctl (safe --bench [^`]+)`", text)[1])


def move_elsewhere(monkeypatch):
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")


def test_plain_safe_stops_a_run_on_a_named_bench_and_the_advice_names_that_bench(cli, lab):
    bench_file("bench.toml")
    with long_run("--bench", "my lab.toml") as process:
        refused = cli("measure", "--bench", "my lab.toml")
        found = cli("safe", "--json").json
        assert not lab.amplitudes.any()
        assert process.wait(60) == 130
    assert advised(refused.err) == ["safe", "--bench", str(Path("my lab.toml").resolve())]
    assert (found["off"], found["benches"]) == (["surfaces.panel", "transmitter"], advised(refused.err)[2:])


def test_in_another_folder_safe_fails_and_gives_the_command_that_works(cli, lab, monkeypatch):
    with long_run("--bench", "my lab.toml") as process:
        process.kill()
    move_elsewhere(monkeypatch)
    ran = cli("safe")
    assert (ran.code, ": off" in ran.out, lab.amplitudes.any()) == (1, False, True)
    assert (cli(*advised(ran.err)).code, lab.amplitudes.any()) == (0, False)
    ran = cli("safe")
    assert (ran.code, "No real device was switched off" in ran.out) == (0, True)


def test_safe_reaches_the_bench_of_the_latest_run_even_without_its_file(cli, lab):
    assert cli("scan", "0x" + "F" * 16, "--bench", "my lab.toml").code == 0
    assert lab.patterns[0].all()
    Path("my lab.toml").unlink()
    assert (cli("safe").code, lab.patterns[0].any()) == (0, False)


def test_emulators_that_have_gone_are_forgotten_after_another_run(cli):
    with emulated(bench_file(surface=QUICK, user={"lag": 0}), receiver="visa"):
        assert cli("scan", "--bench", Path("bench.toml").rename("gone.toml")).code == 0
    assert cli("scan").code == 0
    assert cli("safe", "--json").json["benches"] == []


class Source(fakes._Fake):
    """Its `close` leaves the carrier as it is."""

    antennas = 1

    def start(self, precoder=None):
        self.calls.append("on")

    def confirm(self):
        pass

    def stop(self):
        self.calls.append("off")


@pytest.fixture
def plug_ins(mocker):
    fakes.register(mocker, "transmitter", Source)
    fakes.register(mocker, "positioner", fakes.Table)
    fake = {"driver": "fake"}
    return bench_file(transmitter=fake, positioner=fake | {"settle_s": 0}, patience_s=0)


@pytest.mark.parametrize("error", [OSError("gone"), KeyError("gone"), SystemExit("gone")], ids=repr)
@pytest.mark.parametrize("methods", ["stop", "stop close", "close"])
def test_a_table_that_raises_anything_at_the_end_leaves_no_carrier(cli, mocker, plug_ins, error, methods):
    for method in methods.split():
        mocker.patch.object(fakes.Table, method, side_effect=error)
    ran = cli("scan", "--bench", plug_ins, "--azimuths", "0,10")
    assert Source.calls[-2:] == ["off", "close"]
    assert (ran.code, "TABLE MAY STILL BE TURNING" in ran.err) == (("stop" in methods,) * 2)


@pytest.mark.parametrize("method", ["__init__", "open", "stop"])
def test_safe_goes_on_past_a_table_that_raises(cli, mocker, plug_ins, method):
    def fail(self):
        raise OSError("gone")

    assert cli("apply", "0x" + "F" * 16, "--bench", plug_ins).code == 0
    mocker.patch.object(fakes.Table, method, fail)
    ran = cli("safe", "--bench", plug_ins)
    assert (ran.code, "off" in Source.calls, "transmitter: off" in ran.out) == (1, True, True)
    assert re.search(r"\[positioner\] .*OSError: gone", ran.err)
    assert cli("measure", "--bench", plug_ins, "--json").json["pattern"] == "0x" + "0" * 16


@pytest.mark.parametrize("method", ["open", "stop"])
def test_safe_stops_the_table_past_a_source_that_raises_and_warns_of_its_carrier(
    cli, mocker, plug_ins, method
):
    mocker.patch.object(Source, method, side_effect=OSError("gone"))
    ran = cli("safe", "--bench", plug_ins)
    assert (ran.code, "stop" in fakes.Table.calls, "transmitter: off" in ran.out) == (1, True, False)
    assert "CARRIER MAY STILL BE ON" in ran.err


def test_a_source_that_raises_at_the_end_is_announced_with_its_own_bench(cli, mocker, plug_ins):
    mocker.patch.object(Source, "stop", side_effect=OSError("gone"))
    ran = cli("scan", "--bench", plug_ins, "--azimuths", "0,10")
    assert (ran.code, advised(ran.err)[2]) == (1, str(plug_ins.resolve()))
    assert ("stop" in fakes.Table.calls, "CARRIER MAY STILL BE ON" in load_run().end.error) == (True, True)


@pytest.mark.parametrize("path", [None, "sim.toml"])
def test_a_simulated_bench_takes_one_run_at_a_time(cli, path):
    bench_file("sim.toml")
    with irsctl.connect(path):
        with pytest.raises(irsctl.DeviceError, match="in use"):
            irsctl.beam("user1", path, budget=16)
        assert cli("measure", "--bench", bench_file("other.toml")).code == 0
    assert irsctl.beam("user1", path, budget=16)["readings"] <= 16
