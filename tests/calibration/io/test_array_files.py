import io
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from irsctl_calibration.io.array_files import load_arrays, save_arrays


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "A.MAT"])
def test_arrays_come_back(name):
    channel = np.arange(24).reshape(2, 3, 4) * (1 + 2j)
    save_arrays(Path(name), {"G": channel, "users": ["ab", "cd"]})
    arrays = load_arrays(Path(name))
    assert arrays.keys() == {"G", "users"}
    np.testing.assert_array_equal(arrays["G"], channel)
    assert arrays["users"].tolist() == ["ab", "cd"]


def test_struct_fields_and_cells_of_strings_count_as_variables():
    savemat("a.mat", {"data": {"G": np.eye(2), "noise": 3.0}, "names": np.array(["x", "yz"], dtype=object)})
    arrays = load_arrays(Path("a.mat"))
    assert (arrays["G"].tolist(), arrays["noise"].item()) == ([[1, 0], [0, 1]], 3)
    assert arrays["names"].tolist() == ["x", "yz"]


def test_pickles_are_never_loaded():
    np.savez("a.npz", G=np.array([{"a": 1}], dtype=object))
    with pytest.raises(ValueError, match="pickled"):
        load_arrays(Path("a.npz"))


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_the_limit_holds_for_the_unpacked_size(name):
    save_arrays(Path(name), {"G": np.zeros(200_000)})
    assert Path(name).stat().st_size < 10_000
    with pytest.raises(ValueError, match="unpacks to more than the limit"):
        load_arrays(Path(name), limit_bytes=10**6)


def test_a_header_cannot_claim_more_than_the_file_holds():
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})
    with zipfile.ZipFile("a.npz", "w") as archive:
        archive.writestr("G.npy", header.getvalue())
    with pytest.raises(ValueError, match="too few bytes"):
        load_arrays(Path("a.npz"))


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "a.npy"])
def test_a_file_cut_short_is_named(name):
    path = Path(name)
    save_arrays(path, {"G": np.random.default_rng(0).random(100)})
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match=f"{name} is damaged or cut short"):
        load_arrays(path)


@pytest.mark.parametrize("content", [b"MATLAB 7.3 MAT-file".ljust(512), b"# Created by Octave 9\n", b""])
def test_other_mat_formats_get_the_cure(content):
    Path("a.mat").write_bytes(content)
    with pytest.raises(ValueError, match="'-v7'"):
        load_arrays(Path("a.mat"))
