"""No command replaces one of its own inputs, nor a user's file that merely has a default name."""

import shutil
from pathlib import Path

import pytest
import typer

from irsctl.cli.main import build_app
from irsctl.runs.store import run_folders
from tests.bench.benches import bench_file
from tests.conftest import ROOT, SAMPLES

CASES = ROOT / "tests" / "cases"
COMPARE = ("compare", "--target", "user1", "--repeats", 2, "--budget", 12)
NUMBERED = ("ids_log.csv", "--shape", "4x4", "--power-column", 5, "--patterns", "ids_patterns.json")
BENCH = ("--bench", "sim.toml")

# The command up to its output's name, a suffix that it accepts, and the files that it reads.
WRITERS = [
    (("burst", *BENCH, "--out"), ".sigmf-meta", ["sim.toml", "map.csv"]),
    (("burst", *BENCH, "--out"), ".sigmf-data", ["sim.toml"]),
    (("cell", "from_dc_0.s1p", "from_dc_1.s1p", "--plot"), ".png", ["from_dc_0.s1p", "from_dc_1.s1p"]),
    (("cell", "wide_0.s1p", "wide_1.s1p", "--reference", "wide_plate.s1p", "-o"), ".svg", ["wide_plate.s1p"]),
    (("cell", *BENCH, "--plot"), ".png", ["sim.toml", "hfss_1.csv"]),
    ((*COMPARE, "--method", "mine.py:search", *BENCH, "--out"), ".csv", ["mine.py", "sim.toml", "map.csv"]),
    (("emulate", "--duration", 0.01, *BENCH, "--out"), ".toml", ["sim.toml", "map.csv"]),
    (("export", "run", "--out"), ".csv", ["run/record.jsonl"]),
    (("export", "run/record.jsonl", "--out"), ".npz", ["run/record.jsonl"]),
    (
        ("fit", *NUMBERED, "--check", "more.csv", "-o"),
        ".csv",
        ["ids_log.csv", "ids_patterns.json", "more.csv"],
    ),
    (("fit", "struct_log.mat", "--shape", "4x4", "--out"), ".mat", ["struct_log.mat"]),
    (("fit", "run", "--out"), ".hex", ["run/record.jsonl"]),
    (("report", "run", "--out"), ".html", ["run/record.jsonl"]),
    (("report", "run", "--out"), ".png", ["run/record.jsonl"]),
    (("scan", "zeros", "book.csv", *BENCH, "--out"), ".csv", ["book.csv", "sim.toml", "hfss_0.csv"]),
    (("solve", "simris_HGD.mat", *BENCH, "--save"), ".mat", ["simris_HGD.mat", "sim.toml", "hfss_0.csv"]),
    (("steer", "--to", "30,0", *BENCH, "--out"), ".csv", ["sim.toml", "map.csv", "hfss_0.csv"]),
    (("steer", "--azimuths", "0:10:10", *BENCH, "--out"), ".csv", ["map.csv"]),
]


@pytest.fixture(autouse=True)
def _lab():
    shutil.copytree(CASES, ".", dirs_exist_ok=True)
    shutil.copytree(SAMPLES / "run-v1", "run")
    shutil.copy("ids_log.csv", "more.csv")
    Path("map.csv").write_text("0,1,2,3\n4,5,6,7\n8,9,10,11\n12,13,14,15\n")
    Path("book.csv").write_text("0xFF00\n0x0F0F\n")
    Path("mine.py").write_text("def search(shape):\n    return [[0] * shape[1]] * shape[0]\n")
    surface = {"wiring": "map.csv", "cell": ["hfss_0.csv", "hfss_1.csv"]}
    bench_file(size=4, surface=surface, frequency_hz=5.5e9)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def spellings(source, suffix):
    """Yield other names of `source`, which end in `suffix`."""
    soft, hard, folder = Path(f"soft{suffix}"), Path(f"hard{suffix}"), Path("linked")
    soft.symlink_to(source)
    hard.hardlink_to(source)
    folder.symlink_to(".", target_is_directory=True)
    name = source if source.suffix == suffix else hard
    yield from (soft, hard, name, name.absolute(), f"./{name}", f"run/../{name}", folder / name)
    for link in (soft, hard, folder):
        link.unlink()


def test_every_command_with_an_output_is_tried_here():
    commands = typer.main.get_command(build_app()).commands
    writing = {name for name, each in commands.items() if any("--out" in p.opts for p in each.params)}
    assert writing == {"study", *(command[0] for command, _, _ in WRITERS)}  # a study reads no file


@pytest.mark.parametrize(("command", "suffix", "sources"), WRITERS, ids=[each[0][0] for each in WRITERS])
def test_an_input_is_refused_as_the_output_before_any_work(cli, command, suffix, sources):
    before = contents()
    for source in sources:
        for name in spellings(Path(source), suffix):
            ran = cli(*command, name)
            assert (ran.code, "another name" in ran.err) == (2, True), (name, ran.err)
    assert contents() == before


def test_neither_file_of_a_recording_is_replaced_by_its_fit(cli):
    assert cli("burst", *BENCH, "--out", "room.sigmf-meta").code == 0
    before = contents()
    for source in ("room.sigmf-meta", "room.sigmf-data"):
        for name in spellings(Path(source), ".hex"):
            assert "an input" in cli("fit", "room.sigmf-meta", "--out", name).err
    assert contents() == before


@pytest.mark.parametrize(
    ("command", "name"),
    [
        (("study", "rank", "--trials", 2), "rank.csv"),
        (("study", "rank", "--trials", 2), "rank.png"),
        (("study", "rank", "--trials", 2, "--out", "mine.png"), "mine.csv"),
        (("study", "rank", "--trials", 2, "--out", "mine.csv"), "mine.png"),
        (("export", "run"), "run.csv"),
        (("report", "run"), "run.html"),
        (("report", "run", SAMPLES / "run-v2"), "comparison.html"),
        (("emulate", "--duration", 0.01), "emulated.toml"),
        (("init",), "bench.toml"),
        (("burst", "--out", "room.sigmf-meta"), "room-user2.sigmf-data"),
    ],
)
def test_a_name_that_was_not_typed_never_replaces_a_file_of_the_users(cli, command, name):
    Path(name).write_text("mine")
    before = contents()
    ran = cli(*command)
    assert (ran.code, f"{name} exists" in ran.err) == (2, True), ran.err
    assert (contents(), run_folders()) == (before, [])


@pytest.mark.parametrize(
    "command",
    [
        ("export", "run"),
        ("export", "run", "--out", "map2.csv"),
        ("burst", *BENCH, "--out", "room.sigmf-meta"),
        ("emulate", "--duration", 0.01),
        ("scan", "zeros", *BENCH, "--out", "scan.npz"),
        ("solve", "simris_HGD.mat", "--save", "best.npz"),
        ("steer", "--to", "30,0", "--out", "beam.hex"),
    ],
)
def test_a_command_may_be_repeated(cli, command):
    assert [cli(*command).code for _ in range(2)] == [0, 0]
