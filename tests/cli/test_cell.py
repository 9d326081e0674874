from pathlib import Path

import pytest

BENCH = """frequency_hz = "5,3 GHz"
[surfaces.panel]
driver = "sim"
rows = 2
columns = 2
cell = {cell}
[users.user1]
driver = "sim"
"""


@pytest.mark.parametrize(("frequency", "apart_deg"), [("5.53GHz", 179), ("5.3e9", 109), ("5875 MHz", 92)])
def test_the_opensourceris_measurement_and_its_example(cli, outside_data, frequency, apart_deg):
    files = [outside_data / f"opensourceris_{state}.s1p" for state in ("off", "on")]
    for source in (files, ["opensourceris"]):
        result = cli("cell", *source, "--frequency", frequency, "--json").json
        assert round(result["phase_difference_deg"]) == apart_deg


def test_the_table_the_lookup_and_the_plot(cli):
    ran = cli("cell", "opensourceris", "--phase", 180, "--plot", "cell.svg")
    assert "179 degrees apart" in ran.out
    assert "For 180 degrees: state 0 (+1.0 degrees off), or a reactance of 0.0 ohm." in ran.out
    assert "usable band" in Path("cell.svg").read_text(encoding="utf-8")


def test_impedances_give_phases(cli):
    result = cli("cell", "--impedance", "50j", "--impedance=-50j", "--z0", 50, "--phase=-80", "--json").json
    assert [state["phase_deg"] for state in result["states"]] == pytest.approx([90, -90])
    assert [state["reactance_ohm"] for state in result["states"]] == pytest.approx([50, -50])
    assert (result["lookups"][0]["state"], result["loss_db"]) == (1, pytest.approx(0, abs=1e-6))


@pytest.mark.parametrize(
    "cell",
    [
        r"['cells\off.s1p', 'cells\on.s1p']",
        '{ touchstone = ["cells/off.s1p", "cells/on.s1p"] }',
        '{ off = "cells/off.s1p", on = "cells/on.s1p" }',
        "{ phase_deg = [175, 45] }",
    ],
)
def test_the_cell_of_a_bench_file_at_its_frequency(cli, cell):
    Path("lab/cells").mkdir(parents=True)
    Path("lab/cells/off.s1p").write_text("# GHz S MA R 50\n5.2 1 160\n5.4 1 -170\n")
    Path("lab/cells/on.s1p").write_text("# GHz S MA R 50\n5.2 1 50\n5.4 1 40\n")
    Path("lab/bench.toml").write_text(BENCH.format(cell=cell), encoding="utf-16")
    result = cli("cell", "--bench", "lab/bench.toml", "--json").json
    assert (result["frequency_hz"], result["phase_difference_deg"]) == (5.3e9, pytest.approx(130))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["opensourceris", "-f", "6GHz"], "known from 5.15 GHz to 5.875 GHz"),
        (["opensourcris"], "Did you mean 'opensourceris'"),
        (["off.s1p", "on.s1p"], "Check the path"),
        (["ideal", "--plot", "cell.bmp"], ".png, .svg or .pdf"),
        (["ideal", "--phase", "nan"], "in degrees"),
        (["--reference", "plate.s1p"], "Name the files"),
        (["--surface", "wall"], "unknown surface"),
    ],
)
def test_bad_input_gets_one_line(cli, arguments, message):
    ran = cli("cell", *arguments)
    assert (ran.code, ran.err.count("\n")) == (2, 1)
    assert message in ran.err
