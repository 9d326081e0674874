import csv
import os
from pathlib import Path

import numpy as np
import pytest

import irsctl
from irsctl.runs.export import Export
from irsctl.runs.reader import read_run
from irsctl.runs.store import load_run
from tests.bench.benches import bench_file
from tests.conftest import SAMPLES


def test_a_burst_is_a_row_for_each_pattern_of_its_cycle_and_noise_is_not_comparable(mocker):
    mocker.patch("irsctl.runs.export._BLOCK_ROWS", 7)
    run = read_run(SAMPLES / "run-v2")
    noise, burst, again, *others = run.readings
    slots = len(burst.burst.patterns)
    Export(run.folder).save(Path("run.npz"))
    Export(run.folder).save(Path("run.csv"))
    arrays, rows = np.load("run.npz"), list(csv.DictReader(Path("run.csv").read_text().splitlines()))
    powers_db = [*noise.power_db, *burst.burst.power_db[0], *again.burst.power_db[0], *run.power_db[3:, 0]]
    assert arrays["power_db"][:, 0].tolist() == [float(row["power user1 [dBm]"]) for row in rows] == powers_db
    assert arrays["comparable"].tolist() == [False] + [True] * (2 * slots + len(others))
    assert [row["pattern"] for row in rows[1 : 1 + 2 * slots]] == [
        each[0] for each in burst.burst.patterns
    ] * 2
    assert (arrays["azimuth_deg"][-1], arrays["tuned_hz"][[0, -1]].tolist()) == (15, [3.5e9, 3.6e9])
    assert np.isnan(arrays["azimuth_deg"][0])
    assert np.array_equal(arrays["states"][-1], run.states[-1])


def test_readings_under_a_rare_precoder_are_not_comparable():
    with irsctl.connect(bench_file(transmitter={"driver": "sim", "antennas": 2})) as bench:
        for weights in ([1, 0], [0, 1], [0, 1], None):
            bench.set_precoder(weights)
            bench.measure()
    arrays = Export(bench.run).arrays()
    assert arrays["comparable"].tolist() == [False, True, True, False]
    assert np.array_equal(arrays["precoder"].real, [[1, 0], [0, 1], [0, 1], [np.nan] * 2], equal_nan=True)


@pytest.mark.parametrize("source", ["sim.toml", "irsctl-runs/0001-beam/record.jsonl"])
def test_an_export_never_replaces_the_record_or_the_bench_file(cli, source):
    irsctl.beam("user1", bench_file(), budget=8)
    os.link(source, "link.csv")
    before = Path(source).read_bytes()
    assert [cli("export", "--out", name).code for name in (source, "link.csv")] == [2, 2]
    assert Path("link.csv").read_bytes() == Path(source).read_bytes() == before


def test_the_default_name_replaces_only_an_unchanged_export(cli):
    irsctl.beam("user1", bench_file(), budget=8)
    assert [cli("export", "--json").json["readings"] for _ in range(2)] == [len(load_run().readings)] * 2
    Path("0001-beam.csv").write_text("my notes")
    assert (cli("export").code, Path("0001-beam.csv").read_text()) == (2, "my notes")
    assert cli("export", "--out", "0001-beam.csv").code == 0
