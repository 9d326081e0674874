"""Each reader refuses a file past its limit, and names the limit."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from irsctl_calibration.io.array_files import load_arrays
from irsctl_calibration.io.channel_file import channels_from
from tests.calibration.fuzz_readers import CASES, cell, codebook, log


@pytest.mark.parametrize(
    ("name", "mebibytes", "read"),
    [
        ("a.csv", 256, log),
        ("a.json", 64, log),
        ("a.json", 64, codebook),
        ("a.mat", 2048, log),
        ("a.txt", 64, cell),
    ],
)
def test_a_file_too_large_is_refused_unread(name, mebibytes, read, mocker):
    Path(name).touch()
    mocker.patch.object(
        Path, "stat", return_value=mocker.Mock(st_size=mebibytes * 2**20 + 1, st_mode=0o100644)
    )
    with pytest.raises(ValueError, match=f"limit of {mebibytes} MiB"):
        read(Path(name))


def test_json_of_too_many_cells_or_levels():
    Path("wide.json").write_text(json.dumps([{f"key{n}": 1} for n in range(5000)]))
    with pytest.raises(ValueError, match="20,000,000 cells"):
        log(Path("wide.json"))
    Path("deep.json").write_text("[" * 100_000)
    with pytest.raises(ValueError, match="too deeply"):
        log(Path("deep.json"))


def test_structs_nested_too_deeply():
    nested = np.ones(1)
    for _ in range(20):
        nested = {"a": nested}
    savemat("deep.mat", nested)
    with pytest.raises(ValueError, match="16 levels"):
        load_arrays(Path("deep.mat"))


def test_too_many_realisations():
    with pytest.raises(ValueError, match="limit of 1,000,000"):
        channels_from({"G": np.ones((1_000_001, 1, 1), np.int8), "Hr": np.ones((1, 1))})


def test_too_many_curves(monkeypatch):
    monkeypatch.setattr("irsctl_calibration.cells.simulators.MAX_CURVES", 1)
    with pytest.raises(ValueError, match="limit of 1 curves"):
        cell(shutil.copy(CASES / "cst_phase_blocks.txt", "."))
