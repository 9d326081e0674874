import io
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io.matlab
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


def cells(*items):
    array = np.empty(len(items), dtype=object)
    array[:] = [np.asarray(item) for item in items]
    return array


def save_v73(name, variables):
    """Write as MATLAB does: axes reversed, complex as pairs, text as UTF-16 and cells as references."""

    def write(group, key, value):
        if isinstance(value, dict):
            item = group.create_group(key)
            for field, inner in value.items():
                write(item, field, inner)
            return item
        array, kind = np.atleast_2d(value), "double"
        if array.dtype.kind == "U":
            array, kind = np.array([[*map(ord, array.item())]], np.uint16), "char"
        elif array.dtype.kind == "c":
            array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
        elif array.dtype.hasobject:
            refs = file.require_group("#refs#")
            links = [write(refs, f"{key}{n}", item).ref for n, item in enumerate(array.flat)]
            array, kind = np.array([links], h5py.ref_dtype), "cell"
        item = group.create_dataset(key, data=array.T)
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(name, "w", userblock_size=512) as file:
        for key, value in variables.items():
            write(file, key, value)
    with Path(name).open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.mark.parametrize("save", [savemat, save_v73])
def test_structs_and_cells_read_alike_in_both_matlab_formats(save):
    channel, grids = np.arange(24).reshape(2, 3, 4) * (1 + 2j), np.arange(18.0).reshape(3, 2, 3)
    inner = {"G": channel, "run": {"grids": cells(*grids), "ragged": cells([1.0], [2.0, 3.0])}}
    save("a.mat", {"data": inner, "names": cells("x", "yz")})
    expected = {"data.G": channel, "data.run.grids": grids, "names": ["x", "yz"]}
    expected |= {"data.run.ragged.1": [[1]], "data.run.ragged.2": [[2, 3]]}
    np.testing.assert_equal(load_arrays(Path("a.mat")), expected)


def test_matlab_s_own_v73_file():
    sample = Path(scipy.io.matlab.__file__).parent / "tests/data/testhdf5_7.4_GLNX86.mat"
    if not sample.exists():
        pytest.skip("this SciPy came without its test data")
    np.testing.assert_allclose(load_arrays(sample)["testdouble"], [np.arange(9) * np.pi / 4])


def test_an_array_of_structs_gives_an_array_for_each_field():
    savemat("a.mat", {"log": np.array([(n, np.eye(2) * n) for n in range(3)], [("p", "O"), ("grid", "O")])})
    np.testing.assert_equal(
        load_arrays(Path("a.mat")), {"p": [0, 1, 2], "grid": [np.eye(2) * n for n in range(3)]}
    )


def test_hdf5_follows_no_link_out_of_the_file_and_no_loop():
    with h5py.File("other.h5", "w") as file:
        file["x"] = [1.0]
    with h5py.File("a.h5", "w") as file:
        file["G"], file["far"] = [[1j, 2]], h5py.ExternalLink("other.h5", "x")
    np.testing.assert_equal(load_arrays(Path("a.h5")), {"G": [[1j, 2]]})
    with h5py.File("a.h5", "a") as file:
        file["loop"] = file
    with pytest.raises(ValueError, match="limit of 16 levels"):
        load_arrays(Path("a.h5"))
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("G", (10**6, 10**6), "f8", chunks=True)
    with pytest.raises(ValueError, match="unpacks to more than the limit"):
        load_arrays(Path("a.h5"))


def test_v73_without_h5py_gives_the_install_command(monkeypatch):
    save_v73("a.mat", {"G": 1.0})
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ValueError, match=r"irsctl\[hdf5\]"):
        load_arrays(Path("a.mat"))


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


@pytest.mark.parametrize("content", [b"# Created by Octave 9\n", b""])
def test_other_mat_formats_get_the_cure(content):
    Path("a.mat").write_bytes(content)
    with pytest.raises(ValueError, match="'-v7'"):
        load_arrays(Path("a.mat"))


@pytest.mark.parametrize(("offset", "byte"), [(145, 0x08), (176, 0xEE), (163, 0x7F)])
def test_damaged_tags_never_reach_scipy_which_would_crash(offset, byte):
    savemat("a.mat", {"a": np.ones((2, 2)), "b": np.ones(3)})
    content = bytearray(Path("a.mat").read_bytes())
    content[offset] = byte  # the complex flag, the type of the values, and a length
    Path("a.mat").write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        load_arrays(Path("a.mat"))
