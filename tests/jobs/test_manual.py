import numpy as np
import pytest

import irsctl
from irsctl.config.file import load_bench
from irsctl.jobs.manual import measure_once
from irsctl.sim.devices import SimReceiver
from tests.bench.benches import bench_file


def test_the_mean_is_taken_in_watts_and_has_students_interval(mocker):
    levels_db = [0.0] * 10 + list(10 * np.log10([0.9, 1.0, 1.1]))  # the first reading takes ten reads
    mocker.patch.object(SimReceiver, "read", side_effect=map(irsctl.Reading, levels_db))
    found = measure_once(load_bench(bench_file(surface={"settle_s": 0})), [], 3)
    assert found["power_db"] == pytest.approx(0, abs=1e-9)
    assert found["power_error_db"] == pytest.approx(4.303 * 0.1 / np.sqrt(3) * 4.343, rel=1e-3)


def test_one_reading_has_no_error_and_says_what_would_measure_it(cli):
    found = cli("measure", "--bench", bench_file(), "--json").json
    assert (found["power_error_db"], "--count" in found["notes"][0]) == (None, True)


def test_runs_lists_a_gain_with_its_error(cli):
    result = irsctl.beam("user1", bench_file(), budget=64)
    assert cli("runs", "--json").json["runs"][0]["gain_error_db"] == result["gain_error_db"]
    assert f"{result['gain_db']:.1f} +/- " in " ".join(cli("runs").out.split())
