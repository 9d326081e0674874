import pickle
from pathlib import Path

import numpy as np
import pytest

from irsctl_calibration.cells.cell import impedance_from_reflection
from irsctl_calibration.cells.files import read_trace
from irsctl_calibration.cells.source import CellSpec, build_cell
from irsctl_calibration.cells.traces import FileOptions

HZ = np.linspace(5.1e9, 5.9e9, 9)
OFF = np.linspace(0.9, 0.5, 9) * np.exp(1j * np.radians(np.linspace(-50, -290, 9)))
ON = np.linspace(0.6, 0.8, 9) * np.exp(1j * np.radians(np.linspace(60, -20, 9)))
TRUTH = np.column_stack([OFF, ON])


def parts(values, form):
    values = np.asarray(values)
    first = {"RI": values.real, "MA": abs(values), "DB": 20 * np.log10(abs(values))}[form]
    return first, values.imag if form == "RI" else np.angle(values, deg=True)


def write(name, header, *columns, separator=" ", footer=""):
    rows = (separator.join(map(str, row)) for row in zip(*columns, strict=True))
    Path(name).write_text("\n".join([header, *rows, footer]), encoding="utf-8")
    return name


def touchstone(name, values, hz=HZ):
    return write(name, "! a comment\n# Hz S RI R 50", hz, *parts(values, "RI"))


def cell(spec):
    return build_cell(CellSpec.model_validate(spec))


@pytest.mark.parametrize("form", ["RI", "MA", "DB"])
@pytest.mark.parametrize(("unit", "hertz"), [("Hz", 1), ("MHZ", 1e6), ("GHz", 1e9)])
def test_every_touchstone_form_gives_the_same_table(form, unit, hertz):
    names = [
        write(f"{n}.s1p", f"# {unit} S {form} R 50", HZ / hertz, *parts(TRUTH[:, n], form)) for n in (0, 1)
    ]
    np.testing.assert_allclose(cell(names).reflection(HZ), TRUTH, atol=1e-12)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace(".", ","),
        lambda text: text.replace(" ", "\t"),
        lambda text: text.replace("# Hz S RI R 50", "#r 50 ri hz"),
        lambda text: "Cell measured on Monday\n\n" + text,
        lambda text: (
            text.replace("R 50", "R 50\n[Number of Ports] 1\n[Network Data]").replace("#", "[Version] 2.0\n#")
            + "[End]"
        ),
    ],
)
def test_touchstone_files_as_they_come(change):
    path = Path(touchstone("a.S1P", OFF))
    path.write_text(change(path.read_text()), encoding="utf-16")
    trace = read_trace(path, FileOptions())
    np.testing.assert_allclose([trace.frequency_hz, trace.values], [HZ, OFF])


def test_a_metal_plate_removes_the_cables_and_horns():
    # 20 ns turn the phase twice from one point to the next.
    path = 0.03 * np.exp(-2j * np.pi * HZ * 20.3e-9)
    files = [touchstone("off.s1p", OFF * path), touchstone("on.s1p", ON * path)]
    corrected = cell({"touchstone": files, "reference": touchstone("plate.s1p", -path)})
    between = (HZ[1:] + HZ[:-1]) / 2
    clean = cell([touchstone("a.s1p", OFF), touchstone("b.s1p", ON)])
    np.testing.assert_allclose(corrected.reflection(between), clean.reflection(between), atol=1e-12)


def test_a_two_port_file_needs_its_parameter():
    write(
        "a.s2p", "# Hz S RI R 50", HZ, *(part for s in (ON / 9, OFF, ON, ON / 7) for part in parts(s, "RI"))
    )
    np.testing.assert_allclose(cell(["a.s2p:S21", "a.s2p:s12"]).reflection(HZ), TRUTH)
    with pytest.raises(ValueError, match="--parameter S11"):
        cell(["a.s2p", "a.s2p"])


