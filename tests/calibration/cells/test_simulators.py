from pathlib import Path

import numpy as np
import pytest

from irsctl_calibration.cells.summary import summarise_cell
from tests.calibration.cells.test_files import HZ, OFF, ON, TRUTH, cell, parts, touchstone, write

S11, S21 = "S(FloquetPort1:1,FloquetPort1:1)", "S(FloquetPort1:2,FloquetPort1:1)"
GHZ, BOTH = HZ / 1e9, np.concatenate([OFF, ON])
CASES = Path(__file__).parents[2] / "cases"


def hfss(name, columns, separator=","):
    return write(
        name, separator.join(f'"{text}"' for text in columns), *columns.values(), separator=separator
    )


def polar(values, parameter=S11, variation=""):
    headings = f"dB({parameter}) []{variation}", f"cang_deg({parameter}) [deg]{variation}"
    return dict(zip(headings, parts(values, "DB"), strict=True))


def cst(name, *blocks):
    """Each block is a header and the columns that follow the frequency."""
    texts = [Path(write(name, head, GHZ, *columns, separator="\t")).read_text() for head, *columns in blocks]
    Path(name).write_text("\n".join(texts))
    return name


def old(curve):
    return f"        Frequency / GHz                {curve}\n{'-' * 70}"


def new(parameters, *curves):
    headings = "\t".join(f'"{text}"' for text in ("Frequency / GHz", *curves))
    return f"#Parameters = {{h=1.5; {parameters}}}\n#{headings}\n#{'-' * 40}"


def assert_truth(spec):
    found = cell(spec)
    np.testing.assert_allclose(found.reflection(HZ), TRUTH, atol=1e-9)
    return found


@pytest.mark.parametrize("separator", [",", "\t", ";"])
@pytest.mark.parametrize(
    "columns",
    [
        polar,
        lambda v: {f"re({S11}) []": v.real, f"im({S11}) []": v.imag},
        lambda v: {"ang_rad(St(1_T1,1_T1)) [rad]": np.angle(v), "mag(St(1_T1,1_T1)) []": abs(v)},
        lambda v: {"mag(S(1,1)) []": abs(v), "ang_deg(S(1,1)) [rad]": np.angle(v)},
        lambda v: polar(v / 30, S21) | polar(v),
    ],
)
def test_hfss_with_a_file_for_each_state(columns, separator):
    fixed = {"$h [mm]": [1.5] * 9, "Freq [MHz]": HZ / 1e6}
    assert_truth([hfss(f"{n}.csv", fixed | columns(TRUTH[:, n]), separator) for n in (0, 1)])


def test_hfss_with_a_swept_variable_in_rows_or_in_columns():
    long = {
        "R [ohm]": np.repeat([1, 1e4], 9),
        "C [pF]": np.repeat([9, 0.3], 9),
        "Freq [GHz]": np.tile(GHZ, 2),
    }
    found = assert_truth(hfss("long.csv", long | polar(BOTH)))
    assert found.notes == ("State 0 is R=1ohm,C=9pF, 1 is R=10000ohm,C=0.3pF.",)
    wide = polar(ON, variation=" - d='1' h='2mm'") | polar(OFF, variation=" - d='0' h='2mm'")
    assert_truth(hfss("wide.csv", {"Freq [GHz]": GHZ} | wide))
    hfss("one.csv", {"C [pF]": [1, 2]} | polar(TRUTH[4], variation=" - Freq='5.5GHz'"))
    np.testing.assert_allclose(cell("one.csv").reflection(5.5e9), TRUTH[4])


def test_angles_of_incidence_are_never_taken_for_states():
    sweep = {
        "theta [deg]": np.repeat([0, 30], 18),
        "C [pF]": np.repeat([0.3, 1] * 2, 9),
        "Freq [GHz]": np.tile(GHZ, 4),
    }
    hfss("a.csv", sweep | polar(np.concatenate([BOTH, -BOTH])))
    with pytest.raises(ValueError, match='--where "theta=0deg"'):
        cell("a.csv")
    assert_truth({"table": "a.csv", "where": ["theta=0deg"]})
    chosen = cell({"table": "a.csv", "variations": ["theta=30,C=1", "theta=0,c=0.30pF"]})
    np.testing.assert_allclose(chosen.reflection(HZ), np.column_stack([-ON, OFF]))
    with pytest.raises(ValueError, match="names 2 variations"):
        cell({"table": "a.csv", "variations": ["C=1", "C=0.3"]})


def test_a_plain_table_with_a_swept_column():
    columns = np.repeat([0, 5], 9), np.tile(GHZ, 2), *parts(BOTH, "DB"), range(18)
    found = assert_truth(write("t.csv", "bias [V],freq_ghz,mag_db,phase_deg,row", *columns, separator=","))
    assert found.notes == ("State 0 is bias=0, 1 is bias=5.", "Not used in t.csv: row.")


