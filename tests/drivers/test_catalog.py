"""Finding drivers by name, and the worked plug-in."""

import sys
import tomllib

import numpy as np
import pytest

from irsctl_drivers.catalog import driver_class, driver_names
from irsctl_drivers.emulators.tcp import LoopbackServer
from irsctl_drivers.interfaces import DeviceError
from tests.conftest import ROOT

PLUG_IN = ROOT / "examples" / "plugin"


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Put a distribution's metadata on the path, as pip would, for this test only."""

    def declare(groups):
        metadata = tmp_path / "site" / "plug_in-1.0.dist-info"
        metadata.mkdir(parents=True)
        (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: plug-in\nVersion: 1.0\n")
        sections = [
            f"[{group}]\n" + "".join(f"{name} = {value}\n" for name, value in entries.items())
            for group, entries in groups.items()
        ]
        (metadata / "entry_points.txt").write_text("".join(sections))
        monkeypatch.syspath_prepend(metadata.parent)
        monkeypatch.syspath_prepend(PLUG_IN)

    yield declare
    sys.modules.pop("irsctl_log_detector", None)


@pytest.fixture
def detector(install):
    install(tomllib.loads((PLUG_IN / "pyproject.toml").read_text())["project"]["entry-points"])
    with Detector() as server:
        yield server


class Detector(LoopbackServer):
    volts = b"1.5"

    def serve(self, connection):
        with connection.makefile("rb") as lines:
            for line in lines:
                connection.sendall((b"LOGDET 7" if line == b"ID?\n" else self.volts) + b"\n")


@pytest.mark.parametrize(
    ("kind", "method"), [("surface", "write"), ("receiver", "read"), ("transmitter", "start")]
)
def test_every_built_in_driver_loads(kind, method):
    assert len(driver_names(kind)) >= 2
    assert all(hasattr(driver_class(kind, name), method) for name in driver_names(kind))


def test_an_unknown_name_gets_the_nearest():
    with pytest.raises(ValueError, match="Did you mean 'pluto'"):
        driver_class("receiver", "plutto")


def test_a_broken_plug_in_harms_only_itself_and_replaces_nothing(install):
    install({"irsctl.receivers": {"broken": "no_such_module:X", "odd": "math:pi", "pluto": "math:pi"}})
    assert {"broken", "odd", "visa"} <= set(driver_names("receiver"))
    assert driver_class("receiver", "pluto").__name__ == "PlutoReceiver"
    with pytest.raises(ImportError, match="no_such_module"):
        driver_class("receiver", "broken")
    with pytest.raises(ImportError, match="no class"):
        driver_class("receiver", "odd")


def test_the_example_reads_and_reports_faults(detector):
    receiver = driver_class("receiver", "log-detector")(
        frequency_hz=3.5e9, host="127.0.0.1", port=detector.port
    )
    assert receiver.open() == {"model": "LOGDET", "serial_number": "7"}
    assert receiver.read().power_db == pytest.approx(-40)
    detector.volts = b"nan"
    with pytest.raises(DeviceError, match="supply"):
        receiver.read()
    receiver.close()


@pytest.fixture
def detector_bench(detector, tmp_path):
    (tmp_path / "bench.toml").write_text(
        f"""
        frequency_hz = 3.5e9

        [surfaces.panel]
        driver = "sim"
        rows = 4
        columns = 4
        bits = 1

        [users.user1]
        driver = "log-detector"
        host = "127.0.0.1"
        port = {detector.port}
        slope_mv_per_db = -20
        """
    )


def test_the_example_works_from_a_bench_file(detector_bench, cli):
    assert cli("measure", "--json").json["power_db"] == pytest.approx(-55)


def test_a_plug_in_that_cannot_retune_is_built_and_opened_at_each_frequency(detector_bench, cli, mocker):
    driver = driver_class("receiver", "log-detector")
    assert not hasattr(driver, "retune")
    built, opened = mocker.spy(driver, "__init__"), mocker.spy(driver, "open")
    assert cli("scan", "--frequencies", "3.4e9:3.6e9:2e8", "--out", "scan.npz").code == 0
    assert np.load("scan.npz")["power_db"].ravel() == pytest.approx([-55, -55])
    tuned_hz = {call.args[0]: call.kwargs["frequency_hz"] for call in built.call_args_list}
    assert {tuned_hz[call.args[0]] for call in opened.call_args_list} == {3.4e9, 3.5e9, 3.6e9}


def test_a_plug_in_installed_meanwhile_is_found(install):
    assert "late" not in driver_names("receiver")
    install({"irsctl.receivers": {"late": "math:pi"}})
    assert "late" in driver_names("receiver")