def test_an_analyser_export_is_a_trace():
    for name, values in (("off.csv", OFF), ("on.csv", ON)):
        header = (
            "!CSV A.01.01\n!Source: Standard\n\nBEGIN CH1_DATA\nFreq(Hz),S11(REAL),S11(IMAG),S21(DB),S21(DEG)"
        )
        write(
            name, header, HZ, *parts(values, "RI"), *parts(values / 10, "DB"), separator=",", footer="END\n"
        )
    for parameter, expected in (("S11", TRUTH), ("S21", TRUTH / 10)):
        found = cell({"off": "off.csv", "on": "on.csv", "parameter": parameter})
        np.testing.assert_allclose(found.reflection(HZ), expected)


def test_a_real_pna_export(outside_data):
    trace = read_trace(outside_data / "pna-export.csv", FileOptions("S33"))
    assert (len(trace.values), trace.frequency_hz[0], trace.frequency_hz[-1]) == (201, 3e9, 4e9)
    assert parts(trace.values[-1], "DB") == pytest.approx((-6.653595, -74.037758))


def test_tables_long_and_wide():
    both = np.concatenate([ON, OFF])
    long = ["on"] * 9 + ["off"] * 9, np.tile(HZ, 2) / 1e6, *parts(both, "DB")
    write("long.csv", "State;Frequency [MHz];Magnitude [dB];Phase [°]", *long, separator=";")
    header = "freq_ghz,state1_mag,state1_phase,state0_mag,state0_phase"
    write("wide.csv", header, HZ / 1e9, *parts(ON, "MA"), *parts(OFF, "MA"), separator=",")
    for name in ("long.csv", "wide.csv"):
        np.testing.assert_allclose(cell(name).reflection(HZ), TRUTH)


def test_a_table_of_impedances_holds_at_every_frequency():
    write("z.csv", "R (ohm)\tX (ohm)", *parts(impedance_from_reflection(TRUTH[0]), "RI"), separator="\t")
    np.testing.assert_allclose(cell("z.csv").reflection(28e9), TRUTH[0])


def test_an_unclear_unit_is_settled_by_the_user():
    write("t.csv", "state,magnitude,phase", [0, 1], [1, 0.5], [0, np.pi], separator=",")
    with pytest.raises(ValueError, match=r"line 1: the unit of 'phase' is unclear.*--unit rad"):
        cell("t.csv")
    np.testing.assert_allclose(
        cell({"table": "t.csv", "units": ["rad"]}).reflection(1e9), [1, -0.5], atol=1e-12
    )


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.s1p", "# GHz S DB R 50\n5.1 -1 20\n5.2 -1\n", "line 3"),
        ("a.s1p", "# GHz S XX R 50\n5.1 -1 20\n", "line 1: this is no Touchstone option line"),
        ("a.s1p", "5.1 -1 20\n5.2 -1 30\n", "option line"),
        ("a.s1p", "! nothing\n# GHz S DB R 50\n", "a.s1p"),
        ("a.csv", "5.1,-1,20\n5.2,-1,30\n", "line 1: no header"),
        ("a.csv", "freq,mag_db,phase_deg\n5.1,-1,20\n", "--unit GHz"),
        ("a.csv", "freq_hz,mag_db,phase_deg\n1e9,-1,20\n2e9,9.91E37,30\n", "line 3"),
        ("a.csv", "freq_hz,mag_db,phase_deg\n1e9,-1,20\n1e9,-2,30\n", "several values at 1 GHz"),
    ],
)
def test_bad_traces(name, text, message):
    Path(name).write_text(text)
    with pytest.raises(ValueError, match=message):
        read_trace(Path(name), FileOptions())


def test_traces_must_overlap():
    with pytest.raises(ValueError, match="share no frequency"):
        cell([touchstone("a.s1p", OFF), touchstone("b.s1p", ON, HZ / 10)])


def test_a_touchstone_file_is_never_unpickled():
    class Marker:
        def __reduce__(self):
            return Path.touch, (Path("unpickled"),)

    Path("a.s1p").write_bytes(pickle.dumps(Marker(), protocol=0))
    with pytest.raises(ValueError, match=r"a\.s1p"):
        read_trace(Path("a.s1p"), FileOptions())
    assert not Path("unpickled").exists()