def test_cst_in_every_layout():
    (db0, deg0), (db1, deg1) = parts(OFF, "DB"), parts(ON, "DB")
    size = [(old(f"S1,1 (c={n})/abs,dB"), db) for n, db in enumerate((db0, db1))]
    phase = [(old(f"S1,1 (c={n})/arg,degrees"), deg) for n, deg in enumerate((deg0, deg1))]
    assert_truth(cst("all.txt", *size, *phase))
    assert_truth([cst("phase.txt", *phase), cst("size.txt", *size)])
    assert_truth([cst(f"{n}.txt", block) for n, block in enumerate([size[0], phase[0], size[1], phase[1]])])
    name = "SZmax(1),Zmax(1)"
    curves = lambda n: (f"{name} ({n}) [Re]", f"{name} ({n}) [Im]", "Ref.Imp. [Re]")  # noqa: E731
    blocks = [(new(f"on={n}", *curves(n + 7)), *parts(TRUTH[:, n], "RI"), [377] * 9) for n in (1, 0)]
    assert "Not used in new.txt: Ref.Imp. [Re]." in assert_truth(cst("new.txt", *blocks)).notes
    for form in ("DB", "MA"):
        blocks = [
            (new(f"on={n}", "S1,1 [Magnitude]", "S1,1 [Phase]"), *parts(TRUTH[:, n], form)) for n in (0, 1)
        ]
        assert_truth(cst("polar.txt", *blocks))
    with pytest.raises(ValueError, match="no phase"):
        cell("size.txt")
    Path("all.txt").write_text(Path("all.txt").read_text().replace("5.3\t", "5.3x\t", 1))
    with pytest.raises(ValueError, match="line 5"):
        cell("all.txt")


def test_two_reflections_need_a_choice():
    te_tm = polar(BOTH, "S(FloquetPort1:2,FloquetPort1:2)") | polar(-BOTH)
    hfss("a.csv", {"state []": np.repeat([0, 1], 9), "Freq [GHz]": np.tile(GHZ, 2)} | te_tm)
    with pytest.raises(ValueError, match=r'--parameter "S\(FloquetPort1:2,FloquetPort1:2\)"'):
        cell("a.csv")
    assert_truth({"table": "a.csv", "parameter": "S(FloquetPort1:2,FloquetPort1:2)"})


@pytest.mark.parametrize(
    ("files", "magnitudes"),
    [
        (["from_dc_0.s1p", "from_dc_1.s1p"], [0.9, 0.8]),
        (["hfss_0.csv", "hfss_1.csv"], [0.9, 0.8]),
        (["cst_phase_blocks.txt"], [1, 1]),
    ],
)
def test_sample_files(cli, files, magnitudes):
    result = cli("cell", *(CASES / name for name in files), "-f", "5.5GHz", "--json").json
    assert [state["magnitude"] for state in result["states"]] == pytest.approx(magnitudes, abs=1e-4)
    assert [state["phase_deg"] for state in result["states"]] == pytest.approx([30, -140])
    assert any("only phases" in note for note in result["notes"]) == (magnitudes == [1, 1])


def test_the_band_lies_where_the_horns_pass_a_signal(cli):
    files = (CASES / "wide_0.s1p", CASES / "wide_1.s1p", "--reference", CASES / "wide_plate.s1p")
    result = cli("cell", *files, "--json").json
    assert (result["band_hz"], np.max(result["sweep"]["magnitude_db"]) < 0) == ([5e9, 6e9], True)
    assert "do not rely" in cli("cell", *files, "-f", "200MHz").out


@pytest.mark.parametrize("noise", [0.003, 0.15])
@pytest.mark.parametrize("divided_by_the_analyser", [False, True])
def test_noise_on_either_side_of_the_horns_band_is_left_out(divided_by_the_analyser, noise):
    rng, hz = np.random.default_rng(0), np.linspace(1e9, 10e9, 451)
    horns = ((hz >= 4e9) & (hz <= 7e9)) * np.exp(-2j * np.pi * hz * 11e-9)
    on = 0.7 * np.exp(1j * (np.pi + (hz - 5.5e9) / 1e9))
    traces = [
        horns * gamma + (horns == 0) * (rng.normal(size=(451, 2)) @ [noise, 1j * noise])
        for gamma in (0.7, on, -1)
    ]
    if divided_by_the_analyser:
        spec = [touchstone(f"{n}.s1p", -traces[n] / traces[2], hz) for n in (0, 1)]
    else:
        *files, plate = (touchstone(f"{n}.s1p", trace, hz) for n, trace in enumerate(traces))
        spec = {"touchstone": files, "reference": plate}
    summary = summarise_cell(cell(spec))
    # The loss is -20 log10 cos(offset / 2 GHz), which reaches 1 dB at 0.94 GHz.
    assert [summary.frequency_hz, *summary.band_hz] == pytest.approx([5.5e9, 4.56e9, 6.44e9], abs=2e7)


def test_hfss_with_complex_values_and_no_value_at_0_hz():
    for n, values in enumerate((OFF, ON)):
        rows = [
            f"{ghz},{z.real} {'+-'[int(z.imag < 0)]} {abs(z.imag)}i"
            for ghz, z in zip(GHZ, values, strict=True)
        ]
        Path(f"{n}.csv").write_text("\n".join([f'"Freq [GHz]","{S11} []"', "0,nan", *rows]))
    assert_truth(["0.csv", "1.csv"])


def test_columns_may_come_in_any_order_and_unknown_ones_are_named():
    columns = {"remark": ["ok"] * len(GHZ), f"cubed({S11}) []": abs(OFF) ** 3}
    files = [hfss(f"{n}.csv", columns | polar(v) | {"Freq [GHz]": GHZ}) for n, v in enumerate((OFF, ON))]
    assert assert_truth(files).notes[0] == f"Not used in 0.csv: cubed({S11}) [], remark."


def test_s_parameters_in_brackets_are_separate_traces():
    header = "freq_hz,Re(S21),Im(S21),Re(S11),Im(S11)"
    files = [
        write(f"{n}.csv", header, HZ, v.imag, v.real, v.real, v.imag, separator=",")
        for n, v in enumerate((OFF, ON))
    ]
    with pytest.raises(ValueError, match="S21, S11"):
        cell(files)
    assert_truth({"touchstone": files, "parameter": "S11"})
