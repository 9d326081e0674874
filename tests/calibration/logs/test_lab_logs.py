"""Logs with complex readings, numbered patterns, or several set-ups."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from irsctl.runs.logs import read_log
from irsctl_calibration.logs.log import LogOptions
from tests.calibration.io.test_array_files import cells, save_v73
from tests.calibration.logs.test_logs import HEX, POWER, STATES, assert_clean, read

PHASE = np.linspace(-3, 3, 12)
S21 = 10 ** (POWER / 20) * np.exp(1j * PHASE)
PATTERNS = [f"0x{digits}" for digits in HEX]


def table(header, *columns, separator=","):
    return "\n".join([header, *(separator.join(map(str, row)) for row in zip(*columns, strict=True))])


def read_file(name, **options):
    return read_log(name, LogOptions(**{"shape": (6, 8)} | options))


def offered_where(attempt):
    with pytest.raises(ValueError, match="one set-up") as refusal:
        attempt()
    return (shlex.split(re.search(r"as in --where (.*?)\. If", str(refusal.value))[1])[0],)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (table("pattern,S21 real,S21 imag", PATTERNS, S21.real, S21.imag), {}),
        (table("re,im,config", S21.real, S21.imag, PATTERNS), {}),
        (table("pattern,I,Q", PATTERNS, S21.real, S21.imag), {}),
        (table("pattern,S21(DB),S21(DEG)", PATTERNS, POWER, np.degrees(PHASE)), {}),
        (table("pattern,power [dBm],phase", PATTERNS, POWER, PHASE), {}),
        (table("pattern,magnitude,phase", PATTERNS, abs(S21), np.degrees(PHASE)), {"unit": "linear"}),
        (table("pattern,S21", PATTERNS, S21), {}),
        (table("pattern,S21", PATTERNS, [f"{z.real}{z.imag:+}i" for z in S21]), {}),
        (table("", PATTERNS, S21.real, S21.imag), {"power_column": "2,3"}),
        (table("pattern,S21", PATTERNS, [[float(z.real), float(z.imag)] for z in S21]), {}),
        (table("pattern,Re(S11),Im(S11),Re(S21),Im(S21)", PATTERNS, PHASE, PHASE, S21.real, S21.imag), {}),
        (table("pattern,dB(S11),ang(S11),dB(S21),ang(S21)", PATTERNS, PHASE, PHASE, POWER, PHASE), {}),
        (table("pattern,S11 [dB],S21 re,S21 im", PATTERNS, PHASE, S21.real, S21.imag), {}),
    ],
    ids=range(13),
)
def test_complex_readings_give_power_and_phase(content, options):
    log = read(content, **options)
    assert_clean(log)
    np.testing.assert_allclose(log.phase_rad, PHASE)
    assert len(log.notes) == ("S11" in content)


@pytest.mark.parametrize(
    "dump",
    [
        lambda rows: json.dumps({"rig": "A", "readings": rows}),
        lambda rows: "\n".join(map(json.dumps, rows)),
        lambda rows: json.dumps({key: [row[key] for row in rows] for key in rows[0]}),
    ],
)
@pytest.mark.parametrize("patterns", [PATTERNS, STATES.tolist(), STATES.reshape(12, 6, 8).tolist()])
def test_json_logs(dump, patterns):
    rows = [{"pattern": each, "power_dbm": dbm} for each, dbm in zip(patterns, POWER, strict=True)]
    Path("log.json").write_text(dump(rows))
    assert_clean(read_file("log.json"))


def test_pattern_numbers_are_looked_up_by_the_table_s_own_numbers():
    ids = 100 + np.random.default_rng(0).permutation(12)
    Path("p.csv").write_text(table("id,hex", ids[::-1], PATTERNS[::-1]))
    content = table("N,Pattern ID,power", range(12), ids, POWER)
    with pytest.raises(ValueError, match="--patterns FILE"):
        read(content)
    assert_clean(read(content, patterns="p.csv"))
    with pytest.raises(ValueError, match=r"line 4: '7' is not the number.*--skip-bad-rows"):
        read(content.replace(f",{ids[2]},", ",7,"), patterns="p.csv")
    np.savez("log.npz", index=ids, rssi=POWER)
    assert_clean(read_file("log.npz", patterns="p.csv"))


def test_a_table_without_numbers_is_counted_from_0_or_1_only_where_that_is_certain():
    Path("p.txt").write_text("\n".join(PATTERNS))
    for first in (0, 1):
        assert_clean(read(table("n,power", first + np.arange(12), POWER), patterns="p.txt"))
    inner = table("n,power", range(1, 11), POWER[1:11])
    with pytest.raises(ValueError, match="--first-number 0"):
        read(inner, patterns="p.txt")
    assert_clean(read(inner, patterns="p.txt", first_number=0), slice(1, 11))
    with pytest.raises(ValueError, match="a, b may each number"):
        read(table("a,b,power", range(12), range(11, -1, -1), POWER), patterns="p.txt")
    unnumbered = table("time,power", np.arange(12) + 0.5, ["", *POWER[1:]])
    assert_clean(read(unnumbered, patterns="p.txt"), slice(1, None))


@pytest.mark.parametrize(
    ("heading", "values", "jitter", "typed"),
    [
        ("", [3.5e9, 3.501e9], 900, "3=3.5GHz"),
        ("Freq [GHz]", [3.5, 3.6], 3e-8, "freq=3.5e9"),
        ("f_mhz", [3500, 3600], 1e-3, "f=3.5"),
        ("azimuth", [30, 35], 0.04, "azimuth=30"),
        ("x [m]", [1, 1.5], 1e-3, "x=1"),
        ("", [0, 90], 0, "3=0"),
        ("polarisation", ["V", "H"], None, "polarisation=v"),
    ],
)
def test_a_sweep_is_never_mixed_and_jitter_loses_no_row(heading, values, jitter, typed):
    setting = np.repeat(values, 12)
    setting = setting if jitter is None else setting + jitter * np.sin(np.arange(24))
    content = table(heading and f"pattern,power,{heading}", PATTERNS * 2, [*POWER, *POWER[::-1]], setting)
    options = {"power_column": "2"}
    for where in (offered_where(lambda: read(content, **options)), (typed,)):
        assert_clean(read(content, where=where, **options))


def test_columns_that_only_count_or_label_are_named_and_do_not_stop_the_fit():
    columns = 1.7e9 + 9e3 * np.arange(24), [1] * 12 + [2] * 12, [*range(12)] * 2, 3.5e9 + np.arange(24)
    log = read(table("pattern,power,t,pass,azimuth,freq", PATTERNS * 2, [*POWER, *POWER + 0.2], *columns))
    assert len(log.states) == 24
    assert [note.split(" takes")[0] for note in log.notes] == [
        "Columns not used: t, pass, azimuth, freq.",
        "'pass'",
        "'azimuth'",
    ]


def test_a_trace_in_each_row():
    content = table("pattern,3.4 GHz,3.5 GHz", PATTERNS, POWER - 9, POWER)
    with pytest.raises(ValueError, match=r"3\.4 GHz, 3\.5 GHz.*--power-column"):
        read(content)
    assert_clean(read(content, power_column="3.5 GHz"))


@pytest.mark.parametrize("save", [savemat, save_v73])
def test_matlab_structs_with_several_campaigns(save):
    grids = STATES.reshape(12, 6, 8) * 1.0
    patterns = {"rand": cells(*grids), "opt": cells(*grids[::-1])}
    save("log.mat", {"patterns": patterns, "results": {"rand": {"S21": S21}, "opt": {"S21": S21}}})
    with pytest.raises(ValueError, match=r"--power-column results\.\w+\.S21"):
        read_file("log.mat")
    log = read_file("log.mat", power_column="rand.S21")
    assert_clean(log)
    np.testing.assert_allclose(log.phase_rad, PHASE)
    assert "patterns.opt" in log.notes[0]


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0)])
def test_readings_with_axes_of_frequency_and_position(order):
    block = S21[:, None, None] * np.array([[3, 4], [5, 1], [6, 7]])
    savemat("log.mat", {"config": STATES.T, "S21": block.transpose(order), "freq": [3.4e9, 3.5e9, 3.6e9]})
    axis = f"axis{order.index(2) + 1}"
    assert offered_where(lambda: read_file("log.mat", where=(f"{axis}=2",))) == ("freq=3.4e+09",)
    assert offered_where(lambda: read_file("log.mat", where=("freq=3.5GHz",))) == (f"{axis}=1",)
    assert_clean(read_file("log.mat", where=("freq=3.5GHz", f"{axis}=2")))


def test_an_array_of_structs_with_a_frequency_in_each():
    rows = [(STATES[n % 12], [*POWER, *POWER - 5][n], [3.5, 3.6][n // 12]) for n in range(24)]
    savemat("log.mat", {"log": np.array(rows, [("pattern", "O"), ("power", "O"), ("freq_GHz", "O")])})
    assert_clean(read_file("log.mat", where=offered_where(lambda: read_file("log.mat"))))


@pytest.mark.parametrize("names", [("S21_re", "S21_im"), ("I", "Q")])
def test_arrays_of_real_and_imaginary_parts(names):
    np.savez("log.npz", patterns=STATES, **dict(zip(names, (S21.real, S21.imag), strict=True)))
    log = read_file("log.npz")
    np.testing.assert_allclose([log.power_db, log.phase_rad], [POWER, PHASE])


@pytest.mark.parametrize("step", [180, 3.14])
def test_patterns_stored_as_phases_or_reflections(step):
    for stored in (STATES * float(step), 1 - 2.0 * STATES, np.exp(1j * np.pi * STATES)):
        savemat("log.mat", {"configs": stored, "power": POWER})
        log = read_file("log.mat")
        assert np.array_equal(log.states, STATES)
        assert "state 0 is 0 degrees" in log.notes[0]
    savemat("log.mat", {"configs": STATES + 1.0, "power": POWER})
    with pytest.raises(ValueError, match="holds 2"):
        read_file("log.mat")


@pytest.mark.parametrize("spare", [0, 3])
def test_a_codebook_and_its_indices_in_one_file(spare):
    order = np.roll(np.arange(12), 5)
    codebook = np.vstack([STATES[order], STATES[:spare] ^ 1])
    savemat("log.mat", {"codebook": codebook, "idx": np.argsort(order) + 1, "power": POWER})
    assert np.array_equal(read_file("log.mat", first_number=1).states, STATES)


def test_a_column_for_each_element_needs_no_header():
    log = read(table("", range(2, 14), *STATES.T, POWER), power_column="50")
    assert np.array_equal(log.states, STATES)


def test_a_frequency_axis_answers_to_any_name_for_frequency():
    savemat("log.mat", {"configs": STATES, "s21": np.c_[2 * S21, S21], "f_GHz": [3.4, 3.5]})
    np.testing.assert_allclose(read_file("log.mat", where=("freq=3.5GHz",)).power_db, POWER)


@pytest.mark.parametrize("word", ["n/a", "#VALUE!", "inf", ""])
def test_a_word_among_the_frequencies_loses_only_its_own_row(word):
    hertz = [*(3.5e9 + 10 * np.arange(11)), word]
    log = read(table("pattern,freq,power", PATTERNS, hertz, POWER), where=("freq=3.5GHz",))
    np.testing.assert_allclose(log.power_db, POWER[:11])
